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


def is_training_on_a_cpu(x: Tensor) -> bool:
    """In full precision, and without the compiler."""
    is_plain = x.is_cpu and not torch.is_autocast_enabled("cpu")
    return is_plain and torch.is_grad_enabled() and not torch.compiler.is_compiling()


def convolve(layer: nn.Module, x: Tensor) -> Tensor:
    """`layer(x)` for a Conv2d with a square kernel and a padding of 1."""
    if is_training_on_a_cpu(x):
        return Convolution.apply(x, layer.weight, layer.bias, layer.stride, 1)
    return layer(x)


class Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, stride: list[int], padding: int
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.stride = stride
        ctx.padding = padding
        return nn.functional.conv2d(x, weight, bias, stride, padding)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        channels_last = weight.contiguous(memory_format=torch.channels_last)
        of_x = conv2d_input(x.shape, channels_last, gradient, ctx.stride, ctx.padding)
        grad_outputs = gradient.permute(0, 2, 3, 1)  # [batch, rows, columns, outputs]
        windows = _windows(x, weight.shape[2], ctx.stride, ctx.padding)
        of_bias = grad_outputs.flatten(0, 2).sum(0) if ctx.needs_input_grad[2] else None
        return of_x, _weight_gradient(windows, grad_outputs), of_bias, None, None


def _windows(x: Tensor, size: int, stride: list[int], padding: int) -> Tensor:
    """[batch, rows, columns, size, size, inputs]"""
    padded = nn.functional.pad(x.permute(0, 2, 3, 1), [0, 0] + [padding] * 4)
    return padded.unfold(1, size, stride[0]).unfold(2, size, stride[1]).permute(0, 1, 2, 4, 5, 3)


def _weight_gradient(windows: Tensor, grad_outputs: Tensor) -> Tensor:
    outputs = grad_outputs.shape[3]
    shape = windows.shape[3:]
    rows = max(1, _WINDOW_VALUES * torch.get_num_threads() // windows[0, 0].numel())
    total = grad_outputs.new_zeros(outputs, shape.numel())
    for item in range(len(grad_outputs)):
        for window, grad_output in zip(
            windows[item].split(rows), grad_outputs[item].split(rows), strict=True
        ):
            total.addmm_(grad_output.reshape(-1, outputs).T, window.reshape(-1, shape.numel()))
    return total.view(outputs, *shape).permute(0, 3, 1, 2).contiguous()
