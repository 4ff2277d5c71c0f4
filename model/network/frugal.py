"""Work that backward does again, instead of keeping its activations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint


def recomputed(step: Callable[..., Tensor], *inputs: Any) -> Tensor:
    """`step(*inputs)`, which may draw no random numbers. Only the inputs are kept.

    Backward stops repeating the step once it has all that it needs, so a product at the end is
    not computed again.
    """
    if not torch.is_grad_enabled():
        return step(*inputs)
    return checkpoint(step, *inputs, use_reentrant=False, preserve_rng_state=False)


def through(
    layer: Callable[[Tensor], Tensor], cheap: Callable[[Tensor], Tensor], x: Tensor
) -> Tensor:
    """`layer(cheap(x))` for a linear layer or a convolution, keeping x alone."""
    if torch.compiler.is_compiling():  # the compiler makes this choice itself
        return layer(cheap(x))
    return recomputed(lambda x: layer(cheap(x)), x)
