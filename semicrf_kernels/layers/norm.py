"""The encoder's RMS norm. A card has a fused kernel for it, and a CPU has none."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional

NORM_EPSILON = 1e-6


class _RmsNorm(torch.autograd.Function):
    """The norm has no gain. Backward needs only the output, which the next layer keeps anyway."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        factor = (norm.square() / x.shape[-1] + NORM_EPSILON).rsqrt()
        output = x * factor
        ctx.save_for_backward(output, factor)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        output, factor = ctx.saved_tensors
        along = (gradient * output).mean(-1, keepdim=True)
        return torch.addcmul(gradient, output, along, value=-1).mul_(factor)


def rms_norm(x: Tensor) -> Tensor:
    """Divides each vector along the last axis by the root of its mean square."""
    if x.device.type in ("cpu", "mps") and x.itemsize > 2:
        return _RmsNorm.apply(x)
    # Autocast would widen x, though the kernel sums in float32 by itself.
    with torch.autocast(x.device.type, enabled=False):
        return functional.rms_norm(x, x.shape[-1:], eps=NORM_EPSILON)
