"""What is particular to the CPU kernel: long sequences and threads."""

import math

import pytest
import torch

from semicrf_kernels import SegmentCRF
from semicrf_kernels.common.library import cpu_library
from semicrf_kernels.segments.backends import CpuBackend

from .cases import assert_results_agree, draw, leaves, make, results


@pytest.mark.parametrize("durations", [4, 6])  # summed in logarithms, and as products
def test_float32_stays_accurate_over_a_million_frames(durations):
    """The first half is forced through one label, far below what the others would score."""
    tensors = draw("frames", 1, 10**6, durations, 3, terms=("transition", "initial"))
    tensors["emission"] = tensors["emission"] * 3 - 7
    tensors["emission"][:, : 10**6 // 2, 0] -= 5
    tensors["transition"][1:, 0] = -math.inf
    tensors["emission"][:, 10**6 // 2, 1:] = -math.inf
    inputs = leaves(tensors, torch.float32)
    best = make(inputs).decode()
    found, exact = results(inputs, best), results(leaves(inputs), best)
    assert_results_agree(found, exact, 1e-5)
    assert (exact["marginal label"].sum(2) - 1).abs().max() < 1e-9
    assert found["marginal label"][0, : 10**6 // 2, 0].min() > 1 - 1e-6


@pytest.mark.parametrize("durations", [3, 6])
def test_a_sure_target_has_a_loss_near_zero_however_large_log_z_is(durations):
    labels = torch.arange(100_000) // 3 % 4
    emission = torch.nn.functional.one_hot(labels).float() * 40 + 1000
    duration = torch.full((durations, 4), -40.0)
    duration[2] = 0
    crf = SegmentCRF.from_frames(emission[:99_999], duration=duration)
    assert -1e-3 < crf.log_prob(crf.decode()) <= 0
    assert 0 <= crf.entropy() < 1e-3


@pytest.mark.parametrize(("items", "frames"), [(37, 50), (1, 40_000)])
def test_the_same_bits_for_any_number_of_threads(threads, source, items, frames):
    inputs = leaves(draw(source, items, frames, 6, 39 if items > 1 else 2), torch.float32)
    best = make(inputs).decode()
    found = []
    for count in 1, 2, 5:
        threads(count)
        found.append(results(inputs, best))
        torch.testing.assert_close(found[-1], found[0], rtol=0, atol=0)
        assert make(inputs).decode() == best


@pytest.mark.parametrize("labels", [5, 200])  # whose sums wait in slots, and take turns
def test_a_shared_tables_gradient_is_the_sum_of_the_items_for_any_threads(threads, labels):
    inputs = leaves(draw("frames", 37, 3, 2, labels, terms=("transition", "final", "tail")))
    each = leaves(
        {name: x.expand(37, *x.shape) if x.dim() < 3 else x for name, x in inputs.items()}
    )
    expected = results(each)
    found = []
    for count in 1, 3:
        threads(count)
        found.append(results(inputs))
    torch.testing.assert_close(*found, rtol=0, atol=0)
    for name in "dduration", "dtransition", "dfinal", "dtail":
        torch.testing.assert_close(found[0][name], expected[name].sum(0))


def test_no_gradient_is_computed_that_nobody_wants(monkeypatch):
    calls = []
    counts = CpuBackend.counts
    monkeypatch.setattr(CpuBackend, "counts", lambda *a: calls.append(a[3]) or counts(*a))
    tensors = draw("frames", 2, 5, 2, 3)
    tensors["final"].requires_grad_()
    make(tensors).log_partition().sum().backward()
    assert calls == [["final"]]


def test_a_tail_stays_accurate_over_a_segment_of_a_million_frames():
    tensors = draw("frames", 1, 10**6, 6, 2, terms=("tail",))
    tensors["emission"] *= 1e-3
    tensors["tail"][:] = -1e-4
    tensors["transition"] = torch.tensor([[-math.inf, -9.0], [-math.inf, -math.inf]])
    inputs = leaves(tensors, torch.float32)
    best = make(inputs).decode()
    assert_results_agree(results(inputs, best), results(leaves(inputs), best), 1e-5)


@pytest.mark.parametrize("isa", cpu_library().instruction_sets)
def test_a_chain_of_every_small_number_of_labels(isa, monkeypatch):
    """Each count of vectors in a row has a product of its own."""
    monkeypatch.setenv("SEMICRF_CPU_ISA", isa)
    for labels in range(1, 66):
        inputs = leaves(draw("frames", 2, 4, 1, labels, terms=("transition", "final")))
        assert_results_agree(results(inputs), results(inputs, backend="reference"), 1e-10)
        assert make(inputs).decode() == make(inputs, backend="reference").decode()
