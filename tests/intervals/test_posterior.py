"""Sampling at length, very long tracks, and the paper's theorem."""

import pytest
import torch

from benchmarks.workloads import random_factors
from semicrf_kernels import InnerProductScorer, SemiCRF

from . import oracle
from .cases import Case, assert_near
from .conftest import Target


def test_sample_frequencies_match_the_marginals(source):
    draws, frames = 1500, 150  # more than one block of the sampler
    case = Case(
        source, 1, frames, features=2, size=0.5, lengths=[140], band=135, dtype=torch.float32
    )
    marginals = case.crf(Target("cpu")).marginals()
    case.lengths *= draws
    copies = case.crf(Target("cpu"), [x.expand(draws, *x.shape[1:]) for x in case.tensors])
    sample = copies.sample(torch.Generator().manual_seed(0))
    long = sample.onset < sample.offset
    onsets, offsets, singles = (
        frame.bincount(minlength=frames)
        for frame in (sample.onset[long], sample.offset[long], sample.onset[~long])
    )
    counts = onsets, offsets, singles, (onsets - offsets).cumsum(0)[:-1]
    for count, (p,) in zip(counts, marginals, strict=True):
        assert ((count - draws * p).abs() <= 4.5 * (draws * p * (1 - p)).sqrt() + 1).all()
    surprise = -copies.log_prob(sample)
    assert abs(surprise.mean() - copies.entropy()[0]) < 4 * surprise.std() / draws**0.5


def test_sampling_follows_the_generator_alone():
    crf = Case("inner_product", 3, 30, size=0.3).crf(Target("cpu"))
    state = torch.get_rng_state()
    first, again, other = (crf.sample(torch.Generator().manual_seed(seed)) for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), state)


def test_accuracy_holds_at_100_000_frames():
    factors = random_factors("random", 4, 100_000, 64)
    single, double = (
        SemiCRF.from_inner_product(*(x.to(dtype) for x in factors), max_duration=256)
        for dtype in (torch.float32, torch.float64)
    )
    assert double.log_partition().min() > 2e5
    assert_near(single.log_partition(), double.log_partition(), 1e-7)
    assert_near(single.entropy(), double.entropy(), 1e-5)
    for ours, exact in zip(single.marginals(), double.marginals(), strict=True):
        assert_near(ours, exact, 1e-3)
    assert_near(double.score(single.decode()), double.score(double.decode()), 1e-8)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("scaling", ["linear", "none"])
def test_an_ideal_matrix_has_rank_m_plus_one_and_decodes(seed, scaling):
    generator, frames = torch.Generator().manual_seed(seed), 60
    intervals = [(i, j) for i, j in oracle.random_set(frames, None, generator) if i < j]
    ideal = torch.full((frames, frames), -0.1, dtype=torch.float64)
    for onset, offset in intervals:
        ideal[onset, offset] = 0.5 + torch.rand((), generator=generator)
    rank = len(intervals) + 1
    assert torch.linalg.matrix_rank(ideal) == rank
    left, values, right = torch.linalg.svd(ideal)
    q, k = left[:, :rank] * values[:rank], right[:rank].T
    crf = SemiCRF.from_inner_product(q, k, ideal.diagonal(), length_scaling=scaling)
    assert crf.decode().tolist() == [intervals]


def test_the_scorer_is_equation_6():
    scorer, h = InnerProductScorer(6, 4, max_duration=3).double(), torch.randn(2, 7, 6).double()
    scores = oracle.dense_scores(scorer.q(h), scorer.k(h), scorer.diag(h)[..., 0])
    expected = oracle.log_partition(scores[1, :5, :5], torch.zeros(4), 3)
    assert_near(scorer(h, [7, 5]).log_partition()[1], expected.detach(), 1e-12)


def test_the_scorer_learns_durations_only_if_asked():
    assert "duration" not in InnerProductScorer(6).state_dict()
    scorer = InnerProductScorer(6, durations=4)
    scorer(torch.zeros(1, 9, 6)).log_prob([[(0, 2), (4, 6)]]).backward()
    assert scorer.duration.grad[0] == 0
    assert scorer.duration.grad.argmax() == 2
