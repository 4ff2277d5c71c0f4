"""A logarithm as two float32 numbers: a whole number, and a small fraction.

Whole numbers add exactly, so a label keeps its precision however far it lies behind the best one.
A label that falls below FLOOR is dropped: its fraction becomes -inf.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..item import IMPOSSIBLE, base_of

FLOOR = tl.constexpr(-(2.0**23))
FORBIDDEN = tl.constexpr(-(2.0**25))  # stands for -inf, which has no fraction
LOG2_E = tl.constexpr(1.4426950408889634)
LN_2 = tl.constexpr(0.6931471805599453)
_NEGLIGIBLE = tl.constexpr(-80.0)  # about where float32's exponential gives 0


class Pair(NamedTuple):
    whole: Any
    fraction: Any


@triton.jit
def dropped(like):
    zeros = tl.zeros(like.shape, tl.float32)
    return Pair(zeros + FLOOR, zeros + IMPOSSIBLE)


@triton.jit
def of_score(score):
    score = tl.maximum(score, FORBIDDEN)
    whole = tl.floor(score)
    return Pair(whole, score - whole)


@triton.jit
def of_wide(value):
    value = tl.maximum(value, FORBIDDEN)
    whole = tl.floor(value.to(tl.float32))
    return Pair(whole, (value - whole.to(tl.float64)).to(tl.float32))


@triton.jit
def to_wide(pair):
    return pair.whole.to(tl.float64) + pair.fraction.to(tl.float64)


@triton.jit
def add(first, second):
    return Pair(first.whole + second.whole, first.fraction + second.fraction)


@triton.jit
def lowered(pair, whole):
    return Pair(pair.whole - whole, pair.fraction)


@triton.jit
def carried(pair):
    """With a fraction between 0 and 1. The fraction must be finite."""
    carry = tl.floor(pair.fraction)
    return Pair(pair.whole + carry, pair.fraction - carry)


@triton.jit
def choose(condition, first, second):
    whole = tl.where(condition, first.whole, second.whole)
    return Pair(whole, tl.where(condition, first.fraction, second.fraction))


@triton.jit
def exp(pair):
    return tl.exp2((pair.whole + pair.fraction) * LOG2_E)


@triton.jit
def unless_negligible(fraction):
    """Drops from a maximum what a sum of exponentials drops by itself."""
    return tl.where(fraction < _NEGLIGIBLE, IMPOSSIBLE, fraction)


@triton.jit
def combine(first, second, BEST: tl.constexpr):
    """The larger one, or the logarithm of the sum of both exponentials."""
    whole = tl.maximum(tl.maximum(first.whole, second.whole), FLOOR)
    one = (first.whole - whole) + first.fraction
    other = (second.whole - whole) + second.fraction
    fraction = tl.maximum(tl.maximum(one, other), FORBIDDEN)
    if not BEST:
        fraction += tl.log(1 + tl.exp(tl.minimum(one, other) - fraction))
    return choose(fraction < _NEGLIGIBLE, dropped(whole), carried(Pair(whole, fraction)))


@triton.jit
def combine_wide(first, second, BEST: tl.constexpr):
    """The same in float64, for a value that takes this step on thousands of frames in a row."""
    higher = tl.maximum(first, second)
    if not BEST:
        gap = tl.minimum(first, second) - base_of(higher)
        share = tl.exp(gap.to(tl.float32))
        gain = tl.where(share < 1e-3, share - share * share / 2, tl.log(1 + share))
        higher += gain.to(tl.float64)
    return higher


@triton.jit
def quick_log(value, NVIDIA: tl.constexpr):
    """Triton's logarithm takes about 25 instructions on NVIDIA's cards, which have one for it."""
    if NVIDIA:
        bits = tl.inline_asm_elementwise(
            "lg2.approx.ftz.f32 $0, $1;", "=r,r", [value], tl.float32, is_pure=True, pack=1
        )
    else:
        bits = tl.log2(value)
    return bits * LN_2


@triton.jit
def packed(pair):
    """As 64 bits, which move in one instruction."""
    low = pair.whole.to(tl.uint32, bitcast=True).to(tl.uint64)
    high = pair.fraction.to(tl.uint32, bitcast=True).to(tl.uint64)
    return (low | (high << 32)).to(tl.int64, bitcast=True)


@triton.jit
def unpacked(bits):
    whole = bits.to(tl.int32).to(tl.float32, bitcast=True)
    return Pair(whole, (bits >> 32).to(tl.int32).to(tl.float32, bitcast=True))
