"""Chooses a backend for a source, and makes sure that it works on the device."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable

import torch

from ..scores import Dense, Source
from . import cpu, cuda, selfcheck, triton
from .interface import Backend, UnavailableError
from .reference import ReferenceBackend

LOADERS: dict[str, Callable[[torch.device], Backend]] = {
    "cpu": cpu.load,
    "triton": triton.load,
    "cuda": cuda.load,
    "reference": lambda device: ReferenceBackend(),
}
NAMES = tuple(LOADERS)

_lock = threading.Lock()
_verdicts: dict[tuple[str, torch.device, bool, torch.dtype], str | None] = {}
_warned: set[str] = set()


def load(name: str, device: torch.device) -> Backend:
    """The named backend, unchecked. Raises UnavailableError with the reason."""
    return LOADERS[name](device)


def preference(device_type: str, dense: bool, dtype: torch.dtype) -> tuple[str, ...]:
    """The kernels to try, best first.

    Triton comes first where its products run on tensor cores, and CUDA C++ elsewhere.
    """
    if device_type != "cuda":
        return ("cpu",) if device_type == "cpu" else ()
    tensor_cores = dtype.itemsize == 2 or (dtype == torch.float32 and triton.allows_tf32())
    return ("triton", "cuda") if tensor_cores and not dense else ("cuda", "triton")


class _FailedError(UnavailableError):
    """The backend is installed, but does not work."""


def _checked(name: str, device: torch.device, dense: bool, dtype: torch.dtype) -> Backend:
    backend = load(name, device)
    if name in ("cpu", "reference") or device.type == "cpu":
        return backend
    key = name, device, dense, dtype
    with _lock:
        if key not in _verdicts:
            try:
                selfcheck.verify(backend, device, dense, dtype)
            except torch.OutOfMemoryError:
                raise  # says nothing about the backend
            except Exception as error:  # compilers and drivers raise all kinds
                _verdicts[key] = f"it failed its self-check: {type(error).__name__}: {error}"
            else:
                _verdicts[key] = None
    if _verdicts[key]:
        raise _FailedError(_verdicts[key])
    return backend


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def choose(name: str | None, device: torch.device, dense: bool, dtype: torch.dtype) -> Backend:
    """The named backend or an error; without a name, the best that works."""
    if name is not None:
        try:
            return _checked(name, device, dense, dtype)
        except UnavailableError as error:
            raise UnavailableError(f"backend {name!r} cannot be used: {error}") from None
    reasons, failed = [], False
    for candidate in preference(device.type, dense, dtype):
        try:
            backend = _checked(candidate, device, dense, dtype)
        except UnavailableError as error:
            reasons.append(f"backend {candidate!r} cannot be used: {error}")
            failed |= isinstance(error, _FailedError)
        else:
            if failed:
                _warn_once(f"semicrf_kernels uses {candidate!r} on {device}; {reasons[0]}")
            return backend
    why = "; ".join(reasons) or "there is no kernel for this device"
    _warn_once(f"semicrf_kernels uses its slow PyTorch reference on {device}; {why}")
    return ReferenceBackend()


def select(name: str | None, source: Source) -> Backend:
    return choose(name, source.diag.device, isinstance(source, Dense), source.dtype)
