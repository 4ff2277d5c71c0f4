"""The reverse sweep of csrc/segments/reverse.h, with the results as its working memory.

A barrier stands between a store and any other thread's load of it, and between a load and any
other thread's store over it.
"""

from typing import Any, NamedTuple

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


class Results(NamedTuple):
    """One item's."""

    label: Any
    starting: Any
    ending: Any
    transition: Any
    duration: Any
    tail: Any
    past: Any  # the probability that the frame lies past the K-th of its segment
    spans: Any
    grad_output: Any
    target: Any


@triton.jit
def _surprise(probability, log_share):
    nats = -probability * log_share.to(probability.dtype)
    return tl.sum(tl.where(probability == 0, 0.0, nats)).to(tl.float64)


@triton.jit
def _add(pointer, values, mask):
    """Adds the values to memory, and returns the sums."""
    sums = tl.load(pointer, mask=mask, other=0.0) + values
    tl.debug_barrier()
    tl.store(pointer, sums, mask=mask)
    return sums


@triton.jit
def _end_the_item(item, results, BLOCK: tl.constexpr):
    """Writes the probability of each last label. Returns the entropy of that choice."""
    entropy = tl.zeros([], tl.float64)
    last = item.length - 1
    for first in range(0, item.labels, BLOCK):
        label = first + tl.arange(0, BLOCK)
        final = wide(item.final + label, label < item.labels, 0.0)
        log_share = closed_on(item, last, label) + final - tl.load(item.total)
        probability = exp_of(item, log_share)
        tl.store(results.ending + at(item, last, label), probability, mask=label < item.labels)
        entropy += _surprise(probability, log_share)
    return entropy


@triton.jit
def _step_the_tail(item, results, frame, label, mass, closing):
    """As tail.h does. Returns the probabilities `full` and `past`, and the entropy."""
    is_label = label < item.labels
    going_on = tl.load(results.past + label, mask=is_label, other=0.0)
    of_longer = longer_on(item, frame, label)
    of_full = full_on(item, frame, label)
    reached = base_of(log_add(of_full, of_longer))
    full = going_on * tl.exp(of_full - reached)
    still_past = going_on * tl.exp(of_longer - reached)
    ends_longer = mass.to(tl.float64) * tl.exp(of_longer - closing)
    entropy = _surprise(full, of_full - reached) + _surprise(still_past, of_longer - reached)
    entropy += _surprise(ends_longer, of_longer - closing)
    past = still_past + ends_longer
    _add(results.tail + label, past, is_label)
    tl.store(results.past + label, past, mask=is_label)
    return full.to(mass.dtype), past.to(mass.dtype), entropy


