"""Seeded random problems on both sides of every tile edge, against the plain recursion."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.intervals import oracle
from tests.intervals.cases import TERMS, Case, assert_near

# Tiles have 32, 48 or 64 frames.
EDGES = [1, 2, 8, 16, 17, 31, 32, 33, 47, 48, 49, 63, 64, 65, 96, 97, 129, 145, 161, 200]
# The results, and their gradients, which are rounded to the inputs' dtype.
TOLERANCES = {
    torch.float64: (1e-12, 1e-11),
    torch.float32: (1e-5, 1e-4),
    torch.float16: (1e-5, 2**-9),
    torch.bfloat16: (1e-5, 2**-7),
}


@st.composite
def cases(draw, target, source, **fixed):
    edges = [edge for edge in EDGES if edge < 100 or target.variant != "interpreted"]
    frames = draw(st.sampled_from(edges[::-1]))
    many = source == "track_last" and not target.emulated
    tracks = draw(st.sampled_from([2, 17, 1, 9] if many and frames < 100 else [2, 1]))
    lengths = st.lists(st.integers(1, frames), min_size=tracks, max_size=tracks)
    options = {
        "features": st.sampled_from([33, 1, 3, 16, 64, 70]),
        "dtype": st.sampled_from(list(TOLERANCES)),
        "lengths": st.none() | lengths,
        "band": st.none() | st.sampled_from([0, *edges]),
        "scaling": st.sampled_from(["linear", "sqrt", "none"]),
        "size": st.sampled_from([1.0, 0.1]),
        "seed": st.integers(0, 1000),
    }
    return Case(source, tracks, frames, **{k: draw(v) for k, v in options.items()} | fixed)


def run(target, strategy, check, examples=None):
    settings(max_examples=examples or (4 if target.emulated else 12))(given(strategy)(check))()


def check_loss(target):
    def check(case):
        leaves, intervals = case.leaves(target), case.targets()
        weights = torch.linspace(1, -2, len(intervals))
        expected, wanted = case.expected_loss(intervals, weights)
        log_prob = case.crf(target, leaves).log_prob(intervals)
        gradients = torch.autograd.grad((log_prob.cpu() * weights).sum(), leaves)
        value_tolerance, gradient_tolerance = TOLERANCES[leaves[0].dtype]
        assert log_prob.dtype == torch.promote_types(leaves[0].dtype, torch.float32)
        assert_near(log_prob, expected, value_tolerance)
        for gradient, expected in zip(gradients, wanted, strict=True):
            assert_near(gradient, expected, gradient_tolerance)

    return check


def test_log_prob_and_gradients(target, source):
    run(target, cases(target, source), check_loss(target))


def with_terms(target, kind, **fixed):
    terms = st.sampled_from([TERMS, ["duration"], ["onset"], ["offset", "duration"]])
    options = st.tuples(terms, st.sampled_from([(70,), (2,), (33,), (500,)]))
    return options.flatmap(lambda o: cases(target, kind, terms=o[0], table=o[1], **fixed))


def test_log_prob_and_gradients_with_terms(target, kind):
    examples = 2 if target.variant == "interpreted" else None
    run(target, with_terms(target, kind), check_loss(target), examples)


def test_topk_and_its_ties(target, kind):
    def check(case):
        crf = case.crf(target)
        scores, sets = crf.topk(6)
        lists = [ranked.tolist() for ranked in sets]
        assert sets[0] == crf.decode()
        for track, own in enumerate(case.tracks()):
            assert lists[0][track] == oracle.best_set(*own, case.band)
            assert scores[:, track].tolist() == oracle.best_scores(*own, case.band, 6).tolist()
            found = [tuple(x[track]) for x in lists[: scores[:, track].isfinite().sum()]]
            assert len(set(found)) == len(found)
            assert [oracle.set_score(s, *own) for s in found] == scores[
                : len(found), track
            ].tolist()

    run(target, with_terms(target, kind, integers=True, scaling="linear"), check)


def test_posterior_gradients(target, kind):
    def check(case):
        leaves, exact = (
            case.leaves(target),
            [x.detach().double().requires_grad_() for x in case.tensors],
        )
        crf = case.crf(target, leaves)
        results = *crf.marginals(differentiable=True), crf.entropy(differentiable=True)[:, None]
        seeds = [torch.randn(x.shape, generator=case.generator).double() for x in results]
        found = sum((x.cpu() * seed).sum() for x, seed in zip(results, seeds, strict=True))
        expected = sum(
            (x * seed[track, : x.numel()]).sum()
            for track, own in enumerate(case.tracks(exact))
            for x, seed in zip(oracle.posterior(*own, case.band), seeds, strict=True)
        )
        wanted = torch.autograd.grad(expected, exact, materialize_grads=True)
        for gradient, value in zip(torch.autograd.grad(found, leaves), wanted, strict=True):
            assert_near(gradient, value, max(TOLERANCES[leaves[0].dtype][1], 1e-9))

    run(target, with_terms(target, kind, size=0.1), check, examples=2 if target.emulated else 5)


def test_decode_and_its_ties(target, source):
    def check(case):
        start = [int(torch.randint(n, (), generator=case.generator)) // 4 for n in case.sizes]
        tracks = zip(case.tracks(), start, strict=True)
        expected = [oracle.best_set(*track, case.band, first) for track, first in tracks]
        assert case.crf(target).decode(start).tolist() == expected

    run(target, cases(target, source, integers=True, scaling="linear"), check)


def test_every_tile_counts(target, source):
    """Scores under which intervals of every length matter, so that none may be left out."""
    frames = 70 if target.variant == "interpreted" else 170
    case = Case(source, 2, frames, scaling="none", size=0.3, lengths=[frames, frames - 30])
    if source == "inner_product":
        case.tensors[0][..., 0], case.tensors[1][..., 0] = 4, -4
        case.tensors[2] -= 6
    else:
        case.tensors[0] -= 5
    leaves = case.leaves(target)
    crf = case.crf(target, leaves)
    expected, wanted = case.expected_loss(None, 1)
    log_z = crf.log_partition()
    assert_near(log_z, expected, 1e-12)
    for gradient, expected in zip(torch.autograd.grad(log_z.sum(), leaves), wanted, strict=True):
        assert_near(gradient, expected, 1e-11)

    scores, skip = (tensor.clone().requires_grad_() for tensor in next(case.tracks()))
    log_z = oracle.log_partition(scores, skip)
    marginal, skipped = torch.autograd.grad(log_z, [scores, skip])
    assert marginal[0, -1] > 1e-9
    mean = (marginal * scores.triu()).sum() + (skipped * skip).sum()
    assert_near(crf.entropy()[0], (log_z - mean).detach(), 1e-11)
    assert_near(crf.marginals().onset[0], marginal.triu(1).sum(1), 1e-12)
