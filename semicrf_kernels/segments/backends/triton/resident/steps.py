"""The two steps of a frame. The reverse sweep takes the same ones, through the frames backwards.

A sweep *enters* a segment from the labels that it left on the frame before, and it *leaves* a
segment by choosing among the lengths in its window. Both are a logsumexp or, with BEST, a maximum.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..item import IMPOSSIBLE, at
from . import lanes, pairs
from .pairs import FLOOR, FORBIDDEN, LOG2_E, Pair

# After this many frames, a sweep moves its whole numbers' common part to a float64 offset.
PERIOD = tl.constexpr(64)
# Within these limits, whole numbers stay exact through a period.
_LARGEST_SCORE = tl.constexpr(2.0**14)
_LOWEST_PEAK = tl.constexpr(-(2.0**22))


class Tables(NamedTuple):
    transitions: Any  # rows: their whole numbers
    rests: Any  # rows: the exponentials of their fractions, or for a maximum those fractions
    sources: Any  # the thread that has each transition's other label
    durations: Any  # rows, less `best_duration`
    best_duration: Any  # a whole number
    first: Any  # the scores with which the sweep starts
    tail: Any


class Window(NamedTuple):
    """A label's segments that are open. Row n is the score of the one with n + 1 frames."""

    rows: Any  # less the reference, and without their durations
    reference: Any  # a pair, which takes the emissions, and stays near the best row
    longer: Any  # float64: the segments that will have more than K frames on the next frame


class Choice(NamedTuple):
    """The result of a step is `base` + log(`sums`)."""

    base: Any  # a pair
    terms: Any  # rows: the exponential of each way, less the base
    sums: Any  # in a label's first lane
    result: Any  # a pair, there too


@triton.jit
def checked(pointer, mask, other, is_fit):
    """Loads scores. `is_fit` turns false for a NaN, and for a score that is too large."""
    score = tl.load(pointer, mask=mask, other=other).to(tl.float32)
    return score, is_fit & is_ordinary(score)


@triton.jit
def is_ordinary(score):
    return score < _LARGEST_SCORE


@triton.jit
def transition_cell(item, label, way, REVERSE: tl.constexpr, PLAN: tl.constexpr):
    """The other label of one of a label's transitions, its index, and whether it exists."""
    if PLAN.banded:
        other = label + item.ways - way if REVERSE else label - item.ways + way
        index = way * item.labels + (other if REVERSE else label)
    else:
        other = way + label * 0
        index = label * item.labels + way if REVERSE else way * item.labels + label
    return other, index, (way < item.ways) & (other >= 0) & (other < item.labels)


@triton.jit
def load_tables(item, lane, REVERSE: tl.constexpr, BEST: tl.constexpr, PLAN: tl.constexpr):
    is_fit = lane.label >= 0
    transitions = ()
    rests = ()
    for row in tl.static_range(PLAN.transition_rows):
        way = row * PLAN.parts + lane.part
        _, index, exists = transition_cell(item, lane.label, way, REVERSE, PLAN)
        score, is_fit = checked(item.transition + index, lane.is_label & exists, IMPOSSIBLE, is_fit)
        pair = pairs.of_score(score)
        transitions += (pair.whole,)
        rests += (pair.fraction if BEST else tl.exp(pair.fraction),)
    ways = tl.arange(0, PLAN.padded_transition_rows)[:, None] * PLAN.parts + lane.part[None, :]
    others, _, _ = transition_cell(item, lane.label[None, :], ways, REVERSE, PLAN)
    sources = lanes.first_thread_of(tl.maximum(others, 0), PLAN) % PLAN.threads

    scores = ()
    for row in tl.static_range(PLAN.window_rows):
        extra = lane.part * PLAN.window_rows + row
        exists = lane.is_label & (extra < (0 if PLAN.spans else item.durations))
        pointer = item.duration + extra * item.labels + lane.label
        score, is_fit = checked(pointer, exists, IMPOSSIBLE, is_fit)
        scores += (score,)
    best_duration = tl.floor(lanes.largest(lane, scores, PLAN))
    best_duration = tl.where(best_duration < FLOOR, 0.0, best_duration)
    durations = ()
    for row in tl.static_range(PLAN.window_rows):
        durations += (scores[row] - best_duration,)

    pointer = item.final if REVERSE else item.initial
    first, is_fit = checked(pointer + lane.label, lane.is_label, IMPOSSIBLE, is_fit)
    tail = tl.zeros_like(first)
    if PLAN.tail:
        tail, is_fit = checked(item.tail + lane.label, lane.is_label, 0.0, is_fit)
    first = pairs.of_score(first)
    tail = tail.to(tl.float64)
    tables = Tables(transitions, rests, sources, durations, best_duration, first, tail)
    return tables, is_fit


