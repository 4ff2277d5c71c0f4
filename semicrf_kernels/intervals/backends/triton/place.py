"""A program's share of the work: one block of frames of one track. Inlined into the kernels."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))
CLIFF = tl.constexpr(2.0**18)
# Which optional tensors are given. Their absence is a flag and not None, so that one binary serves.
SKIP = tl.constexpr(1)
ONSET = tl.constexpr(2)
OFFSET = tl.constexpr(4)
LENGTHS = tl.constexpr(16)
PATH = tl.constexpr(32)
GRAD_OUTPUT = tl.constexpr(64)
EXTRA = tl.constexpr(128)
HALF = tl.constexpr(32)  # columns that one warp solves at a time
FROM = tl.constexpr(0)
HIGH = tl.constexpr(1)
LOW = tl.constexpr(2)
NODE = tl.constexpr(3)
PLANES = tl.constexpr(4)
SPARE_ROWS = tl.constexpr(4)


class Shape(NamedTuple):
    """What a binary is compiled for."""

    TILE: Any
    D: Any  # 0 for no features, and -1 for dense scores
    CHUNK: Any  # features in one step of a product
    SLAB: Any  # features of a gradient that one program keeps
    PRECISION: Any  # of float32 products
    SCALING: Any
    DURATIONS: Any  # whether there is such a table
    WIDEN: Any  # multiply 16 bits as float32: in the interpreter, and without tensor cores


class Place(NamedTuple):
    """Pointers are those of the track."""

    first: Any  # q, or the dense scores
    second: Any  # k
    steps: Any  # the strides of the dense scores, and of their gradient
    features: Any  # D again: a loop up to a constant would be unrolled, and spill
    scale: Any
    diag: Any
    skip: Any
    onset: Any
    offset: Any
    duration: Any
    durations: Any
    given: Any
    track: Any
    frames: Any
    length: Any
    band: Any
    step: Any  # the block's number
    solved: Any  # how many blocks are; a fixed-point sum for each block follows
    bases: Any  # float64 for each block, which works relative to it
    planes: Any  # real [PLANES, frames]
    square: Any  # real [TILE + SPARE_ROWS, TILE], through which the diagonal tile reaches a warp


@triton.jit
def has(place, flag):
    # The interpreter cannot broadcast a comparison's own result into a mask.
    return tl.where((place.given & flag) != 0, True, False)


@triton.jit
def limits(real):
    """The log of a negligible probability, and a huge finite value. As in csrc/simd/scalar.h."""
    if real == tl.float64:
        return tl.full((), -50, real), tl.full((), 1e308, real)
    else:
        return tl.full((), -30, real), tl.full((), 3e38, real)


@triton.jit
def read(place, values, frames, flag):
    """0 in the padding, or if the flag is not given."""
    return tl.load(values + frames, (frames < place.length) & has(place, flag), 0.0)


@triton.jit
def read_diag(place, frames):
    return tl.load(place.diag + frames, frames < place.length, 0.0)


@triton.jit
def read_skip(place, frames):
    exists = (frames >= 0) & (frames + 1 < place.length) & has(place, SKIP)
    return tl.load(place.skip + frames, exists, 0.0)


@triton.jit
def read_plane(place, plane, frames):
    """Past the first-level cache: another program may have written it."""
    at = place.planes + plane * place.frames + frames
    return tl.load(at, frames < place.length, 0.0, cache_modifier=".cg")


@triton.jit
def write_plane(place, plane, frames, values):
    tl.store(place.planes + plane * place.frames + frames, values, frames < place.length)


@triton.jit
def read_base(place, first, TILE: tl.constexpr):
    return tl.load(place.bases + first // TILE, cache_modifier=".cg")


@triton.jit
def find_base(values, frame, step, count):
    """The first finite one of `count` values below no cliff, as in csrc/intervals/levels.h."""
    base = tl.zeros((), tl.float64)
    highest = tl.full((), -INFINITY, tl.float64)
    n = 0
    while (n < count) & (highest < -CLIFF):
        value = tl.load(values + frame + n * step, cache_modifier=".cg")
        is_finite = tl.abs(value) < INFINITY
        base = tl.where(is_finite & (value - highest > CLIFF), value, base)
        highest = tl.where(is_finite & (value > highest), value, highest)
        n += 1
    return base


@triton.jit
def farthest(place, first, LATER: tl.constexpr, TILE: tl.constexpr):
    """How many tiles before the block, or after it, lie within the band."""
    beyond = tl.maximum(place.length - first - TILE, 0) if LATER else first
    return (tl.minimum(place.band, beyond) + TILE - 1) // TILE


@triton.jit
def await_blocks(place, count):
    while tl.atomic_add(place.solved, 0, sem="acquire") < count:
        pass


@triton.jit
def publish(place):
    tl.debug_barrier()  # every thread has stored its share
    tl.atomic_xchg(place.solved, (place.step + 1).to(tl.int64), sem="release")


@triton.jit
def hand_over(place, tile, vectors, TILE: tl.constexpr):
    """Stores the diagonal tile, a row for each step, and the frames' state below it.

    Loaded again in halves, they lie within each warp, and a step needs no barrier.
    """
    lanes = tl.arange(0, TILE)
    tl.store(place.square + lanes[None, :] * TILE + lanes[:, None], tile)
    for n in tl.static_range(len(vectors)):
        tl.store(place.square + (TILE + n) * TILE + lanes, vectors[n])
    tl.debug_barrier()


@triton.jit
def half_row(place, row, columns, TILE: tl.constexpr):
    return tl.load(place.square + row * TILE + columns)


@triton.jit
def from_lane(values, lane):
    return tl.gather(values, tl.full((HALF,), 0, tl.int32) + lane, 0)


@triton.jit
def log1p(x):
    rounded = 1 + x
    return tl.log(rounded) + tl.where(rounded < 2, x - (rounded - 1), 0.0)


@triton.jit
def softplus(x):
    return tl.where(x > 0, x, 0.0) + log1p(tl.exp(-tl.abs(x)))


# A pair (high, low) has twice the real precision. Consumer cards run FP64 at 1/64 of the rate.
@triton.jit
def split(value, real):
    high = value.to(real)
    return high, tl.where(tl.abs(high) < INFINITY, (value - high.to(tl.float64)).to(real), 0.0)


@triton.jit
def two_sum(a, b):
    """Knuth's: the rounded sum, and what the rounding lost."""
    total = a + b
    virtual = total - a
    return total, (a - (total - virtual)) + (b - virtual)


@triton.jit
def pair_add(high, low, x):
    total, rest = two_sum(high, x)
    rest += low
    top = total + rest
    is_finite = tl.abs(total) < INFINITY
    return tl.where(is_finite, top, total), tl.where(is_finite, rest - (top - total), 0.0)
