"""The reverse recursion, as in csrc/intervals/cuda/reverse_sweep.cuh, in three launches.

P(i, j) = node[j] * exp(alpha[i] + s(i, j) - a[j]);  node[i] = their sum over j, and the skip's
"""

import triton
import triton.language as tl

from .log_sweep import PARTNER, SINGLE, SKIPS, STARTS
from .place import (
    EXTRA,
    FROM,
    GRAD_OUTPUT,
    HALF,
    HIGH,
    INFINITY,
    LOW,
    NODE,
    OFFSET,
    ONSET,
    PATH,
    SKIP,
    await_blocks,
    farthest,
    find_base,
    from_lane,
    half_row,
    hand_over,
    has,
    limits,
    publish,
    read,
    read_base,
    read_diag,
    read_plane,
    read_skip,
    softplus,
    split,
    two_sum,
    write_plane,
)
from .tiles import KEPT_FROM_FEATURES, KEPT_TILES, ends, kept_tile, score_tile

_CROSSING_UNITS = tl.constexpr(2.0**56)


@triton.jit
def is_possible(place, alpha):
    return tl.load(alpha + place.track * place.frames + place.length - 1) != -INFINITY


@triton.jit
def _arrival(place, alpha, frames):
    own = tl.load(alpha + place.track * place.frames + frames, frames < place.length, -INFINITY)
    return own - softplus(read_diag(place, frames)).to(tl.float64)


@triton.jit
def _log_stay(place, alpha, frames):
    """The log of the probability that a path came to each node by the skip."""
    arrival = _arrival(place, alpha, frames)
    is_reached = (frames > 0) & (arrival != -INFINITY)
    before = tl.load(alpha + place.track * place.frames + frames - 1, is_reached, 0.0)
    lead = (before + read_skip(place, frames - 1).to(tl.float64) - arrival).to(place.scale.dtype)
    return tl.where(is_reached & ~(lead > 0), lead, 0.0)


@triton.jit
def prepare_frames(place, tensors, count, S):
    """alpha and a, relative to their block's base, so that tiles need next to no FP64."""
    real: tl.constexpr = place.scale.dtype
    alpha = tensors[0]
    first = place.step * S.TILE
    frames = first + tl.arange(0, S.TILE)
    own = alpha + place.track * place.frames
    base = find_base(own, first - 1, -1, tl.minimum(first, place.band + 1))
    tl.store(place.bases + place.step, base)
    write_plane(place, FROM, frames, (tl.load(own + frames, frames < place.length) - base).to(real))
    high, low = split(_arrival(place, alpha, frames) - base, real)
    write_plane(place, HIGH, frames, tl.where(high == -INFINITY, limits(real)[1], high))
    write_plane(place, LOW, frames, low)


@triton.jit
def local_tile(place, scores, first, other0, LATER: tl.constexpr, S):
    """log(P(i, j) / node[j]). Terms round as in the forward sweep, so a column adds up to 1."""
    onsets, offsets = ends(first, other0, LATER, S.TILE)
    terms = scores + read_plane(place, FROM, onsets)
    shift = read_base(place, other0, S.TILE) - read_base(place, first, S.TILE)
    more, less = split(shift if LATER else -shift, terms.dtype)
    high, lost = two_sum(read_plane(place, HIGH, offsets), more)
    return terms - high - (read_plane(place, LOW, offsets) + (less + lost))


@triton.jit
def _make_tile(place, kept, first, offset0, S):
    """The local tile. Its scores are kept if the gradients will read them."""
    scores = score_tile(place, first, offset0, True, S)
    if S.D >= KEPT_FROM_FEATURES:  # noqa: SIM102, as only this is known when compiling
        if has(place, GRAD_OUTPUT) & (offset0 - first < KEPT_TILES * S.TILE):
            tl.store(kept_tile(place, kept, first, offset0, True, S.TILE), scores)
    return local_tile(place, scores, first, offset0, True, S)


