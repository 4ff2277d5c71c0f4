"""The device and the precision that the network runs in."""

from __future__ import annotations

import contextlib
import logging
import os
import re
import shutil
import subprocess
from typing import Any, TypeVar

import torch

from semicrf_kernels.layers import chosen_build, int16_caveat, int16_products

PRECISIONS = ("float32", "bfloat16", "float16", "int16")
AUTOCAST_DTYPES = {"bfloat16": torch.bfloat16, "float16": torch.float16}

Device = TypeVar("Device", bound=str | torch.device)

log = logging.getLogger(__name__)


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
        advice = _cuda_advice() if device.type == "cuda" and not count else None
        raise ValueError(
            f"device {name} is not available: {why}" + (f". {advice}" if advice else "")
        )
    return device


def log_device(
    device: torch.device, precision: str, was_auto: bool, compiled: bool = False
) -> None:
    """Says where and how the network runs, and with `was_auto` whether torch is missing a card."""
    place = str(device)
    if device.type == "cuda":
        place += f" ({torch.cuda.get_device_name(device)})"
    elif device.type == "cpu":
        threads = torch.get_num_threads()
        place += " (1 thread)" if threads == 1 else f" ({threads} threads)"
    precision = precision_named(precision)
    log.info(
        "Running on %s in %s, with %s", place, precision, _encoder(device, precision, compiled)
    )
    if precision == "bfloat16" and device.type == "cuda" and quick_precision(device) != precision:
        log.warning("This card has no bfloat16, and imitates it slowly; use --precision float16")
    could_use_card = was_auto and precision != "int16" and not torch.cuda.is_available()
    if could_use_card and (advice := _cuda_advice()):
        log.warning("%s", advice)


def quick_precision(card: torch.device) -> str | None:
    """The 16-bit precision that a CUDA device has tensor cores for, if any."""
    major, _ = torch.cuda.get_device_capability(card)
    if torch.version.hip or major >= 8:
        return "bfloat16"
    return "float16" if major == 7 else None


def _encoder(device: torch.device, precision: str, compiled: bool) -> str:
    could_use_kernels = device.type == "cpu" and precision not in AUTOCAST_DTYPES and not compiled
    build = chosen_build() if could_use_kernels else None
    return f"the encoder's {build} kernels" if build else "the encoder in plain PyTorch"


def _cuda_advice() -> str | None:
    """For a torch that finds no card: what to do, if nvidia-smi finds one."""
    program = shutil.which("nvidia-smi")
    if program is None or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    try:
        listed = subprocess.run(
            [program, "-L"], capture_output=True, timeout=10, check=False
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    card = re.search(r"GPU \d+: ([^(\r\n]+)", listed.decode(errors="replace"))
    if card is None:
        return None
    if torch.version.cuda is None:
        cause = "has no CUDA. Install a CUDA build of torch"
    else:
        cause = f"cannot use it. Update the driver for CUDA {torch.version.cuda}, or change torch"
    return (
        f"nvidia-smi finds a {card[1].strip()}, but torch {torch.__version__} {cause}, as "
        "https://pytorch.org/get-started/locally/ shows"
    )


def precision_named(name: str) -> str:
    """One of `PRECISIONS`. Raises ValueError for an unknown name."""
    precision = "int16" if name == "int8" else name  # its older name
    if precision not in PRECISIONS:
        raise ValueError(f"precision is {name!r}; expected one of {PRECISIONS}")
    return precision


def usable_precision(name: str) -> str:
    """As `precision_named`. It also warns if int16 gains nothing on this processor."""
    precision = precision_named(name)
    if precision == "int16" and (caveat := int16_caveat()):
        log.warning("%s", caveat)
    return precision


def device_for(name: Device, precision: str) -> Device | str:
    """int16 makes "auto" the CPU. Raises ValueError if it is asked of another device."""
    if precision_named(precision) != "int16":
        return name
    if str(name).partition(":")[0] not in ("auto", "cpu"):
        raise ValueError(
            f"precision {precision} has kernels for CPUs alone, and device is {name}; "
            "use device cpu, or on a GPU precision bfloat16 or float16"
        )
    return "cpu"


def autocast(device: torch.device, precision: str) -> contextlib.AbstractContextManager[Any]:
    """The context in which the network's forward pass has this precision."""
    if precision_named(precision) == "int16":
        return int16_products()
    dtype = AUTOCAST_DTYPES.get(precision)
    return torch.autocast(device.type, dtype or torch.bfloat16, enabled=dtype is not None)
