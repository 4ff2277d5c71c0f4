"""Tails, masks, labels, transcripts and the further queries, alone and combined."""

import math
import random
from typing import NamedTuple

import pytest
import torch

from semicrf_kernels import SegmentCRF

from .cases import TERMS, assert_results_agree, draw, gradients, leaves, make, results
from .listing import Listing, follows

ITEMS = 2
EXACT = {"rtol": 0, "atol": 1e-10, "check_device": False}


class Case(NamedTuple):
    crf: SegmentCRF
    inputs: dict
    exact: dict
    listings: list
    random: random.Random

    def assert_agrees(self, found, expected):
        """In value, and in the gradient of a random sum of the finite values."""
        expected = torch.stack(expected)
        torch.testing.assert_close(found.detach(), expected.detach(), **EXACT)
        weights = torch.randn(found.shape, generator=torch.Generator().manual_seed(0)).double()
        is_finite = expected.isfinite()
        ours = gradients((found.cpu() * weights)[is_finite].sum(), self.inputs)
        theirs = gradients((expected * weights)[is_finite].sum(), self.exact, retain_graph=True)
        torch.testing.assert_close(ours, theirs, **EXACT)


def make_case(place, seed):
    """The seed decides between spans, a tail, a mask, and both."""
    rng = random.Random(seed)
    source = "spans" if seed % 5 == 4 else "frames"
    frames = rng.randint(3, 5)
    terms = [term for term in TERMS if rng.random() < 0.7]
    if seed % 2:  # which the single call of tagging.py takes
        terms = [term for term in terms if term not in ("onset", "offset")]
    if seed % 5 in (1, 3):
        terms.append("tail")
    sizes = ITEMS, frames, rng.choice([1, 1, 2, 2, 3, 6]), rng.randint(2, 3)
    options = {"masked": rng.choice([0, 0.1]), "each": rng.random() < 0.5, "seed": seed}
    tensors = draw(source, *sizes, terms=terms, **options)
    lengths = [frames, rng.randint(0, frames)]
    mask = torch.arange(frames) < torch.tensor(lengths)[:, None]
    if seed % 5 in (2, 3):
        mask = torch.tensor([[rng.random() < 0.75 for _ in range(frames)] for _ in range(ITEMS)])
    inputs = leaves(tensors, device=place.device)
    padding = {"mask": mask.to(place.device)} if seed % 5 in (2, 3) else {"lengths": lengths}
    exact = leaves(tensors)
    listings = [Listing(exact, item, mask[item].nonzero()[:, 0].tolist()) for item in range(ITEMS)]
    return Case(make(inputs, backend=place.backend, **padding), inputs, exact, listings, rng)


@pytest.fixture
def cases(place):
    return (make_case(place, seed) for seed in (range(1, 5) if place.emulated else range(30)))


def test_the_basic_queries(cases):
    for case in cases:
        crf = case.crf
        case.assert_agrees(crf.log_partition(), [x.log_z(x.chosen()) for x in case.listings])
        target = [case.random.choice(x.tilings) for x in case.listings]
        scores = [x.score_of(tiling) for x, tiling in zip(case.listings, target, strict=True)]
        case.assert_agrees(crf.score(target), scores)
        log_prob = [
            score - x.log_z(x.chosen()) if score.isfinite() else score
            for x, score in zip(case.listings, scores, strict=True)
        ]
        case.assert_agrees(crf.log_prob(target), log_prob)
        best = [x.best(x.chosen()) for x in case.listings]
        found = crf.decode().tolist()
        for x, tiling, expected in zip(case.listings, found, best, strict=True):
            assert tiling == expected or x.score_of(tiling).item() == pytest.approx(
                x.score_of(expected).item()
            )
        labels = [x.frame_labels(tiling) for x, tiling in zip(case.listings, found, strict=True)]
        assert crf.decode_labels().tolist() == labels


def test_samples_are_the_references(cases):
    for case in cases:
        reference = SegmentCRF(case.crf.inputs._replace(backend="reference"), case.crf.shape)
        drawn = [crf.sample(torch.Generator().manual_seed(0)) for crf in (case.crf, reference)]
        assert drawn[0] == drawn[1]


