"""The structs of csrc/layers/interface.h."""

from __future__ import annotations

from ctypes import Structure, c_float, c_int64, c_void_p

import torch
from torch import Tensor

from ..common.library import Array, address, cpu_library, fields
from .choice import Products


class Linear(Structure):
    _fields_ = (*fields(c_void_p, "weight bias"),)

    @classmethod
    def of(cls, weight: Tensor, bias: Tensor | None = None) -> Linear:
        return cls(weight=address(weight), bias=address(bias))


class BlockLinears(Structure):
    _fields_ = (*fields(Linear, "query key_value mix expand contract"),)


class Block(Structure):
    _fields_ = (
        ("products", Products),
        *fields(c_int64, "batch sequences queries keys width heads hidden"),
        ("epsilon", c_float),
        *fields(Array, "input memory"),
        ("weights", BlockLinears),
        *fields(c_void_p, "saved_attention saved_hidden"),
    )


class BlockGradients(Structure):
    _fields_ = (*fields(Array, "output input memory"), ("weights", BlockLinears))


class Convolution(Structure):
    _fields_ = (
        ("products", Products),
        *fields(c_int64, "batch input_rows input_columns inputs"),
        *fields(c_int64, "output_rows output_columns outputs"),
        *fields(c_int64, "size row_stride column_stride top left"),
        ("input", c_void_p),
        ("weights", Linear),
    )


class GroupNorm(Structure):
    _fields_ = (
        ("products", Products),
        *fields(c_int64, "batch positions channels groups"),
        ("epsilon", c_float),
        ("input", c_void_p),
        ("weights", Linear),
        ("moments", c_void_p),
    )


class LayerGradients(Structure):
    _fields_ = (*fields(c_void_p, "output input"), ("weights", Linear))


def fresh(*shape: int) -> Tensor:
    """An empty float32 tensor on the CPU, on large pages where the system has them."""
    return cpu_library().on_huge_pages(torch.empty(shape, dtype=torch.float32, device="cpu"))


def fresh_like(tokens: Tensor) -> Tensor:
    """As `fresh`, for [batch, sequences, length, width] with the same order of axes in memory."""
    _, sequences, length, width = tokens.shape
    if tokens.stride(1) < tokens.stride(2):
        strides = length * sequences * width, width, sequences * width, 1
    else:
        strides = sequences * length * width, length * width, width, 1
    return cpu_library().on_huge_pages(tokens.new_empty_strided(tokens.shape, strides))


def check(name: str, tensor: Tensor, *shape: int) -> None:
    """Raises ValueError unless a kernel can read the tensor as having this shape."""
    is_float32_here = tensor.is_cpu and tensor.dtype == torch.float32
    if not is_float32_here or tensor.shape != shape or tensor.numel() == 0:
        found = f"{tensor.dtype} {tuple(tensor.shape)} on {tensor.device}"
        raise ValueError(f"{name} is {found}; expected float32 {shape} on the CPU, and not empty")
