"""Linear layers with integer products and the attention between them, from csrc/layers."""

from __future__ import annotations

import ctypes
import math
import os
from collections.abc import Callable
from ctypes import c_float, c_int32, c_int64, c_void_p
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from ..common.library import CpuLibrary, address, cpu_library, fields
from ..common.selection import UnavailableError
from .norm import NORM_EPSILON

# As csrc/layers/interface.h numbers them. A later one is quicker.
BUILDS = "portable", "arm_dot", "avx2", "avx_vnni", "avx512", "avx512_vnni"
_BLOCK = 32  # inputs and outputs are padded to a multiple of this size
_GROUP = 16  # inputs whose products are added up in 16 bits
_PANEL = 16  # outputs that are stored side by side
_SPACING = 8  # between the inputs that the rotation mixes, and between the inputs that share a word
# Rounding adds at most 1 to a pair's magnitudes, and 2 to a group's norm.
_LARGEST_PAIR = 127
_LARGEST_NORM = 179
_LARGEST_WIDE_VALUE = 32767
_LARGEST_WIDE_NORM = 64000

Layer = Callable[..., Tensor]  # called as an `Int8Linear` is


class _LinearCall(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "rows inputs outputs length"),
        *fields(c_int32, "build bits rotation with_gelu"),
        ("epsilon", c_float),
        *fields(c_void_p, "input residual output weights scales bias signs offsets exact"),
    )


class _AttentionCall(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "sequences queries keys heads width"),
        ("build", c_int32),
        *fields(c_void_p, "query key_value output"),
    )


def _library() -> CpuLibrary:
    try:
        return cpu_library()
    except UnavailableError as error:
        raise ValueError(f"precision int8 needs the native library: {error}") from None


def runnable_builds() -> list[str]:
    runs = _library().functions.semicrf_int8_runs
    return [name for number, name in enumerate(BUILDS) if runs(number)]


def quickest_build() -> str:
    """SEMICRF_CPU_ISA holds this layer to an instruction set, as it does the op."""
    if os.environ.get("SEMICRF_CPU_ISA"):
        return _library().instruction_set()
    return runnable_builds()[-1]


def _build_number(build: str | None) -> int:
    build = build or quickest_build()
    if build not in runnable_builds():
        raise ValueError(f"this processor runs {runnable_builds()}, and not {build}")
    return BUILDS.index(build)


def empty_on_huge_pages(*shape: int) -> Tensor:
    """An empty float32 tensor on the CPU, on large pages where the system has them."""
    return _library().on_huge_pages(torch.empty(shape, dtype=torch.float32, device="cpu"))


class _IntegerLinear:
    """The call of the native layer. A subclass sets the weights, as its header says."""

    bits: int
    weights: Tensor
    scales: Tensor
    rotation = 1
    signs: Tensor | None = None
    offsets: Tensor | None = None
    exact: Tensor | None = None

    def __init__(self, weight: Tensor, bias: Tensor | None, build: str | None) -> None:
        self.build = _build_number(build)
        self.outputs, self.inputs = weight.shape
        self.bias = _padded(weight.new_zeros(self.outputs) if bias is None else bias)

    def __call__(
        self, x: Tensor, norm: bool = False, gelu: bool = False, residual: Tensor | None = None
    ) -> Tensor:
        """`residual + gelu(linear(norm(x)))`, with those of the three that are asked for."""
        x = _checked(x, *x.shape[:-1], self.inputs)
        output = empty_on_huge_pages(*x.shape[:-1], self.outputs)
        if residual is not None:
            residual = _checked(residual, *output.shape)
        call = _LinearCall(
            rows=x.numel() // self.inputs,
            inputs=self.inputs,
            outputs=self.outputs,
            length=1 if self.exact is None else max(x.shape[-2], 1),
            build=self.build,
            bits=self.bits,
            rotation=self.rotation,
            with_gelu=gelu,
            epsilon=NORM_EPSILON if norm else 0.0,
            input=address(x),
            residual=address(residual),
            output=address(output),
            weights=address(self.weights),
            scales=address(self.scales),
            bias=address(self.bias),
            signs=address(self.signs),
            offsets=address(self.offsets),
            exact=address(self.exact),
        )
        _library().call("int8_linear", ctypes.byref(call))
        return output


