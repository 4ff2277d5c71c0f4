"""Proves a device before it is trusted: a small network must give there what it gives on the CPU.

torch calls a card available even if it has no code for it, and a virtual Mac may report a GPU on
which every allocation fails.
"""

from __future__ import annotations

import functools
import logging

import torch
from torch import Tensor

from .config import PRESETS
from .network import Network

_CONFIG = PRESETS["tiny"].model_copy(update={"layers": 1, "initialisation": "paper"})
_SAMPLES = 70_000  # more than 65,536, from where some devices go wrong
_TOLERANCE = 0.02  # relative; a card's convolutions may round their factors to 10 bits

log = logging.getLogger(__name__)


def proven(device: torch.device, fall_back: bool) -> torch.device:
    """`device` if it works. If not, the CPU with `fall_back`, and otherwise a ValueError."""
    fault = None if device.type == "cpu" else _fault_of(device)
    if fault is None:
        return device
    if not fall_back:
        raise ValueError(f"device {device} does not work: {fault}; use device cpu")
    log.warning("Using the CPU, since %s does not work: %s", device, fault)
    return torch.device("cpu")


def _fault_of(device: torch.device) -> str | None:
    try:
        _try(device)
    except (RuntimeError, AssertionError) as error:  # a torch without CUDA raises the second
        cause = str(error).strip().partition("\n")[0]
        if "no kernel image" in cause:
            return f"{cause}. This card needs a build of torch for an older CUDA"
        return cause
    return None


@functools.cache  # of successes alone, since a card that is full now may be free later
def _try(device: torch.device) -> None:
    for found, expected in zip(_stages(device), _stages(torch.device("cpu")), strict=True):
        error = (found - expected).norm() / expected.norm()
        if not error <= _TOLERANCE:
            raise RuntimeError(f"its results differ from the CPU's by {float(error):.0%}")


@torch.no_grad()
def _stages(device: torch.device) -> list[Tensor]:
    """Spectra, patches and tracks. Each is compared, since a later one may hide a fault."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network = Network(_CONFIG).eval()
        audio = torch.randn(2, _SAMPLES).cumsum(1).to(device)
    for name, parameter in network.named_parameters():
        if name.endswith("_scale"):
            parameter.fill_(1)  # the residual branches start out too small to matter
    network.to(device)
    spectra = network.spectrogram(audio[None])
    stages = spectra, network.patches(spectra, network.recompute), network([audio]).dense()
    return [stage.float().cpu() for stage in stages]
