"""Every backend against enumeration, and at larger sizes against the reference in float64."""

import math
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from semicrf_kernels import SegmentCRF

from .cases import TERMS, Enumeration, assert_results_agree, draw, gradients, leaves, make, results


def check_against_enumeration(place, tensors, lengths, pick):
    listed = [Enumeration(tensors, item, length) for item, length in enumerate(lengths)]
    inputs = leaves(tensors, device=place.device)
    crf = make(inputs, lengths=lengths, backend=place.backend)
    target = [x.tilings[pick % len(x.tilings)] for x in listed]
    weights = torch.linspace(1, 2, len(lengths), dtype=torch.float64)
    log_z = torch.stack([x.log_z for x in listed])
    score = torch.stack([x.scores[pick % len(x.tilings)] for x in listed])
    queries = [
        (crf.log_partition(), log_z, 1, 0),
        (crf.score(target), score, 0, 1),
        (crf.log_prob(target), (score - log_z).nan_to_num(-math.inf, 0, -math.inf), -1, 1),
    ]
    for value, expected, of_log_z, of_score in queries:
        torch.testing.assert_close(value.detach().cpu(), expected, rtol=0, atol=1e-11)
        totals = {name: torch.zeros_like(x) for name, x in tensors.items()}
        for item, weight, tiling in zip(listed, weights.tolist(), target, strict=True):
            if item.is_possible or not of_log_z:
                item.add_counts(totals, weight * of_log_z)
                item.add_counts(totals, weight * of_score, tiling)
        found = gradients((value * weights.to(place.device)).sum(), inputs)
        torch.testing.assert_close(found, totals, rtol=0, atol=1e-11, check_device=False)

    marginals, entropy, best = crf.marginals(), crf.entropy(), crf.decode().tolist()
    for n, item in enumerate(listed):
        totals = {
            name: torch.zeros(marginals.label.shape).double() for name in ("emission", "onset")
        }
        item.is_shared |= dict.fromkeys(totals, False)
        item.add_counts(totals, 1)
        for found, expected in zip(marginals, totals.values(), strict=True):
            torch.testing.assert_close(found[n].cpu(), expected[n], rtol=0, atol=1e-11)
        nats = -torch.xlogy(item.probabilities, item.probabilities).sum()
        assert float(entropy[n]) == pytest.approx(float(nats), abs=1e-11)
        assert best[n] == (item.tilings[item.scores.argmax()] if item.is_possible else [])


def test_every_query_agrees_with_enumeration(place, source):
    @settings(max_examples=6 if place.emulated else 40)
    @given(
        frames=st.integers(1, 5),
        durations=st.integers(1, 6),
        labels=st.integers(1, 3),
        terms=st.sets(st.sampled_from(TERMS)),
        masked=st.sampled_from([0.0, 0.1, 0.3]),
        each=st.booleans(),
        seed=st.integers(0, 10**6),
    )
    def check(frames, durations, labels, terms, masked, each, seed):
        options = {"terms": sorted(terms), "masked": masked, "each": each, "seed": seed}
        tensors = draw(source, 2, frames, durations, labels, **options)
        check_against_enumeration(place, tensors, [frames, seed % (frames + 1)], seed)

    check()
    check_against_enumeration(place, draw(source, 2, 4, 3, 3, masked=0.1), [3, 4], 77)
    if not place.emulated:
        check_against_enumeration(place, draw(source, 2, 7, 5, 2, masked=0.1), [7, 6], 77)


def against_the_reference(place, tensors, dtype, tolerance, lengths=None):
    inputs = leaves(tensors, dtype, place.device)
    exact = leaves(inputs)
    best = make(exact, lengths=lengths, backend="reference").decode()
    found = results(inputs, best, lengths=lengths, backend=place.backend)
    assert_results_agree(
        found, results(exact, best, lengths=lengths, backend="reference"), tolerance
    )
    return make(inputs, lengths=lengths, backend=place.backend), best


