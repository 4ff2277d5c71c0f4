"""Tables of the GPU kernels' hot loops, and times estimated from them. Nothing here is measured."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .machine_code import Kernel, Loop
from .tables import table

FRAMES, FEATURES, SIDE = 691, 256, 64
BLOCKS = -(-FRAMES // SIDE)
ALL_TILES = BLOCKS * (BLOCKS + 1) // 2
MUSIC_TILES = 22  # that the reverse sweep needs: the mean over the tracks of the real activations
EFFICIENCY = 0.85
ASSUMPTIONS = f"""\
These are estimates, good to a factor of two at best: nothing has run on a GPU.

- The standard shape, in tiles of {SIDE}. The reverse sweep needs {MUSIC_TILES} of a track's \
{ALL_TILES} tiles, as on real music.
- A loop takes as long as the busiest of its units: issue, FP32, tensor cores, FP64, exp and shared
  memory. Loops do not overlap each other, and every branch of each is counted.
- A kernel takes the longest of: its loops; its tensors' one trip through memory; its tiles' trips
  through the second-level cache; and its chain of diagonal steps, at 4 clocks an instruction and 30
  a shuffle. The first three run at {EFFICIENCY:.0%} of the card's rates. A launch takes 4 µs.
- The roofline is, for each of the two passes, the larger of its bytes at the memory's rate and the
  triangle's operations at the card's best rate for the dtype."""


class Card(NamedTuple):
    """NVIDIA's published figures, but for the cache's rate, which is assumed."""

    name: str
    multiprocessors: int
    hertz: float
    memory: float  # bytes a second
    cache: float
    fp32_lanes: int  # in a multiprocessor
    fp64_lanes: int
    matrix_clocks: int  # of one 16 x 8 product on a tensor core, 16 deep or, in TF32, 8


CARDS = {
    "sm_89": Card("RTX 4090", 128, 2.52e9, 1008e9, 5e12, 128, 2, 32),
    "sm_80": Card("A100", 108, 1.41e9, 1555e9, 4e12, 64, 32, 8),
}
_BYTES = {"float32": 4, "bfloat16": 2}


def _clocks(loop: Loop, kernel: Kernel, card: Card) -> float:
    """Of a multiprocessor for one round of all four warps."""
    # Triton's loads fetch whole matrices; in CUDA's, lanes share their addresses.
    shared = (4 if kernel.backend == "triton" else 2) * loop.shared_loads + loop.shared_stores
    return max(
        loop.instructions,
        loop.ffma * 128 / card.fp32_lanes,
        loop.matrix * card.matrix_clocks,
        loop.fp64 * 128 / card.fp64_lanes,
        loop.special * 8,
        4 * (shared + 4 * loop.wide_loads),
    )


def _tile_clocks(kernel: Kernel, card: Card, index: int) -> float:
    """For one round of the tile loop with that index."""
    inner = [loop for loop in kernel.loops if loop.parent == index]
    products = [loop for loop in inner if loop.role == "product"]
    sums = SIDE * SIDE * FEATURES / 128  # of each thread, for the scores and for a gradient
    per_matrix = 64 if kernel.dtype == "bfloat16" else 32 / 3
    total = _clocks(kernel.loops[index], kernel, card)
    for loop in inner:
        if loop.role == "product":
            share = 1 if loop is products[0] else 1 / (len(products) - 1)
            rounds = share * sums / (loop.matrix * per_matrix or loop.ffma)
        else:  # over a thread's 32 entries of the tile, or a short search
            entries = loop.special or min(loop.shared_loads, loop.shared_stores)
            rounds = 32 / entries if entries else 1
        total += rounds * _clocks(loop, kernel, card)
    return total


def seconds(kernel: Kernel, tracks: int, needed: int = MUSIC_TILES) -> tuple[float, str]:
    """The estimate for a fused kernel, and what sets it."""
    card, size, is_triton = CARDS[kernel.target], _BYTES[kernel.dtype], kernel.backend == "triton"
    is_gradient = kernel.name == "gradients"
    shares = (4 if is_triton else 2) if is_gradient else 1  # programs for a block of frames
    tiles = shares * (ALL_TILES if kernel.name in ("log_sweep", "max_sweep") else needed)
    rounds = [_tile_clocks(kernel, card, n) for n, x in enumerate(kernel.loops) if x.role == "tile"]
    steps = [loop for loop in kernel.loops if loop.role == "diagonal"]
    # Only one of CUDA's four warps walks the diagonal, while Triton's all do.
    walk = sum(32 * loop.instructions for loop in steps) / (1 if is_triton else 4)
    per_block = _clocks(kernel.loops[0], kernel, card) + walk
    clocks = tiles * sum(rounds) / len(rounds) + shares * BLOCKS * per_block
    chain = BLOCKS * sum(32 * (4 * loop.instructions + 30 * loop.shuffles) for loop in steps)
    tensor, block = tracks * FRAMES * FEATURES * size, SIDE * FEATURES * size
    limits = {
        "loops": tracks * clocks / (card.multiprocessors * card.hertz) / EFFICIENCY,
        "memory": (4 if is_gradient else 2) * tensor / card.memory / EFFICIENCY,
        "cache": tracks * tiles * (2 + is_gradient * 2 / shares) * block / card.cache / EFFICIENCY,
        "chain": -(-tracks * size // 256) * chain / card.hertz,
    }
    limit = max(limits, key=limits.__getitem__)
    return limits[limit] + 4e-6, limit


def roofline(card: Card, dtype: str, tracks: int, needed: int = MUSIC_TILES) -> float:
    """Of the fused loss with backward."""
    matrix = 4 * 2048 / card.matrix_clocks  # multiply-adds a clock, in 16 bits
    rate = matrix if dtype == "bfloat16" else max(card.fp32_lanes, matrix / 6)
    triangle = tracks * FRAMES**2 * FEATURES / 2 / (rate * card.multiprocessors * card.hertz)
    tensor = tracks * FRAMES * FEATURES * _BYTES[dtype] / card.memory
    return max(triangle, 2 * tensor) + max(3 * triangle * needed / ALL_TILES, 4 * tensor)


def _estimate_rows(kernels: list[Kernel]) -> Iterator[list[str]]:
    groups: dict[tuple[str, str, str], dict[str, Kernel]] = {}
    for k in kernels:
        on_its_units = k.backend == "triton" or k.dtype == "float32"
        if k.target in CARDS and k.dtype in _BYTES and k.source == "inner product" and on_its_units:
            groups.setdefault((k.target, k.dtype, k.backend), {})[k.name] = k
    for (target, dtype, backend), own in sorted(groups.items(), reverse=True):
        passes, card = [own[n] for n in ("log_sweep", "reverse_sweep", "gradients")], CARDS[target]
        few, many = (sum(seconds(k, tracks)[0] for k in passes) for tracks in (90, 1080))
        flat = sum(seconds(k, 1080, ALL_TILES)[0] for k in passes) / roofline(
            card, dtype, 1080, ALL_TILES
        )
        parts = (
            f"{1000 * time:.1f} ({limit})" for time, limit in (seconds(k, 1080) for k in passes)
        )
        floor = roofline(card, dtype, 1080)
        times = (f"{1000 * time:.2f}" for time in (few, many, floor))
        yield [
            f"{card.name}, {dtype}, {backend}",
            *parts,
            *times,
            f"{many / floor:.1f}x",
            f"{flat:.1f}x",
        ]


def _name(kernel: Kernel) -> str:
    return " ".join(filter(None, kernel[:5]))


def render(kernels: list[Kernel]) -> str:
    nvidia = [kernel for kernel in kernels if kernel.loops]
    uses = (
        [_name(k), *map(str, (k.threads, k.registers, k.spilled, k.shared, k.resident))]
        for k in nvidia
    )
    loops = (
        [f"{_name(kernel)}: {loop.role}", *map(str, loop[2:])]
        for kernel in nvidia
        for loop in kernel.loops
        if loop.role
    )
    usage = "Kernel|Threads|Registers|Spilled|Shared bytes|Resident blocks"
    times = "|Log sweep|Reverse sweep|Gradients|Loss, 90 tracks|Loss|Roofline|Ratio|With every tile"
    counts = ["Loop", *(name.replace("_", " ") for name in Loop._fields[2:])]
    sections = [
        table("Kernels", usage.split("|"), uses),
        table("Instructions of a warp in one round of each hot loop", counts, loops),
        table("Estimated milliseconds, at 1,080 tracks", times.split("|"), _estimate_rows(kernels)),
        ASSUMPTIONS,
    ]
    return "\n\n".join(filter(None, sections))
