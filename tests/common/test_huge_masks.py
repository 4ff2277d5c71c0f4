"""A huge finite mask that every path has to take gives an error, and never a perfect loss."""

import math

import pytest
import torch

from semicrf_kernels import NeuralSemiCRFInterval, SegmentCRF, SemiCRF
from semicrf_kernels.common.dtypes import DTYPES
from semicrf_kernels.intervals import swamping
from semicrf_kernels.segments import ops as segment_ops

FRAMES = 30
ADVICE = "1 scores .* use -inf.* use lengths"


def intervals(constructor, dtype, mask, **options):
    """On the second of two tracks, every way across the step from frame 10 to 11 is masked."""
    torch.manual_seed(0)
    skip, onset, offset, diag = torch.randn(4, 2, FRAMES).to(dtype)
    skip[1, 10] = mask
    onset[1, 10] = mask
    options |= {"skip": skip[:, :-1], "onset": onset.clone().requires_grad_()}
    if constructor == "band":
        return SemiCRF.from_band(torch.randn(2, FRAMES, 2).to(dtype), **options)
    options["max_duration"] = 1
    if constructor == "scores":
        return SemiCRF.from_scores(torch.randn(2, FRAMES, FRAMES).to(dtype), **options)
    if constructor == "boundaries":
        return SemiCRF.from_boundaries(offset=offset, diag=diag, **options)
    return SemiCRF.from_inner_product(*torch.randn(2, 2, FRAMES, 4).to(dtype), diag, **options)


def segments(constructor, dtype, mask, **options):
    torch.manual_seed(0)
    scores = torch.randn(2, FRAMES, 1, 3).to(dtype)
    scores[1, 10] = mask
    scores.requires_grad_()
    if constructor == "spans":
        return SegmentCRF.from_spans(scores, **options)
    duration = torch.zeros(1, 3, dtype=dtype)
    return SegmentCRF.from_frames(scores[:, :, 0], duration=duration, **options)


MAKERS = dict.fromkeys(["band", "scores", "boundaries", "inner_product"], intervals)
MAKERS |= dict.fromkeys(["frames", "spans"], segments)


def queries(crf, target):
    yield lambda: crf.log_prob(target)
    yield from (crf.marginals, crf.entropy, crf.decode, crf.sample)
    if isinstance(crf, SemiCRF):
        yield lambda: crf.topk(2)
        yield lambda: crf.decoder()(0)
        yield lambda: crf.interval_probability(target)
        yield lambda: crf.margin_loss(target, false_positive=1, false_negative=1)
        yield lambda: crf.log_prob(target, unknown=torch.zeros(2, FRAMES, dtype=torch.bool))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("constructor", MAKERS)
def test_the_lowest_number_is_refused_or_harmless(constructor, dtype):
    plain = MAKERS[constructor](constructor, dtype, 0.0)
    masked = MAKERS[constructor](constructor, dtype, torch.finfo(dtype).min)
    target = plain.decode()
    if dtype == torch.float16:  # whose lowest number is only -65,504
        torch.testing.assert_close(
            masked.log_prob(target), plain.log_prob(target), atol=0.02, rtol=0
        )
        return
    with pytest.warns(RuntimeWarning, match=f"gradient of log Z may be wrong: .*{ADVICE}"):
        masked.log_partition().sum().backward()
    for query in queries(masked, target):
        with pytest.raises(ValueError, match=ADVICE):
            query()


@pytest.mark.parametrize("power", range(3, 20))
@pytest.mark.parametrize("constructor", ["band", "frames"])
def test_a_mask_of_any_size_gives_the_right_loss_or_the_error(constructor, power):
    plain = MAKERS[constructor](constructor, torch.float32, 0.0)
    masked = MAKERS[constructor](constructor, torch.float32, -(10.0**power))
    target = plain.decode()
    if power > (6 if constructor == "band" else 13):
        with pytest.raises(ValueError, match=ADVICE):
            masked.log_prob(target)
    else:
        torch.testing.assert_close(
            masked.log_prob(target), plain.log_prob(target), atol=0.1, rtol=0
        )


@pytest.mark.parametrize("constructor", ["band", "frames"])
def test_a_mask_in_the_padding_is_ignored(constructor):
    crf = MAKERS[constructor](constructor, torch.float32, -1e30, lengths=[FRAMES, 10])
    assert crf.log_prob(crf.decode()).isfinite().all()


def test_decoding_may_start_behind_the_mask_or_end_before_it():
    crf = intervals("band", torch.float32, -1e30)
    assert crf.decode([0, 11]) == intervals("band", torch.float32, 0.0).decode([0, 11])
    score = torch.full((4, 4, 1), -1e30)
    drop_in = NeuralSemiCRFInterval(score, torch.tensor([[0.0], [0.0], [-1e30]]))
    assert drop_in.decode([2], forward=True) == [[]]
    with pytest.raises(ValueError, match="use -inf"):
        drop_in.decode(forward=True)


def test_a_low_total_of_many_ordinary_scores_is_no_mask():
    band = torch.full((1, 2000, 2), -1e4)
    crf = SemiCRF.from_band(band, torch.full((1, 1999), -1e4))
    assert crf.log_prob([[]]).item() == pytest.approx(-1999 * math.log(2), rel=1e-2)


@pytest.mark.parametrize("constructor", ["band", "frames"])
def test_off_the_host_the_result_is_nan(constructor, monkeypatch):
    """The CPU stands in for a GPU, on which reading the result would mean a wait."""
    plain = MAKERS[constructor](constructor, torch.float32, 0.0)
    target = plain.decode()
    for module in swamping, segment_ops:
        monkeypatch.setattr(module, "on_host", lambda _: False)
        monkeypatch.setattr(module, "to_array", lambda _: pytest.fail("it waited"))
    found = MAKERS[constructor](constructor, torch.float32, -1e30).log_prob(target)
    assert found[0] == plain.log_prob(target)[0]
    assert found[1].isnan()
