"""The one kernel behind the general sweeps and the walk back, and the tiles that they share.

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
    tail: Any
    total: Any
    entry: Any
    closing: Any
    longer: Any
    number: Any
    length: Any
    frames: Any
    durations: Any
    labels: Any
    ways: Any  # the rows of the transitions: the labels, or the width of their band


@triton.jit(do_not_specialize=["frames", "durations", "labels", "ways", "flag"])
def run(
    scores, state, tensors, is_done,
    frames: tl.int32, durations: tl.int32, labels: tl.int32, ways: tl.int32, flag: tl.int32,
    BODY: tl.constexpr, SPANS: tl.constexpr, TAIL: tl.constexpr, BANDED: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    item = item_of(scores, state, frames, durations, labels, ways, SPANS)
    if tl.load(is_done + item.number) == 0:
        BODY(item, tensors, flag != 0, SPANS, TAIL, BANDED, BLOCK)


@triton.jit
def item_of(scores, state, frames, durations, labels, ways, SPANS: tl.constexpr):
    source, duration, onset, offset, transition, initial, final, tail, lengths = scores
    total, entry, closing, longer = state
    number = tl.program_id(0).to(tl.int64)
    row = number * labels
    by_frame = row * frames
    return Item(
        source + (by_frame * durations if SPANS else by_frame),
        duration + row * durations,
        onset + by_frame,
        offset + by_frame,
        transition + row * ways,
        initial + row,
        final + row,
        tail + row,
        total + number,
        entry + by_frame,
        closing + by_frame,
        longer + by_frame,
        number,
        tl.load(lengths + number),
        frames,
        durations,
        labels,
        ways,
    )


@triton.jit
def at(item, frame, label):
    """The index into an item's [frames, labels]."""
    return tl.cast(frame, tl.int64) * item.labels + label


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
    """closing + offset, and -inf where there is no such label."""
    place = at(item, frame, label)
    is_label = (label >= 0) & (label < item.labels)
    closing = wide(item.closing + place, is_label, IMPOSSIBLE)
    return closing + wide(item.offset + place, is_label, 0.0)


@triton.jit
def move_scores(item, frame, way, label, BANDED: tl.constexpr):
    """closed[frame, previous] + transition[way, label], for indices that broadcast."""
    if BANDED:
        way, label = tl.broadcast(way, label)
    is_pair = (way >= 0) & (way < item.ways) & (label < item.labels)
    transition = wide(item.transition + way * item.labels + label, is_pair, IMPOSSIBLE)
    previous = label - item.ways + way if BANDED else way
    return tl.where(is_pair, closed_on(item, frame, previous) + transition, IMPOSSIBLE)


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


@triton.jit
def longer_on(item, frame, label):
    """The segments of more than K frames that end on this frame."""
    frame, label = tl.broadcast(frame, label)
    exists = (label < item.labels) & (frame >= item.durations)
    return wide(item.longer + at(item, frame, label), exists, IMPOSSIBLE)


@triton.jit
def full_on(item, frame, label):
    """The segment of just K frames that ends on this frame, for a row of labels."""
    emitted = tl.zeros(label.shape, tl.float64)
    full = tl.zeros(label.shape, tl.float64)
    for first in range(0, item.durations, ROWS):
        extra = first + tl.arange(0, ROWS)[:, None]
        scores, emitted = segment_scores(item, frame, extra, label, emitted, False)
        full += tl.sum(tl.where(extra == item.durations - 1, scores, 0.0), 0, keep_dims=True)
    return full


@triton.jit
def log_add(first, second):
    """In float64, since one segment may take this step on every frame."""
    base = base_of(tl.maximum(first, second))
    return base + tl.log(tl.exp(first - base) + tl.exp(second - base))
