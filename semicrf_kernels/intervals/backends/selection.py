"""Chooses a backend for a source, and makes sure that it works on the device."""

from __future__ import annotations

import logging
import re
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from . import cpu, cuda, selfcheck, triton
from .interface import Backend, UnavailableError
from .problem import Problem
from .reference import ReferenceBackend
from .selfcheck import Part, Variant

log = logging.getLogger(__name__)

LOADERS: dict[str, Callable[[torch.device], Backend]] = {
    "cpu": cpu.load,
    "triton": triton.load,
    "cuda": cuda.load,
    "reference": lambda device: ReferenceBackend(),
}
NAMES = tuple(LOADERS)

_PASSING = re.compile("out of memory|captur|busy or unavailable|no space left", re.IGNORECASE)
_lock = threading.Lock()
_verdicts: dict[tuple[str, Any, Part], str | None] = {}  # why a check failed, or None
_warned: set[str] = set()


def load(name: str, device: torch.device) -> Backend:
    """The named backend, unchecked. Raises UnavailableError with the reason."""
    return LOADERS[name](device)


def preference(variant: Variant) -> tuple[str, ...]:
    """The kernels to try, best first: Triton where tensor cores pay, and CUDA C++ elsewhere."""
    if variant.device.type != "cuda":
        return ("cpu",) if variant.device.type == "cpu" else ()
    capability = torch.cuda.get_device_capability(variant.device)
    # True float32 takes three TF32 products, which beat one plain one on data-centre cards alone.
    is_fast_enough = capability == (8, 0) or capability[0] in (9, 10)
    is_rounded = variant.dtype.itemsize == 2 or variant.tf32
    pays = is_rounded or (variant.dtype == torch.float32 and is_fast_enough)
    has_use = pays and variant.features and capability >= (8, 0)
    return ("triton", "cuda") if has_use else ("cuda", "triton")


class Family(NamedTuple):
    """The backends of one kind of distribution. A variant has a `device`, and can be hashed."""

    loaders: dict[str, Callable[[torch.device], Any]]  # by name, "reference" among them
    preference: Callable[[Any], tuple[str, ...]]  # for a variant
    verify: Callable[[Any, Any, Part], None]  # raises unless a backend is right for a variant


INTERVALS = Family(
    LOADERS,
    lambda variant: preference(variant),
    lambda backend, variant, part: selfcheck.verify(backend, variant, [part]),
)


class _FailedError(UnavailableError):
    """The backend is installed, but does not work."""


def _may_wait_for(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return not torch.cuda.is_current_stream_capturing() and torch.cuda.get_sync_debug_mode() < 2


def _check(family: Family, name: str, backend: Any, variant: Any, part: Part) -> str | None:
    """Why the backend cannot be trusted, or None."""
    if name == "triton":
        # At this level, Python shows it even where logging is not set up.
        message = (
            "semicrf_kernels prepares Triton's kernels for %s; compiling may take half a minute"
        )
        log.warning(message, variant)
    try:
        family.verify(backend, variant, part)
    except Exception as error:  # compilers and drivers raise all kinds
        if isinstance(error, MemoryError) or _PASSING.search(str(error)):
            raise  # says nothing about the backend
        return f"it failed its self-check: {type(error).__name__}: {error}"
    return None


def _checked(family: Family, name: str, variant: Any, part: Part) -> Any:
    backend = family.loaders[name](variant.device)
    if name in ("cpu", "reference") or variant.device.type == "cpu":
        return backend
    key = name, variant, part
    with _lock:
        # Under graph capture no result can be read, so the check is left to a later call.
        if key not in _verdicts and _may_wait_for(variant.device):
            _verdicts[key] = _check(family, name, backend, variant, part)
    if verdict := _verdicts.get(key):
        raise _FailedError(verdict)
    return backend


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def choose(name: str | None, variant: Any, part: Part = "sums", family: Family = INTERVALS) -> Any:
    """The named backend or an error; without a name, the best that works."""
    if name is not None:
        try:
            return _checked(family, name, variant, part)
        except UnavailableError as error:
            raise UnavailableError(f"backend {name!r} cannot be used: {error}") from None
    reasons, failed, device = [], False, variant.device
    for candidate in family.preference(variant):
        try:
            backend = _checked(family, candidate, variant, part)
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


def select(name: str | None, problem: Problem, part: Part = "sums") -> Backend:
    return choose(name, Variant.of(problem), part)