@triton.jit
def _spread(
    item, results, frame, label, with_spans,
    SPANS: tl.constexpr, TAIL: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Shares the probability of ending on this frame out among the lengths.

    Returns the entropy of that choice, and the probability of covering the frame.
    """
    is_label = label < item.labels
    mass = tl.load(results.ending + at(item, frame, label), mask=is_label, other=0.0)
    closing = base_of(wide(item.closing + at(item, frame, label), is_label, 0.0))
    entropy = tl.zeros([], tl.float64)
    emitted = tl.zeros([1, BLOCK], tl.float64)
    covering = tl.zeros_like(mass)
    if TAIL:
        full, covering, entropy = _step_the_tail(item, results, frame, label, mass, closing)
    count = tl.minimum(frame + 1, item.durations)
    for first in range(0, count, ROWS):
        extra = first + tl.arange(0, ROWS)[:, None]
        is_segment = (extra < count) & is_label
        scores, emitted = segment_scores(item, frame, extra, label, emitted, SPANS)
        probability = mass * exp_of(item, scores - closing)
        entropy += _surprise(probability, scores - closing)
        if TAIL:
            probability += tl.where(extra == item.durations - 1, full, 0.0)
        started = _add(results.starting + at(item, frame - extra, label), probability, is_segment)
        covering += tl.sum(started, 0, keep_dims=True)
        code = extra * item.labels + label
        if SPANS:
            is_target = code == tl.load(results.target + frame)
            gradient = results.grad_output * (probability - tl.where(is_target, 1.0, 0.0))
            span = results.spans + at(item, frame - extra, 0) * item.durations + code
            if with_spans:
                tl.store(span, gradient, mask=is_segment)
        else:
            _add(results.duration + code, probability.to(tl.float64), is_segment)
    tl.store(results.label + at(item, frame, label), covering, mask=is_label)
    return entropy, tl.sum(covering)


@triton.jit
def _step_back(item, results, frame, BLOCK: tl.constexpr):
    """Hands the probability of starting on this frame to the labels that end just before it.

    Returns the entropy of that choice.
    """
    entropy = tl.zeros([], tl.float64)
    for first_previous in range(0, item.labels, ROWS):
        previous = first_previous + tl.arange(0, ROWS)[:, None]
        ending = tl.zeros([ROWS, 1], item.initial.dtype.element_ty)
        for first in range(0, item.labels, BLOCK):
            label = first + tl.arange(0, BLOCK)[None, :]
            is_label = label < item.labels
            mass = tl.load(results.starting + at(item, frame, label), mask=is_label, other=0.0)
            entry = base_of(wide(item.entry + at(item, frame, label), is_label, 0.0))
            log_share = move_scores(item, frame - 1, previous, label, False) - entry
            probability = mass * exp_of(item, log_share)
            entropy += _surprise(probability, log_share)
            ending += tl.sum(probability, 1, keep_dims=True)
            counts = results.transition + previous * item.labels + label
            _add(counts, probability.to(tl.float64), is_label & (previous < item.labels))
        place = at(item, frame - 1, previous)
        tl.store(results.ending + place, ending, mask=previous < item.labels)
    return entropy


@triton.jit
def _step_back_in_band(item, results, frame, BLOCK: tl.constexpr):
    """As `_step_back`, with the previous labels along the tile's columns."""
    entropy = tl.zeros([], tl.float64)
    for first_previous in range(0, item.labels, BLOCK):
        previous = first_previous + tl.arange(0, BLOCK)[None, :]
        ending = tl.zeros([1, BLOCK], item.initial.dtype.element_ty)
        for first in range(0, item.ways, ROWS):
            way = first + tl.arange(0, ROWS)[:, None]
            label = previous + item.ways - way
            is_pair = (way < item.ways) & (label < item.labels)
            mass = tl.load(results.starting + at(item, frame, label), mask=is_pair, other=0.0)
            entry = base_of(wide(item.entry + at(item, frame, label), is_pair, 0.0))
            log_share = move_scores(item, frame - 1, way, label, True) - entry
            probability = mass * exp_of(item, log_share)
            entropy += _surprise(probability, log_share)
            ending += tl.sum(probability, 0, keep_dims=True)
            counts = results.transition + way * item.labels + label
            _add(counts, probability.to(tl.float64), is_pair)
        place = at(item, frame - 1, previous)
        tl.store(results.ending + place, ending, mask=previous < item.labels)
    return entropy


@triton.jit
def _normalise(item, results, frame, total, BLOCK: tl.constexpr):
    factor = 1 / tl.where(total < 1e-13, 1e-13, total)
    for first in range(0, item.labels, BLOCK):
        label = first + tl.arange(0, BLOCK)
        place = at(item, frame, label)
        is_label = label < item.labels
        covering = tl.load(results.label + place, mask=is_label)
        starting = tl.load(results.starting + place, mask=is_label)
        ending = tl.load(results.ending + place, mask=is_label)
        tl.debug_barrier()
        tl.store(results.label + place, covering * factor, mask=is_label)
        tl.store(results.starting + place, starting * factor, mask=is_label)
        tl.store(results.ending + place, ending * factor, mask=is_label)


@triton.jit
def reverse(
    item, tensors, with_spans,
    SPANS: tl.constexpr, TAIL: tl.constexpr, BANDED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    (
        covering, starting, ending, transition, duration, tail, entropies, spans,
        past, grad_outputs, target,
    ) = tensors  # fmt: skip
    row = item.number * item.labels
    by_frame = row * item.frames
    results = Results(
        covering + by_frame,
        starting + by_frame,
        ending + by_frame,
        transition + row * item.ways,
        duration + row * item.durations,
        tail + row,
        past + row,
        spans + by_frame * item.durations,
        tl.load(grad_outputs + item.number),
        target + item.number * item.frames,
    )
    if (item.length > 0) & (tl.load(item.total) != IMPOSSIBLE):
        entropy = _end_the_item(item, results, BLOCK)
        frame = item.length - 1
        while frame >= 0:
            tl.debug_barrier()
            total = tl.zeros([], item.initial.dtype.element_ty)
            for first in range(0, item.labels, BLOCK):
                label = first + tl.arange(0, BLOCK)[None, :]
                nats, covered = _spread(item, results, frame, label, with_spans, SPANS, TAIL, BLOCK)
                entropy += nats
                total += covered
            tl.debug_barrier()
            _normalise(item, results, frame, total, BLOCK)
            tl.debug_barrier()
            if frame > 0:
                if BANDED:
                    entropy += _step_back_in_band(item, results, frame, BLOCK)
                else:
                    entropy += _step_back(item, results, frame, BLOCK)
            frame -= 1
        tl.store(entropies + item.number, entropy)
