"""The Triton kernels: one program per track, a block of TILE columns at a time.

D = 0 stands for dense scores. No argument that changes with T or the batch is specialised, so
neither causes a compilation. A program reads back what it stored only behind a barrier, and only
in `while` loops, which the compiler does not pipeline.
"""

import triton
import triton.language as tl

from .tiles import INFINITY, add_gradient, bind, find_base, pick, score_tile

_SIZES = ["frames", "band", "scaling", "track_step", "row_step", "column_step"]
_SMALL = ["scale", "gain", "skip", "lengths"]  # their alignment is of no use


@triton.jit
def _limits(real):
    """The log of a negligible probability, and a huge finite value. As in csrc/common.h."""
    if real == tl.float64:
        return tl.full((), -50, real), tl.full((), 1e308, real)
    else:
        return tl.full((), -30, real), tl.full((), 3e38, real)


@triton.jit
def _relative(values, frames, length, base, real):
    inside = frames < length
    return tl.where(inside, tl.load(values + frames, inside, 0.0) - base, 0.0).to(real)


@triton.jit
def _merge_with_skip(skipped, peak, total):
    """log(exp(skipped) + total * exp(peak)). Only the difference passes through peak's dtype."""
    lead = (skipped - peak.to(tl.float64)).to(peak.dtype)
    ratio = tl.exp(-tl.abs(lead))
    rest = total * ratio
    small = tl.where(rest < 1e-4, rest * (1 - rest * (0.5 - rest / 3)), tl.log(1 + rest))
    merged = tl.where(lead > 0, skipped + small, peak.to(tl.float64) + tl.log(total + ratio))
    return tl.where(total == 0, skipped, merged)


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_SMALL)
def log_sweep(
    first, second, scale, gain, skip, lengths,
    frames: tl.int64, band: tl.int32, scaling: tl.int32,
    track_step: tl.int64, row_step: tl.int64, column_step: tl.int64,
    alpha, reach,
    TILE: tl.constexpr, D: tl.constexpr, CHUNK: tl.constexpr,
    PRECISION: tl.constexpr, WIDEN: tl.constexpr,
):  # fmt: skip
    """a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j));  alpha[j] = a[j] + gain[j]"""
    source = bind(first, second, scale, scaling, track_step, row_step, column_step, D)
    real = gain.dtype.element_ty
    negligible, largest = _limits(real)
    row, length = tl.program_id(0).to(tl.int64) * frames, tl.load(lengths + tl.program_id(0))
    gain, skip, alpha, reach = gain + row, skip + row, alpha + row, reach + row
    lanes = tl.arange(0, TILE)
    arriving = tl.zeros((), tl.float64)  # by the skip
    col0 = 0
    while col0 < length:
        columns = col0 + lanes
        base = find_base(alpha, col0 - 1, -1, tl.minimum(col0, band + 1))
        # The path that only skips bounds a[j] from below, which tells the negligible terms.
        stepped = (lanes > 0) & (columns < length)
        steps = tl.load(gain + columns - 1, stepped, 0.0) + tl.load(
            skip + columns - 1, stepped, 0.0
        )
        floor = (arriving - base).to(real) + tl.cumsum(steps, 0)
        floor = tl.where(floor > -largest, floor - 1e-4 * tl.abs(floor), -largest)
        peak, total, earliest = floor, tl.zeros((TILE,), real), tl.full((TILE,), 0, tl.int32) + col0
        row0 = tl.maximum(col0 - band, 0) // TILE * TILE
        while row0 < col0:
            rows = row0 + lanes
            terms = score_tile(
                source, rows, columns, length, band, False, D, CHUNK, PRECISION, WIDEN
            )
            terms += _relative(alpha, rows, length, base, real)[:, None]
            top = tl.max(terms, 0)
            earliest = tl.where(top < floor + negligible, earliest, tl.minimum(earliest, row0))
            top = tl.where(top > peak, top, peak)
            total = total * tl.exp(peak - top) + tl.sum(tl.exp(terms - top[None, :]), 0)
            peak = top
            row0 += TILE
        scores = score_tile(
            source, columns, columns, length, band, False, D, CHUNK, PRECISION, WIDEN
        )
        solved = tl.zeros((TILE,), tl.float64)
        c = 0
        while c < tl.minimum(TILE, length - col0):
            a = _merge_with_skip(arriving - base, pick(peak, c, TILE), pick(total, c, TILE))
            value = base + a + tl.load(gain + col0 + c).to(tl.float64)
            solved = tl.where(lanes == c, value, solved)
            arriving = value + tl.load(skip + col0 + c).to(tl.float64)
            term = pick(scores, c, TILE) + (value - base).to(real)
            ratio = tl.exp(-tl.abs(term - peak))
            total = tl.where(term > peak, total * ratio + 1, total + ratio)
            peak = tl.where(term > peak, term, peak)
            c += 1
        tl.store(alpha + columns, solved, columns < length)
        tl.store(reach + columns, earliest, columns < length)
        tl.debug_barrier()
        col0 += TILE


