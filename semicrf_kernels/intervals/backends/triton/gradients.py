"""The source's gradients, once the nodes are known: grad_output * (P(i, j) - [is a target]).

A program owns a slab of features of one block of dk or of dq. Of the tiles that matter to it, it
makes those again that were not kept. It sums in registers, and writes once, in the stored dtype.
"""

import triton
import triton.language as tl

from .log_sweep import PARTNER
from .place import PATH, farthest, has, limits
from .reverse_sweep import is_possible, local_tile
from .tiles import (
    KEPT_FROM_FEATURES,
    KEPT_TILES,
    ends,
    factor_rows,
    is_interval,
    kept_tile,
    multiply,
    round_bits,
    score_tile,
    spans,
    weight,
)


@triton.jit
def _scores(place, kept, first, other0, LATER: tl.constexpr, S):
    if S.D < KEPT_FROM_FEATURES:  # noqa: SIM114, as only this is known when compiling
        scores = score_tile(place, first, other0, LATER, S)
    elif tl.abs(other0 - first) >= KEPT_TILES * S.TILE:
        scores = score_tile(place, first, other0, LATER, S)
    else:
        scores = tl.load(kept_tile(place, kept, first, other0, LATER, S.TILE))
    return scores


@triton.jit
def _excess(place, targets, kept, first, other0, LATER: tl.constexpr, S):
    """P less the path's intervals. The nodes are in the levels by now."""
    scores = _scores(place, kept, first, other0, LATER, S)
    excess = tl.exp(local_tile(place, scores, first, other0, LATER, S))
    onsets, offsets = ends(first, other0, LATER, S.TILE)
    at = targets + place.track * place.frames + offsets
    partners = (tl.load(at, (offsets < place.length) & has(place, PATH), 0) & PARTNER) - 1
    return tl.where(partners == onsets, excess - 1, excess), onsets, offsets


@triton.jit
def _count_durations(place, table, units, excess, span):
    """In fixed point, where order cannot matter. Python marks a NaN."""
    table = table + place.track * place.durations
    last = place.durations - 1
    negligible = tl.exp(limits(excess.dtype)[0])
    own = (span < last) & (tl.abs(excess) > negligible)
    tl.atomic_add(
        table + span, (tl.where(own, excess, 0.0) * units).to(tl.int64), own, sem="relaxed"
    )
    longer = tl.sum(tl.where(span < last, 0.0, excess))
    if tl.abs(longer) > negligible:
        tl.atomic_add(table + last, (longer * units).to(tl.int64), sem="relaxed")


@triton.jit
def _add_product(place, sums, gradient, factor, other0, d0, S):
    """sums + gradient @ factor[the other block], with a sum for each chunk of the slab."""
    stored: tl.constexpr = factor.dtype.element_ty
    if stored == tl.bfloat16:
        gradient = round_bits(gradient, 16) if S.WIDEN else gradient.to(stored)
    elif S.PRECISION == "tf32":  # float16 is exact in TF32, which has the range for a gradient
        gradient = round_bits(gradient, 13)
    results = ()
    for n in tl.static_range(len(sums)):
        rows = factor_rows(place, factor, other0, d0 + n * S.CHUNK, S).to(gradient.dtype)
        results += (multiply(gradient, rows, sums[n], True, S),)
    return results


@triton.jit
def _write(place, total, sums, first, d0, S):
    frames = first + tl.arange(0, S.TILE)[:, None]
    rows = total + (place.track * place.frames + frames) * S.D
    for n in tl.static_range(len(sums)):
        features = d0 + n * S.CHUNK + tl.arange(0, S.CHUNK)[None, :]
        values = tl.where(frames < place.length, sums[n], 0.0).to(total.dtype.element_ty)
        tl.store(rows + features, values, (frames < place.frames) & (features < S.D))


@triton.jit
def _side(place, tensors, units, d0, OF_Q: tl.constexpr, S):
    """dk from the tiles of earlier onsets, or dq from those of later offsets."""
    alpha, reach, targets, grad_outputs, table, kept, first_sum, second_sum = tensors
    first = place.step * S.TILE
    row = place.track * place.frames
    sums = ()
    for _ in tl.static_range(S.SLAB // S.CHUNK):
        sums += (tl.zeros((S.TILE, S.CHUNK), place.scale.dtype),)  # type: ignore[assignment]
    is_open = (first < place.length) & is_possible(place, alpha)
    far_tiles = tl.where(is_open, farthest(place, first, OF_Q, S.TILE), -1)
    for n in tl.range(far_tiles + 1, disable_licm=True):
        distance = far_tiles - n
        other0 = first + distance * S.TILE if OF_Q else first - distance * S.TILE
        earliest = tl.load(reach + row + tl.maximum(first, other0))
        if earliest < tl.minimum(first, other0) + S.TILE:
            # This adds 0. If the compiler knew that, it would keep every address in a register.
            own0 = first + (earliest >> 31)
            excess, onsets, offsets = _excess(place, targets, kept, own0, other0, OF_Q, S)
            if S.DURATIONS and not OF_Q and d0 == 0:
                _count_durations(place, table, units, excess, offsets - onsets)
            gradient = excess * tl.load(grad_outputs + place.track)
            if S.D > 0:
                # Not by `spans`, or the scores' own weights would be kept, and registers spill.
                gradient *= weight(place, (offsets - onsets).to(gradient.dtype), S)
                factor = place.second if OF_Q else place.first
                sums = _add_product(place, sums, gradient, factor, other0, d0, S)
            elif S.D < 0:
                at = (
                    place.track * place.steps[0]
                    + onsets * place.steps[1]
                    + offsets * place.steps[2]
                )
                tl.store(
                    first_sum + at,
                    gradient.to(first_sum.dtype.element_ty),
                    (gradient != 0) & is_interval(place, spans(place, onsets, offsets)),
                )
    if S.D > 0:
        _write(place, first_sum if OF_Q else second_sum, sums, first, d0, S)


@triton.jit
def gradients(place, tensors, count, S):
    """`count` is the duration table's units."""
    units = count.to(place.scale.dtype)
    if S.D > 0:
        d0 = tl.program_id(0) // 2 % tl.cdiv(S.D, S.SLAB) * S.SLAB
        if tl.program_id(0) % 2 == 0:
            _side(place, tensors, units, d0, False, S)
        else:
            _side(place, tensors, units, d0, True, S)
    else:
        _side(place, tensors, units, 0, False, S)
