"""Chooses among an op's backends, and makes sure that the chosen one works on the device."""

from __future__ import annotations

import logging
import re
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor


class UnavailableError(RuntimeError):
    """A backend cannot serve here. The message says why."""


log = logging.getLogger(__name__)


_PASSING = re.compile("out of memory|captur|busy or unavailable|no space left", re.IGNORECASE)


_lock = threading.Lock()


_verdicts: dict[tuple[str, Any, str], str | None] = {}  # why a check failed, or None


_warned: set[str] = set()


class Family(NamedTuple):
    """The backends of one kind of distribution.

    A variant describes all that decides which binary runs. It has a `device`, and can be hashed.
    """

    loaders: dict[str, Callable[[torch.device], Any]]  # by name, "reference" among them
    preference: Callable[[Any], tuple[str, ...]]  # for a variant
    verify: Callable[[Any, Any, Any], None]  # of a backend, a variant and kernels; raises if wrong


class _FailedError(UnavailableError):
    """The backend is installed, but does not work."""


def _may_wait_for(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return not torch.cuda.is_current_stream_capturing() and torch.cuda.get_sync_debug_mode() < 2


def _check(family: Family, name: str, backend: Any, variant: Any, kernels: str) -> str | None:
    """Why the backend cannot be trusted, or None."""
    if name == "triton":
        # At this level, Python shows it even where logging is not set up.
        message = (
            "semicrf_kernels prepares Triton's kernels for %s; compiling may take half a minute"
        )
        log.warning(message, variant)
    try:
        family.verify(backend, variant, kernels)
    except Exception as error:  # compilers and drivers raise all kinds
        if isinstance(error, MemoryError) or _PASSING.search(str(error)):
            raise  # says nothing about the backend
        return f"it failed its self-check: {type(error).__name__}: {error}"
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
        raise _FailedError(verdict)
    return backend


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def choose(family: Family, name: str | None, variant: Any, kernels: str = "all") -> Any:
    """The named backend or, without a name, the best that works.

    `kernels` names those of a backend's kernels that the caller needs; only they are checked.

    Raises:
        UnavailableError: the named backend cannot be used.
    """
    if name is not None:
        try:
            return _checked(family, name, variant, kernels)
        except UnavailableError as error:
            raise UnavailableError(f"backend {name!r} cannot be used: {error}") from None
    device = variant.device
    reasons = []
    failed = False
    for candidate in family.preference(variant):
        try:
            backend = _checked(family, candidate, variant, kernels)
        except UnavailableError as error:
            reasons.append(f"backend {candidate!r} cannot be used: {error}")
            failed |= isinstance(error, _FailedError)
        else:
            if failed:
                _warn_once(f"semicrf_kernels uses {candidate!r} on {device}; {reasons[0]}")
            return backend
    why = "; ".join(reasons) or "there is no kernel for this device"
    _warn_once(f"semicrf_kernels uses its slow PyTorch reference on {device}; {why}")
    return family.loaders["reference"](device)


def comparable(results: Mapping[str, Tensor | None]) -> dict[str, Tensor]:
    """The results of a self-check that hold any values, in float64 on the CPU."""
    present = {name: x for name, x in results.items() if x is not None and x.numel()}
    return {name: x.cpu().double() for name, x in present.items()}


def compare(results: dict[str, Tensor], expected: dict[str, Tensor], variant: object) -> None:
    """Raises RuntimeError for the first of a self-check's results that is too far off."""
    for name, result in results.items():
        # Gradients pass through TF32 or a 16-bit type at worst.
        share = 1e-2 if name.startswith("gradient") else 1e-4
        error = (result - expected[name]).abs().max()
        if not error <= share * expected[name].abs().max():
            raise RuntimeError(f"{name} is off by {error:.3g} for {variant}")