@triton.jit
def _cross(place, first, mass, TILE: tl.constexpr):
    """Adds to the probability that crosses the step into a block. A NaN shows in the nodes."""
    if (mass > 0) & (mass < 64):
        units = (mass * _CROSSING_UNITS).to(tl.int64)
        tl.atomic_add(place.solved + 1 + first // TILE, units, sem="relaxed")


@triton.jit
def _fold_far_tiles(place, reach, kept, first, S):
    """From the farthest. Returns each onset's probability, and its surprise."""
    mass = tl.zeros((S.TILE,), place.scale.dtype)
    crossing = tl.zeros((), place.scale.dtype)
    surprise = mass
    count = farthest(place, first, True, S.TILE)
    for n in tl.range(count, disable_licm=True):
        distance = count - n
        offset0 = first + distance * S.TILE
        if tl.load(reach + offset0) < first + S.TILE:
            local = _make_tile(place, kept, first, offset0, S)
            await_blocks(place, place.step - distance + 1)
            nodes = read_plane(place, NODE, offset0 + tl.arange(0, S.TILE))
            probability = tl.exp(local) * nodes[None, :]
            mass += tl.sum(probability, 1)
            crossing = tl.sum(mass)
            if has(place, EXTRA):
                surprise -= tl.sum(tl.where(probability == 0, 0.0, probability * local), 1)
        _cross(place, offset0, crossing, S.TILE)
    return mass, surprise


@triton.jit
def _solve_half(place, first, mass, earlier, carry, H: tl.constexpr, TILE: tl.constexpr):
    """Walks 32 offsets from the last. `earlier` is the mass of the half before, if any."""
    lanes = tl.arange(0, HALF)
    stay = half_row(place, TILE + 1, H * HALF + lanes, TILE)
    node = tl.zeros_like(mass)
    n = tl.minimum(HALF, place.length - first - H * HALF) - 1
    while n >= 0:
        settled = from_lane(mass, n) + carry
        node = tl.where(lanes == n, settled, node)
        carry = settled * from_lane(stay, n)
        mass += half_row(place, H * HALF + n, H * HALF + lanes, TILE) * settled
        if H > 0:
            earlier += half_row(place, H * HALF + n, lanes, TILE) * settled
        n -= 1
    return node, mass, earlier, carry


@triton.jit
def _ending_surprise(place, offsets, TILE: tl.constexpr):
    """Of the ways from within the block to each of these nodes."""
    surprise = tl.zeros((HALF,), place.scale.dtype)
    for onset in range(TILE):
        local = half_row(place, offsets, onset, TILE)
        surprise -= tl.where(local == 0, 0.0, local * tl.log(local))
    return surprise


@triton.jit
def reverse_sweep(place, tensors, count, S):
    alpha, reach, starting, surprises, kept = tensors
    row = place.track * place.frames
    first = S.TILE * ((place.length - 1) // S.TILE - place.step)
    real: tl.constexpr = place.scale.dtype
    frames = first + tl.arange(0, S.TILE)
    lanes = tl.arange(0, HALF)
    diagonal = tl.exp(_make_tile(place, kept, first, first, S))
    mass, surprise = _fold_far_tiles(place, reach + row, kept, first, S)
    await_blocks(place, place.step)
    stay = tl.exp(_log_stay(place, alpha, frames))
    hand_over(place, diagonal, (mass, stay, surprise), S.TILE)
    following = tl.zeros((HALF,), tl.int32) + first + S.TILE
    carry = read_plane(place, NODE, following) * tl.exp(_log_stay(place, alpha, following))
    carry = tl.where(place.step == 0, is_possible(place, alpha).to(real), carry)
    own = half_row(place, S.TILE, S.TILE - HALF + lanes, S.TILE)
    earlier = half_row(place, S.TILE, lanes, S.TILE)
    for h in tl.static_range(S.TILE // HALF - 1, -1, -1):
        node, onsets, own, carry = _solve_half(place, first, own, earlier, carry, h, S.TILE)
        columns = h * HALF + lanes
        at = row + first + columns
        inside = first + columns < place.length
        write_plane(place, NODE, first + columns, node)
        tl.store(starting + at, onsets, inside)
        total = half_row(place, S.TILE + 2, columns, S.TILE)
        if has(place, EXTRA):
            total += node * _ending_surprise(place, columns, S.TILE)
        tl.store(surprises + at, total, inside & has(place, EXTRA))
    _cross(place, first, tl.max(carry), S.TILE)
    publish(place)


@triton.jit
def _result(place, probability, is_target, grad_output):
    bounded = tl.where(probability < 0, 0.0, tl.where(probability > 1, 1.0, probability))
    return (
        tl.where(has(place, GRAD_OUTPUT), probability - is_target.to(grad_output.dtype), bounded)
        * grad_output
    )


@triton.jit
def finish_frames(place, tensors, count, S):
    """Normalises the nodes, and writes the per-frame results."""
    alpha, targets, grad_outputs, starting, nodes, surprises, single, step, onset, offset = tensors
    real: tl.constexpr = place.scale.dtype
    frames = place.step * S.TILE + tl.arange(0, S.TILE)
    at = place.track * place.frames + frames
    inside = frames < place.length
    crossing = tl.load(place.solved + 1 + place.step).to(real)
    scale = tl.where(crossing > 0, _CROSSING_UNITS / crossing, 0.0)
    node = read_plane(place, NODE, frames) * scale
    lead = _log_stay(place, alpha, frames)
    onsets = tl.load(starting + at, inside, 0.0) * scale
    surprise = tl.load(surprises + at, inside & has(place, EXTRA), 0.0) * scale
    low = read_plane(place, LOW, frames) - tl.log(node)  # the gradients' tiles then give P itself
    tl.debug_barrier()  # several threads may hold a frame, and all must read it first
    write_plane(place, LOW, frames, low)
    tl.store(nodes + at, node, inside)
    tl.store(surprises + at, surprise, inside & has(place, EXTRA))
    grad_output = tl.load(grad_outputs + place.track, has(place, GRAD_OUTPUT), 1.0) * is_possible(
        place, alpha
    ).to(real)
    own = tl.load(targets + at, inside & has(place, PATH), 0)
    before = tl.load(targets + at - 1, inside & (frames > 0) & has(place, PATH), 0)
    taken = node / (1 + tl.exp(-read_diag(place, frames)))
    skipped = node * tl.exp(lead)
    ending = tl.where(lead > -1e-4, -node * lead * (1 + lead * (0.5 + lead / 6)), node - skipped)
    ending = tl.where(read(place, place.offset, frames, OFFSET) == -INFINITY, 0.0, ending)
    skipped = tl.where(has(place, GRAD_OUTPUT), skipped, 1 - skipped)
    is_wanted = ~has(place, GRAD_OUTPUT)
    tl.store(single + at, _result(place, taken, (own & SINGLE) != 0, grad_output), inside)
    steps = inside & (frames > 0) & (is_wanted | has(place, SKIP))
    tl.store(
        step + at - place.track - 1,
        _result(place, skipped, (before & SKIPS) != 0, grad_output),
        steps,
    )
    onsets = _result(place, onsets, (own & STARTS) != 0, grad_output)
    ending = _result(place, ending, (own & PARTNER) != 0, grad_output)
    tl.store(onset + at, onsets, inside & (is_wanted | has(place, ONSET)))
    tl.store(offset + at, ending, inside & (is_wanted | has(place, OFFSET)))
