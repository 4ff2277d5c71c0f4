"""Tiles of interval scores, and their gradients. Inlined into the sweeps.

A source is the tuple (first, second, scale, scaling, row_step, column_step) of one track:
the dense scores twice with their strides, or contiguous q and k with D as the last entry. Loops
over features take their bound from there: with a constant one they are unrolled, and spill.
"""

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))
LINEAR, SQRT = tl.constexpr(0), tl.constexpr(1)  # as in scores.SCALINGS


@triton.jit
def bind(first, second, scale, scaling, track_step, row_step, column_step, D: tl.constexpr):
    """This program's source. For q and k, `track_step` counts rows, which shows their alignment."""
    start = tl.program_id(0).to(tl.int64) * track_step
    if D > 0:
        start *= D
    steps = row_step.to(tl.int64), column_step.to(tl.int64)
    return first + start, second + start, tl.load(scale), scaling, steps[0], steps[1]


@triton.jit
def find_base(values, frame, step, count):
    """The first finite one of `count` values, or 0. A block works relative to this base."""
    base = tl.full((), INFINITY, tl.float64)
    n = 0
    while (n < count) & ~(tl.abs(base) < INFINITY):
        base = tl.load(values + frame + n * step)
        n += 1
    return tl.where(tl.abs(base) < INFINITY, base, 0.0)


@triton.jit
def pick(values, index, TILE: tl.constexpr):
    """values[index], along the first axis of a vector or a tile."""
    chosen = tl.arange(0, TILE) == index
    if len(values.shape) == 2:
        chosen = chosen[:, None]
    return tl.sum(tl.where(chosen, values, 0), 0)


@triton.jit
def _durations(onsets, offsets, length, band):
    """offset - onset, and whether the pair is an interval. The two broadcast to a tile."""
    span = offsets - onsets
    return span, (span > 0) & (span <= band) & (offsets < length)


@triton.jit
def _weights(source, span):
    scale, scaling = source[2], source[3]
    length = tl.maximum(span, 0).to(scale.dtype)
    return scale * tl.where(
        scaling == LINEAR, length, tl.where(scaling == SQRT, tl.sqrt(length), 1)
    )


@triton.jit
def _feature_offsets(frames, length, d0, D: tl.constexpr, CHUNK: tl.constexpr):
    features = d0 + tl.arange(0, CHUNK)[None, :]
    return frames.to(tl.int64)[:, None] * D + features, (frames < length)[:, None] & (features < D)


@triton.jit
def score_tile(
    source,
    rows,
    columns,
    length,
    band,
    TRANSPOSED: tl.constexpr,
    D: tl.constexpr,
    CHUNK: tl.constexpr,
    PRECISION: tl.constexpr,
    WIDEN: tl.constexpr,
):
    """[rows, columns], with -inf for what is no interval. Rows are onsets unless TRANSPOSED."""
    real = source[2].dtype
    if TRANSPOSED:
        onsets, offsets, down, across = columns[None, :], rows[:, None], source[1], source[0]
    else:
        onsets, offsets, down, across = rows[:, None], columns[None, :], source[0], source[1]
    span, valid = _durations(onsets, offsets, length, band)
    if D == 0:
        scores = tl.load(down + onsets * source[4] + offsets * source[5], valid, 0.0).to(real)
    else:
        scores = tl.zeros(span.shape, real)
        d0 = 0
        while d0 < source[5]:
            at, inside = _feature_offsets(rows, length, d0, D, CHUNK)
            left = tl.load(down + at, inside, 0.0)  # [TILE, CHUNK]
            at, inside = _feature_offsets(columns, length, d0, D, CHUNK)
            right = tl.load(across + at, inside, 0.0)
            if WIDEN:
                left, right = left.to(real), right.to(real)
            scores = tl.dot(
                left, tl.trans(right), scores, input_precision=PRECISION, out_dtype=real
            )
            d0 += CHUNK
        scores *= _weights(source, span)
    return tl.where(valid, scores, -INFINITY)


@triton.jit
def _add_product(total, frames, gradient, factor, others, length, features, D, CHUNK, PRECISION):
    """total[frames] += gradient @ factor[others]"""
    d0 = 0
    while d0 < features:
        at, inside = _feature_offsets(others, length, d0, D, CHUNK)
        # 16-bit factors are exact in TF32, which unlike float16 has the range for a gradient.
        right = tl.load(factor + at, inside, 0.0).to(gradient.dtype)
        product = tl.dot(gradient, right, input_precision=PRECISION, out_dtype=gradient.dtype)
        at, inside = _feature_offsets(frames, length, d0, D, CHUNK)
        product += tl.load(total + at, inside, 0.0)
        tl.debug_barrier()  # several threads may hold an element, and all must read it first
        tl.store(total + at, product, inside)
        d0 += CHUNK


@triton.jit
def add_gradient(
    source,
    sums,
    gradient,
    onsets,
    offsets,
    length,
    band,
    D: tl.constexpr,
    CHUNK: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """Adds a tile of score gradients to `sums`, which is bound like a source.

    One program owns a track, so no atomics are needed and the order of the sums is fixed.
    """
    span, valid = _durations(onsets[:, None], offsets[None, :], length, band)
    if D == 0:
        at = onsets[:, None] * sums[4] + offsets[None, :] * sums[5]
        tl.store(sums[0] + at, gradient.to(sums[0].dtype.element_ty), valid)
    else:
        gradient = tl.where(valid, gradient * _weights(source, span), 0.0)
        _add_product(
            sums[0], onsets, gradient, source[1], offsets, length, source[5], D, CHUNK, PRECISION
        )
        flipped = tl.trans(gradient)
        _add_product(
            sums[1], offsets, flipped, source[0], onsets, length, source[5], D, CHUNK, PRECISION
        )
