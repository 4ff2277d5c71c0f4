"""-inf and NaN among the onset, offset and duration scores, and tracks with no possible set."""

import math

import pytest
import torch

from semicrf_kernels import SemiCRF
from tests.intervals import oracle
from tests.intervals.cases import TERMS, Case, assert_near


def differentiable(crf, intervals):
    costly = crf.margin_loss(intervals, false_positive=1, false_negative=1)
    return [
        crf.log_partition(),
        crf.log_prob(intervals),
        costly,
        crf.entropy(True),
        *crf.marginals(True),
    ]


def gradients(results, leaves):
    return torch.autograd.grad(results, leaves, [torch.ones_like(x) for x in results])


def test_a_minimum_duration_and_forbidden_boundaries(target, kind):
    case = Case(kind, 1, 70, size=0.3, dtype=torch.float32, terms=TERMS, table=(6,))
    case.term("duration")[:4] = -math.inf
    case.term("onset")[:, 1::2] = case.term("offset")[:, ::3] = -math.inf
    leaves = case.leaves(target)
    crf = case.crf(target, leaves)
    marginals, decoded = crf.marginals(True), crf.decode()
    assert not marginals.onset[:, 1::2].any()
    assert not marginals.offset[:, ::3].any()
    pairs = [(i, j) for x in (crf.sample(), *crf.topk(3)[1]) for i, j in x.tolist()[0] if i < j]
    assert all(j - i >= 4 and i % 2 == 0 and j % 3 for i, j in pairs)
    assert crf.interval_probability([[(0, 2), (1, 8), (0, 6)]]).tolist() == [0, 0, 0]
    assert crf.log_prob([[(0, 2)]]) == crf.score([[(0, 2)]]) == -math.inf
    found = gradients([crf.log_prob(decoded)], leaves)
    assert all(x.isfinite().all() for x in gradients([*marginals, crf.entropy(True)], leaves))
    case.tensors = [tensor.clamp(min=-1e4) for tensor in case.tensors]
    assert decoded.tolist() == [oracle.best_set(*track) for track in case.tracks()]
    for gradient, wanted in zip(found, case.expected_loss(decoded.tolist(), 1)[1], strict=True):
        assert_near(gradient, wanted, 1e-4)


def test_a_forbidden_target_has_the_gradient_of_a_very_low_score(target, kind):
    case = Case(kind, 2, 6, terms=TERMS)
    case.term("onset")[0, 1] = -math.inf
    chosen = [[(1, 3)], [(1, 3)]]
    leaves = case.leaves(target)
    log_prob = case.crf(target, leaves).log_prob(chosen)
    assert log_prob[0] == -math.inf
    found = torch.autograd.grad(log_prob.sum(), leaves, retain_graph=True)
    case.tensors = [tensor.clamp(min=-1e4) for tensor in case.tensors]
    for gradient, wanted in zip(found, case.expected_loss(chosen, 1)[1], strict=True):
        assert_near(gradient, wanted, 1e-10)
    left_out = log_prob[log_prob.isfinite()].sum()
    assert not torch.autograd.grad(left_out, leaves[0])[0][0].any()


def test_a_track_with_no_possible_set(target, kind):
    case = Case(
        kind, 2, 67, lengths=[67, 5], band=3, dtype=torch.float32, terms=TERMS, table=(2, 4)
    )
    skip = case.tensors[-4]
    skip[0, 30] = case.term("onset")[0, 28:31] = -math.inf  # nothing crosses this step
    leaves = case.leaves(target)
    crf = case.crf(target, leaves)
    results = differentiable(crf, [[(0, 2), (5, 5)], [(1, 3)]])
    assert [x[0].item() for x in results[:3]] == [-math.inf, -math.inf, math.inf]
    assert not any(x[0].any() for x in (*results[3:], *gradients(results, leaves)))
    assert all(x[1].isfinite().all() and x[1].any() for x in results)
    scores, sets = crf.topk(2)
    assert scores.isfinite().tolist() == [[False, True]] * 2
    assert [x.tolist()[0] for x in (crf.decode(), crf.sample(), *sets)] == [[]] * 4
    assert crf.interval_probability([[(0, 1), (4, 4)], []]).tolist() == [0, 0]
    assert crf.decode([31, 0]).tolist()[0] == oracle.best_set(*next(case.tracks()), 3, 31)


@pytest.mark.parametrize("name", TERMS)
def test_a_nan_stays_in_its_track(target, kind, name):
    if target.emulated and (kind, name) not in zip(
        ("inner_product", "track_last", "boundaries"), TERMS, strict=True
    ):
        pytest.skip("emulation is slow; each term and each source runs once")
    case = Case(kind, 2, 6, dtype=torch.float32, terms=TERMS, table=(2, 4))

    def everything():
        leaves = case.leaves(target)
        crf = case.crf(target, leaves)
        results = differentiable(crf, [[(0, 2)], [(1, 3)]])
        return [*results, *gradients(results, leaves), crf.topk(3)[0].T]

    clean = everything()
    case.term(name)[0, 2] = math.nan
    spoilt = everything()
    assert all(x[0].isnan().any() for x in spoilt[:-1])
    assert all(torch.equal(a[1], b[1]) for a, b in zip(spoilt, clean, strict=True))


def test_no_tracks(target, kind):
    case = Case(kind, 0, 5, terms=TERMS)
    leaves = case.leaves(target)
    crf = case.crf(target, leaves)
    found = gradients(differentiable(crf, []), leaves)
    assert [x.shape for x in found] == [x.shape for x in leaves]
    assert crf.topk(2)[0].shape == (2, 0)


def tiling(target, dtype, mask):
    """Every step is covered, and no interval ends on the last frame of any backend's block."""
    generator = torch.Generator().manual_seed(0)
    band = torch.randn(1, 70, 6, generator=generator).to(dtype)
    band[:, :, 0] = mask
    skip = torch.full((1, 69), mask, dtype=dtype)
    offset = torch.zeros(1, 70, dtype=dtype)
    offset[:, [31, 46, 47, 48, 63, 64]] = mask
    band[:, 42:47, 1] = mask  # so that some paths take two masks
    band = band.to(target.device).requires_grad_()
    terms = {"skip": skip.to(target.device), "offset": offset.to(target.device)}
    crf = SemiCRF.from_band(band, **terms, backend=target.backend)
    decoded = crf.decode()
    log_prob = crf.log_prob(decoded)
    return decoded.tolist(), log_prob, *torch.autograd.grad(log_prob, band), crf.entropy()


@pytest.mark.parametrize(
    ("dtype", "mask"),
    [
        (torch.float32, -1e9),
        (torch.float32, torch.finfo(torch.float32).min),
        (torch.bfloat16, torch.finfo(torch.bfloat16).min),
        (torch.float64, torch.finfo(torch.float64).min),
    ],
    ids=str,
)
def test_a_finite_mask_that_some_set_avoids_is_as_good_as_infinity(target, dtype, mask):
    if target.variant == "interpreted" and dtype != torch.float32:
        pytest.skip("interpretation is slow, and the dtypes share this code")
    found, expected = tiling(target, dtype, mask), tiling(target, dtype, -math.inf)
    assert found[0] == expected[0]
    torch.testing.assert_close(found[1:], expected[1:])
