"""A convolution whose weight gradient is a matrix product.

With AVX2, oneDNN takes four times as long for that gradient on channels-last tensors as on
contiguous ones, and up to twice as long on those as the product does.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.grad import conv2d_input

_WINDOW_VALUES = 1 << 19  # how many values of the input's windows are copied at a time, per thread


def convolve(layer: nn.Module, x: Tensor) -> Tensor:
    """`layer(x)` for a Conv2d with a 3 x 3 kernel and a padding of 1."""
    is_plain = x.is_cpu and not torch.is_autocast_enabled("cpu")
    if is_plain and torch.is_grad_enabled() and not torch.compiler.is_compiling():
        return _Convolution.apply(x, layer.weight, layer.bias, layer.stride)
    return layer(x)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, stride: list[int]) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.stride = stride
        return nn.functional.conv2d(x, weight, bias, stride, padding=1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        channels_last = weight.contiguous(memory_format=torch.channels_last)
        of_x = conv2d_input(x.shape, channels_last, gradient, ctx.stride, padding=1)
        of_bias = gradient.permute(0, 2, 3, 1).flatten(0, 2).sum(0)
        return of_x, _weight_gradient(x, gradient, ctx.stride), of_bias, None


def _weight_gradient(x: Tensor, gradient: Tensor, stride: list[int]) -> Tensor:
    padded = nn.functional.pad(x.permute(0, 2, 3, 1), (0, 0, 1, 1, 1, 1))
    windows = padded.unfold(1, 3, stride[0]).unfold(2, 3, stride[1])
    windows = windows.permute(0, 1, 2, 4, 5, 3)  # [batch, rows, columns, 3, 3, inputs]
    seeds = gradient.permute(0, 2, 3, 1)  # [batch, rows, columns, outputs]
    inputs, outputs = x.shape[1], gradient.shape[1]
    rows = max(1, _WINDOW_VALUES * torch.get_num_threads() // windows[0, 0].numel())
    total = x.new_zeros(outputs, 9 * inputs)
    for item in range(len(x)):
        for window, seed in zip(windows[item].split(rows), seeds[item].split(rows), strict=True):
            total.addmm_(seed.reshape(-1, outputs).T, window.reshape(-1, 9 * inputs))
    return total.view(outputs, 3, 3, inputs).permute(0, 3, 1, 2).contiguous()
