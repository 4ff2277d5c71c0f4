"""The forward sweep of interface.py. What one frame stores, all threads read after a barrier."""

import triton
import triton.language as tl

from .item import (
    IMPOSSIBLE,
    ROWS,
    at,
    base_of,
    closed_on,
    exp_of,
    full_on,
    log_add,
    longer_on,
    move_scores,
    segment_scores,
    wide,
)


@triton.jit
def _nothing(item, BLOCK: tl.constexpr):
    """A running logsumexp for each label: its largest term, and its sum relative to that."""
    peak = tl.full([1, BLOCK], IMPOSSIBLE, tl.float64)
    return peak, tl.zeros([1, BLOCK], item.initial.dtype.element_ty)


@triton.jit
def _include(item, peak, sums, scores):
    higher = tl.maximum(peak, tl.max(scores, 0, keep_dims=True))
    base = base_of(higher)
    terms = tl.sum(exp_of(item, scores - base), 0, keep_dims=True)
    return higher, sums * exp_of(item, peak - base) + terms


@triton.jit
def _result(peak, sums, is_best):
    return tl.where(is_best, peak, base_of(peak) + tl.log(sums).to(tl.float64))


@triton.jit
def _enter(item, frame, label, is_best, BANDED: tl.constexpr, BLOCK: tl.constexpr):
    peak, sums = _nothing(item, BLOCK)
    for first in range(0, item.ways, ROWS):
        way = first + tl.arange(0, ROWS)[:, None]
        peak, sums = _include(item, peak, sums, move_scores(item, frame - 1, way, label, BANDED))
    return _result(peak, sums, is_best)


@triton.jit
def _close(item, frame, label, is_best, SPANS: tl.constexpr, BLOCK: tl.constexpr):
    peak, sums = _nothing(item, BLOCK)
    emitted = tl.zeros([1, BLOCK], tl.float64)
    for first in range(0, tl.minimum(frame + 1, item.durations), ROWS):
        extra = first + tl.arange(0, ROWS)[:, None]
        scores, emitted = segment_scores(item, frame, extra, label, emitted, SPANS)
        peak, sums = _include(item, peak, sums, scores)
    return _result(peak, sums, is_best)


@triton.jit
def _with_longer(item, frame, label, closing, is_best):
    """Includes the segments of more than K frames, and stores those of the next frame."""
    longer = longer_on(item, frame, label)
    full = full_on(item, frame, label)
    reached = tl.where(is_best, tl.maximum(full, longer), log_add(full, longer))
    is_long = (frame + 1 >= item.durations) & (frame + 1 < item.length)
    goes_on = label < tl.where(is_long, item.labels, 0)
    following = at(item, frame + 1, label)
    step = wide(item.source + following, goes_on, 0.0) + wide(item.tail + label, goes_on, 0.0)
    tl.store(item.longer + following, reached + step, mask=goes_on)
    return tl.where(is_best, tl.maximum(closing, longer), log_add(closing, longer))


@triton.jit
def _total(item, is_best):
    peak, sums = _nothing(item, 1)
    for first in range(0, item.labels, ROWS):
        label = first + tl.arange(0, ROWS)[:, None]
        final = wide(item.final + label, label < item.labels, 0.0)
        peak, sums = _include(item, peak, sums, closed_on(item, item.length - 1, label) + final)
    return tl.sum(_result(peak, sums, is_best))


@triton.jit
def forward(
    item, tensors, is_best,
    SPANS: tl.constexpr, TAIL: tl.constexpr, BANDED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    frame = item.length * 0
    while frame < item.length:
        for first in range(0, item.labels, BLOCK):
            label = first + tl.arange(0, BLOCK)[None, :]
            if frame == 0:
                entry = wide(item.initial + label, label < item.labels, 0.0)
            else:
                entry = _enter(item, frame, label, is_best, BANDED, BLOCK)
            tl.store(item.entry + at(item, frame, label), entry, mask=label < item.labels)
        tl.debug_barrier()
        for first in range(0, item.labels, BLOCK):
            label = first + tl.arange(0, BLOCK)[None, :]
            closing = _close(item, frame, label, is_best, SPANS, BLOCK)
            if TAIL:
                closing = _with_longer(item, frame, label, closing, is_best)
            tl.store(item.closing + at(item, frame, label), closing, mask=label < item.labels)
        tl.debug_barrier()
        frame += 1
    if item.length == 0:
        tl.store(item.total, 0.0)
    else:
        tl.store(item.total, _total(item, is_best))
