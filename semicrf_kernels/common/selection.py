"""Chooses among an op's backends, and makes sure that the chosen one works on the device."""

from __future__ import annotations

import os
import re
import threading
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .triton_compiler import compiling_triton, missing_for_triton

VARIABLE = "SEMICRF_BACKEND"
_HOST = torch.device("cpu")
_ALL_BACKENDS = "cpu", "cuda", "triton", "reference"
# Errors that say nothing about a backend.
_PASSING = re.compile("out of memory|captur|busy or unavailable|no space left", re.IGNORECASE)
# Errors after which all CUDA work in the process fails.
_FATAL = re.compile(
    "illegal (memory access|address|instruction)|misaligned address|unspecified launch failure"
    "|invalid (program counter|address space)|hardware stack error",
    re.IGNORECASE,
)

_lock = threading.Lock()
_verdicts: dict[tuple[str, Any, str], str | None] = {}  # why a check failed, or None
_warned: set[object] = set()


class UnavailableError(RuntimeError):
    """A backend cannot serve here. The message says why."""


class BrokenError(UnavailableError):
    """The backend is installed, but does not work."""


class UseHostKernel(Exception):  # noqa: N818
    """Asks the operator to copy its tensors to the CPU, and to run the CPU kernel there."""


class Family(NamedTuple):
    """The backends of one kind of distribution.

    A variant describes all that decides which binary runs. It has a `device`, and can be hashed.
    """

    loaders: dict[str, Callable[[torch.device], Any]]  # by name, "reference" among them
    preference: Callable[[Any], tuple[str, ...]]  # for a variant
    verify: Callable[[Any, Any, Any], None]  # of a backend, a variant and kernels; raises if wrong


def _may_wait_for(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return not torch.cuda.is_current_stream_capturing() and torch.cuda.get_sync_debug_mode() < 2


def explain_if_fatal(error: Exception) -> None:
    """Raises RuntimeError, with the way out, for an error that no other backend could outlive."""
    if _FATAL.search(str(error)) and VARIABLE not in str(error):
        raise RuntimeError(
            f"{error}\nAfter this error the process can use the GPU no more. If a kernel of "
            f"semicrf_kernels caused it, start again with {VARIABLE} set to another backend: "
            "cuda, triton or cpu"
        ) from error


def _check(family: Family, name: str, backend: Any, variant: Any, kernels: str) -> str | None:
    """Why the backend cannot be trusted, or None."""
    try:
        with compiling_triton(variant) if name == "triton" else nullcontext():
            family.verify(backend, variant, kernels)
    except Exception as error:  # compilers and drivers raise all kinds
        explain_if_fatal(error)
        if isinstance(error, MemoryError) or _PASSING.search(str(error)):
            raise
        verdict = f"it failed its self-check: {type(error).__name__}: {error}"
        missing = missing_for_triton() if name == "triton" else None
        return f"{missing} ({verdict})" if missing else verdict
    return None


def _checked(family: Family, name: str, variant: Any, kernels: str) -> Any:
    backend = family.loaders[name](variant.device)
    if name in ("cpu", "reference") or variant.device.type == "cpu":
        return backend
    key = name, variant, kernels
    with _lock:
        # Under graph capture no result can be read, so the check is left to a later call.
        if key not in _verdicts and _may_wait_for(variant.device):
            _verdicts[key] = _check(family, name, backend, variant, kernels)
    if verdict := _verdicts.get(key):
        raise BrokenError(verdict)
    return backend


def _warn_once(message: str, key: object = None) -> None:
    key = key or message
    if key not in _warned:
        _warned.add(key)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _named_by_variable(family: Family) -> str | None:
    """A family that lacks the named backend makes its usual choice."""
    name = os.environ.get(VARIABLE) or None
    if name is not None and name not in _ALL_BACKENDS:
        raise ValueError(f"{VARIABLE} is {name!r}; expected one of {', '.join(_ALL_BACKENDS)}")
    return name if name in family.loaders else None


def runs_cpu_kernel(family: Family, name: str | None) -> bool:
    """Whether `choose` would take the CPU kernel for tensors on the CPU."""
    if (name or _named_by_variable(family)) not in (None, "cpu"):
        return False
    try:
        family.loaders["cpu"](_HOST)
    except UnavailableError:
        return False
    return True


def choose(family: Family, name: str | None, variant: Any, kernels: str = "all") -> Any:
    """The backend that the caller names, else that of SEMICRF_BACKEND, else the best that works.

    `kernels` names those of a backend's kernels that the caller needs; only they are checked.

    Raises:
        UnavailableError: the named backend cannot be used.
        UseHostKernel: the CPU kernel is the choice, and the tensors are on another device.
        ValueError: SEMICRF_BACKEND names no backend.
    """
    chosen = name or _named_by_variable(family)
    if chosen is None:
        return _best(family, variant, kernels)
    try:
        if chosen == "cpu" and variant.device.type != "cpu":
            family.loaders["cpu"](_HOST)
            raise UseHostKernel
        return _checked(family, chosen, variant, kernels)
    except UnavailableError as error:
        origin = "" if name else f", which {VARIABLE} names,"
        raise UnavailableError(f"backend {chosen!r}{origin} cannot be used: {error}") from None


def _best(family: Family, variant: Any, kernels: str) -> Any:
    device = variant.device
    reasons = []
    is_broken = False
    for candidate in family.preference(variant):
        try:
            backend = _checked(family, candidate, variant, kernels)
        except UnavailableError as error:
            reasons.append(f"backend {candidate!r} cannot be used: {error}")
            is_broken |= isinstance(error, BrokenError)
        else:
            if is_broken:
                _warn_once(f"semicrf_kernels uses {candidate!r} on {device}; {reasons[0]}")
            return backend
    why = (
        "; ".join(reasons) or "it has no kernel for this kind of device, and none can be installed"
    )
    if device.type != "cpu":
        try:
            family.loaders["cpu"](_HOST)
        except UnavailableError as error:
            why += f"; backend 'cpu' cannot be used: {error}"
        else:
            message = f"semicrf_kernels copies its tensors from {device} to the CPU kernel and back"
            _warn_once(f"{message}; {why}", key=device)
            raise UseHostKernel
    _warn_once(f"semicrf_kernels uses its slow PyTorch reference on {device}; {why}")
    return family.loaders["reference"](device)


def comparable(results: Mapping[str, Tensor | None]) -> dict[str, Tensor]:
    """The results of a self-check that hold any values, in float64 on the CPU."""
    present = {name: x for name, x in results.items() if x is not None and x.numel()}
    return {name: x.cpu().double() for name, x in present.items()}


def compare(
    results: dict[str, Tensor],
    expected: dict[str, Tensor],
    variant: object,
    least_size: float = 0.0,
) -> None:
    """Raises RuntimeError for the first of a self-check's results that is too far off.

    That is by a share of its largest entry, or of `least_size` if a result may be all zeros.
    """
    for name, result in results.items():
        # Gradients pass through TF32 or a 16-bit type at worst.
        share = 1e-2 if name.startswith("gradient") else 1e-4
        error = (result - expected[name]).abs().max()
        if not error <= share * expected[name].abs().max().clamp(min=least_size):
            raise RuntimeError(f"{name} is off by {error:.3g} for {variant}")
