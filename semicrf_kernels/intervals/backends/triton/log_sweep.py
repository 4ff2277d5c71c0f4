"""The forward recursion, as in csrc/intervals/cuda/log_sweep.cuh.

    a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j))
    alpha[j] = a[j] + softplus(diag[j])

A column is (high, low, total), which stands for high + low + log(total).
"""

import triton
import triton.language as tl

from ... import paths
from .place import (
    FROM,
    HALF,
    INFINITY,
    PATH,
    await_blocks,
    farthest,
    find_base,
    from_lane,
    half_row,
    hand_over,
    has,
    limits,
    log1p,
    pair_add,
    publish,
    read_base,
    read_diag,
    read_plane,
    read_skip,
    softplus,
    split,
    write_plane,
)
from .tiles import score_tile

SINGLE = tl.constexpr(paths.SINGLE)
STARTS = tl.constexpr(paths.STARTS)
SKIPS = tl.constexpr(paths.SKIPS)
PARTNER = tl.constexpr(paths.PARTNER)
FAULTY = tl.constexpr(paths.SKIPS | paths.STARTS)  # no path does both


@triton.jit
def _interval(place, path, count, n):
    """Whether there is an n-th interval on this track, and its onset and offset."""
    exists = tl.load(path + n, n < count, -1) == place.track
    return exists, tl.load(path + count + n, exists, 0), tl.load(path + 2 * count + n, exists, 0)


@triton.jit
def _read_targets(place, path, count, frames):
    """What the path does at each frame; see `read_target` in csrc/intervals/path.h."""
    n = tl.zeros(frames.shape, tl.int64)
    size = count
    while size > 0:  # to the first interval that ends at or after the frame
        stride = (size + 1) // 2
        probe = n + stride - 1
        track = tl.load(path + probe, probe < count, place.track + 1)
        offset = tl.load(path + 2 * count + probe, probe < count, 0)
        n += tl.where((track < place.track) | (track == place.track) & (offset < frames), stride, 0)
        size //= 2
    targets = tl.zeros(frames.shape, tl.int32)
    is_faulty = frames < 0
    for _ in tl.static_range(2):
        exists, onset, offset = _interval(place, path, count, n)
        ends = exists & (offset == frames)
        is_faulty |= ends & ((onset > frames) | (onset < tl.maximum(frames - place.band, 0)))
        code = tl.where(
            onset == frames, targets | SINGLE, targets & SINGLE | onset.to(tl.int32) + 1
        )
        targets = tl.where(ends, code, targets)
        n = n + ends.to(tl.int64)
    more, onset, _ = _interval(place, path, count, n)
    step = tl.where(~more | (onset > frames), SKIPS, tl.where(onset == frames, STARTS, 0))
    is_last = frames == place.length - 1
    targets = tl.where(
        is_faulty | is_last & more, FAULTY, tl.where(is_last, targets, targets | step)
    )
    return tl.where(frames < place.length, targets, 0)


@triton.jit
def _pick(scores, partners, onset0, TILE: tl.constexpr):
    """The scores of the path's intervals that start in this tile, by offset."""
    is_target = partners[:, None] == onset0 + tl.arange(0, TILE)[None, :]
    return tl.sum(tl.where(is_target, scores, 0.0), 1)


@triton.jit
def _rebase(high, low, old, new):
    more, less = split(old - new, high.dtype)
    return pair_add(high, low + less, more)


@triton.jit
def _merge(column, top, total):
    """The column with top + log(total) added, and by how much `top` leads it."""
    high, low, own = column
    lead = (top - high) - low
    ratio = tl.exp(-tl.abs(lead))
    leads = lead > 0
    own = tl.where(leads, own * ratio + total, own + total * ratio)
    return (tl.where(leads, top, high), tl.where(leads, 0.0, low), own), lead


