"""Every query against a sum over all sets of intervals."""

import pytest
import torch

from tests.intervals import oracle
from tests.intervals.cases import TERMS, Case, assert_near

EXACT = 1e-12


def test_the_oracle_counts_the_sets():
    # Two frames: each may be a single, and [0, 1] may be chosen or not.
    assert [len(oracle.interval_sets(frames)) for frames in (1, 2, 3)] == [2, 8, 36]


@pytest.mark.parametrize(("frames", "band"), [(1, None), (2, None), (5, None), (5, 2), (4, 0)])
def test_queries(target, source, frames, band):
    lengths = [frames, max(frames - 2, 1)]
    check_queries(target, Case(source, 2, frames, lengths=lengths, band=band, seed=frames))


@pytest.mark.parametrize(
    ("terms", "table", "band"),
    [(TERMS, (3,), None), (["duration"], (2, 9), 3), (["offset"], (), 2)],
)
def test_queries_with_terms(target, kind, terms, table, band):
    check_queries(target, Case(kind, 2, 5, lengths=[5, 4], band=band, terms=terms, table=table))


def check_queries(target, case):
    crf, frames, band = case.crf(target), case.sizes[0], case.band
    costly = crf.margin_loss(chosen := case.targets(), false_positive=0.7, false_negative=2)
    top_scores, top_sets = crf.topk(10)
    candidates = [[(i, j) for j in range(n) for i in range(j + 1)] for n in case.sizes]
    log_z, entropy, marginals = crf.log_partition(), crf.entropy(), crf.marginals()
    probabilities = crf.interval_probability(candidates).split([len(c) for c in candidates])
    decoded = crf.decode().tolist()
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
        free, own = (
            set(oracle.uncovered(chosen[track], len(scores))),
            totals[sets.index(tuple(chosen[track]))],
        )
        others = [set(oracle.uncovered(s, len(scores))) for s in sets]
        costs = [0.7 * len(free - other) + 2 * len(other - free) for other in others]
        assert_near(costly[track], (totals + totals.new_tensor(costs)).logsumexp(0) - own, EXACT)
        ranked, order = (x[:10] for x in totals.sort(descending=True))
        assert_near(top_scores[: len(order), track], ranked, EXACT)
        assert (top_scores[len(order) :, track] == -torch.inf).all()
        expected = [sets[n] for n in order] + [()] * (10 - len(order))
        assert [tuple(ranked_set.tolist()[track]) for ranked_set in top_sets] == expected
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


@pytest.mark.parametrize("terms", [(), TERMS])
def test_samples_follow_the_distribution(target, source, terms):
    if terms and target.emulated and source != "inner_product":
        pytest.skip("emulation is slow, and the sampler is the same")
    draws = 120 if target.emulated else 20_000
    case = Case(source, 1, 3, size=0.7, seed=1, terms=terms, table=(1, 4))
    copies = [tensor.expand(draws, *tensor.shape[1:]) for tensor in case.leaves(target)]
    samples = case.crf(target, copies).sample(torch.Generator().manual_seed(0)).tolist()
    sets, totals = oracle.enumerate_track(*next(case.tracks()))
    counts = torch.tensor([sets.index(tuple(sample)) for sample in samples]).bincount(minlength=36)
    expected = draws * totals.softmax(0)
    assert ((counts - expected).abs() < 4 * expected.sqrt() + 1).all()
