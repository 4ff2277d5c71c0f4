"""Which label and rows a thread has, and how threads hand values to each other.

Every tensor here has one element for each thread, and a thread's rows are a tuple of such tensors.
So all tensors have one layout, and Triton moves no value except where this file asks it to.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from . import pairs

LANES = tl.constexpr(32)


class Lane(NamedTuple):
    label: Any
    part: Any  # which of the label's lanes this is
    first: Any  # the label's first lane in the warp
    is_label: Any
    is_first: Any  # whether it is a label's first lane, which has its sums and stores its results


@triton.jit
def lane_of(item, PLAN: tl.constexpr):
    thread = tl.arange(0, PLAN.threads)
    group = thread % LANES // PLAN.parts
    part = thread % LANES % PLAN.parts
    label = thread // LANES * PLAN.labels_per_warp + group
    is_label = (group < PLAN.labels_per_warp) & (label < item.labels)
    return Lane(label, part, group * PLAN.parts, is_label, is_label & (part == 0))


@triton.jit
def from_part(lane, values, part, PLAN: tl.constexpr):
    """The value that another lane of the same label has."""
    if PLAN.parts > 1:
        source = (lane.first + part % PLAN.parts) % LANES
        by_warp = tl.reshape(values, (PLAN.warps, LANES))
        found = tl.gather(by_warp, tl.reshape(source, (PLAN.warps, LANES)), 1)
        values = tl.reshape(found, (PLAN.threads,))
    return values


@triton.jit
def largest(lane, rows, PLAN: tl.constexpr):
    """Of all of a label's rows, in each of its lanes."""
    peak = rows[0]
    for row in tl.static_range(1, len(rows)):
        peak = tl.maximum(peak, rows[row])
    for halving in tl.static_range(PLAN.halvings):
        peak = tl.maximum(peak, from_part(lane, peak, lane.part + (1 << halving), PLAN))
    return peak


@triton.jit
def total(lane, rows, PLAN: tl.constexpr):
    """Of all of a label's rows, in its first lane."""
    sums = rows[0]
    for row in tl.static_range(1, len(rows)):
        sums += rows[row]
    for halving in tl.static_range(PLAN.halvings):
        part = lane.part + (1 << halving)
        sums += tl.where(part < PLAN.parts, from_part(lane, sums, part, PLAN), 0.0)
    return sums


@triton.jit
def shifted(lane, rows, newest, PLAN: tl.constexpr):
    """Each of a label's rows moves on by one, and `newest` comes in.

    Also returns the row that falls out, in the label's first lane.
    """
    earlier = from_part(lane, rows[len(rows) - 1], lane.part + PLAN.parts - 1, PLAN)
    moved = (tl.where(lane.part == 0, newest, earlier),)
    for row in tl.static_range(len(rows) - 1):
        moved += (rows[row],)
    return moved, earlier


@triton.jit
def filled(value, ROWS: tl.constexpr, PLAN: tl.constexpr):
    rows = ()
    for _ in tl.static_range(ROWS):
        rows += (tl.full([PLAN.threads], value, tl.float32),)
    return rows


@triton.jit
def first_thread_of(label, PLAN: tl.constexpr):
    return label // PLAN.labels_per_warp * LANES + label % PLAN.labels_per_warp * PLAN.parts


@triton.jit
def exchange(pair, sources, PLAN: tl.constexpr):
    """The pairs of other threads, as rows of whole numbers and rows of fractions.

    `sources` is [padded transition rows, threads]. Between warps the pairs go through shared
    memory, all at once, which takes two barriers.
    """
    bits = pairs.packed(pair)
    row_number = tl.arange(0, PLAN.padded_transition_rows)[:, None]
    if PLAN.warps > 1:
        found = tl.reshape(tl.gather(bits, tl.ravel(sources), 0), sources.shape)
    wholes = ()
    fractions = ()
    for row in tl.static_range(PLAN.transition_rows):
        # The compiler knows each register's row, so these sums cost nothing.
        if PLAN.warps > 1:
            other = pairs.unpacked(tl.sum(tl.where(row_number == row, found, 0), 0))
        else:
            source = tl.sum(tl.where(row_number == row, sources, 0), 0)
            other = pairs.Pair(
                tl.gather(pair.whole, source, 0), tl.gather(pair.fraction, source, 0)
            )
        wholes += (other.whole,)
        fractions += (other.fraction,)
    return wholes, fractions
