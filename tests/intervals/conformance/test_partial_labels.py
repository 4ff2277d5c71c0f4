"""`log_prob` with unknown frames, against a sum over the sets that agree with the labels."""

import itertools
import math

import pytest
import torch

from semicrf_kernels import SemiCRF
from tests.intervals import oracle
from tests.intervals.cases import TERMS, Case, assert_near

SOURCES = ["inner_product", "track_last", "band", "boundaries"]


def mask(*tracks):
    return torch.tensor([[mark == "?" for mark in track] for track in tracks])


def enumerated(case, leaves, chosen, unknown):
    results = []
    for (scores, skip), given, marks in zip(case.tracks(leaves), chosen, unknown, strict=True):
        sets = oracle.interval_sets(len(scores), case.band)
        agreeing = [
            oracle.set_score(s, scores, skip)
            for s in sets
            if set(given) <= set(s) and all(marks[i : j + 1].all() for i, j in set(s) - set(given))
        ]
        log_z = oracle.log_partition(scores, skip, case.band)
        results.append(torch.stack(agreeing).logsumexp(0) - log_z)
    return torch.stack(results)


def compare(case, target, chosen, unknown, expected_of, tolerance):
    weights = torch.arange(1.0, len(chosen) + 1)
    leaves = case.leaves(target)
    log_prob = case.crf(target, leaves).log_prob(chosen, unknown=unknown)
    found = torch.autograd.grad(log_prob, leaves, weights.to(log_prob))
    plain = [x.detach().double().clamp(min=-1e4).requires_grad_() for x in case.tensors]
    expected = expected_of(case, plain, chosen, unknown)
    wanted = torch.autograd.grad(expected, plain, weights.double(), materialize_grads=True)
    for result, value in zip((log_prob, *found), (expected, *wanted), strict=True):
        assert_near(result, value, tolerance)


@pytest.mark.parametrize("kind", SOURCES)
def test_partial_labels_against_enumeration(target, kind):
    unknown = mask("..???", "??.??", ".?.??", ".....", "?????")
    chosen = [[(0, 0), (0, 2)], [(1, 3)], [(0, 1), (1, 2)], [(1, 3)], []]
    case = Case(kind, 5, 5, lengths=[5, 5, 4, 5, 5], band=3, terms=TERMS, table=(5, 3))
    compare(case, target, chosen, unknown, enumerated, 1e-12)


def by_masks(case, leaves, chosen, unknown):
    """The log Z of dense scores in which all that disagrees is masked."""
    results = []
    for (scores, skip), given, marks in zip(case.tracks(leaves), chosen, unknown, strict=True):
        run = (~marks[: len(scores)]).cumsum(0)
        marks = marks[: len(scores)]
        allowed = (run[:, None] == run) & marks[:, None] & marks
        must_cover = torch.zeros(len(skip), dtype=torch.bool)
        for i, j in given:
            allowed[i, j] = must_cover[i:j] = True
        masked = scores.masked_fill(~allowed, -1e5), skip.masked_fill(must_cover, -1e5)
        log_z = oracle.log_partition(scores, skip, case.band)
        results.append(oracle.log_partition(*masked, case.band) - log_z)
    return torch.stack(results)


@pytest.mark.parametrize("kind", SOURCES)
def test_runs_of_many_lengths_where_no_step_may_be_skipped(target, kind):
    if target.emulated:
        pytest.skip("emulation is slow, and the runs are gathered above the backends")
    unknown = mask("?" * 60 + "." * 4 + "?" * 3 + "." + "?" * 12, "." * 5 + "?" * 75)
    chosen = [[(59, 61), (61, 64), (66, 68)], [(0, 5)]]
    case = Case(kind, 2, 80, lengths=[80, 40], size=0.3, dtype=torch.float32, terms=TERMS)
    case.tensors[-4].fill_(-math.inf)
    compare(case, target, chosen, unknown, by_masks, 1e-5)


def test_a_partly_labelled_track_with_no_possible_set(target):
    scores = torch.zeros(1, 4, 4, device=target.device, requires_grad=True)
    skip = torch.tensor([[0, 0, -math.inf]], device=target.device)
    crf = SemiCRF.from_scores(scores, skip, max_duration=0)
    log_prob = crf.log_prob([[]], unknown=mask("??.."))
    assert log_prob == -math.inf
    assert not torch.autograd.grad(log_prob, scores)[0].any()


def test_which_intervals_may_touch_a_run():
    crf = SemiCRF.from_scores(torch.zeros(1, 5, 5))
    for marks in itertools.product((False, True), repeat=5):
        stretches = itertools.groupby(range(5), marks.__getitem__)
        runs = [list(frames) for is_unknown, frames in stretches if is_unknown]
        for i, j in itertools.combinations_with_replacement(range(5), 2):
            is_apart = [j < run[0] or run[-1] < i for run in runs]
            touches = [i < j and (j == run[0] or i == run[-1]) for run in runs]
            if all(map(max, is_apart, touches)):
                assert crf.log_prob([[(i, j)]], torch.tensor([marks])).isfinite()
            else:
                with pytest.raises(ValueError, match="overlaps frames that `unknown` marks"):
                    crf.log_prob([[(i, j)]], torch.tensor([marks]))


def test_one_mask_for_each_item():
    crf = SemiCRF.from_scores(torch.randn(2, 3, 5, 5))
    unknown = mask("?????", ".....")[:, None]
    log_prob = crf.log_prob([[]] * 6, unknown)
    assert_near(log_prob[0], torch.zeros(3), 1e-6)
    assert_near(log_prob[1], crf.log_prob([[]] * 6)[1], 1e-6)