def test_samples_with_a_tail_follow_the_distribution():
    count = 20_000
    one = draw("frames", 1, 5, 2, 2, terms=("transition", "tail"), each=True)
    many = {name: x.expand(count, *x.shape[1:]) for name, x in one.items()}
    drawn = make(many).sample(torch.Generator().manual_seed(0)).tolist()
    listing = Listing(one, 0, list(range(5)))
    for tiling, probability in zip(
        listing.tilings, listing.probabilities(listing.chosen()), strict=True
    ):
        spread = 5 * math.sqrt(count * probability) + 2
        assert abs(drawn.count(tiling) - count * probability) <= spread


@pytest.mark.parametrize("unknown", [0, 0.4])
def test_label_log_prob(cases, unknown):
    for case in cases:
        labels = []
        expected = []
        for x in case.listings:
            row = x.frame_labels(case.random.choice(x.tilings))
            row = [-100 if case.random.random() < unknown else label for label in row]
            labels.append([label if t in x.kept else 99 for t, label in enumerate(row)])

            def agrees(tiling, x=x, row=row):
                return all(
                    a == b or b < 0 for a, b in zip(x.frame_labels(tiling), row, strict=True)
                )

            agreeing = x.log_z(x.chosen(agrees))
            expected.append(agreeing - x.log_z(x.chosen()) if agreeing.isfinite() else agreeing)
        case.assert_agrees(case.crf.label_log_prob(torch.tensor(labels)), expected)


def test_marginals_and_entropy_with_their_gradients(cases):
    for case in cases:
        both = torch.stack(case.crf.marginals(differentiable=True), 1)
        expected = [
            torch.stack([x.marginal(name, x.chosen()) for name in ("emission", "onset")])
            for x in case.listings
        ]
        case.assert_agrees(both, expected)
        case.assert_agrees(case.crf.marginals(True).onset, [pair[1] for pair in expected])
        case.assert_agrees(case.crf.entropy(True), [x.entropy() for x in case.listings])
        assert not case.crf.entropy().requires_grad


def test_segment_probability(cases):
    for case in cases:
        candidates = []
        expected = []
        for x in case.listings:
            own = [(i, j, c) for j in x.kept for i in x.kept if i <= j for c in range(x.labels)]
            probabilities = x.probabilities(x.chosen()).detach()
            expected += [probabilities[[s in t for t in x.tilings]].sum().item() for s in own]
            candidates.append(own)
        found = case.crf.segment_probability(candidates)
        torch.testing.assert_close(found, torch.tensor(expected, dtype=torch.float64), **EXACT)


def test_topk(cases):
    for case in cases:
        scores, ranked = case.crf.topk(7)
        torch.testing.assert_close(case.crf.score(case.crf.decode()).detach(), scores[0], **EXACT)
        for item, x in enumerate(case.listings):
            expected = (x.ranked(x.chosen()) + [(-math.inf, [])] * 7)[:7]
            assert scores[:, item].tolist() == pytest.approx([score for score, _ in expected])
            # Tilings that take the same entries in another order tie.
            found = [segments.tolist()[item] for segments in ranked]
            possible = found[: int(x.is_possible.sum())]
            assert [x.score_of(t).item() for t in possible] == pytest.approx(
                scores[: len(possible), item].tolist()
            )
            assert len(set(map(tuple, possible))) == len(possible)
            assert not any(found[len(possible) :])


def test_topk_settles_ties_as_decode_does():
    crf = SegmentCRF.from_frames(torch.zeros(3, 2), duration=torch.zeros(3, 2))
    scores, ranked = crf.topk(20)
    assert scores.isfinite().sum() == len({str(x.tolist()) for x in ranked if len(x)}) == 18
    assert ranked[0] == crf.decode()


