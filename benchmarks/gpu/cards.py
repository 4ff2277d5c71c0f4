"""The cards that the estimates are for."""

from __future__ import annotations

from typing import NamedTuple

EFFICIENCY = 0.85  # the share of a card's rates that a kernel is taken to reach
LAUNCH_SECONDS = 4e-6


class Card(NamedTuple):
    """NVIDIA's published figures, but for the cache's rate, which is assumed."""

    name: str
    target: str
    multiprocessors: int
    hertz: float
    memory: float  # bytes a second
    cache: float
    fp32_lanes: int  # in a multiprocessor
    fp64_lanes: int
    matrix_clocks: int  # of one 16 x 8 product on a tensor core, 16 deep or, in TF32, 8

    def operations_a_second(self, itemsize: int) -> float:
        """In products: on tensor cores for 16 bits, and without them for 32."""
        multiply_adds = 4 * 2048 / self.matrix_clocks if itemsize == 2 else self.fp32_lanes
        return 2 * multiply_adds * self.multiprocessors * self.hertz


RTX_4090 = Card("RTX 4090", "sm_89", 128, 2.52e9, 1008e9, 5e12, 128, 2, 32)
A100 = Card("A100", "sm_80", 108, 1.41e9, 1555e9, 4e12, 64, 32, 8)
