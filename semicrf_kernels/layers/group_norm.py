"""A group norm and the GELU after it as one step, from csrc/layers."""

from __future__ import annotations

from ctypes import byref, c_void_p
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional

from ..common.library import address, cpu_library
from . import abi
from .choice import Products, is_plain, products_for


def _in_its_dtype(norm: nn.GroupNorm, x: Tensor) -> Tensor:
    """`norm(x)`. A card's autocast would widen x, though the kernel sums in float32 by itself."""
    if x.itemsize > 2:
        return norm(x)
    weight = norm.weight.to(x.dtype)
    bias = norm.bias.to(x.dtype)
    with torch.autocast(x.device.type, enabled=False):
        return functional.group_norm(x, norm.num_groups, weight, bias, norm.eps)


def norm_and_gelu(norm: nn.Module, x: Tensor) -> Tensor:
    """`gelu(norm(x))`. The kernel takes a GroupNorm of [batch, channels, rows, columns]."""
    if not is_plain(norm, nn.GroupNorm) or not norm.affine or x.dim() != 4:
        return functional.gelu(norm(x))
    products = products_for(x, norm.weight, norm.bias)
    if products is None:
        return functional.gelu(_in_its_dtype(norm, x))
    image = x.permute(0, 2, 3, 1).contiguous()
    abi.check("the input", image, *image.shape[:3], norm.num_channels)
    abi.check("the weight", norm.weight, norm.num_channels)
    abi.check("the bias", norm.bias, norm.num_channels)
    output = _NormAndGelu.apply(image, norm.weight, norm.bias, norm, products)
    return output.permute(0, 3, 1, 2)


class _NormAndGelu(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        weight: Tensor,
        bias: Tensor,
        norm: nn.GroupNorm,
        products: Products,
    ) -> Tensor:
        moments = image.new_empty(len(image), 2, len(weight))
        tensors = image, weight.contiguous(), bias.contiguous(), moments
        output = abi.fresh(*image.shape)
        call = _describe(norm, products, *tensors)
        cpu_library().call("group_norm_forward", byref(call), c_void_p(address(output)))
        ctx.norm = norm
        ctx.products = products
        ctx.save_for_backward(image, weight, bias, moments)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        image, weight, bias, moments = (tensor.contiguous() for tensor in ctx.saved_tensors)
        grad_output = grad_output.contiguous()
        grad_image = abi.fresh(*image.shape)
        grad_weight = torch.zeros_like(weight)
        grad_bias = torch.zeros_like(bias)
        call = _describe(ctx.norm, ctx.products, image, weight, bias, moments)
        gradients = abi.LayerGradients(
            output=address(grad_output),
            input=address(grad_image),
            weights=abi.Linear.of(grad_weight, grad_bias),
        )
        cpu_library().call("group_norm_backward", byref(call), byref(gradients))
        return grad_image, grad_weight, grad_bias, None, None


def _describe(
    norm: nn.GroupNorm,
    products: Products,
    image: Tensor,
    weight: Tensor,
    bias: Tensor,
    moments: Tensor,
) -> abi.GroupNorm:
    batch, rows, columns, channels = image.shape
    return abi.GroupNorm(
        products=products,
        batch=batch,
        positions=rows * columns,
        channels=channels,
        groups=norm.num_groups,
        epsilon=norm.eps,
        input=address(image),
        weights=abi.Linear.of(weight, bias),
        moments=address(moments),
    )