@triton.jit
def _offer(best, link, term, frame):
    better = (term > best) | ((term == best) & (frame < link))
    return tl.where(better, term, best), tl.where(better, frame, link)


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_SMALL)
def max_sweep(
    first, second, scale, gain, skip, lengths,
    frames: tl.int64, band: tl.int32, scaling: tl.int32,
    track_step: tl.int64, row_step: tl.int64, column_step: tl.int64,
    value, links, FORWARD: tl.constexpr,
    TILE: tl.constexpr, D: tl.constexpr, CHUNK: tl.constexpr,
    PRECISION: tl.constexpr, WIDEN: tl.constexpr,
):  # fmt: skip
    """value[i] = max(value[i+1] + skip[i], value[j] + s(i, j)) + gain[i], or its mirror image."""
    source = bind(first, second, scale, scaling, track_step, row_step, column_step, D)
    real = gain.dtype.element_ty
    row, length = tl.program_id(0).to(tl.int64) * frames, tl.load(lengths + tl.program_id(0))
    gain, skip, value, links = gain + row, skip + row, value + row, links + row
    lanes = tl.arange(0, TILE)
    BACK: tl.constexpr = not FORWARD
    latest = tl.zeros((), tl.float64)
    done = 0
    while done < length:
        if FORWARD:
            col0 = done
            row0, row_end = tl.maximum(col0 - band, 0) // TILE * TILE, col0
            base = find_base(value, col0 - 1, -1, tl.minimum(col0, band + 1))
        else:
            col0 = (length - 1) // TILE * TILE - done
            row0, row_end = col0 + TILE, tl.minimum(col0 + TILE + band, length)
            base = find_base(value, row0, 1, tl.minimum(length - row0, band + 1))
        if D == 0:  # dense sums then round, and tie, exactly as Transkun's do
            base = tl.zeros((), tl.float64)
        columns = col0 + lanes
        best, link = tl.full((TILE,), -INFINITY, real), tl.full((TILE,), -1, tl.int32)
        while row0 < row_end:
            rows = row0 + lanes
            terms = score_tile(
                source, rows, columns, length, band, BACK, D, CHUNK, PRECISION, WIDEN
            )
            terms += _relative(value, rows, length, base, real)[:, None]
            terms = tl.where(terms == terms, terms, -INFINITY)
            top = tl.max(terms, 0)
            lowest = tl.min(tl.where(terms == top[None, :], rows[:, None], length), 0)
            best, link = _offer(best, link, top, lowest)
            row0 += TILE
        scores = score_tile(
            source, columns, columns, length, band, BACK, D, CHUNK, PRECISION, WIDEN
        )
        inside = columns < length
        steps = columns - 1 if FORWARD else columns
        gains = tl.load(gain + columns, inside, 0.0)
        skips = tl.load(skip + steps, inside & (steps >= 0), 0.0)
        previous, count = (latest - base).to(real), tl.minimum(TILE, length - col0)
        solved, chosen = tl.zeros((TILE,), real), link
        n = 0
        while n < count:
            c = n if FORWARD else count - 1 - n
            wins = best > previous + skips
            solved = tl.where(lanes == c, tl.where(wins, best, previous + skips) + gains, solved)
            chosen = tl.where(lanes == c, tl.where(wins, link, -1), chosen)
            previous = pick(solved, c, TILE)
            best, link = _offer(best, link, pick(scores, c, TILE) + previous, col0 + c)
            n += 1
        latest = base + previous.to(tl.float64)
        tl.store(value + columns, base + solved.to(tl.float64), inside)
        tl.store(links + columns, chosen, inside)
        tl.debug_barrier()
        done += TILE


@triton.jit
def _settle(local, pending, stay, carry, drift, col0, count, TILE: tl.constexpr):
    """Walks the diagonal tile of local probabilities from its last row: (node, onset, carry)."""
    lanes = tl.arange(0, TILE)
    node, onset = tl.zeros((TILE,), tl.float64), tl.zeros((TILE,), tl.float64)
    r = count - 1
    while r >= 0:
        mass = tl.sum(pick(local, r, TILE) * node.to(local.dtype), 0)
        starting = tl.load(pending + col0 + r) + mass.to(tl.float64) * drift
        onset = tl.where(lanes == r, starting / drift, onset)
        node = tl.where(lanes == r, (starting + carry) / drift, node)
        carry = (starting + carry) * tl.load(stay + col0 + r - 1, col0 + r > 0, 0.0)
        r -= 1
    return node, onset, carry