@pytest.mark.parametrize("optional", [None, 0])
def test_given(cases, optional):
    for case in cases:
        transcripts = []
        for x in case.listings:
            transcript = [label for _, _, label in case.random.choice(x.tilings)]
            for _ in range(case.random.randint(0, 3) if optional is not None else 0):
                transcript.insert(case.random.randint(0, len(transcript)), optional)
            transcripts.append(transcript + [1] * (case.random.random() < 0.15))
        aligned = case.crf.given(transcripts, optional)
        pairs = [
            (x, x.chosen(follows(transcript, optional)))
            for x, transcript in zip(case.listings, transcripts, strict=True)
        ]
        case.assert_agrees(aligned.log_partition(), [x.log_z(chosen) for x, chosen in pairs])
        for found, name in zip(aligned.marginals(), ("emission", "onset"), strict=True):
            expected = torch.stack([x.marginal(name, chosen) for x, chosen in pairs])
            torch.testing.assert_close(found, expected.detach(), **EXACT)
        best = aligned.decode().tolist()
        labels = aligned.decode_labels().tolist()
        for item, (x, chosen) in enumerate(pairs):
            assert labels[item] == x.frame_labels(best[item])
            if chosen.any():
                assert chosen[x.tilings.index(best[item])]
                assert x.score_of(best[item]).item() == pytest.approx(x.ranked(chosen)[0][0])
            else:
                assert best[item] == []


@pytest.mark.parametrize(("durations", "labels"), [(1, 9), (3, 20), (7, 5), (19, 3)])
def test_a_tail_is_a_table_that_goes_on(place, durations, labels):
    frames = durations + 3 if place.emulated else 90
    tensors = draw("frames", 2, frames, durations, labels, terms=(*TERMS, "tail"), masked=0.02)
    tensors["tail"] = tensors["tail"].clamp(min=0) + 1
    tensors["transition"] -= 5  # so that long segments count
    tensors["emission"][0] = tensors["emission"][0].clamp(min=-3)  # and no mask cuts them all
    tensors["duration"][-1] = 2
    inputs = leaves(tensors, torch.float32, place.device)
    lengths = [frames, frames // 2]
    best = make(inputs, lengths=lengths, backend=place.backend).decode()
    assert (best.offset - best.onset).max() >= durations
    found = results(inputs, best, lengths=lengths, backend=place.backend)

    exact = leaves(inputs)
    duration, tail = exact["duration"], exact["tail"]
    whole = torch.cat([duration, duration[-1] + torch.arange(1, frames)[:, None] * tail])
    without = {name: x for name, x in exact.items() if name != "tail"} | {"duration": whole}
    expected = results(without, best, lengths=lengths, backend="reference")
    by_table = torch.autograd.grad(whole, [duration, tail], expected["dduration"])
    expected["dduration"], expected["dtail"] = by_table
    assert_results_agree(found, expected, 1e-5)
    assert best == make(without, lengths=lengths, backend="reference").decode()


@pytest.mark.parametrize(
    ("source", "terms"), [("frames", TERMS), ("frames", ("transition", "tail")), ("spans", TERMS)]
)
@pytest.mark.parametrize("size", [1, 30])
def test_a_long_alignment_is_the_references(place, source, terms, size):
    if place.backend != "cpu":
        pytest.skip("for the CPU kernel, whose method is its own")
    tensors = draw(source, 3, 150, 6, 5, terms=terms, each=True)
    inputs = leaves({name: size * x for name, x in tensors.items()}, torch.float32)
    transcripts = torch.randint(5, (3, 70), generator=torch.Generator().manual_seed(0))
    transcripts[1, 30:] = -1
    sides = []
    for tensors, backend in (inputs, "cpu"), (leaves(inputs), "reference"):
        aligned = make(tensors, lengths=[150, 99, 20], backend=backend).given(transcripts, 0)
        log_z = aligned.log_partition()
        assert log_z.isfinite().tolist() == [True, True, False]
        found = gradients(log_z.sum(), tensors) | {"log Z": log_z.detach()}
        sides.append(found | {"labels": aligned.decode_labels().double()})
    assert_results_agree(*sides, 1e-5)
