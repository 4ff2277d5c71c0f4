"""The device that the benchmark runs on."""

from __future__ import annotations

import ctypes
import importlib.metadata
import platform
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import torch

_M_TRIM_THRESHOLD = -1  # glibc's
_M_MMAP_MAX = -4


def device_named(name: str | None) -> torch.device:
    """By default a CUDA card, or else the CPU. Raises ValueError for one that does not work."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"device {name or 'cuda'} cannot be used: {cause}") from None
    return device


def keep_freed_memory() -> bool:
    """Spares the sides that allocate much their page faults. Only glibc has this setting."""
    if platform.libc_ver()[0] != "glibc":
        return False
    glibc = ctypes.CDLL(None)
    glibc.mallopt(_M_TRIM_THRESHOLD, -1)
    glibc.mallopt(_M_MMAP_MAX, 0)
    return True


def describe(device: torch.device) -> list[str]:
    lines = [f"Processor: {_processor()}, {torch.get_num_threads()} threads"]
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        lines.append(
            f"Card: {card.name}, capability {card.major}.{card.minor}, "
            f"{card.total_memory / 1e9:.0f} GB, driver {_driver()}, {runtime}"
        )
    versions = [f"Python {platform.python_version()}"]
    for package in "semicrf-kernels", "torch", "triton", "transkun":
        with suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    system = f"{platform.system()} on {platform.machine()}"
    return [f"Device: {device}", *lines, f"Software: {system}, {', '.join(versions)}"]


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _driver() -> str:
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, timeout=10).split()[0]
    except (OSError, subprocess.SubprocessError, IndexError):
        return "unknown"
