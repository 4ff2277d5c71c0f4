"""Whether the network's kernels or plain PyTorch do a step, and in which precision.

The rule looks at the processor and never at a timing, so that a run can be repeated bit for bit.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from ctypes import Structure, c_int32
from typing import TypeGuard, TypeVar

import torch
from torch import Tensor, nn

from ..common.library import cpu_library, fields
from ..common.selection import UnavailableError
from ..common.torch_internals import has_hooks, needs_dispatcher, transforms_active

# In the order of the numbers that csrc/layers/interface.h gives them. A later one is quicker.
BUILDS = "portable", "avx2", "avx_vnni", "avx512", "avx512_vnni"

Layer = TypeVar("Layer", bound=nn.Module)

_is_int16 = ContextVar("is_int16", default=False)


class Products(Structure):
    """How a kernel computes its products with weights."""

    _fields_ = (*fields(c_int32, "build is_int16"),)

    @classmethod
    def of(cls, build: str, is_int16: bool) -> Products:
        """Raises ValueError if this processor does not run the build."""
        if build not in runnable_builds():
            raise ValueError(f"this processor runs {runnable_builds()}, and not {build}")
        return cls(build=BUILDS.index(build), is_int16=is_int16)


@functools.cache
def runnable_builds() -> tuple[str, ...]:
    """There are none without the native library."""
    try:
        runs = cpu_library().functions.semicrf_layers_runs
    except UnavailableError:
        return ()
    return tuple(name for number, name in enumerate(BUILDS) if runs(number))


def chosen_build() -> str | None:
    """The build that the network runs on this processor, or None for plain PyTorch.

    PyTorch has wider vectors or matrix units wherever only the portable build runs, so that build
    serves only if SEMICRF_CPU_ISA names it.
    """
    builds = runnable_builds()
    if builds and os.environ.get("SEMICRF_CPU_ISA"):
        return cpu_library().instruction_set()
    return builds[-1] if len(builds) > 1 else None


def products_for(*tensors: Tensor | None) -> Products | None:
    """How a kernel would treat these tensors, or None if they are for plain PyTorch."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return None
    if torch.is_autocast_enabled("cpu") or transforms_active():
        return None
    if not all(_is_ordinary(tensor) for tensor in tensors if tensor is not None):
        return None
    build = chosen_build()
    return None if build is None else Products.of(build, _is_int16.get())


def is_plain(layer: nn.Module, kind: type[Layer]) -> TypeGuard[Layer]:
    """Whether a kernel may stand in for the layer: it is not replaced, wrapped or hooked."""
    return type(layer) is kind and "forward" not in layer.__dict__ and not has_hooks(layer)


def _is_ordinary(tensor: Tensor) -> bool:
    is_float32_here = tensor.is_cpu and tensor.dtype == torch.float32
    return is_float32_here and tensor.numel() > 0 and not needs_dispatcher(tensor)


@contextmanager
def int16_products() -> Iterator[None]:
    """Within it, the kernels round both factors of their products with weights to 16 bits.

    As with autocast, it only has to surround the forward pass.
    """
    token = _is_int16.set(True)
    try:
        yield
    finally:
        _is_int16.reset(token)


def in_this_precision(step: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`step` with the present choice of `int16_products`, for backward to call again later."""
    if torch.compiler.is_compiling() or not _is_int16.get():
        return step
    return int16_products()(step)


def int16_caveat() -> str | None:
    """Why `int16_products` gains nothing on this processor, if that is so.

    Raises:
        ValueError: the native library is absent.
    """
    try:
        cpu_library()
    except UnavailableError as error:
        raise ValueError(f"precision int16 needs the native library: {error}") from None
    build = chosen_build()
    if build is None:
        return "int16 needs an x86-64 processor with AVX2, so the network runs in float32 here"
    if build == "portable":
        return "With SEMICRF_CPU_ISA=portable, int16 may be slower than float32"
    return None
