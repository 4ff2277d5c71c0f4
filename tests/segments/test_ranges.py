"""The CPU kernel multiplies where it can, and must lose nothing by it at any range of scores."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from semicrf_kernels.segments import backends
from semicrf_kernels.segments.problem import Problem

from .cases import assert_results_agree, draw, leaves, make, results

TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-9}
NAMES = "emission", "duration", "onset", "offset", "transition"
TABLES = "transition", "initial", "final"


@pytest.fixture
def kernel(place):
    if place.backend != "cpu":
        pytest.skip("for the CPU kernel")


pytestmark = pytest.mark.usefixtures("kernel")


def check(tensors, dtype, tolerance=None, lengths=None):
    inputs = leaves(tensors, dtype)
    found = results(inputs, lengths=lengths)
    exact = results(leaves(inputs), lengths=lengths, backend="reference")
    assert_results_agree(found, exact, tolerance or TOLERANCES[dtype])
    return found


def test_any_sizes_of_scores_and_masks():
    @settings(max_examples=25)
    @given(
        durations=st.integers(5, 14),
        labels=st.sampled_from([2, 9, 17]),
        sizes=st.lists(st.sampled_from([0.1, 3, 40, 1e3]), min_size=5, max_size=5),
        masked=st.sampled_from([0.0, 0.03, 0.3]),
        dtype=st.sampled_from(list(TOLERANCES)),
        seed=st.integers(0, 10**6),
    )
    def run(durations, labels, sizes, masked, dtype, seed):
        tensors = draw("frames", 3, 35, durations, labels, masked=masked, each=seed % 2, seed=seed)
        for name, size in zip(NAMES, sizes, strict=True):
            tensors[name] *= size
        check(tensors, dtype, lengths=[35, seed % 36, 35])

    run()


def test_a_segment_that_trails_for_long_can_still_win():
    """Only the longest duration is allowed, so the onset that counts is the worst in reach."""
    tensors = draw("frames", 2, 48, 12, 9)
    tensors["duration"][:-1, 0] = -math.inf
    tensors["emission"][:, :, 0] -= 100
    tensors["emission"][:, 24, 1:] = -math.inf
    tensors["onset"][:, 24, 0] = -math.inf
    found = check(tensors, torch.float32)
    assert found["marginal label"][:, 24, 0].min() > 1 - 1e-6


@pytest.mark.parametrize("shift", [-2e7, -1e6, 1e6, 2e7])
@pytest.mark.parametrize("name", NAMES)
def test_scores_too_large_for_a_floats_whole_numbers(name, shift):
    tensors = draw("frames", 2, 24, 6, 5)
    tensors[name] += shift
    check(tensors, torch.float32)


def test_huge_scores_that_cancel():
    tensors = draw("frames", 2, 24, 6, 5)
    tensors["emission"][:, 10:12] -= 5
    tensors["emission"][:, 10, 2] = 2.0**27
    tensors["emission"][:, 11, 2] = -(2.0**27)
    tensors["offset"][:, 10, 2] = -math.inf
    tensors["onset"][:, :, 3] -= 2.0**27
    tensors["duration"][:, 3] += 2.0**27
    found = check(tensors, torch.float64, 1e-6)
    assert found["marginal label"][:, 10, 2].min() > 1e-3
    check(tensors, torch.float32)


@pytest.mark.parametrize("mask", [-1e4, -1e7, -1e9, torch.finfo(torch.float32).min])
@pytest.mark.parametrize("name", NAMES)
def test_a_finite_mask_is_as_good_as_infinity(name, mask):
    tensors = draw("frames", 2, 30, 7, 5)
    tensors[name][..., ::3, 1:3] = -math.inf
    finite = leaves(tensors | {name: tensors[name].clamp(min=mask)}, torch.float32)
    assert_results_agree(results(finite), results(leaves(tensors), backend="reference"), 1e-5)


def test_a_finite_mask_on_every_tiling_leaves_log_z_finite():
    tensors = draw("frames", 1, 12, 6, 3)
    tensors["emission"][:, 4] = -3e38
    assert make(leaves(tensors, torch.float32)).log_partition().item() == pytest.approx(-3e38)


@pytest.mark.parametrize("name", NAMES)
def test_a_nan_shows_even_where_the_segment_would_be_negligible(name):
    tensors = draw("frames", 3, 30, 20, 9, each=True)
    tensors["emission"][..., 4] -= 50
    tensors[name][0, 8, 4] = math.nan
    log_z = make(leaves(tensors, torch.float32)).log_partition()
    assert log_z.isnan().tolist() == [True, False, False]


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_an_alignment_whose_labels_follow_few_others(dtype):
    tensors = draw("frames", 2, 60, 6, 35, terms=("transition", "initial", "final"))
    step = torch.arange(35) - torch.arange(35)[:, None]
    tensors["transition"][(step < 1) | (step > 2)] = -math.inf
    tensors["initial"][1:] = -math.inf
    tensors["final"][:-1] = -math.inf
    tensors["emission"] *= 20
    check(tensors, dtype)
    assert make(leaves(tensors)).decode() == make(tensors, backend="reference").decode()


def is_in_products(tensors):
    problem = Problem.build(make(tensors).inputs)
    return backends.select(problem).forward(problem, for_counts=True).is_scaled.tolist()


def test_any_sizes_of_scores_on_the_path_in_products():
    taken = []

    @settings(max_examples=40)
    @given(
        durations=st.sampled_from([1, 1, 2, 8, 32]),
        labels=st.sampled_from([1, 2, 5, 9, 17, 39, 64]),
        sizes=st.lists(st.sampled_from([0.1, 3, 12, 40]), min_size=3, max_size=3),
        masked=st.sampled_from([0.0, 0.03, 0.3]),
        dtype=st.sampled_from(list(TOLERANCES)),
        seed=st.integers(0, 10**6),
    )
    def run(durations, labels, sizes, masked, dtype, seed):
        options = {"terms": TABLES, "masked": masked, "each": seed % 2, "seed": seed}
        tensors = draw("frames", 3, 35, durations, labels, **options)
        for name, size in zip(("emission", "duration", "transition"), sizes, strict=True):
            tensors[name] *= size
        check(tensors, dtype, lengths=[35, seed % 36, 35])
        taken.extend(is_in_products(tensors))

    run()
    assert 0.2 < sum(taken) / len(taken) < 0.9


@pytest.mark.parametrize(("frames", "expected"), [(10, True), (200, False)])
def test_a_label_that_trails_until_it_would_underflow_can_still_win(frames, expected):
    tensors = draw("frames", 1, frames, 1, 2, terms=TABLES)
    tensors["transition"][0, 1] = tensors["transition"][1, 0] = -math.inf
    tensors["emission"][..., 1] -= 10
    tensors["final"][0] = -math.inf
    assert is_in_products(tensors) == [expected]
    assert check(tensors, torch.float32)["marginal label"][..., 1].min() > 1 - 1e-6


def test_an_unreachable_label_with_large_emissions_overflows_nothing():
    tensors = draw("frames", 1, 60, 16, 3, terms=TABLES)
    tensors["transition"][:, 2] = tensors["initial"][2] = -math.inf
    tensors["emission"][..., 2] += 100
    assert is_in_products(tensors) == [True]
    check(tensors, torch.float32)


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("name", ["emission", "duration", "transition"])
def test_the_path_in_products_refuses_what_is_not_finite(name, value):
    tensors = draw("frames", 2, 9, 2, 5, terms=TABLES, each=True)
    tensors[name][0, 1, 4] = value
    assert is_in_products(tensors) == [False, True]
