"""Viterbi, as in the CUDA max_sweep.cuh, and the trace. A choice is (best, second, link).

value[i] = max(value[i+1] + skip[i], value[j] + s(i, j)) + relu(diag[i]), or its mirror image
"""

import triton
import triton.language as tl

from .place import (
    EXTRA,
    FROM,
    HALF,
    INFINITY,
    await_blocks,
    farthest,
    find_base,
    from_lane,
    half_row,
    hand_over,
    has,
    publish,
    read_base,
    read_diag,
    read_plane,
    read_skip,
    write_plane,
)
from .tiles import score_tile


@triton.jit
def _offer(choice, term, frame):
    """On a tie the lowest frame wins. A NaN never does."""
    best, second, link = choice
    wins = (term > best) | ((term == best) & (frame < link))
    loser = tl.where(wins, best, term)
    second = tl.where(loser > second, loser, second)
    return tl.where(wins, term, best), second, tl.where(wins, frame, link)


@triton.jit
def _fold(place, choice, terms, others):
    terms = tl.where(terms == terms, terms, -INFINITY)
    top = tl.max(terms, 1)
    lowest = tl.min(tl.where(terms == top[:, None], others, place.length), 1)
    best, second, link = _offer(choice, top, lowest)
    if has(place, EXTRA):
        second = tl.maximum(
            second, tl.max(tl.where(others == lowest[:, None], -INFINITY, terms), 1)
        )
    return best, second, link


@triton.jit
def _rebase(choice, old, new):
    shift = (old - new).to(choice[0].dtype)
    return choice[0] + shift, choice[1] + shift, choice[2]


@triton.jit
def _fold_far_tiles(place, first, FORWARD: tl.constexpr, S):
    """From the farthest. Returns the choices and their base."""
    none = tl.full((S.TILE,), -INFINITY, place.scale.dtype)
    choice = (none, none, tl.full((S.TILE,), -1, tl.int32))
    base = tl.zeros((), tl.float64)
    count = farthest(place, first, not FORWARD, S.TILE)
    for n in tl.range(count, disable_licm=True):
        distance = count - n
        other0 = first - distance * S.TILE if FORWARD else first + distance * S.TILE
        others = other0 + tl.arange(0, S.TILE)[None, :]
        scores = score_tile(place, first, other0, not FORWARD, S)
        await_blocks(place, place.step - distance + 1)
        terms = scores + read_plane(place, FROM, others)
        new_base = read_base(place, other0, S.TILE)
        choice = _fold(place, _rebase(choice, base, new_base), terms, others)
        base = new_base
    return choice, base


@triton.jit
def _half_choices(place, columns, TILE: tl.constexpr):
    link = half_row(place, TILE + 2, columns, TILE).to(tl.int32)
    return half_row(place, TILE, columns, TILE), half_row(place, TILE + 1, columns, TILE), link


@triton.jit
def _solve_half(
    place,
    first,
    own0,
    choice,
    later,
    previous,
    FORWARD: tl.constexpr,
    LAST: tl.constexpr,
    TILE: tl.constexpr,
):
    """Walks the 32 rows of the diagonal tile from `own0`. `later` is the other half's choices."""
    lanes = tl.arange(0, HALF)
    diag = read_diag(place, first + own0 + lanes)
    skip = read_skip(place, first + own0 + lanes - (1 if FORWARD else 0))
    gain = tl.where(diag < 0, 0.0, diag)
    skipped = tl.zeros_like(diag)
    n = 0
    count = tl.minimum(HALF, place.length - first - own0)
    while n < count:
        lane = n if FORWARD else count - 1 - n
        scores = half_row(place, own0 + lane, own0 + lanes, TILE)
        skipped = tl.where(lanes == lane, previous + skip, skipped)
        previous = from_lane(tl.where(choice[0] > skipped, choice[0], skipped) + gain, lane)
        choice = _offer(choice, scores + previous, first + own0 + lane)
        if not LAST:
            scores = half_row(place, own0 + lane, HALF - own0 + lanes, TILE)
            later = _offer(later, scores + previous, first + own0 + lane)
        n += 1
    return choice, skipped, gain, later, previous


@triton.jit
def _solve(place, tensors, first, base, FORWARD: tl.constexpr, TILE: tl.constexpr):
    value, links, margin = tensors
    real: tl.constexpr = place.scale.dtype
    lanes = tl.arange(0, HALF)
    row = place.track * place.frames
    neighbour = first - 1 if FORWARD else first + TILE
    previous = tl.load(value + row + neighbour, place.step > 0, 0.0, cache_modifier=".cg") - base
    previous = tl.zeros((HALF,), real) + previous.to(real)
    own0 = 0 if FORWARD else TILE - HALF
    choice = _half_choices(place, own0 + lanes, TILE)
    later = _half_choices(place, TILE - HALF - own0 + lanes, TILE)
    for h in tl.static_range(TILE // HALF):
        settled, skipped, gain, choice, previous = _solve_half(
            place, first, own0, choice, later, previous, FORWARD, (h + 1) * HALF == TILE, TILE
        )
        best, second, link = settled
        frames = first + own0 + lanes
        wins = best > skipped
        relative = tl.where(wins, best, skipped) + gain
        inside = frames < place.length
        write_plane(place, FROM, frames, relative)
        tl.store(value + row + frames, base + relative.to(tl.float64), inside)
        tl.store(links + row + frames, tl.where(wins, link, -1), inside)
        lead = tl.where(wins, best - tl.where(second > skipped, second, skipped), skipped - best)
        tl.store(margin + row + frames, lead, inside & has(place, EXTRA))
        own0 = HALF - own0


@triton.jit
def _sweep(place, tensors, FORWARD: tl.constexpr, S):
    value = tensors[0] + place.track * place.frames
    first = S.TILE * (place.step if FORWARD else (place.length - 1) // S.TILE - place.step)
    diagonal = score_tile(place, first, first, not FORWARD, S)
    choice, old_base = _fold_far_tiles(place, first, FORWARD, S)
    await_blocks(place, place.step)
    if S.D < 0:  # dense sums then round, and tie, exactly as Transkun's do
        base = tl.zeros((), tl.float64)
    elif FORWARD:
        base = find_base(value, first - 1, -1, tl.minimum(first, place.band + 1))
    else:
        solved = tl.minimum(place.length - first - S.TILE, place.band + 1)
        base = find_base(value, first + S.TILE, 1, solved)
    tl.store(place.bases + first // S.TILE, base)
    best, second, link = _rebase(choice, old_base, base)
    hand_over(place, diagonal, (best, second, link.to(best.dtype)), S.TILE)
    _solve(place, tensors, first, base, FORWARD, S.TILE)
    publish(place)


@triton.jit
def max_sweep(place, tensors, count, S):
    _sweep(place, tensors, False, S)


@triton.jit
def forward_max_sweep(place, tensors, count, S):
    _sweep(place, tensors, True, S)


@triton.jit(
    do_not_specialize=["frames", "forward"], do_not_specialize_on_alignment=["start", "last"]
)
def trace(links, start, last, visited, frames: tl.int64, forward: tl.int32):
    """Marks the frames on each track's path. A link that leads nowhere counts as a skip."""
    track = tl.program_id(0)
    row = track.to(tl.int64) * frames
    frame = tl.load(start + track)
    end = tl.load(last + track)
    while (frame >= 0) & (frame <= end):
        tl.store(visited + row + frame, 1)
        link = tl.load(links + row + frame)
        earlier = tl.where((link >= 0) & (link < frame), link, frame - 1)
        frame = tl.where(forward != 0, earlier, tl.maximum(link, frame + 1))
