"""`from_band`, whose kernels read a skewed view in which the entries outside the band overlap."""

import pytest
import torch

from semicrf_kernels import SemiCRF
from tests.intervals import oracle
from tests.intervals.cases import TERMS, Case, assert_near

from .test_enumeration import check_queries


@pytest.mark.parametrize(("band", "terms"), [(0, ()), (1, ()), (2, TERMS), (4, ()), (None, ())])
def test_band_against_enumeration(target, band, terms):
    if target.emulated and not terms:
        pytest.skip("emulation is slow, and the other widths differ in strides alone")
    check_queries(target, Case("band", 2, 5, lengths=[5, 3], band=band, terms=terms))


@pytest.mark.parametrize("band", [0, 1, 7, 48, 110])
def test_band_gradients_across_tiles(target, band):
    if target.emulated and band != 7:
        pytest.skip("emulation is slow")
    frames = 70 if target.emulated else 150
    case = Case("band", 2, frames, lengths=[frames, 51], band=band, dtype=torch.float32)
    chosen = [[(n, n + band)] if n + band < 51 else [] for n in (42, 0)]
    weights = torch.tensor([1.0, -2.0])
    leaves = case.leaves(target)
    crf = case.crf(target, leaves)
    log_prob = crf.log_prob(chosen)
    found = torch.autograd.grad(log_prob, leaves, weights.to(target.device))
    expected, wanted = case.expected_loss(chosen, weights)
    for result, value in zip((log_prob, *found), (expected, *wanted), strict=True):
        assert_near(result, value, 1e-5)
    assert crf.decode().tolist() == [oracle.best_set(*track, band) for track in case.tracks()]


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_band_is_dense_scores_in_every_query(target, dtype):
    if target.emulated:
        pytest.skip("these are worked out above the backends")
    # Neither contiguous, nor in rows of onsets.
    band = (torch.randn(9, 140, 3, 2) - 1).to(target.device, dtype)[..., 0].permute(2, 1, 0)
    band.requires_grad_()
    square = torch.stack([oracle.from_band(own) for own in band])
    results = []
    for crf in SemiCRF.from_band(band), SemiCRF.from_scores(square, max_duration=8):
        best = crf.decode()
        sample = crf.sample(torch.Generator().manual_seed(0))
        values = [crf.score(best), crf.entropy(True), crf.marginals(True).active.square()]
        values += [crf.margin_loss(best, false_positive=1, false_negative=0.5)]
        gradients = [torch.autograd.grad(x.sum(), band, retain_graph=True)[0] for x in values]
        results.append([*values, *gradients, sample.offset, crf.topk(3)[0]])
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)


def test_band_gradcheck(target):
    case = Case("band", 2, 4, lengths=[4, 3], band=2, terms=TERMS, table=(2,))
    leaves = [leaf.detach().nan_to_num().requires_grad_() for leaf in case.leaves(target)]

    def queries(*tensors):
        crf = case.crf(target, tensors)
        chosen = [[(0, 2), (2, 2)], [(1, 2)]]
        results = crf.log_prob(chosen), crf.score(chosen), *crf.marginals(True), crf.entropy(True)
        return torch.cat([result.flatten() for result in results])

    assert torch.autograd.gradcheck(queries, leaves, fast_mode=target.variant != "portable")
