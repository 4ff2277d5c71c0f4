"""Convolutions and linear layers, through csrc/layers wherever `products_for` allows it."""

from __future__ import annotations

from ctypes import byref, c_void_p
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional

from ..common.library import address, cpu_library
from . import abi
from .choice import Products, is_plain, products_for


def call_layer(layer: nn.Module, x: Tensor) -> Tensor:
    """`layer(x)`, through a kernel if it is a plain Linear or a plain, square Conv2d."""
    if is_plain(layer, nn.Linear):
        return linear(x, layer.weight, layer.bias)
    if is_plain(layer, nn.Conv2d) and _is_square(layer) and x.dim() == 4:
        stride = layer.stride[0], layer.stride[1]
        return conv2d(x, layer.weight, layer.bias, stride, int(layer.padding[0]))
    return layer(x)


def _is_square(layer: nn.Conv2d) -> bool:
    """With equal padding of zeros, and neither groups nor dilation."""
    is_dense = layer.groups == 1 and layer.dilation == (1, 1) and layer.padding_mode == "zeros"
    if not is_dense or isinstance(layer.padding, str):
        return False
    return len(set(layer.kernel_size)) == len(set(layer.padding)) == 1


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """As `torch.nn.functional.linear`."""
    products = products_for(x, weight, bias)
    if products is None:
        return functional.linear(x, weight, bias)
    image = x.reshape(1, 1, -1, x.shape[-1])
    output = convolve(image, weight[:, None, None], bias, Geometry(), products)
    return output.view(*x.shape[:-1], len(weight))


def conv2d(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: tuple[int, int], padding: int
) -> Tensor:
    """As `torch.nn.functional.conv2d`, for a square kernel. It is quickest with channels last."""
    products = products_for(x, weight, bias)
    if products is None:
        return functional.conv2d(x, weight, bias, stride, padding)
    geometry = Geometry(stride, padding)
    output = convolve(x.permute(0, 2, 3, 1), weight.permute(0, 2, 3, 1), bias, geometry, products)
    return output.permute(0, 3, 1, 2)


class Geometry(NamedTuple):
    stride: tuple[int, int] = (1, 1)
    padding: int = 0


def convolve(
    image: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry, products: Products
) -> Tensor:
    """Convolves [batch, rows, columns, inputs] with a weight [outputs, size, size, inputs].

    Raises:
        ValueError: a tensor is empty, is not float32 on the CPU, or has a shape that does not fit.
    """
    batch, rows, columns, inputs = image.shape
    outputs, size = weight.shape[:2]
    abi.check("the input", image, batch, rows, columns, inputs)
    abi.check("the weight", weight, outputs, size, size, inputs)
    if bias is not None:
        abi.check("the bias", bias, outputs)
        bias = bias.contiguous()
    is_covered = min(rows, columns) + 2 * geometry.padding >= size
    if not is_covered or min(geometry.stride) < 1 or geometry.padding < 0:
        raise ValueError(f"a kernel of size {size} does not fit {rows} x {columns} with {geometry}")
    return _Convolution.apply(image.contiguous(), weight.contiguous(), bias, geometry, products)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        geometry: Geometry,
        products: Products,
    ) -> Tensor:
        layer = _describe(image, weight, bias, geometry, products)
        output = abi.fresh(layer.batch, layer.output_rows, layer.output_columns, layer.outputs)
        cpu_library().call("convolution_forward", byref(layer), c_void_p(address(output)))
        ctx.geometry = geometry
        ctx.products = products
        ctx.save_for_backward(image, weight)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        image, weight = (tensor.contiguous() for tensor in ctx.saved_tensors)
        wants_image, _, wants_bias, *_ = ctx.needs_input_grad
        grad_output = grad_output.contiguous()
        grad_image = abi.fresh(*image.shape).zero_() if wants_image else None
        grad_weight = torch.empty_like(weight)
        grad_bias = weight.new_empty(len(weight)) if wants_bias else None
        layer = _describe(image, weight, None, ctx.geometry, ctx.products)
        gradients = abi.LayerGradients(
            output=address(grad_output),
            input=address(grad_image),
            weights=abi.Linear.of(grad_weight, grad_bias),
        )
        cpu_library().call("convolution_backward", byref(layer), byref(gradients))
        return grad_image, grad_weight, grad_bias, None, None


def _describe(
    image: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry, products: Products
) -> abi.Convolution:
    batch, rows, columns, inputs = image.shape
    outputs, size = weight.shape[:2]
    row_stride, column_stride = geometry.stride
    return abi.Convolution(
        products=products,
        batch=batch,
        input_rows=rows,
        input_columns=columns,
        inputs=inputs,
        output_rows=(rows + 2 * geometry.padding - size) // row_stride + 1,
        output_columns=(columns + 2 * geometry.padding - size) // column_stride + 1,
        outputs=outputs,
        size=size,
        row_stride=row_stride,
        column_stride=column_stride,
        top=geometry.padding,
        left=geometry.padding,
        input=address(image),
        weights=abi.Linear.of(weight, bias),
    )
