"""Triton's compiled kernels for labelled segments, against the reference in float64."""

import pytest
import torch

from benchmarks.gpu.simulator.backends import simulated_segments
from benchmarks.gpu.simulator.launching import SCHEDULES, Simulator
from semicrf_kernels.segments.backends import FAMILY, selfcheck
from semicrf_kernels.segments.backends.plan import plan_for
from semicrf_kernels.segments.problem import Problem
from tests.segments.cases import assert_results_agree, draw, leaves, make, results

CPU = torch.device("cpu")
USUAL = "sm_89", "float32", False, 64
THOROUGH = [("sm_89", "bfloat16", True, 16)]
SLOW = [
    *((f"sm_{number}", "float32", False, 32) for number in (75, 80, 86, 90, 100, 120)),
    ("sm_89", "float32", False, 16),
    ("sm_89", "float64", False, 64),
    ("sm_80", "float16", True, 32),
    ("sm_90", "float32", True, 64),
    ("sm_120", "float64", True, 16),
]


@pytest.mark.parametrize(
    ("name", "dtype", "spans", "block"),
    [
        USUAL,
        *(pytest.param(*x, marks=pytest.mark.thorough) for x in THOROUGH),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in SLOW),
    ],
)
def test_the_self_check(name, dtype, spans, block):
    variant = selfcheck.Variant(CPU, getattr(torch, dtype), spans, block)
    selfcheck.verify(simulated_segments(name), variant)


@pytest.mark.thorough
def test_the_self_check_of_one_label():
    problem = Problem.build(make(leaves(draw("frames", 1, 5, 5, 1), torch.float32)).inputs)
    variant = selfcheck.Variant.of(problem)._replace(plan=plan_for(problem))
    selfcheck.verify(simulated_segments("sm_89"), variant)


@pytest.mark.thorough
@pytest.mark.parametrize(("tail", "aligned"), [(True, False), (False, True), (True, True)])
def test_the_self_check_with_a_tail_and_with_transcripts(tail, aligned):
    variant = selfcheck.Variant(CPU, torch.float32, False, 16, tail, aligned)
    selfcheck.verify(simulated_segments("sm_89", Simulator(SCHEDULES["shuffled"])), variant)


@pytest.mark.parametrize(
    "schedule",
    [pytest.param(x, marks=[pytest.mark.thorough] * (x != "shuffled")) for x in SCHEDULES],
)
@pytest.mark.parametrize(
    ("source", "frames", "durations", "labels"),
    [
        ("frames", 4, 3, 131),
        pytest.param("frames", 140, 135, 3, marks=pytest.mark.thorough),
        pytest.param("spans", 20, 18, 5, marks=pytest.mark.thorough),
    ],
)
def test_every_query_past_one_tile(monkeypatch, schedule, source, frames, durations, labels):
    backend = simulated_segments("sm_89", Simulator(SCHEDULES[schedule]))
    monkeypatch.setitem(FAMILY.loaders, "triton", lambda device: backend)
    tensors = draw(source, 3, frames, durations, labels, masked=0.02 * (labels > 3))
    tensors["transition"] *= 1e4 if labels == 5 else 1
    if durations > 128:
        tensors["duration"][:130] = -torch.inf  # which leaves the second item no tiling
        frames = 133
    inputs = leaves(tensors, torch.float32)
    lengths = [frames, 2, 0]
    ours = make(inputs, lengths=lengths, backend="triton")
    exact = make(leaves(inputs), lengths=lengths, backend="reference")
    best = ours.decode()
    assert best == exact.decode()
    samples = [crf.sample(torch.Generator().manual_seed(0)) for crf in (ours, exact)]
    assert samples[0] == samples[1]
    found = results(inputs, best, lengths=lengths, backend="triton")
    expected = results(leaves(inputs), best, lengths=lengths, backend="reference")
    assert_results_agree(found, expected, 1e-5)
