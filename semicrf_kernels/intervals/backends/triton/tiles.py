"""Tiles of interval scores. Inlined into the kernels.

A tile's rows are the program's own frames, so that their state takes few registers and is reduced
within a warp. They are onsets if the other frames are LATER, and offsets otherwise.
"""

import triton
import triton.language as tl

from .place import INFINITY, OFFSET, ONSET, has, read

# The order is that of scores.SCALINGS.
_LINEAR = tl.constexpr(0)
_SQRT = tl.constexpr(1)
# The reverse sweep keeps the scores of each block's two nearest tiles, which are most of those that
# matter, so that the gradients need not make them again. With fewer features than these, they are
# quickly made, and would take more memory than the gradients themselves.
KEPT_TILES = tl.constexpr(2)
KEPT_FROM_FEATURES = tl.constexpr(128)


@triton.jit
def ends(first, other0, LATER: tl.constexpr, TILE: tl.constexpr):
    """(onsets, offsets), which broadcast to a tile."""
    own = first + tl.arange(0, TILE)[:, None]
    others = other0 + tl.arange(0, TILE)[None, :]
    if LATER:
        return own, others
    else:
        return others, own


@triton.jit
def spans(place, onsets, offsets):
    """offset - onset as a real, which is exact and takes one operation; negative in the padding."""
    real: tl.constexpr = place.scale.dtype
    return tl.where(offsets < place.length, offsets, -1).to(real) - onsets.to(real)


@triton.jit
def is_interval(place, span):
    return (span > 0) & (span <= place.band.to(span.dtype))


@triton.jit
def weight(place, span, S):
    """scale * f(span)"""
    if S.SCALING == _LINEAR:
        return place.scale * span
    elif S.SCALING == _SQRT:
        return place.scale * tl.sqrt(tl.abs(span))
    else:
        return place.scale


@triton.jit
def _rounded(values, DROPPED: tl.constexpr):
    bits = (values.to(tl.int32, bitcast=True) + (1 << DROPPED - 1)) & -(1 << DROPPED)
    return bits.to(tl.float32, bitcast=True)


@triton.jit
def round_bits(values, DROPPED: tl.constexpr):
    """float32 without its lowest bits, to the nearest. Tensor cores would cut them off."""
    return tl.where(values == values, _rounded(values, DROPPED), values)


@triton.jit
def multiply(left, right, sums, LEFT_FIRST: tl.constexpr, S):
    """sums + left @ right. True float32 is three TF32 products, of the large parts and the rests.

    LEFT_FIRST orders the two small ones, so that a tile and its transpose have the same bits.
    """
    if S.PRECISION == "tf32x3":
        large_left = _rounded(left, 13)
        large_right = _rounded(right, 13)
        if LEFT_FIRST:
            sums = tl.dot(left - large_left, large_right, sums, "tf32")
        sums = tl.dot(large_left, right - large_right, sums, "tf32")
        if not LEFT_FIRST:
            sums = tl.dot(left - large_left, large_right, sums, "tf32")
        return tl.dot(large_left, large_right, sums, "tf32")
    else:
        return tl.dot(left, right, sums, S.PRECISION, out_dtype=sums.dtype)


@triton.jit
def factor_rows(place, factor, first, d0, S):
    """[TILE, CHUNK] of q or k, as they are multiplied. Padding reads the last frame instead."""
    frames = tl.minimum(first + tl.arange(0, S.TILE), place.length - 1).to(tl.int64)
    features = d0 + tl.arange(0, S.CHUNK)[None, :]
    if S.D % S.SLAB == 0:
        rows = tl.load(factor + frames[:, None] * S.D + features)
    else:
        rows = tl.load(factor + frames[:, None] * S.D + features, features < S.D, 0.0)
    if S.WIDEN:
        rows = rows.to(place.scale.dtype)
    if S.PRECISION == "tf32" and factor.dtype.element_ty == tl.float32:
        rows = round_bits(rows, 13)
    return rows


@triton.jit
def _products(place, first, other0, LATER: tl.constexpr, S):
    sums = tl.zeros((S.TILE, S.TILE), place.scale.dtype)
    # Loads run ahead of the products, which is safe since nothing writes q or k.
    for d0 in tl.range(0, place.features, S.CHUNK, num_stages=3):
        own = factor_rows(place, place.first if LATER else place.second, first, d0, S)
        others = factor_rows(place, place.second if LATER else place.first, other0, d0, S)
        if S.PRECISION == "tf32x3":
            # Tensor cores may truncate each sum. Those of one chunk are small, and so lose little.
            sums += multiply(own, tl.trans(others), tl.zeros_like(sums), LATER, S)
        else:
            sums = multiply(own, tl.trans(others), sums, LATER, S)
    return sums


@triton.jit
def score_tile(place, first, other0, LATER: tl.constexpr, S):
    """With -inf for what is no interval."""
    scores = tl.zeros((S.TILE, S.TILE), place.scale.dtype)
    if S.D > 0:
        scores = _products(place, first, other0, LATER, S)
    onsets, offsets = ends(first, other0, LATER, S.TILE)
    span = spans(place, onsets, offsets)
    if S.D > 0:
        scores *= weight(place, span, S)
    elif S.D < 0:
        at = onsets * place.steps[1] + offsets * place.steps[2]
        scores = tl.load(place.first + at, is_interval(place, span), 0.0).to(scores.dtype)
    if S.DURATIONS:
        entries = tl.minimum(tl.abs(offsets - onsets), place.durations - 1)
        scores += tl.load(place.duration + entries)
    if has(place, ONSET | OFFSET):
        scores += read(place, place.onset, onsets, ONSET)
        scores += read(place, place.offset, offsets, OFFSET)
    return tl.where(is_interval(place, span), scores, -INFINITY)


@triton.jit
def kept_tile(place, kept, first, other0, LATER: tl.constexpr, TILE: tl.constexpr):
    """Where a tile's scores are kept: by onset, then by offset from the onset's block on."""
    WIDTH: tl.constexpr = KEPT_TILES * TILE
    onset0 = first if LATER else other0
    offset0 = other0 if LATER else first
    row = place.track * tl.cdiv(place.frames, TILE) * TILE + onset0
    start = row * WIDTH + (offset0 - onset0) // TILE * TILE  # so that the compiler knows it aligned
    onsets, offsets = ends(0, 0, LATER, TILE)
    return kept + start + (onsets * WIDTH + offsets)
