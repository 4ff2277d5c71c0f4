"""Bad input raises an error that names the cause, before native code runs."""

import re

import numpy as np
import pytest
import torch

from semicrf_kernels import InnerProductScorer, Intervals, NeuralSemiCRFInterval, SemiCRF
from semicrf_kernels.intervals.backends.native import NativeBackend

Z = torch.zeros


@pytest.fixture(autouse=True)
def no_native_code(monkeypatch):
    monkeypatch.setattr(NativeBackend, "_call", lambda *_: pytest.fail("native code ran"))


def fused(**changes):
    arguments = {"q": Z(2, 6, 4), "k": Z(2, 6, 4), "diag": Z(2, 6)}
    return SemiCRF.from_inner_product(**arguments | changes)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"q": Z(4)}, ValueError, r"q has shape \(4,\)"),
        ({"q": np.zeros((2, 6, 4))}, TypeError, "q must be a tensor, not ndarray"),
        ({"q": Z(2, 6, 4).long()}, TypeError, "q has dtype torch.int64"),
        ({"q": Z(2, 6, 4).to_sparse()}, TypeError, "layout"),
        ({"q": Z(2, 0, 4)}, ValueError, "T = 0"),
        ({"q": Z(2, 6, 0)}, ValueError, "D = 0"),
        ({"q": Z(1).expand(1, 2**24 + 1, 1)}, ValueError, "expected 1 to 16777216"),
        ({"q": Z(1).expand(1, 1, 2**16 + 1)}, ValueError, "expected 1 to 65536"),
        ({"q": Z(1).expand(2**31, 1, 1)}, ValueError, "2147483648 tracks"),
        ({"k": Z(2, 6, 5)}, ValueError, r"k has shape \(2, 6, 5\); expected \(2, 6, 4\)"),
        ({"k": Z(2, 6, 4).half()}, TypeError, "k has dtype torch.float16"),
        ({"k": Z(2, 6, 4, device="meta")}, ValueError, "k is on device meta"),
        ({"diag": Z(2, 6, 1)}, ValueError, "diag has shape"),
        ({"diag": Z(2, 6).double()}, TypeError, "diag has dtype torch.float64"),
        ({"skip": Z(2, 6)}, ValueError, r"skip has shape \(2, 6\); expected \(2, 5\)"),
        ({"onset": Z(6)}, ValueError, r"onset has shape \(6,\); expected \(2, 6\)"),
        ({"offset": Z(2, 6).long()}, TypeError, "offset has dtype torch.int64"),
        ({"offset": Z(2, 6, device="meta")}, ValueError, "offset is on device meta"),
        (
            {"duration": Z(3, 4)},
            ValueError,
            r"duration has shape \(3, 4\); expected \[L\] or \[2, L\]",
        ),
        ({"duration": Z(0)}, ValueError, "L of at least 1"),
        ({"duration": Z(())}, ValueError, r"duration has shape \(\)"),
        ({"duration": [0.0, 1.0]}, TypeError, "duration must be a tensor"),
        ({"duration": Z(3).double()}, TypeError, "duration has dtype torch.float64"),
        ({"lengths": [6, 7]}, ValueError, "lengths is 7 for track 1; expected 0 to 6"),
        ({"lengths": [-1, 6]}, ValueError, "lengths is -1 for track 0"),
        ({"lengths": [6, 2**32 + 1]}, ValueError, "lengths is 4294967297"),
        ({"lengths": [6]}, ValueError, "lengths has shape"),
        ({"lengths": [6.0, 5.0]}, TypeError, "lengths must hold integers"),
        ({"max_duration": -1}, ValueError, "max_duration is -1"),
        ({"max_duration": 2.5}, TypeError, "max_duration must be an integer"),
        ({"scale": float("nan")}, ValueError, "scale is nan"),
        ({"scale": Z(())}, TypeError, "scale must be a number"),
        ({"length_scaling": "log"}, ValueError, "length_scaling is 'log'"),
        ({"backend": "gpu"}, ValueError, "backend is 'gpu'"),
    ],
)
def test_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        fused(**changes)


