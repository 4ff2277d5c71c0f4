"""The reverse sweep, which takes the forward sweep's steps from the last frame to the first.

A way's probability is its term in a step, times the exponential of the step's base and of the
forward sweep's value on that frame. A frame's label is counted by what *remains*: each offset's
probability enters a second window, and loses each segment's as the sweep passes that onset.

Nothing should remain of an offset after K frames. The two sweeps round differently, so what does
remain shows their error. An item for which it is too large is left to the general sweeps.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..item import IMPOSSIBLE, at
from . import lanes, pairs, steps
from .steps import PERIOD

_LARGEST_ERROR = tl.constexpr(5e-6)


class Results(NamedTuple):
    """One item's."""

    label: Any
    starting: Any
    ending: Any
    transition: Any
    duration: Any
    tail: Any
    spans: Any
    grad_output: Any
    target: Any
    begun: Any  # see `_scan_begun`
    scratch: Any  # the pairs of a period: [PERIOD, labels, 3]


@triton.jit
def _results_of(item, tensors):
    (
        covering, starting, ending, transition, duration, tail, spans,
        grad_outputs, target, begun, scratch,
    ) = tensors  # fmt: skip
    row = item.number * item.labels
    by_frame = row * item.frames
    return Results(
        covering + by_frame,
        starting + by_frame,
        ending + by_frame,
        transition + row * item.ways,
        duration + row * item.durations,
        tail + row,
        spans + by_frame * item.durations,
        tl.load(grad_outputs + item.number),
        target + item.number * item.frames,
        begun + by_frame,
        scratch + row * PERIOD * 3,
    )


@triton.jit
def _scan_begun(item, begun, PLAN: tl.constexpr):
    """The segments that began on each frame or before it, with a tail for each frame before it.

    With the reverse sweep's longer segments, they are those that go on for K more frames.
    """
    label = tl.arange(0, PLAN.threads)
    is_label = label < item.labels
    tail = tl.load(item.tail + label, mask=is_label, other=0.0).to(tl.float64)
    earlier = tl.full([PLAN.threads], IMPOSSIBLE, tl.float64)
    for frame in range(item.length):
        cell = at(item, frame, label)
        opened = tl.load(item.entry + cell, mask=is_label, other=0.0)
        if PLAN.boundaries:
            opened += tl.load(item.onset + cell, mask=is_label, other=0.0).to(tl.float64)
        both = pairs.combine_wide(opened, earlier, False)
        tl.store(begun + cell, both, mask=is_label)
        emission = tl.load(item.source + cell, mask=is_label, other=0.0)
        earlier = both + tail + emission.to(tl.float64)


@triton.jit
def _narrow(item, results, start, end, level, PLAN: tl.constexpr):
    """Turns a period of the forward sweep, plus `level`, into pairs, with every thread at work."""
    count = (end - start) * item.labels
    for first in range(0, count, PLAN.threads):
        index = first + tl.arange(0, PLAN.threads)
        exists = index < count
        cell = at(item, start, index)
        opened = tl.load(item.entry + cell, mask=exists, other=0.0) + level
        closed = tl.load(item.closing + cell, mask=exists, other=0.0) + level
        if PLAN.boundaries:
            opened += tl.load(item.onset + cell, mask=exists, other=0.0).to(tl.float64)
            closed += tl.load(item.offset + cell, mask=exists, other=0.0).to(tl.float64)
        scratch = results.scratch + 3 * index
        tl.store(scratch, pairs.packed(pairs.of_wide(opened)), mask=exists)
        tl.store(scratch + 1, pairs.packed(pairs.of_wide(closed)), mask=exists)
        if PLAN.tail:
            begun = tl.load(results.begun + cell, mask=exists, other=0.0) + level
            tl.store(scratch + 2, pairs.packed(pairs.of_wide(begun)), mask=exists)


@triton.jit
def _forward_pair(pointer, lane):
    return pairs.unpacked(tl.load(pointer, mask=lane.is_label, other=0))


@triton.jit
def _plus(rows, terms, factor):
    sums = ()
    for row in tl.static_range(len(rows)):
        sums += (tl.fma(terms[row], factor, rows[row]),)
    return sums


