"""The one kernel behind every Triton stage: it finds a program's place, and runs `BODY` there.

Each block of frames of each track has a program, so few tracks still fill a card. In a sweep, tiles
do not depend on earlier blocks and are made first; only folding one waits. Tickets go out in the
order of the sweep, so the block waited for is always running, or done.

No argument that changes with T, the batch, lengths or targets is specialised, so none of them
causes a compilation.
"""

import triton
import triton.language as tl

from .place import LENGTHS, PLANES, SPARE_ROWS, Place, Shape

_SIZES = "tracks frames band durations given scale count track_step row_step column_step"


@triton.jit
def _read_ticket(ticket, tracks, blocks, WAVE: tl.constexpr):
    """(track, step). Tracks go in waves: a wave's first blocks, then its second ones, and so on."""
    first = ticket // blocks // WAVE * WAVE
    width = tl.minimum(WAVE, tracks - first)
    rest = ticket - first * blocks
    return first + rest % width, rest // width


@triton.jit(do_not_specialize=_SIZES.split())
def run(
    inputs, scratch, tensors,
    tracks: tl.int32, frames: tl.int32, band: tl.int32, durations: tl.int32, given: tl.int32,
    scale: tl.int64, count: tl.int64,
    track_step: tl.int64, row_step: tl.int64, column_step: tl.int64,
    BODY: tl.constexpr, WAVE: tl.constexpr, SHARES: tl.constexpr,
    TILE: tl.constexpr, D: tl.constexpr, CHUNK: tl.constexpr, SLAB: tl.constexpr,
    PRECISION: tl.constexpr, SCALING: tl.constexpr, DURATIONS: tl.constexpr, WIDEN: tl.constexpr,
):  # fmt: skip
    """`scale` holds a float64's bits. WAVE is 0 for a stage whose programs wait for no other.

    With SHARES, so many programs run on each block, padding too. The steps are the strides of
    dense scores; for q and k, the last is D.
    """
    first, second, diag, skip, onset, offset, duration, lengths = inputs
    counters, bases, reals = scratch
    blocks = tl.cdiv(frames, TILE)
    if WAVE > 0:
        ticket = tl.atomic_add(counters, 1, sem="relaxed").to(tl.int32)
        track, step = _read_ticket(ticket, tracks, blocks, WAVE)
    else:
        block = tl.program_id(0) // (SHARES if SHARES > 0 else 1)
        track = block // blocks
        step = block % blocks
    length = tl.load(lengths + track, (given & LENGTHS) != 0, frames)
    track = track.to(tl.int64)
    frames = frames.to(tl.int64)
    SQUARE: tl.constexpr = (TILE + SPARE_ROWS) * TILE
    row = track * frames
    start = track * track_step if D < 0 else row * D
    place = Place(
        first + start, second + start,
        (track_step.to(tl.int64), row_step.to(tl.int64), column_step.to(tl.int64)),
        column_step.to(tl.int32),
        scale.to(tl.int64).to(tl.float64, bitcast=True).to(diag.dtype.element_ty),
        diag + row, skip + row - track, onset + row, offset + row,
        duration + track * durations, durations, given, track, frames, length, band, step,
        counters + 1 + track * (1 + tl.cdiv(frames, 32)), bases + track * blocks,
        reals + tracks.to(tl.int64) * SQUARE + row * PLANES, reals + track * SQUARE,
    )  # fmt: skip
    if SHARES > 0 or step * TILE < length:
        BODY(
            place,
            tensors,
            count.to(tl.int64),
            Shape(TILE, D, CHUNK, SLAB, PRECISION, SCALING, DURATIONS, WIDEN),
        )