@pytest.mark.parametrize("query", ["score", "log_prob"])
@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([(0, 2), (1, 3)], r"track 1: interval \(1, 3\) overlaps \(0, 2\)"),
        ([(0, 2), (1, 1)], r"track 1: interval \(1, 1\) overlaps \(0, 2\)"),
        ([(1, 1), (1, 1)], r"track 1: interval \(1, 1\) is given twice"),
        ([(2, 1)], r"track 1: interval \(2, 1\) ends before it starts"),
        ([(-1, 1)], r"track 1: interval \(-1, 1\) is out of range"),
        ([(4, 5)], r"track 1: interval \(4, 5\) is out of range: the track has 5 frames"),
        ([(0, 4)], r"track 1: interval \(0, 4\) is longer than max_duration=3"),
    ],
)
def test_intervals(query, second, message):
    with pytest.raises(ValueError, match=message):
        getattr(fused(lengths=[6, 5], max_duration=3), query)([[(4, 5)], second])


def test_other_queries():
    crf = fused(lengths=[6, 5])
    with pytest.raises(ValueError, match="given for 1 tracks; expected 2"):
        crf.log_prob([[]])
    with pytest.raises(TypeError, match=r"track 0 must be a list of \(onset, offset\) pairs"):
        crf.log_prob([(0, 1), (2, 3)])
    with pytest.raises(TypeError, match="pairs of integers"):
        crf.log_prob([[(0.5, 1)], []])
    with pytest.raises(ValueError, match=r"track 1: interval \(0, 5\) is out of range"):
        crf.interval_probability([[], [(0, 5)]])
    with pytest.raises(ValueError, match="start is 5 for track 1; expected 0 to 4"):
        crf.decode([5, 5])
    with pytest.raises(ValueError, match="start is -1"):
        crf.decode(-1)


@pytest.mark.parametrize("name", ["false_positive", "false_negative"])
@pytest.mark.parametrize("cost", [-1, float("nan"), float("inf"), "1", None, Z(2)])
def test_costs(name, cost):
    with pytest.raises((TypeError, ValueError), match=name):
        fused().margin_loss([[], []], **{"false_positive": 1, "false_negative": 1, name: cost})


@pytest.mark.parametrize("k", [0, -1, 2.0, True, None, 2**16 + 1])
def test_k(k):
    with pytest.raises((TypeError, ValueError), match=r"^k "):
        fused().topk(k)


def test_other_constructors():
    with pytest.raises(TypeError, match="onset must be a tensor, not NoneType"):
        SemiCRF.from_boundaries(None, Z(3), Z(3))
    with pytest.raises(ValueError, match=r"offset has shape \(4,\); expected \(3,\)"):
        SemiCRF.from_boundaries(Z(3), Z(4), Z(3))
    with pytest.raises(ValueError, match=r"band has shape \(3, 0\); expected \[..., T, K\]"):
        SemiCRF.from_band(Z(3, 0))
    with pytest.raises(ValueError, match=r"skip has shape \(3,\); expected \(2,\) for band"):
        SemiCRF.from_band(Z(3, 2), Z(3))
    with pytest.raises(ValueError, match=r"track 0: interval \(0, 2\) is longer .* band"):
        SemiCRF.from_band(Z(3, 2)).log_prob([[(0, 2)]])
    with pytest.raises(ValueError, match="durations is 1"):
        InnerProductScorer(8, durations=1)
    with pytest.raises(ValueError, match=r"scores has shape \(3, 4\)"):
        SemiCRF.from_scores(Z(3, 4))
    with pytest.raises(ValueError, match=r"expected \[T, T, tracks\]"):
        NeuralSemiCRFInterval(Z(2, 5, 5), Z(4, 2))
    with pytest.raises(ValueError, match=r"noiseScore has shape \(5, 2\); expected \(4, 2\)"):
        NeuralSemiCRFInterval(Z(5, 5, 2), Z(5, 2))
    with pytest.raises(ValueError, match=r"expected \[..., T, 8\]"):
        InnerProductScorer(8)(Z(3, 7))
    with pytest.raises(ValueError, match="sort by track"):
        Intervals(torch.tensor([1, 0]), Z(2).long(), Z(2).long(), 2)


