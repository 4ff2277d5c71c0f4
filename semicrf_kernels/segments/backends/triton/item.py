"""The one kernel behind every stage, and the tiles of scores that the stages share.

A program takes one item through all of its frames. Scores are added in float64, and a difference
from the largest is rounded before its exponential. A tile is ROWS lengths or previous labels by
BLOCK labels. No size is specialised, so none of them causes a compilation.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

ROWS = tl.constexpr(16)
IMPOSSIBLE = tl.constexpr(float("-inf"))


class Item(NamedTuple):
    """One item's part of every input, and of the state."""

    source: Any  # the emissions or the spans
    duration: Any
    onset: Any
    offset: Any
    transition: Any
    initial: Any
    final: Any
    total: Any
    entry: Any
    closing: Any
    number: Any
    length: Any
    frames: Any
    durations: Any
    labels: Any


@triton.jit(do_not_specialize=["frames", "durations", "labels", "flag"])
def run(
    scores, state, tensors,
    frames: tl.int32, durations: tl.int32, labels: tl.int32, flag: tl.int32,
    BODY: tl.constexpr, SPANS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    source, duration, onset, offset, transition, initial, final, lengths = scores
    total, entry, closing = state
    number = tl.program_id(0).to(tl.int64)
    row = number * labels
    by_frame = row * frames
    item = Item(
        source + (by_frame * durations if SPANS else by_frame),
        duration + row * durations,
        onset + by_frame,
        offset + by_frame,
        transition + row * labels,
        initial + row,
        final + row,
        total + number,
        entry + by_frame,
        closing + by_frame,
        number,
        tl.load(lengths + number),
        frames,
        durations,
        labels,
    )
    BODY(item, tensors, flag != 0, SPANS, BLOCK)


@triton.jit
def at(item, frame, label):
    """The index into an item's [frames, labels]."""
    return frame.to(tl.int64) * item.labels + label


@triton.jit
def wide(pointer, mask, other):
    values = tl.load(pointer, mask=mask, other=other)
    if values.dtype != tl.float64:
        values = values.to(tl.float32)  # the interpreter takes bfloat16 no further at once
    return values.to(tl.float64)


@triton.jit
def base_of(peak):
    """With 0 for -inf, so that subtracting it leaves -inf as it is, and makes no NaN."""
    return tl.where(peak == IMPOSSIBLE, 0.0, peak)


@triton.jit
def exp_of(item, difference):
    return tl.exp(difference.to(item.initial.dtype.element_ty))


@triton.jit
def closed_on(item, frame, label):
    """closing + offset, and -inf past the last label."""
    place = at(item, frame, label)
    is_label = label < item.labels
    closing = wide(item.closing + place, is_label, IMPOSSIBLE)
    return closing + wide(item.offset + place, is_label, 0.0)


@triton.jit
def move_scores(item, frame, previous, label):
    """closed[frame, previous] + transition[previous, label], for indices that broadcast."""
    is_pair = (previous < item.labels) & (label < item.labels)
    transition = wide(item.transition + previous * item.labels + label, is_pair, IMPOSSIBLE)
    return closed_on(item, frame, previous) + transition


@triton.jit
def segment_scores(item, frame, extra, label, emitted, SPANS: tl.constexpr):
    """entry[t - n] + score(t, n) for t = `frame`, with n = `extra` along axis 0.

    `emitted` is the sum of the emissions of the lengths before these, and is returned with them.
    """
    extra, label = tl.broadcast(extra, label)
    is_segment = (extra < tl.minimum(frame + 1, item.durations)) & (label < item.labels)
    place = at(item, frame - extra, label)
    opened = wide(item.entry + place, is_segment, IMPOSSIBLE)
    opened += wide(item.onset + place, is_segment, 0.0)
    if SPANS:
        span = at(item, frame - extra, 0) * item.durations + extra * item.labels + label
        scores = opened + wide(item.source + span, is_segment, 0.0)
    else:
        emission = wide(item.source + place, is_segment, 0.0)
        duration = wide(item.duration + extra * item.labels + label, is_segment, 0.0)
        scores = opened + duration + (emitted + tl.cumsum(emission, 0))
        emitted += tl.sum(emission, 0, keep_dims=True)
    return scores, emitted
