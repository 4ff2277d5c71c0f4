"""The Triton backend. Triton itself is imported on first use."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ....common.torch_internals import mark_constant
from ..interface import Backend, UnavailableError


def allows_tf32() -> bool:
    """Whether the user lets float32 products on a GPU round to TF32.

    This is the setting that `torch.set_float32_matmul_precision` and `allow_tf32` also write.
    """
    return torch.backends.cuda.matmul.fp32_precision == "tf32"


# The compiler cannot read the setting, but compiles anew when it changes.
mark_constant(allows_tf32)


@contextmanager
def require_triton(device: torch.device) -> Iterator[None]:
    """Surrounds the import of kernels. Raises UnavailableError if they cannot run here."""
    if importlib.util.find_spec("triton") is None:
        raise UnavailableError('Triton is not installed: pip install "semicrf-kernels[triton]"')
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not interpreted:
        raise UnavailableError(
            f"it needs tensors on a GPU, not on device {device} (or TRITON_INTERPRET=1)"
        )
    try:
        yield
    except (ImportError, AttributeError) as error:  # an old one lacks names that we use
        raise UnavailableError(f"Triton does not load: {error}") from error


def load(device: torch.device) -> Backend:
    with require_triton(device):
        from .launch import TritonBackend
    return TritonBackend()
