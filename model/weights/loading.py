"""Our weight files, and loading a network from any kind of weights."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..host.files import PathLike, atomic_write
from ..host.text import check_version
from ..network.config import PRESETS, NetworkConfig
from ..network.network import Network
from . import transkun
from .released import released_weights

VERSION = 1
# The weight files of a run folder.
BEST = "best.safetensors"
LATEST = "latest.safetensors"
_FORMAT = "semicrf-kernels"


def write_tensors(path: Path, tensors: Mapping[str, Tensor], details: Mapping[str, Any]) -> None:
    """A versioned safetensors file, with each detail as JSON in its metadata."""
    metadata = {key: json.dumps(value) for key, value in details.items()}
    metadata |= {"format": _FORMAT, "version": str(VERSION)}
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            # Copies: the file's own are mapped, and Windows cannot replace a file that is.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if metadata.pop("format", None) != _FORMAT:
        raise ValueError(f"{path} was not written by {_FORMAT}")
    check_version(path, metadata.pop("version", None), VERSION)
    return tensors, {key: json.loads(value) for key, value in metadata.items()}


def weights_among(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A checkpoint also holds the optimiser's state, under names with a slash."""
    return {name: tensor for name, tensor in tensors.items() if "/" not in name}


def save_network(path: Path, network: Network, **details: Any) -> None:
    write_tensors(path, network.state_dict(), {"network": network.config.model_dump(), **details})


def check_fit(found: Mapping[str, Tensor], wanted: Mapping[str, Tensor], origin: object) -> None:
    """Raises ValueError with the keys that are missing, unexpected or of another shape."""
    faults = {
        "missing": sorted(wanted.keys() - found.keys()),
        "unexpected": sorted(map(str, found.keys() - wanted.keys())),
        "of another shape": [
            f"{key} {tuple(found[key].shape)} instead of {tuple(wanted[key].shape)}"
            for key in wanted
            if key in found and found[key].shape != wanted[key].shape
        ],
    }
    lines = [f"\n  {kind}: {', '.join(keys)}" for kind, keys in faults.items() if keys]
    if lines:
        raise ValueError(f"the weights in {origin} do not fit the configuration:{''.join(lines)}")
    if broken := [key for key, tensor in found.items() if not tensor.isfinite().all()]:
        raise ValueError(f"the weights in {origin} are not finite: {', '.join(broken)}")


def find_weights(weights: PathLike | None) -> Path:
    """The file behind None or "released", a run folder, or a file's name."""
    if weights is None or weights == "released":
        return released_weights()
    path = Path(weights)
    candidates = [path / BEST, path / LATEST] if path.is_dir() else [path]
    for candidate in candidates:
        if candidate.is_file():
            return candidate
    what = f"holds neither {BEST} nor {LATEST}" if path.is_dir() else "does not exist"
    raise FileNotFoundError(f"{path} {what}")


def load_network(weights: PathLike | None = None, conf: PathLike | None = None) -> Network:
    """Loads the released weights, a run folder, our safetensors or a Transkun checkpoint.

    For the last, the configuration is `conf`, else the .conf file beside it, else the released one.

    Raises:
        ValueError: the file is damaged, or its weights do not fit the configuration.
    """
    path = find_weights(weights)
    with open(path, "rb") as file:
        ours = file.read(9)[8:] == b"{"  # safetensors: a length, then a JSON header
    if ours:
        if conf is not None:
            raise ValueError(f"{path} carries its own configuration; leave out {conf}")
        tensors, details = read_tensors(path)
        config = NetworkConfig.parse(details.get("network"), path)
        tensors = weights_among(tensors)
    else:
        tensors = transkun.read_checkpoint(path)
        if conf is None and path.with_suffix(".conf").is_file():
            conf = path.with_suffix(".conf")
        config = PRESETS["released"] if conf is None else transkun.read_conf(Path(conf))
    with torch.random.fork_rng(devices=[]):
        network = Network(config)
    wanted = network.state_dict()
    check_fit(tensors, wanted if ours else transkun.to_transkun(wanted), path)
    network.load_state_dict(tensors if ours else transkun.from_transkun(tensors, wanted))
    return network.eval()