@pytest.mark.parametrize(
    ("frames", "durations", "labels"),
    [(70, 1, 8), (70, 33, 17), (9, 20, 70), (131, 5, 39), (20, 8, 4)],
)
def test_sizes_around_vectors_and_tiles(place, source, frames, durations, labels):
    if place.emulated:
        frames = min(frames, 19 if durations == 33 else 3)
    tensors = draw(source, 3, frames, durations, labels, masked=0.05, each=labels == 17)
    lengths = [frames, frames // 2, 0]
    crf, best = against_the_reference(place, tensors, torch.float32, 1e-5, lengths)
    assert crf.decode() == best


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bit_inputs_are_rounded_once(place, source, dtype):
    inputs = leaves(draw(source, 2, 4 if place.emulated else 30, 4, 11), dtype, place.device)
    best = make(inputs, backend=place.backend).decode()
    found = results(inputs, best, backend=place.backend)
    for name, exact in results(leaves(inputs), best, backend="reference").items():
        is_gradient = name.startswith("d")
        assert found[name].dtype == (dtype if is_gradient else torch.float32)
        # Triton's interpreter truncates to bfloat16 where a card rounds.
        share = torch.finfo(dtype).eps * (1 if place.emulated else 0.51) if is_gradient else 1e-5
        torch.testing.assert_close(found[name].double(), exact, rtol=share, atol=1e-5, msg=name)


@pytest.mark.parametrize("size", [30, 1e2, 1e4])
def test_large_transitions_do_not_underflow(place, source, size):
    """The masks force the path through transitions far below the best of their column."""
    frames = 5 if place.emulated else 40
    tensors = draw(source, 2, frames, 2, 9, masked=0.15)
    tensors["transition"] = tensors["transition"].nan_to_num(0, 0, 1).sign() * size
    main = tensors.get("emission", tensors.get("scores"))
    main[:, 1::3, ..., :5] -= 2 * size
    against_the_reference(place, tensors, torch.float32, 1e-5)


@pytest.mark.parametrize("mask", [-1e9, torch.finfo(torch.float32).min])
def test_a_huge_finite_mask_is_as_good_as_infinity(place, mask):
    tensors = draw("frames", 2, 6 if place.emulated else 50, 4, 5)
    tensors["emission"][:, ::2, 1:3] = -math.inf
    tensors["transition"][0, 3] = -math.inf
    finite = leaves(
        {name: x.clamp(min=mask) for name, x in tensors.items()}, torch.float32, place.device
    )
    found = results(finite, backend=place.backend)
    assert_results_agree(found, results(leaves(tensors), backend="reference"), 1e-5)
    assert not found["marginal label"][:, ::2, 1:3].any()


def test_padding_may_hold_anything_and_a_nan_stays_in_its_item(place, source):
    tensors = draw(source, 3, 5, 3, 9, each=True)
    lengths = [3, 5, 4]
    expected = results(leaves(tensors), lengths=lengths, backend="reference")
    for name in {"emission", "onset", "offset", "scores"} & set(tensors):
        tensors[name][0, 3:] = math.nan
        tensors[name][1, 2, ..., 4] = math.nan
        tensors[name][2, 4:] = math.inf
    if source == "spans":
        tensors["scores"][0, 2, 1:] = math.nan
    inputs = leaves(tensors, device=place.device)
    found = results(inputs, lengths=lengths, backend=place.backend)
    assert found["log Z"][1].isnan()
    assert found["dtransition"][1].isnan().any()
    others = ({name: x[::2] for name, x in side.items()} for side in (found, expected))
    assert_results_agree(*others, 1e-11)
    crf = make(inputs, lengths=lengths, backend=place.backend)
    for segments in crf.decode(), crf.sample():
        assert (segments.to_labels(5) >= 0).sum(1).tolist()[::2] == [3, 4]


def test_an_item_with_no_possible_tiling(place):
    """Segments of two frames cannot tile five."""
    tensors = draw("frames", 2, 6, 2, 3, each=True)
    tensors["duration"][:, 0] = -math.inf
    inputs = leaves(tensors, device=place.device)
    options = {"lengths": [5, 6], "backend": place.backend}
    crf = make(inputs, **options)
    best = crf.decode()
    for segments in best, crf.sample():
        assert [len(x) for x in segments.tolist()] == [0, 3]
    assert crf.score(best)[0] == -math.inf
    for name, values in results(inputs, best, **options).items():
        assert (values[0] == (-math.inf if name in ("log Z", "value") else 0)).all(), name
        assert values[1].isfinite().all(), name


def test_ties_go_to_the_lowest_label_and_the_shortest_segment(place):
    zeros = torch.zeros(1, 3, 3, 20, device=place.device)
    zeros[..., 0] = -1
    best = make({"scores": zeros}, backend=place.backend).decode()
    assert best.tolist() == [[(0, 0, 1), (1, 1, 1), (2, 2, 1)]]


def test_samples_follow_the_distribution(place, source):
    """Backends draw alike from the same numbers, so a few draws suffice for the slow one."""
    count = 6 if place.emulated else 20_000
    one = draw(source, 1, 4, 3, 2, masked=0.1, each=True, seed=3)
    many = {name: x.expand(count, *x.shape[1:]).to(place.device) for name, x in one.items()}

    def sample(backend):
        return make(many, backend=backend).sample(torch.Generator().manual_seed(0)).tolist()

    drawn = sample(place.backend)
    assert drawn == sample("reference")
    listed, seen = Enumeration(one, 0, 4), Counter(map(tuple, drawn))
    assert listed.is_possible
    for tiling, probability in zip(listed.tilings, listed.probabilities.tolist(), strict=True):
        spread = 5 * math.sqrt(count * probability) + 2 * (probability > 0)
        assert abs(seen[tuple(tiling)] - count * probability) <= spread


def test_any_strides_and_leading_dimensions(place, source):
    tensors = draw(source, 2, 4, 3, 5, each=True)
    expected = make(tensors, backend="reference")
    turned = {
        name: x.transpose(0, -1).contiguous().transpose(0, -1)[None].to(place.device)
        for name, x in tensors.items()
    }
    crf = make(turned, backend=place.backend)
    assert crf.marginals().label.shape == (1, 2, 4, 5)
    best = expected.decode().tolist()
    torch.testing.assert_close(crf.log_prob([best])[0].cpu(), expected.log_prob(best))
    alone = make({name: x[0, 1] for name, x in turned.items()}, backend=place.backend)
    torch.testing.assert_close(alone.log_partition().cpu(), expected.log_partition()[1])
    nothing = leaves({name: x[:0] for name, x in tensors.items()}, device=place.device)
    empty = make(nothing, backend=place.backend)
    empty.log_prob([]).sum().backward()
    assert (empty.decode().tolist(), empty.entropy().shape) == ([], (0,))


def test_an_item_with_a_nan_decodes_unlike_an_impossible_one(place):
    emission = torch.randn(3, 6, 3, device=place.device)
    emission[0, 2] = math.nan
    emission[1, 2] = -math.inf
    duration = torch.zeros(4, 3, device=place.device)
    options = {"duration": duration, "lengths": [4, 6, 6], "backend": place.backend}
    crf = SegmentCRF.from_frames(emission, **options)
    for choose in crf.decode, crf.sample:
        with pytest.warns(RuntimeWarning, match=r"items \[0\] add up to NaN"):
            found = choose()
        assert found.tolist()[:2] == [[(t, t, 0) for t in range(4)], []]
        log_prob = crf.log_prob(found)
        assert log_prob[0].isnan()
        assert log_prob[2].isfinite()
