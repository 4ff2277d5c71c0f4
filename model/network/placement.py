"""Where the semi-CRF runs, for a network on a given device."""

from __future__ import annotations

import logging

import torch
from torch import Tensor

from semicrf_kernels import SemiCRF

_KERNELS = {"cpu": ("cpu",), "cuda": ("cuda", "triton")}
_chosen: dict[torch.device, torch.device] = {}  # the compiler would trace through functools.cache

log = logging.getLogger(__name__)


def _has_kernel(device: torch.device) -> bool:
    for backend in _KERNELS.get(device.type, ()):
        q = torch.zeros(1, 2, 1, device=device)
        try:
            SemiCRF.from_inner_product(q, q, q[..., 0], backend=backend).log_partition()
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            continue
        return True
    return False


def crf_device(device: torch.device) -> torch.device:
    """The CPU where only the slow reference would run on `device`, as on Apple's GPUs."""
    if device not in _chosen:
        _chosen[device] = _choose(device)
    return _chosen[device]


def _choose(device: torch.device) -> torch.device:
    cpu = torch.device("cpu")
    if device == cpu or _has_kernel(device) or not _has_kernel(cpu):
        return device
    log.log(
        logging.WARNING if device.type in _KERNELS else logging.INFO,
        "The semi-CRF has no kernel on %s and runs on the CPU; see `python -m semicrf_kernels`",
        device,
    )
    return cpu


def for_crf(scores: Tensor) -> Tensor:
    return scores.to(crf_device(scores.device))