class Int8Linear(_IntegerLinear):
    """`weight` [outputs, inputs] and `bias`, rotated and quantised with a scale for each output.

    Each row of the input is rotated likewise, and gets a scale of its own. If `centred`, the input
    is [sequences, length, inputs], and only the rows' differences from their sequence's mean are
    rounded. In the encoder that mean is about half of a token's energy, and the error of its
    product would be the same on every frame.
    """

    bits = 8

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        build: str | None = None,
        rotate: bool = True,
        centred: bool = False,
    ) -> None:
        super().__init__(weight, bias, build)
        weight = _padded(weight)
        width = weight.shape[1]
        self.exact = weight.reshape(-1, _PANEL, width).mT.contiguous() if centred else None
        self.rotation = math.gcd(width // _SPACING, 32) if rotate else 1
        self.signs = _signs(width) if rotate else weight.new_ones(width)
        integers, self.scales = _quantise(_rotated(weight * self.signs, self.rotation))
        self.weights = _pack(integers)
        self.offsets = -128 * integers.sum(1, dtype=torch.int32)


class Int16Linear(_IntegerLinear):
    """A linear layer in 16 bits, which need neither the rotation nor the centring of 8 bits."""

    bits = 16

    def __init__(
        self, weight: Tensor, bias: Tensor | None = None, build: str | None = None
    ) -> None:
        super().__init__(weight, bias, build)
        weight = _padded(weight)
        for_values = weight.abs().amax(1) / _LARGEST_WIDE_VALUE
        for_norms = torch.linalg.vector_norm(weight, dim=1) / _LARGEST_WIDE_NORM
        least = torch.maximum(for_values, for_norms).clamp(min=1e-30)
        self.scales = least.log2().ceil().exp2()  # dividing by a power of two rounds nothing
        integers = (weight / self.scales[:, None]).round().to(torch.int16)
        blocks = integers.view(len(integers) // _PANEL, _PANEL, -1, 2, _SPACING)
        self.weights = blocks.permute(0, 2, 4, 1, 3).contiguous()


def has_quick_16_bits() -> bool:
    """Before AVX2, and on Arm, an instruction does no more 16-bit products than float32 ones."""
    return BUILDS.index(quickest_build()) >= BUILDS.index("avx2")


def narrow_layer(weight: Tensor, bias: Tensor | None = None) -> Layer:
    """A layer in 8 bits, for inputs [sequences, length, inputs]."""
    return Int8Linear(weight, bias, centred=True)


def wide_layer(weight: Tensor, bias: Tensor | None = None) -> Layer:
    """A layer in 16 bits where those are quick, and otherwise in float32."""
    if has_quick_16_bits():
        return Int16Linear(weight, bias)
    return partial(_float_layer, weight, bias)


def _float_layer(
    weight: Tensor,
    bias: Tensor | None,
    x: Tensor,
    norm: bool = False,
    gelu: bool = False,
    residual: Tensor | None = None,
) -> Tensor:
    if norm:
        x = functional.rms_norm(x, x.shape[-1:], eps=NORM_EPSILON)
    output = functional.linear(x, weight, bias)
    if gelu:
        output = functional.gelu(output)
    return output if residual is None else output.add_(residual)


def _padded(values: Tensor) -> Tensor:
    """In float32, with each size a multiple of a block's."""
    padding = [amount for size in reversed(values.shape) for amount in (0, -size % _BLOCK)]
    return functional.pad(values.detach().to("cpu", torch.float32), padding)


def attend(query: Tensor, key_value: Tensor, heads: int, build: str | None = None) -> Tensor:
    """Attention in float32, for inference. It is quicker than torch's on short sequences.

    `query` is [sequences, length, width], and `key_value` [sequences, any length, 2 * width].
    """
    sequences, queries, width = query.shape
    keys = key_value.shape[1]
    query = _checked(query, sequences, queries, width // heads * heads)
    key_value = _checked(key_value, sequences, max(keys, 1), 2 * width)
    output = torch.empty_like(query)
    call = _AttentionCall(
        sequences=sequences,
        queries=queries,
        keys=keys,
        heads=heads,
        width=width // heads,
        build=_build_number(build),
        query=address(query),
        key_value=address(key_value),
        output=address(output),
    )
    _library().call("int8_attention", ctypes.byref(call))
    return output


def _checked(values: Tensor, *shape: int) -> Tensor:
    if (values.shape, values.dtype, values.is_cpu) != (shape, torch.float32, True):
        found = f"{values.dtype} {tuple(values.shape)} on {values.device}"
        raise ValueError(f"an int8 layer was handed {found}; expected float32 {shape} on the CPU")
    return values.contiguous()


def _signs(count: int) -> Tensor:
    """Without them, the rotation would gather a row's mean into one place."""
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (count,), generator=generator, dtype=torch.float32, device="cpu")
    return 2 * bits - 1


def _rotated(weight: Tensor, order: int) -> Tensor:
    """Divided by the order, since the kernel's rotation of a row is not normalised."""
    step = _SPACING
    while step < order * _SPACING:
        low, high = weight.unflatten(1, (-1, 2, step)).unbind(2)
        weight = torch.stack([low + high, low - high], 2).flatten(1)
        step *= 2
    return weight / order


def _quantise(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Integers within the limits of csrc/layers/interface.h, and each output's scale."""
    groups = weight.unflatten(1, (-1, _GROUP))
    pairs = groups[..., :_SPACING].abs() + groups[..., _SPACING:].abs()
    norms = torch.linalg.vector_norm(groups, dim=2)
    scales = torch.maximum(pairs.amax((1, 2)) / _LARGEST_PAIR, norms.amax(1) / _LARGEST_NORM)
    integers = (weight / scales.clamp(min=1e-30)[:, None]).round()
    return integers.to(torch.int8), scales


def _pack(integers: Tensor) -> Tensor:
    """[panels, blocks, 9 words, outputs of a panel, 4 bytes]"""
    blocks = integers.view(len(integers) // _PANEL, _PANEL, -1, 4, _SPACING)
    sums = blocks.flatten(3).unflatten(3, (2, _GROUP)).sum(4)
    corrections = (-128 * sums).to(torch.int16).view(torch.int8)
    return torch.cat([blocks, corrections[..., None]], 4).permute(0, 2, 4, 1, 3).contiguous()
