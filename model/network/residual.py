"""The encoder's tokens, to which each step adds its result.

Under autocast they are added up in float32, since rounding them after every step would nearly
double the gradient's error. The steps read them in 16 bits, and their gradient stays in 16 bits,
which costs little accuracy and spares most of the casts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Narrowed(NamedTuple):
    values: Tensor  # in 16 bits, with the gradient
    exact: Tensor  # in float32, without


Tokens = Tensor | Narrowed


def narrowed(tokens: Tensor) -> Tokens:
    """The compiler fuses the casts by itself."""
    kind = tokens.device.type
    if not torch.is_autocast_enabled(kind) or torch.compiler.is_compiling():
        return tokens
    return Narrowed(tokens.to(torch.get_autocast_dtype(kind)), tokens.detach())


def values_of(tokens: Tokens) -> Tensor:
    return tokens.values if isinstance(tokens, Narrowed) else tokens


def columns_from(tokens: Tokens, first: int) -> Tokens:
    if isinstance(tokens, Narrowed):
        return Narrowed(tokens.values[:, :, first:], tokens.exact[:, :, first:])
    return tokens[:, :, first:]


def added(tokens: Tokens, step: Tensor) -> Tokens:
    if not isinstance(tokens, Narrowed):
        return tokens + step
    exact = tokens.exact + step.detach()
    return Narrowed(_RoundedSum.apply(tokens.values, step, exact), exact)


class _RoundedSum(torch.autograd.Function):
    """Stands for values + step, whose exact result is given."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, step: Tensor, exact: Tensor) -> Tensor:
        return exact.to(values.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradient, gradient, None
