"""The device and the precision that the network runs in."""

from __future__ import annotations

import contextlib
from typing import Any

import torch

PRECISIONS = ("float32", "bfloat16", "int8")


def resolve_device(name: str | torch.device) -> torch.device:
    """The named device or, for "auto", the fastest one. Raises ValueError if it is absent."""
    if name == "auto":
        present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
        return torch.device(next((kind for kind in present if present[kind]), "cpu"))
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device is {name!r}; expected auto, cpu, cuda, cuda:N or mps") from None
    if device.type == "cuda":
        built = torch.backends.cuda.is_built()
        count = torch.cuda.device_count()
    elif device.type == "mps":
        built = torch.backends.mps.is_built()
        count = int(torch.backends.mps.is_available())
    elif device.type == "cpu":
        return torch.device("cpu")
    else:
        raise ValueError(f"device is {name!r}; expected auto, cpu, cuda, cuda:N or mps")
    if (device.index or 0) >= count:
        why = f"torch finds {count} such" if built else f"torch {torch.__version__} lacks support"
        raise ValueError(f"device {name} is not available: {why}")
    return device


def device_for(name: str | torch.device, precision: str) -> str | torch.device:
    """int8 makes "auto" the CPU. Raises ValueError if it is asked of another device."""
    if precision != "int8":
        return name
    if str(name).partition(":")[0] not in ("auto", "cpu"):
        raise ValueError(
            f"precision int8 has kernels for CPUs alone, and device is {name}; "
            "use device cpu, or on a GPU precision bfloat16"
        )
    return "cpu"


def autocast(device: torch.device, precision: str) -> contextlib.AbstractContextManager[Any]:
    if precision not in PRECISIONS:
        raise ValueError(f"precision is {precision!r}; expected one of {PRECISIONS}")
    return torch.autocast(device.type, torch.bfloat16, enabled=precision == "bfloat16")
