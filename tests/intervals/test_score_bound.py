"""Products that the CPU kernel skips by their integer bound change no bit of any result.

A negative scale turns the bound off, and with q negated too the scores are the same to the bit.
"""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.workloads import real_factors
from semicrf_kernels import SemiCRF
from semicrf_kernels.common.library import cpu_library

from . import oracle


@pytest.fixture(autouse=True, params=["portable", "avx2", "avx512"])
def instruction_set(request, monkeypatch):
    if request.param not in cpu_library().instruction_sets:
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("SEMICRF_CPU_ISA", request.param)


def assert_same_bits(q, k, diag, scale, path, **options):
    def results(sign):
        leaves = [x.detach().requires_grad_() for x in (q * sign, k, diag)]
        crf = SemiCRF.from_inner_product(*leaves, scale=scale * sign, backend="cpu", **options)
        log_prob = crf.log_prob(path)
        dq, *rest = torch.autograd.grad(log_prob.sum(), leaves)
        scores, sets = crf.topk(3)
        forwards = crf._viterbi(None, forward=True)
        found = [x.onset * 10_000 + x.offset for x in (crf.decode(), forwards, *sets)]
        return log_prob, dq * sign, *rest, *crf.marginals(), scores, *found

    torch.testing.assert_close(results(1), results(-1), rtol=0, atol=0, equal_nan=True)


FAULTS = [0.0, 1e-42, 1e-25, 1e-12, 30.0, 1e4, 1e12, 1e25, 3e38, math.nan, math.inf, -math.inf]


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**16),
    features=st.sampled_from([48, 51, 64, 100, 256]),
    dtype=st.sampled_from([torch.float32, torch.float32, torch.bfloat16]),
    size=st.sampled_from([1.0, 1.0, 1e-11, 1e-20, 1e10, 1e15]),
    faults=st.lists(st.tuples(st.sampled_from(FAULTS), st.booleans(), st.booleans()), max_size=3),
    scaling=st.sampled_from(["linear", "sqrt", "none"]),
    band=st.sampled_from([None, 70, 130]),
    has_terms=st.booleans(),
    count=st.sampled_from([1, 2]),
    decay=st.sampled_from([1.0, 0.97, 0.8]),
)
def test_nothing_breaks_the_bound(
    threads, seed, features, dtype, size, faults, scaling, band, has_terms, count, decay
):
    """Most scores are far below 0, as in music, and a few long intervals are worth taking."""
    threads(count)
    generator, lengths = torch.Generator().manual_seed(seed), [230, 197, 145]
    q, k = torch.randn(2, 3, 230, features, generator=generator)
    diag, onset, offset = torch.randn(3, 3, 230, generator=generator) - 3
    q[..., 0], k[..., 0] = features**0.5 * 0.7, -(features**0.5) * 0.7
    for track, i, j in (
        torch.rand(12, 3, generator=generator) * torch.tensor([3, 230, 230])
    ).long():
        k[track, j, 1:] = q[track, i, 1:] * 0.5
    q, k = (x * size * decay ** torch.arange(features) for x in (q, k))
    for value, in_q, whole in faults:
        frame = (q if in_q else k)[0, int(torch.randint(230, (), generator=generator))]
        frame[slice(None) if whole else 5] *= value
    options = {"lengths": lengths, "max_duration": band, "length_scaling": scaling}
    if has_terms:
        table = torch.randn(90, generator=generator).index_fill(0, torch.tensor(60), -math.inf)
        options |= {"onset": onset * 9, "offset": offset * 9, "duration": table * 20}
    scale = {"linear": 2, "sqrt": 20, "none": 200}[scaling] / features / max(size**2, 1e-34)
    path = [oracle.random_set(length, band, generator) for length in lengths]
    assert_same_bits(q.to(dtype), k.to(dtype), diag, scale, path, **options)


@pytest.mark.parametrize("features", [64, 256, 1024])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_product_that_lies_wholly_in_the_rounding(features, swapped):
    """The worst case: one vector's features all round to 0, and all line up with the other's."""
    lost, whole = torch.zeros(2, 1, 150, features)
    lost[..., 0], whole[..., 1] = 90, 1
    lost[..., 1] = -5  # so that other intervals are hopeless
    lost[0, 140 if swapped else 3, 1:] = 0.49
    whole[0, 3 if swapped else 140, 1:] = 1
    q, k = (whole, lost) if swapped else (lost, whole)
    # The skips beat any other interval, and the bound without its error, but not this one.
    options = {"skip": torch.full((1, 149), 0.45 * features / 137), "length_scaling": "none"}
    diag = torch.full((1, 150), -99.0)
    crf = SemiCRF.from_inner_product(q, k, diag, scale=1.0, **options)
    assert crf.decode().tolist() == [[(3, 140)]]
    assert_same_bits(q, k, diag, 1.0, [[]], **options)


def test_parallel_vectors_do_not_overflow_16_bits():
    generator = torch.Generator().manual_seed(0)
    signs = torch.randn(256, generator=generator).sign()
    q, k = (signs.repeat(1, 150, 1) * sign for sign in (1, -1))
    k[0, 140] *= -1
    diag = torch.zeros(1, 150)
    assert SemiCRF.from_inner_product(q, k, diag).decode().tolist() == [[(0, 140)]]
    assert_same_bits(q, k, diag, 1 / 16, [[]])


@pytest.mark.parametrize("value", [1.0, 1e30, math.inf, math.nan])
@pytest.mark.parametrize("feature", [9, 255])
def test_a_product_that_lies_wholly_in_a_feature_that_is_0_elsewhere(feature, value):
    """No frame from which the leading features are chosen shows this one."""
    q, k = torch.zeros(2, 1, 300, 256)
    q[..., :8], k[..., :8] = 1, -1
    q[0, 3, feature], k[0, 290, feature] = 3 * value, 3
    diag = torch.full((1, 300), -99.0)
    if math.isfinite(value):
        assert SemiCRF.from_inner_product(q, k, diag).decode().tolist() == [[(3, 290)]]
    assert_same_bits(q, k, diag, 1 / 16, [[]])


@pytest.mark.slow
def test_real_activations(data, peer):
    q, k, diag = (x[::13] for x in real_factors())
    path = SemiCRF.from_inner_product(q, k, diag).decode()
    assert_same_bits(q, k, diag, 1 / 16, path)