@triton.jit
def _fold_far_tiles(place, first, partners, S):
    """From the farthest. Returns the columns and their base, earliest onsets and picked scores."""
    real: tl.constexpr = place.scale.dtype
    lanes = tl.arange(0, S.TILE)
    negligible, largest = limits(real)
    picked = tl.zeros((S.TILE,), real)
    earliest = tl.zeros((S.TILE,), tl.int32) + first
    high = picked - largest
    low = picked
    total = picked
    base = tl.zeros((), tl.float64)
    farthest_onset = first - S.TILE * farthest(place, first, False, S.TILE)
    for onset0 in tl.range(farthest_onset, first, S.TILE, disable_licm=True):
        scores = score_tile(place, first, onset0, False, S)
        picked += _pick(scores, partners, onset0, S.TILE)
        await_blocks(place, onset0 // S.TILE + 1)
        terms = scores + read_plane(place, FROM, onset0 + lanes)[None, :]
        top = tl.maximum(tl.max(terms, 1), -largest)
        new_base = read_base(place, onset0, S.TILE)
        high, low = _rebase(high, low, base, new_base)
        column, lead = _merge((high, low, total), top, tl.sum(tl.exp(terms - top[:, None]), 1))
        high, low, total = column
        earliest = tl.where(lead > -negligible, onset0, earliest)
        base = new_base
    return (high, low, total), base, earliest, picked


@triton.jit
def _settle(column, skipped, gain):
    """alpha, as a pair, if each lane's frame were the next one."""
    high, low, total = column
    lead = (skipped[0] - high) + (skipped[1] - low)
    ratio = tl.exp(-tl.abs(lead))
    by_skip = (lead > 0) | (total == 0)
    rest = log1p(tl.where(by_skip, total * ratio, total - 1 + ratio))
    high, low = pair_add(
        tl.where(by_skip, skipped[0], high), tl.where(by_skip, skipped[1], low), rest
    )
    return pair_add(high, low, gain)


@triton.jit
def _solve_half(place, first, column, later, skipped, H: tl.constexpr, TILE: tl.constexpr):
    """Walks 32 rows of the diagonal tile. `later` is the columns of the next half, if any."""
    lanes = tl.arange(0, HALF)
    frames = first + H * HALF + lanes
    gain = softplus(read_diag(place, frames))
    skip = read_skip(place, frames)
    own_high = tl.zeros_like(gain)
    own_low = tl.zeros_like(gain)
    n = 0
    count = tl.minimum(HALF, place.length - first - H * HALF)
    while n < count:
        scores = half_row(place, H * HALF + n, H * HALF + lanes, TILE)
        high, low = _settle(column, skipped, gain)
        own_high = tl.where(lanes == n, high, own_high)
        own_low = tl.where(lanes == n, low, own_low)
        start = from_lane(high, n)
        high, low = pair_add(high, low, skip)
        skipped = from_lane(high, n), from_lane(low, n)
        column = _merge(column, scores + start, 1.0)[0]
        if (H + 1) * HALF < TILE:
            later = _merge(later, half_row(place, n, HALF + lanes, TILE) + start, 1.0)[0]
        n += 1
    return own_high.to(tl.float64) + own_low.to(tl.float64), gain, later, skipped


@triton.jit
def _half_columns(place, columns, TILE: tl.constexpr):
    return (
        half_row(place, TILE, columns, TILE),
        half_row(place, TILE + 1, columns, TILE),
        half_row(place, TILE + 2, columns, TILE),
    )


@triton.jit
def _solve(place, alpha, first, base, TILE: tl.constexpr):
    """Stores alpha. Returns the first onset that matters, and alpha at the block's last frame."""
    real: tl.constexpr = place.scale.dtype
    lanes = tl.arange(0, HALF)
    before = tl.load(alpha + first - 1, first > 0, 0.0, cache_modifier=".cg") - base
    high, low = split(before + read_skip(place, first - 1).to(tl.float64), real)
    skipped = tl.zeros((HALF,), real) + high, tl.zeros((HALF,), real) + low
    column = _half_columns(place, lanes, TILE)
    later = _half_columns(place, TILE - HALF + lanes, TILE)
    reach = first
    last = tl.zeros((), tl.float64)
    for h in tl.static_range(TILE // HALF):
        frames = first + h * HALF + lanes
        relative, gain, column, skipped = _solve_half(place, first, column, later, skipped, h, TILE)
        values = base + relative
        tl.store(alpha + frames, values, frames < place.length)
        write_plane(place, FROM, frames, (values - base).to(real))
        bar = relative.to(real) - gain + limits(real)[0]
        matters = (frames < place.length) & ~(half_row(place, TILE, h * HALF + lanes, TILE) < bar)
        earliest = half_row(place, TILE + 3, h * HALF + lanes, TILE).to(tl.int32)
        reach = tl.minimum(reach, tl.min(tl.where(matters, earliest, first)))
        last += tl.sum(tl.where(frames == place.length - 1, values, 0.0))
    return reach, last


@triton.jit
def _score_path(place, score, targets, picked, frames):
    """Adds the block's share to the track's sum, and returns that."""
    own = tl.where((targets & SINGLE) != 0, read_diag(place, frames), 0.0).to(tl.float64)
    own += tl.where((targets & SKIPS) != 0, read_skip(place, frames), 0.0).to(tl.float64)
    own = tl.where(targets == FAULTY, float("nan"), own + picked.to(tl.float64))
    total = tl.sum(own) + tl.load(score, place.step > 0, 0.0, cache_modifier=".cg")
    tl.debug_barrier()  # every thread has read the sum so far
    tl.store(score, total)
    return total


@triton.jit
def log_sweep(place, tensors, count, S):
    """`count` is the number of the path's intervals."""
    path, score, loss, alpha, reach, all_targets = tensors
    row = place.track * place.frames
    first = place.step * S.TILE
    frames = first + tl.arange(0, S.TILE)
    targets = tl.zeros((S.TILE,), tl.int32)
    if has(place, PATH):
        targets = _read_targets(place, path, count, frames)
        tl.store(all_targets + row + frames, targets, frames < place.length)
    partners = (targets & PARTNER) - 1
    diagonal = score_tile(place, first, first, False, S)
    column, old_base, earliest, picked = _fold_far_tiles(place, first, partners, S)
    picked += _pick(diagonal, partners, first, S.TILE)
    await_blocks(place, place.step)
    base = find_base(alpha + row, first - 1, -1, tl.minimum(first, place.band + 1))
    tl.store(place.bases + place.step, base)
    high, low = _rebase(column[0], column[1], old_base, base)
    hand_over(place, diagonal, (high, low, column[2], earliest.to(high.dtype)), S.TILE)
    needed, log_z = _solve(place, alpha + row, first, base, S.TILE)
    needed = tl.minimum(needed, tl.min(tl.where(partners < 0, first, partners)))
    tl.store(reach + row + frames, needed, frames < place.length)
    if has(place, PATH):
        total = _score_path(place, score + place.track, targets, picked, frames)
        log_z = tl.where((log_z == -INFINITY) & (total == total), INFINITY, log_z - total)
        log_z = tl.where(log_z < 0, 0.0, log_z)  # by rounding
    tl.store(loss + place.track, log_z, first + S.TILE >= place.length)
    publish(place)
