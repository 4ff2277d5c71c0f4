"""Work that backward does again, instead of keeping its activations."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from semicrf_kernels.layers import in_this_precision


class Recompute(IntEnum):
    """What backward computes again. A higher level takes less memory and more time.

    False and True stand for CHEAP and BLOCKS.
    """

    NOTHING = -1
    CHEAP = 0  # spectra, positions, norms, GELUs, and the widest layer of every other block
    BLOCKS = 1  # those, the convolutions, and every block of the encoder


def recomputed(step: Callable[..., Tensor], *inputs: Any, when: bool = True) -> Tensor:
    """`step(*inputs)`. With `when`, only the inputs are kept.

    Backward stops repeating the step once it has all that it needs, so a product at the end is
    not computed again.
    """
    if not (when and torch.is_grad_enabled()):
        return step(*inputs)
    step = in_this_precision(step)
    return checkpoint(step, *inputs, use_reentrant=False)


def apply_after(
    layer: Callable[[Tensor], Tensor], cheap: Callable[[Tensor], Tensor], x: Tensor, level: int
) -> Tensor:
    """`layer(cheap(x))` for a linear layer or a convolution. The level CHEAP keeps x alone."""
    return recomputed(lambda x: layer(cheap(x)), x, when=level >= Recompute.CHEAP)
