"""The walk back of csrc/segments/trace.h. It stores nothing that it reads."""

import triton
import triton.language as tl

from .item import IMPOSSIBLE, closed_on, longer_on, move_scores, segment_scores, wide

_CHOICES = tl.constexpr(128)  # taken at a time
# The resident sweep rounds to float32, which must not settle a tie. Choices this close are tied.
_TIED_IN_FLOAT32 = tl.constexpr(4e-6)


@triton.jit
def _label_scores(item, frame, label, following, emitted, SPANS: tl.constexpr):
    """`following` is the next segment's label, or -1 if there is none."""
    is_label = label < item.labels
    if following < 0:
        after = wide(item.final + label, is_label, 0.0)
    else:
        after = wide(item.transition + label * item.labels + following, is_label, 0.0)
    return closed_on(item, frame, label) + after, emitted


@triton.jit
def _place_scores(item, frame, label, following, emitted, SPANS: tl.constexpr):
    """The same where the transitions are a band."""
    if following < 0:
        scores, _ = _label_scores(item, frame, label, following, emitted, SPANS)
    else:
        scores = move_scores(item, frame, label - following + item.ways, following, True)
    return scores, emitted


@triton.jit
def _length_scores(item, frame, extra, label, emitted, SPANS: tl.constexpr):
    """With a tail, the choice K means a longer segment."""
    scores, emitted = segment_scores(item, frame, extra, label, emitted, SPANS)
    return tl.where(extra == item.durations, longer_on(item, frame, label), scores), emitted


@triton.jit
def _long_scores(item, frame, extra, label, emitted, SPANS: tl.constexpr):
    """The same within a longer segment, where this frame is the K-th or lies past that."""
    scores, emitted = _length_scores(item, frame, extra, label, emitted, SPANS)
    return tl.where(extra >= item.durations - 1, scores, IMPOSSIBLE), emitted


@triton.jit
def _choose(
    item, frame, fixed, count, uniform, is_drawn, SCORES: tl.constexpr, SPANS: tl.constexpr
):
    """The first best of `count` choices, or the first whose running sum passes a uniform share."""
    lane = tl.arange(0, _CHOICES)
    peak = tl.full([], IMPOSSIBLE, tl.float64)
    total = tl.zeros([], tl.float64)
    chosen = count * 0
    is_rounded = item.initial.dtype.element_ty == tl.float32
    slack = tl.where(is_drawn, 0.0, _TIED_IN_FLOAT32 if is_rounded else 0.0).to(tl.float64)
    emitted = tl.zeros([1], tl.float64)
    for first in range(0, count, _CHOICES):
        scores, emitted = SCORES(item, frame, first + lane, fixed, emitted, SPANS)
        highest = tl.max(scores)
        if highest > peak + slack:
            chosen = first + tl.min(tl.where(scores >= highest - slack, lane, _CHOICES - 1))
            total *= tl.exp(peak - highest)
            peak = highest
        if is_drawn & (peak > IMPOSSIBLE):
            total += tl.sum(tl.exp(scores - peak))
    if is_drawn:
        left = tl.load(uniform) * total
        drawn = count
        emitted = tl.zeros([1], tl.float64)
        for first in range(0, count, _CHOICES):
            scores, emitted = SCORES(item, frame, first + lane, fixed, emitted, SPANS)
            weights = tl.exp(scores - peak)
            is_past = (tl.cumsum(weights, 0) > left) & (weights > 0)
            drawn = tl.minimum(drawn, tl.min(tl.where(is_past, first + lane, count)))
            left -= tl.sum(weights)
        chosen = tl.where(drawn < count, drawn, chosen)
    return tl.minimum(chosen, count - 1)


@triton.jit
def _choose_onset(item, frame, label, uniforms, is_drawn, SPANS: tl.constexpr, TAIL: tl.constexpr):
    uniform = uniforms + 2 * frame + 1
    if TAIL:
        count = tl.minimum(frame, item.durations) + 1
        extra = _choose(item, frame, label, count, uniform, is_drawn, _length_scores, SPANS)
        while extra == item.durations:
            frame -= 1
            uniform -= 2
            count = tl.minimum(frame, item.durations) + 1
            extra = _choose(item, frame, label, count, uniform, is_drawn, _long_scores, SPANS)
    else:
        count = tl.minimum(frame + 1, item.durations)
        extra = _choose(item, frame, label, count, uniform, is_drawn, segment_scores, SPANS)
    return frame - extra


@triton.jit
def trace(
    item, tensors, is_drawn,
    SPANS: tl.constexpr, TAIL: tl.constexpr, BANDED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    uniforms, ends = tensors
    uniforms += 2 * item.number * item.frames
    ends += item.number * item.frames
    frame = tl.where(tl.load(item.total) == IMPOSSIBLE, -1, item.length - 1)
    label = frame * 0 - 1
    while frame >= 0:
        uniform = uniforms + 2 * frame
        if BANDED:
            label = _choose(
                item, frame, label, item.labels, uniform, is_drawn, _place_scores, SPANS
            )
        else:
            label = _choose(
                item, frame, label, item.labels, uniform, is_drawn, _label_scores, SPANS
            )
        onset = _choose_onset(item, frame, label, uniforms, is_drawn, SPANS, TAIL)
        tl.store(ends + frame, (frame - onset) * item.labels + label)
        frame = onset - 1