@triton.jit(
    do_not_specialize=[*_SIZES, "sum_track_step", "sum_row_step", "sum_column_step"],
    do_not_specialize_on_alignment=[*_SMALL, "alpha", "reach", "stay", "seed", "partner"],
)
def reverse_sweep(
    first, second, scale, gain, skip, lengths,
    frames: tl.int64, band: tl.int32, scaling: tl.int32,
    track_step: tl.int64, row_step: tl.int64, column_step: tl.int64,
    alpha, reach, stay, seed, partner, node, onset, surprise, first_sum, second_sum,
    sum_track_step: tl.int64, sum_row_step: tl.int64, sum_column_step: tl.int64,
    GRADIENTS: tl.constexpr, SUM_PRECISION: tl.constexpr,
    TILE: tl.constexpr, D: tl.constexpr, CHUNK: tl.constexpr,
    PRECISION: tl.constexpr, WIDEN: tl.constexpr,
):  # fmt: skip
    """P(i, j) = node[j] * exp(alpha[i] + s(i, j) - a[j]);  node[i] = their sum and the skip."""
    source = bind(first, second, scale, scaling, track_step, row_step, column_step, D)
    sums = bind(
        first_sum, second_sum, scale, scaling, sum_track_step, sum_row_step, sum_column_step, D
    )
    real = gain.dtype.element_ty
    negligible, largest = _limits(real)
    row, length = tl.program_id(0).to(tl.int64) * frames, tl.load(lengths + tl.program_id(0))
    gain, alpha, reach, stay = gain + row, alpha + row, reach + row, stay + row
    partner, node, onset = partner + row, node + row, onset + row
    lanes = tl.arange(0, TILE)
    # The probability that crosses any step is 1. `total` is what rounding has made of that, and
    # dividing by it keeps errors from piling up along a long track.
    carry, total = tl.full((), 1, tl.float64), tl.full((), 1, tl.float64)
    surprises = tl.zeros((), tl.float64)
    col0 = (length - 1) // TILE * TILE
    while col0 >= 0:
        columns = col0 + lanes
        inside = columns < length
        base = find_base(alpha, col0 - 1, -1, tl.minimum(col0, band + 1))
        level = tl.load(alpha + columns, inside, -INFINITY) - base
        level -= tl.load(gain + columns, inside, 0.0).to(tl.float64)
        high = tl.where(level == -INFINITY, largest, level.to(real))
        low = tl.where(level == -INFINITY, 0.0, level - high.to(tl.float64)).to(real)
        targets = tl.load(partner + columns, inside, -1)
        drift = tl.where(total > 0, total, 1.0)
        weight = tl.zeros((TILE,), real)
        row0, earliest = col0, col0
        while row0 + TILE > earliest:
            rows = row0 + lanes
            local = score_tile(
                source, rows, columns, length, band, False, D, CHUNK, PRECISION, WIDEN
            )
            # The sum is rounded exactly as in the forward sweep, so a column adds up to 1.
            local = local + _relative(alpha, rows, length, base, real)[:, None]
            local = local - high[None, :] - low[None, :]
            if row0 == col0:
                total -= carry + tl.sum(tl.load(onset + columns, inside, 0.0), 0)
                count = tl.minimum(TILE, length - col0)
                nodes, onsets, carry = _settle(
                    tl.exp(local), onset, stay, carry, drift, col0, count, TILE
                )
                total += carry
                tl.debug_barrier()
                tl.store(node + columns, nodes, inside)
                tl.store(onset + columns, onsets, inside)
                weight = tl.where(nodes.to(real) < tl.exp(negligible), 0.0, nodes.to(real))
                needed = tl.where(weight != 0, tl.load(reach + columns, inside, 0), col0)
                needed = tl.where(targets >= 0, tl.minimum(targets, needed), needed)
                earliest = tl.maximum(tl.min(tl.where(inside, needed, col0), 0), 0)
            marginal = tl.where(inside[None, :], tl.exp(local) * weight[None, :], 0.0)
            target = targets[None, :] == rows[:, None]
            if tl.max((target | ~(marginal < tl.exp(negligible))).to(tl.int32)) > 0:
                surprises -= tl.sum(tl.where(marginal == 0, 0.0, marginal * local)).to(tl.float64)
                if row0 < col0:
                    pushed = tl.sum(marginal, 1).to(tl.float64) * drift
                    pending = tl.load(onset + rows)
                    tl.debug_barrier()  # several threads may hold a row, and all must read it first
                    tl.store(onset + rows, pending + pushed)
                    total += tl.sum(pushed, 0)
                if GRADIENTS:
                    gradient = (marginal - target.to(real)) * tl.load(seed + tl.program_id(0))
                    add_gradient(
                        source, sums, gradient, rows, columns, length, band, D, CHUNK, SUM_PRECISION
                    )
            tl.debug_barrier()
            row0 -= TILE
        col0 -= TILE
    tl.store(surprise + row, surprises)


@triton.jit(do_not_specialize=["frames"], do_not_specialize_on_alignment=["start", "lengths"])
def trace(links, start, lengths, visited, frames: tl.int64, FORWARD: tl.constexpr):
    """Marks the frames on each track's path. A link that leads nowhere counts as a skip."""
    track = tl.program_id(0)
    row, length, frame = (
        track.to(tl.int64) * frames,
        tl.load(lengths + track),
        tl.load(start + track),
    )
    while (frame >= 0) & (frame < length):
        tl.store(visited + row + frame, 1)
        link = tl.load(links + row + frame)
        if FORWARD:
            frame = tl.where((link >= 0) & (link < frame), link, frame - 1)
        else:
            frame = tl.maximum(link, frame + 1)