def test_lists_round_trip_sorted():
    intervals = Intervals.from_lists([[(2, 5), (2, 2), (0, 2)], [], [(np.int64(1), 1)], []])
    assert intervals.tolist() == [[(0, 2), (2, 2), (2, 5)], [], [(1, 1)], []]
    assert intervals.track.tolist() == [0, 0, 0, 2]
    assert intervals.to("cpu") == intervals


@pytest.mark.parametrize("copies", [0, 1, 100])
def test_lists_survive_the_round_trip(copies):
    lists = [[(0, 0), (0, 3), (3, 5)], [], [(1, 5), (5, 5)]] * copies
    assert Intervals.from_lists(lists).tolist() == lists


def test_nested_lists_follow_the_leading_dimensions():
    crf = SemiCRF.from_scores(Z(2, 3, 6, 6))
    item = [[(1, 4)], [], []]
    with pytest.raises(ValueError, match=r"intervals\[1\] has 2 entries; expected 3"):
        crf.log_prob([item, item[:2]])
    with pytest.raises(ValueError, match="intervals has 3 entries; expected 2"):
        crf.log_prob([item[:2]] * 3)
    with pytest.raises(ValueError, match=r"track 4: interval \(2, 6\) is out of range"):
        crf.log_prob([item, [[], [(2, 6)], []]])
    assert Intervals.from_lists([item, item]) == Intervals.from_lists(item + item)


def test_one_length_for_each_item_does_not_line_up_with_the_tracks():
    with pytest.raises(ValueError, match=r"lengths has shape \(2,\); expected \(2, 2\)"):
        SemiCRF.from_scores(Z(2, 2, 6, 6), lengths=[6, 3])


@pytest.mark.parametrize("pair", [(1, 2, 3), (1,), (1.0, 2), ("1", "2"), None])
def test_what_is_no_pair_is_named(pair):
    with pytest.raises(TypeError, match=rf"track 1 .* but holds {re.escape(repr(pair))}"):
        fused().log_prob([[(0, 1)], [(0, 0), pair]])


def test_lists_of_other_kinds():
    tracks = [np.array([[3, 4], [0, 2]]), torch.tensor([[1, 1]]), zip([0], [5], strict=True)]
    for count in 2, 3:
        expected = [[(0, 2), (3, 4)], [(1, 1)], [(0, 5)]][:count]
        assert Intervals.from_lists(tracks[:count]).tolist() == expected
    with pytest.raises(ValueError, match=rf"track 0: interval \(0, {2**70}\) is out of range"):
        Intervals.from_lists([[(0, 2**70)]])


@pytest.mark.parametrize(
    ("unknown", "error", "message"),
    [
        ([[False] * 6] * 2, TypeError, "unknown must be a tensor of booleans, not list"),
        (Z(2, 6), TypeError, "unknown must hold booleans, not torch.float32"),
        (Z(2, 5).bool(), ValueError, r"unknown has shape \(2, 5\); expected \(2, 6\)"),
        (Z(2, 6, device="meta").bool(), ValueError, "unknown is on device meta"),
        (Z(2, 6) == 0, ValueError, r"track 1: interval \(1, 3\) overlaps frames that `unknown`"),
    ],
)
def test_unknown(unknown, error, message):
    with pytest.raises(error, match=message):
        fused().log_prob([[], [(1, 3)]], unknown=unknown)
