"""What the Triton backends of all ops share. Importing this module does not import Triton."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .selection import UnavailableError
from .system import triton_advice
from .torch_internals import mark_constant


@contextmanager
def require_triton(device: torch.device) -> Iterator[None]:
    """Surrounds the import of kernels. Raises UnavailableError if they cannot run here."""
    if importlib.util.find_spec("triton") is None:
        raise UnavailableError(f"Triton is not installed: {triton_advice()}")
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not interpreted:
        raise UnavailableError(
            f"it needs tensors on a GPU, not on device {device} (or TRITON_INTERPRET=1)"
        )
    try:
        yield
    except (ImportError, AttributeError) as error:  # an old one lacks names that we use
        raise UnavailableError(f"Triton does not load: {error}") from error


def allows_tf32() -> bool:
    """Whether the user lets float32 products on a GPU round to TF32.

    This is the setting that `torch.set_float32_matmul_precision` and `allow_tf32` also write.
    """
    return torch.backends.cuda.matmul.fp32_precision == "tf32"


# The compiler cannot read the setting, but compiles anew when it changes.
mark_constant(allows_tf32)


def aligned(values: Tensor) -> Tensor:
    """One alignment for all calls, since another would be compiled for anew."""
    return values.clone() if values.data_ptr() % 16 else values


def launch_options(warps: int) -> dict[str, Any]:
    # Without a stated register limit, ptxas spills a few values to fit one more block.
    limit = {} if torch.version.hip else {"maxnreg": 255}
    # A product and a sum must not fuse in one kernel and stay apart in another.
    return {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": False, **limit}


class Launcher:
    """The base of a Triton backend: all that it asks of a device."""

    def launch(
        self, kernel: Any, on: Tensor, grid: tuple[int, ...], *arguments: Any, **options: Any
    ) -> None:
        """Runs a kernel on the device of the tensor `on`."""
        if grid[0]:
            with torch.cuda.device_of(on):
                kernel[grid](*arguments, **options)

    def capability(self, device: torch.device) -> tuple[int, int] | None:
        """NVIDIA's number for a card, such as (8, 9) for sm_89. None for any other device."""
        is_nvidia = device.type == "cuda" and not torch.version.hip
        return torch.cuda.get_device_capability(device) if is_nvidia else None
