"""The dtypes that the ops take, and those that they compute in."""

from __future__ import annotations

import contextlib
from typing import Any

import torch

# In the order of the numbers that csrc/semicrf.h gives them.
DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of products, and of results, for inputs of `dtype`."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of sums along a whole track. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context in which the ops' own choice of dtypes holds."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
