"""The compiled resident sweeps of labelled segments: their counts, accuracy and barriers."""

import math

import pytest
import torch

from benchmarks.gpu import build
from benchmarks.gpu.simulator.backends import simulated_segments
from benchmarks.gpu.simulator.launching import SCHEDULES, Simulator
from semicrf_kernels.segments.backends import FAMILY
from tests.segments.cases import TERMS, draw, gradients, leaves, make

from .mutations import Mutator, unnoticed

segment_counts = pytest.importorskip("benchmarks.gpu.segment_counts")  # it needs Triton
TABLES = "transition", "initial", "final"
MOST_INSTRUCTIONS = 700, 3000, 11000
thorough = pytest.mark.thorough


@pytest.mark.parametrize("number", [0, *(pytest.param(n, marks=thorough) for n in (1, 2))])
def test_a_frames_counts(number):
    counts = segment_counts.counts_of(segment_counts.SHAPES[number])
    assert 100 < counts.instructions <= MOST_INSTRUCTIONS[number]
    assert counts.fp64 <= 50
    assert counts.barriers <= 6


@pytest.fixture
def check(monkeypatch):
    """Compares with float64, and returns whether the resident sweeps did each item in the end."""
    launches = pytest.importorskip("semicrf_kernels.segments.backends.triton")
    general_reverse = launches._Kernels.general_reverse

    def run(tensors, transcripts=None, simulator=None, **options):
        backend = simulated_segments("sm_89", simulator)
        monkeypatch.setitem(FAMILY.loaders, "triton", lambda device: backend)
        flags = []

        def watched(kernels, *arguments):
            flags.append(kernels.is_done)
            general_reverse(kernels, *arguments)

        monkeypatch.setattr(launches._Kernels, "general_reverse", watched)

        def solve(inputs, name):
            crf = make(inputs, backend=name, **options)
            crf = crf if transcripts is None else crf.given(transcripts, optional=0)
            log_z = crf.log_partition()
            return log_z, gradients(log_z.sum(), inputs)

        inputs = leaves(tensors, torch.float32)
        log_z, found = solve(inputs, "triton")
        exact_log_z, expected = solve(leaves(inputs), "cpu")
        torch.testing.assert_close(log_z.double(), exact_log_z, rtol=1e-6, atol=1e-5)
        for name, exact in expected.items():
            tolerance = 1e-5 * max(1, exact.abs().max())
            assert (found[name] - exact).abs().max() <= tolerance, name
        return flags[0].bool().tolist()

    return run


def tagging(items, frames, **options):
    """With the first shape's plan, which is then compiled already."""
    return draw("frames", items, frames, 10, 20, terms=TABLES, **options)


def test_masks_and_ragged_lengths_over_several_periods(check):
    assert check(tagging(4, 150, masked=0.2), lengths=[150, 64, 65, 1]) == [True] * 4


@pytest.mark.parametrize("frames", [1500, pytest.param(50_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["plain", "confident", "left to right", "long segments"])
def test_a_long_input(check, kind, frames):
    tensors = tagging(1, frames)
    if kind == "confident":
        tensors["emission"] = 8 * tensors["emission"] - 100
    elif kind == "left to right":  # its best labels lie far behind the forward sweep's best
        tensors["transition"] += torch.ones(20, 20).triu().tril(1).log()
        tensors["initial"][1:] = tensors["final"][:-1] = -math.inf
    elif kind == "long segments":
        tensors["duration"][:7] = -math.inf
    assert check(tensors) == [True]


def test_large_tables_and_finite_masks_stay_on_the_chip(check):
    tensors = tagging(2, 80, masked=0.1)
    tensors = {name: x.clamp(min=-1e9) for name, x in tensors.items()}
    tensors["transition"] = tensors["transition"].clamp(min=-1e4) + 1e4
    tensors["duration"] -= 1e4
    assert check(tensors) == [True, True]


def test_the_general_sweeps_take_only_the_items_that_need_them(check):
    tensors = tagging(5, 70, each=True)
    tensors["emission"][1, 30] = -1e8  # which no tiling avoids
    tensors["emission"][2, 30, 3] = 1e6
    # The long segments that every tiling needs lie too far below the short ones for float32.
    tensors["emission"][3, :, 1:] -= 1000
    tensors["duration"][3, :9, 1:] = tensors["transition"][3, 0, 0] = -math.inf
    tensors["transition"][3, 1:, 0] = -math.inf
    tensors["transition"][3, 1:, 1:] += 5000
    tensors["final"][4] = -math.inf
    assert check(tensors) == [True, False, False, False, False]


SEVERAL_WARPS = 2, 70, 30, 40


@thorough
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("form", ["frames", "tail", "transcripts", "spans"])
def test_several_warps_under_every_schedule(check, form, schedule):
    terms = (*TERMS, "tail") if form in ("tail", "transcripts") else TERMS
    source = "spans" if form == "spans" else "frames"
    tensors = draw(source, *SEVERAL_WARPS, terms=terms, masked=0.02 * (form != "transcripts"))
    transcripts = [[n % 3 * n % 40 for n in range(40)], [5, 0]] if form == "transcripts" else None
    simulator = Simulator(SCHEDULES[schedule])
    assert check(tensors, transcripts, simulator, lengths=[70, 9]) == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize("transcripts", [None, [[1, 2, 1, 0, 2] * 8]])
def test_segments_of_hundreds_of_frames(check, transcripts):
    tensors = draw("frames", 1, 4000, 30, 40, terms=(*TERMS, "tail"))
    tensors["tail"] = tensors["tail"] / 100
    tensors["transition"] -= 40
    assert check(tensors, transcripts) == [True]


@pytest.mark.slow
def test_the_removal_of_each_barrier_is_noticed(check):
    mutator = Mutator()
    tensors = draw("frames", 1, *SEVERAL_WARPS[1:], terms=(*TERMS, "tail"))
    check(tensors, simulator=mutator)
    sites = [site for site in mutator.sites.values() if "resident" in site.kernel.name]
    assert len(sites) >= 8
    assert not unnoticed(sites)


@pytest.mark.parametrize(
    "target",
    [pytest.param(x, marks=[pytest.mark.slow] * (x != "gfx942")) for x in build.TRITON_TARGETS],
)
def test_they_compile_without_spills(target):
    shapes = segment_counts.SHAPES[1:2] if target == "gfx942" else segment_counts.SHAPES
    for shape in shapes:
        problem = segment_counts.problem_of(shape.durations, shape.durations, shape.labels)
        kernels = list(build.resident_kernels(problem, target))
        best, forward, reverse = (kernel.spilled for kernel in kernels)
        assert best == forward == 0
        assert reverse <= (256 if shape.durations == 200 else 0)  # as docs/gpu.md says