@triton.jit
def span_cell(item, lane, frame, row, REVERSE: tl.constexpr, PLAN: tl.constexpr):
    """The index of a row's segment among the spans, and whether it exists."""
    extra = lane.part * PLAN.window_rows + row
    onset = frame + extra * 0 if REVERSE else frame - extra
    is_inside = (onset >= 0) & (onset + extra < item.length)
    index = at(item, onset, 0) * item.durations + extra * item.labels + lane.label
    return index, lane.is_label & (extra < item.durations) & is_inside


@triton.jit
def load_spans(item, lane, frame, is_fit, REVERSE: tl.constexpr, PLAN: tl.constexpr):
    spans = ()
    for row in tl.static_range(PLAN.window_rows):
        index, exists = span_cell(item, lane, frame, row, REVERSE, PLAN)
        score, is_fit = checked(item.source + index, exists, IMPOSSIBLE, is_fit)
        spans += (score,)
    return spans, is_fit


@triton.jit
def with_boundary(pair, pointer, lane, is_fit, PLAN: tl.constexpr):
    """Adds an onset's or an offset's score."""
    if PLAN.boundaries:
        score, is_fit = checked(pointer, lane.is_label, 0.0, is_fit)
        pair = pairs.add(pair, pairs.of_score(score))
    return pair, is_fit


@triton.jit
def empty_window(lane, PLAN: tl.constexpr):
    zeros = tl.zeros([PLAN.threads], tl.float32)
    rows = lanes.filled(IMPOSSIBLE, PLAN.window_rows, PLAN)
    return Window(rows, Pair(zeros, zeros), tl.full([PLAN.threads], IMPOSSIBLE, tl.float64))


@triton.jit
def enter(lane, tables, left, BEST: tl.constexpr, NVIDIA: tl.constexpr, PLAN: tl.constexpr):
    """Chooses among the transitions. Its terms lack the tables' `rests`."""
    # For the exponentials, the fractions travel in base 2.
    sent = left if BEST else Pair(left.whole, left.fraction * LOG2_E)
    other_wholes, fractions = lanes.exchange(sent, tables.sources, PLAN)
    wholes = ()
    for row in tl.static_range(PLAN.transition_rows):
        wholes += (other_wholes[row] + tables.transitions[row],)
    peak = tl.maximum(lanes.largest(lane, wholes, PLAN), FLOOR)

    terms = ()
    if BEST:
        for row in tl.static_range(PLAN.transition_rows):
            terms += ((wholes[row] - peak) + (fractions[row] + tables.rests[row]),)
        best = Pair(peak, pairs.unless_negligible(lanes.largest(lane, terms, PLAN)))
        choice = Choice(best, terms, peak, best)
    else:
        sums = tl.zeros_like(peak)
        for row in tl.static_range(PLAN.transition_rows):
            terms += (tl.exp2(tl.fma(wholes[row] - peak, LOG2_E, fractions[row])),)
            sums = tl.fma(terms[row], tables.rests[row], sums)
        sums = lanes.total(lane, (sums,), PLAN)
        base = Pair(peak, tl.zeros_like(peak))
        choice = Choice(base, terms, sums, Pair(peak, pairs.quick_log(sums, NVIDIA)))
    return choice