@triton.jit
def _add_to(pointer, values, mask):
    """No other thread touches these cells."""
    tl.store(pointer, tl.load(pointer, mask=mask, other=0.0) + values.to(tl.float64), mask=mask)


@triton.jit
def _while_fit(lane, is_fit):
    """The compiler cannot foresee this lane, and so keeps no register for each count's address."""
    label = tl.where(is_fit, lane.label, 0)
    part = tl.where(is_fit, lane.part, 0)
    return lanes.Lane(label, part, lane.first, lane.is_label & is_fit, lane.is_first & is_fit)


@triton.jit
def _add_counts(item, lane, tables, results, transitions, durations, PLAN: tl.constexpr):
    for row in tl.static_range(PLAN.transition_rows):
        way = row * PLAN.parts + lane.part
        _, index, exists = steps.transition_cell(item, lane.label, way, True, PLAN)
        counts = transitions[row] * tables.rests[row]
        _add_to(results.transition + index, counts, lane.is_label & exists)
    if not PLAN.spans:
        for row in tl.static_range(PLAN.window_rows):
            extra = lane.part * PLAN.window_rows + row
            pointer = results.duration + extra * item.labels + lane.label
            _add_to(pointer, durations[row], lane.is_label & (extra < item.durations))


@triton.jit
def _store_spans(item, lane, results, frame, terms, factor, PLAN: tl.constexpr):
    for row in tl.static_range(PLAN.window_rows):
        index, exists = steps.span_cell(item, lane, frame, row, True, PLAN)
        extra = lane.part * PLAN.window_rows + row
        code = tl.load(results.target + frame + extra, mask=exists, other=-1)
        used = tl.where(code == extra * item.labels + lane.label, 1.0, 0.0)
        gradient = results.grad_output * (terms[row] * factor - used)
        tl.store(results.spans + index, gradient, mask=exists)


@triton.jit
def _pass_last_row(item, lane, remaining, durations, starting_longer, PLAN: tl.constexpr):
    """Takes what remains after K frames out of the window, and counts the longer segments."""
    kept = ()
    passed = ()
    counts = ()
    for row in tl.static_range(PLAN.window_rows):
        is_last = steps.is_last_row(item, lane, row, PLAN)
        kept += (tl.where(is_last, 0.0, remaining[row]),)
        passed += (tl.where(is_last, remaining[row], 0.0),)
        counts += (durations[row] + tl.where(is_last, starting_longer, 0.0),)
    return kept, lanes.total(lane, passed, PLAN), counts


@triton.jit
def _is_small(error, lane):
    return tl.where(lane.is_first, tl.abs(error), 0.0) < _LARGEST_ERROR


