"""The Triton backend. Triton itself is imported on first use."""

from __future__ import annotations

import torch

from ....common.triton import require_triton
from ..interface import Backend


def load(device: torch.device) -> Backend:
    with require_triton(device):
        from .launch import TritonBackend
    return TritonBackend()