@triton.jit
def advance(lane, window, entered, emission, PLAN: tl.constexpr):
    """Opens a segment, and adds the frame's emission to all of them.

    The rows only ever lose a whole number, so their rounding errors do not add up.
    """
    rows, _ = lanes.shifted(lane, window.rows, IMPOSSIBLE, PLAN)
    reference = window.reference
    peak = tl.floor(tl.maximum(lanes.largest(lane, rows, PLAN), FLOOR))
    whole = tl.maximum(reference.whole + peak, entered.whole)
    shift = whole - reference.whole
    newest = (entered.whole - whole) + (entered.fraction - reference.fraction)
    lowered = (tl.where(lane.part == 0, newest, rows[0] - shift),)
    for row in tl.static_range(1, PLAN.window_rows):
        lowered += (rows[row] - shift,)
    reference = Pair(whole, reference.fraction)
    longer = window.longer
    if not PLAN.spans:
        reference = pairs.carried(pairs.add(reference, pairs.of_score(emission)))
    if PLAN.tail:
        longer += emission.to(tl.float64)
    return Window(lowered, reference, longer)


@triton.jit
def leave(
    lane, tables, window, durations, BEST: tl.constexpr, NVIDIA: tl.constexpr, PLAN: tl.constexpr
):
    """Chooses among the segments of up to K frames."""
    ways = ()
    for row in tl.static_range(PLAN.window_rows):
        ways += (window.rows[row] + durations[row],)
    exact_peak = lanes.largest(lane, ways, PLAN)
    peak = tl.floor(tl.maximum(exact_peak, FLOOR))
    base = Pair(window.reference.whole + tables.best_duration + peak, window.reference.fraction)
    if BEST:
        best = Pair(base.whole, base.fraction + pairs.unless_negligible(exact_peak - peak))
        choice = Choice(best, ways, peak, best)
    else:
        terms = ()
        for row in tl.static_range(PLAN.window_rows):
            terms += (tl.exp2(tl.fma(ways[row], LOG2_E, peak * -LOG2_E)),)
        sums = lanes.total(lane, terms, PLAN)
        result = Pair(base.whole, base.fraction + pairs.quick_log(sums, NVIDIA))
        choice = Choice(base, terms, sums, result)
    return choice


@triton.jit
def is_last_row(item, lane, row, PLAN: tl.constexpr):
    """Whether this row has the segment of just K frames."""
    return lane.part * PLAN.window_rows + row == item.durations - 1


@triton.jit
def lengthen(item, lane, tables, window, BEST: tl.constexpr, PLAN: tl.constexpr):
    """The segment of K frames joins the longer ones, and all take the next frame's tail."""
    ways = ()
    for row in tl.static_range(PLAN.window_rows):
        way = window.rows[row] + tables.durations[row]
        ways += (tl.where(is_last_row(item, lane, row, PLAN), way, IMPOSSIBLE),)
    reference = Pair(window.reference.whole + tables.best_duration, window.reference.fraction)
    full = pairs.to_wide(reference) + lanes.largest(lane, ways, PLAN).to(tl.float64)
    full = tl.where(reference.whole < FLOOR, IMPOSSIBLE, full)
    longer = pairs.combine_wide(window.longer, full, BEST) + tables.tail
    return Window(window.rows, window.reference, longer)


@triton.jit
def rebase(lane, window, left):
    """Takes the best label's whole number off all labels. Also returns that number.

    Its last result says whether the best label is still far from FLOOR.
    """
    wholes = tl.maximum(window.reference.whole, tl.floor(window.longer.to(tl.float32)))
    peak = tl.max(tl.where(lane.is_label, wholes, FORBIDDEN))
    wide_peak = peak.to(tl.float64)
    window = Window(window.rows, pairs.lowered(window.reference, peak), window.longer - wide_peak)
    return window, pairs.lowered(left, peak), wide_peak, is_near(lane, peak)


@triton.jit
def is_near(lane, whole):
    return tl.where(lane.is_label, whole, 0.0) > _LOWEST_PEAK