@triton.jit
def resident_reverse(
    item, tensors, WITH_SPANS: tl.constexpr, NVIDIA: tl.constexpr, PLAN: tl.constexpr
):
    """Returns whether each thread found the item fit for these sweeps."""
    results = _results_of(item, tensors)
    lane = lanes.lane_of(item, PLAN)
    if PLAN.tail:
        _scan_begun(item, results.begun, PLAN)
        tl.debug_barrier()
    tables, is_fit = steps.load_tables(item, lane, True, False, PLAN)
    window = steps.empty_window(lane, PLAN)
    left = pairs.dropped(lane.label)
    remaining = lanes.filled(0.0, PLAN.window_rows, PLAN)
    remaining_longer = tl.zeros([PLAN.threads], tl.float32)
    level = -tl.load(item.total)  # this sweep's offset, less log Z
    cell = at(item, item.length - 1, lane.label)
    has_emission = lane.is_label & (lane.label < (0 if PLAN.spans else item.labels))
    emission = tl.load(item.source + cell, mask=has_emission, other=0.0).to(tl.float32)

    for done in range(0, item.length, PERIOD):
        end = item.length - done
        start = tl.maximum(end - PERIOD, 0)
        _narrow(item, results, start, end, level, PLAN)
        tl.debug_barrier()
        transition_counts = lanes.filled(0.0, PLAN.transition_rows, PLAN)
        duration_counts = lanes.filled(0.0, PLAN.window_rows, PLAN)
        tail_count = tl.zeros([PLAN.threads], tl.float32)
        covering = tl.zeros([PLAN.threads], tl.float32)
        going_on = lanes.total(lane, remaining, PLAN)  # into the next frame, in the same segment
        scratch = results.scratch + 3 * ((end - start - 1) * item.labels + lane.label)

        frame = end - 1
        while frame >= start:
            pointer = item.source + (cell - item.labels)
            is_wanted = has_emission & (cell >= item.labels)
            next_emission = tl.load(pointer, mask=is_wanted, other=0.0).to(tl.float32)
            is_fit &= steps.is_ordinary(emission)
            opened = _forward_pair(scratch, lane)
            closed = _forward_pair(scratch + 1, lane)

            entering = steps.enter(lane, tables, left, False, NVIDIA, PLAN)
            is_last = frame == item.length - 1
            factor = pairs.exp(
                pairs.add(closed, pairs.choose(is_last, tables.first, entering.base))
            )
            transition_counts = _plus(transition_counts, entering.terms, factor)
            ending = factor * tl.where(is_last, 1.0, entering.sums)
            tl.store(results.ending + cell, ending, mask=lane.is_first)

            entered = pairs.choose(is_last, tables.first, entering.result)
            entered, is_fit = steps.with_boundary(entered, item.offset + cell, lane, is_fit, PLAN)
            window = steps.advance(lane, window, entered, emission, PLAN)
            remaining, error = lanes.shifted(lane, remaining, ending, PLAN)
            if PLAN.tail:
                covering = lanes.total(lane, remaining, PLAN)
            else:  # the same sum, from what has entered and left the window
                covering = going_on + (ending - error)

            durations = tables.durations
            if PLAN.spans:
                durations, is_fit = steps.load_spans(item, lane, frame, is_fit, True, PLAN)
            leaving = steps.leave(lane, tables, window, durations, False, NVIDIA, PLAN)
            factor = pairs.exp(pairs.add(opened, leaving.base))
            remaining = _plus(remaining, leaving.terms, -factor)
            if WITH_SPANS:
                _store_spans(item, lane, results, frame, leaving.terms, factor, PLAN)
            if not PLAN.spans:
                duration_counts = _plus(duration_counts, leaving.terms, factor)
            starting = factor * leaving.sums
            going_on = covering - starting
            left = leaving.result

            if PLAN.tail:
                longer = pairs.of_wide(window.longer)
                far_from_end = pairs.exp(pairs.add(_forward_pair(scratch + 2, lane), longer))
                starting_longer = pairs.exp(pairs.add(opened, longer))
                error = remaining_longer - far_from_end
                remaining, passed, duration_counts = _pass_last_row(
                    item, lane, remaining, duration_counts, starting_longer, PLAN
                )
                remaining_longer = far_from_end - starting_longer + passed
                tail_count += far_from_end
                covering += far_from_end
                starting += starting_longer
                left = pairs.combine(left, longer, False)
                window = steps.lengthen(item, lane, tables, window, False, PLAN)

            is_fit &= _is_small(error, lane)
            label = tl.where(emission > pairs.FLOOR, tl.maximum(covering, 0.0), 0.0)
            tl.store(results.label + cell, label, mask=lane.is_first)
            tl.store(results.starting + cell, starting, mask=lane.is_first)
            left, is_fit = steps.with_boundary(left, item.onset + cell, lane, is_fit, PLAN)

            emission = next_emission
            frame -= 1
            cell -= item.labels
            scratch -= 3 * item.labels

        tl.debug_barrier()
        _add_counts(
            item,
            _while_fit(lane, is_fit),
            tables,
            results,
            transition_counts,
            duration_counts,
            PLAN,
        )
        if PLAN.tail:
            _add_to(results.tail + lane.label, tail_count, lane.is_first)
        window, left, peak, is_near = steps.rebase(lane, window, left)
        # The frame's labels must add up to 1. That takes the two sweeps' common drift off.
        excess = tl.sum(tl.where(lane.is_first, covering, 0.0)) - 1
        is_fit &= is_near & _is_small(excess, lane)
        level += peak - excess.to(tl.float64)
        remaining = _plus(remaining, remaining, -excess)
        remaining_longer *= 1 - excess

    for row in tl.static_range(PLAN.window_rows):
        is_fit &= (tl.abs(remaining[row]) < _LARGEST_ERROR) | ~lane.is_label
    return is_fit & _is_small(remaining_longer, lane)
