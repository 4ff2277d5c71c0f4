"""The forward sweep of interface.py. It stores pairs, and widens them after each period."""

import triton
import triton.language as tl

from ..item import IMPOSSIBLE, at
from . import lanes, pairs, steps
from .steps import PERIOD


@triton.jit
def _store(pointer, lane, pair):
    tl.store(pointer.to(tl.pointer_type(tl.int64)), pairs.packed(pair), mask=lane.is_first)


@triton.jit
def _widen(pointer, exists, offset):
    bits = tl.load(pointer.to(tl.pointer_type(tl.int64)), mask=exists)
    tl.store(pointer, pairs.to_wide(pairs.unpacked(bits)) + offset, mask=exists)


@triton.jit
def _widen_period(item, start, end, offset, PLAN: tl.constexpr):
    """Turns the stored pairs into float64, with every thread at work."""
    count = (end - start) * item.labels
    for first in range(0, count, PLAN.threads):
        index = first + tl.arange(0, PLAN.threads)
        cell = at(item, start, index)
        _widen(item.entry + cell, index < count, offset)
        _widen(item.closing + cell, index < count, offset)


@triton.jit
def _total(item, lane, left, is_fit, BEST: tl.constexpr):
    final, is_fit = steps.checked(item.final + lane.label, lane.is_label, 0.0, is_fit)
    ways = tl.where(lane.is_first, pairs.to_wide(left) + final.to(tl.float64), IMPOSSIBLE)
    total = tl.max(ways)
    is_fit &= steps.is_near(lane, total)
    if not BEST:
        total += tl.log(tl.sum(tl.exp((ways - total).to(tl.float32)))).to(tl.float64)
    return total, is_fit


@triton.jit
def resident_forward(item, tensors, BEST: tl.constexpr, NVIDIA: tl.constexpr, PLAN: tl.constexpr):
    """Returns whether each thread found the item fit for these sweeps."""
    lane = lanes.lane_of(item, PLAN)
    tables, is_fit = steps.load_tables(item, lane, False, BEST, PLAN)
    window = steps.empty_window(lane, PLAN)
    left = pairs.dropped(lane.label)
    offset = tl.zeros([], tl.float64)
    cell = lane.label.to(tl.int64)
    has_emission = lane.is_label & (lane.label < (0 if PLAN.spans else item.labels))
    emission = tl.load(item.source + cell, mask=has_emission, other=0.0).to(tl.float32)

    for start in range(0, item.length, PERIOD):
        end = tl.minimum(start + PERIOD, item.length)
        for frame in range(start, end):
            # The next frame's emission is on its way while this frame is computed.
            pointer = item.source + (cell + item.labels)
            is_wanted = has_emission & (cell < at(item, item.length - 1, 0))
            next_emission = tl.load(pointer, mask=is_wanted, other=0.0).to(tl.float32)
            is_fit &= steps.is_ordinary(emission)

            entered = steps.enter(lane, tables, left, BEST, NVIDIA, PLAN).result
            entered = pairs.choose(frame == 0, tables.first, entered)
            _store(item.entry + cell, lane, entered)
            entered, is_fit = steps.with_boundary(entered, item.onset + cell, lane, is_fit, PLAN)
            window = steps.advance(lane, window, entered, emission, PLAN)

            durations = tables.durations
            if PLAN.spans:
                durations, is_fit = steps.load_spans(item, lane, frame, is_fit, False, PLAN)
            left = steps.leave(lane, tables, window, durations, BEST, NVIDIA, PLAN).result
            if PLAN.tail:
                tl.store(item.longer + cell, window.longer + offset, mask=lane.is_first)
                left = pairs.combine(left, pairs.of_wide(window.longer), BEST)
                window = steps.lengthen(item, lane, tables, window, BEST, PLAN)
            _store(item.closing + cell, lane, left)
            left, is_fit = steps.with_boundary(left, item.offset + cell, lane, is_fit, PLAN)

            emission = next_emission
            cell += item.labels

        tl.debug_barrier()
        _widen_period(item, start, end, offset, PLAN)
        window, left, peak, is_near = steps.rebase(lane, window, left)
        offset += peak
        is_fit &= is_near

    total, is_fit = _total(item, lane, left, is_fit, BEST)
    tl.store(item.total, offset + total)
    return is_fit
