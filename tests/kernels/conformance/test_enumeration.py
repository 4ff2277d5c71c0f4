"""Every query against a sum over all sets of intervals."""

import pytest
import torch

from .. import oracle
from ..cases import Case, assert_near

EXACT = 1e-12


def test_the_oracle_counts_the_sets():
    # Two frames: each may be a single, and [0, 1] may be chosen or not.
    assert [len(oracle.interval_sets(frames)) for frames in (1, 2, 3)] == [2, 8, 36]


@pytest.mark.parametrize(("frames", "band"), [(1, None), (2, None), (5, None), (5, 2), (4, 0)])
def test_queries(target, source, frames, band):
    case = Case(source, 2, frames, lengths=[frames, max(frames - 2, 1)], band=band, seed=frames)
    crf = case.crf(target)
    candidates = [[(i, j) for j in range(n) for i in range(j + 1)] for n in case.sizes]
    log_z, entropy, marginals = crf.log_partition(), crf.entropy(), crf.marginals()
    probabilities = crf.interval_probability(candidates).split([len(c) for c in candidates])
    chosen, decoded = case.targets(), crf.decode().tolist()
    score, log_prob = crf.score(chosen), crf.log_prob(chosen)

    for track, (scores, skip) in enumerate(case.tracks()):
        sets, totals = oracle.enumerate_track(scores, skip, band)
        p = totals.softmax(0)

        def chance(holds, sets=sets, p=p):
            return p[torch.tensor([any(holds(i, j) for i, j in s) for s in sets])].sum().item()

        assert_near(log_z[track], totals.logsumexp(0), EXACT)
        assert_near(entropy[track], -(p * p.log()).sum(), EXACT)
        assert_near(score[track], totals[sets.index(tuple(chosen[track]))], EXACT)
        assert_near(log_prob[track], p[sets.index(tuple(chosen[track]))].log(), EXACT)
        assert tuple(decoded[track]) == sets[totals.argmax()]
        wanted = [chance(lambda i, j, c=c: (i, j) == c) for c in candidates[track]]
        assert_near(probabilities[track], torch.tensor(wanted, dtype=p.dtype), EXACT)
        conditions = {
            "onset": lambda t: lambda i, j: i == t < j,
            "offset": lambda t: lambda i, j: i < t == j,
            "single": lambda t: lambda i, j: i == t == j,
            "active": lambda t: lambda i, j: i <= t < j,
        }
        for name, condition in conditions.items():
            wanted = [chance(condition(t)) for t in range(frames - (name == "active"))]
            assert_near(getattr(marginals, name)[track], torch.tensor(wanted, dtype=p.dtype), EXACT)


def test_samples_follow_the_distribution(target, source):
    draws = 120 if target.emulated else 20_000
    case = Case(source, 1, 3, size=0.7, seed=1)
    copies = [tensor.expand(draws, *tensor.shape[1:]) for tensor in case.leaves(target)]
    samples = case.crf(target, copies).sample(torch.Generator().manual_seed(0)).tolist()
    sets, totals = oracle.enumerate_track(*next(case.tracks()))
    counts = torch.tensor([sets.index(tuple(sample)) for sample in samples]).bincount(minlength=36)
    expected = draws * totals.softmax(0)
    assert ((counts - expected).abs() < 4 * expected.sqrt() + 1).all()
