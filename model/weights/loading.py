"""Our weight files, and loading a network from any kind of weights."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..datasets.corpus import tracks_of_dataset
from ..host.files import PathLike, atomic_write, file_digest
from ..host.text import check_version, is_version
from ..network.config import PRESETS, NetworkConfig
from ..network.network import Network
from . import transkun
from .released import SHA256, released_weights

VERSION = 2  # version 1 has no tracks, and is written for a piano
# The weight files of a run folder.
BEST = "best.safetensors"
LATEST = "latest.safetensors"
_FORMAT = "semicrf-kernels"

log = logging.getLogger(__name__)


def write_tensors(path: Path, tensors: Mapping[str, Tensor], details: Mapping[str, Any]) -> None:
    """A versioned safetensors file, with each detail as JSON in its metadata."""
    metadata = {key: json.dumps(value) for key, value in details.items()}
    version = VERSION if "tracks" in details.get("network", {}) else 1
    metadata |= {"format": _FORMAT, "version": str(version)}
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
    version = metadata.pop("version", None)
    if not is_version(version, 1):
        check_version(path, version, VERSION)
    return tensors, {key: json.loads(value) for key, value in metadata.items()}


def weights_among(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A checkpoint also holds the optimiser's state, under names with a slash."""
    return {name: tensor for name, tensor in tensors.items() if "/" not in name}


def save_network(path: PathLike, network: Network, **details: Any) -> None:
    """Writes the weights and their configuration to a .safetensors file, atomically.

    Raises:
        ValueError: the network has other weights than its configuration, such as adapters that
            have not been merged.
    """
    weights = network.state_dict()
    with torch.device("meta"):
        wanted = Network(network.config.model_copy(update={"initialisation": "paper"}))
    if others := sorted(weights.keys() ^ wanted.state_dict().keys()):
        raise ValueError(
            f"the network's weights differ from its configuration's in {others[0]} and "
            f"{len(others) - 1} more; merge any adapters, and take off any wrapper"
        )
    write_tensors(Path(path), weights, {"network": network.config.model_dump(), **details})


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
    """The file behind None or "released", a run folder, Transkun's folder, or a file's name."""
    if weights is None or weights == "released":
        return released_weights()
    path = Path(weights)
    if path.is_file():
        return path
    if not path.is_dir():
        raise FileNotFoundError(f"{path} does not exist")
    for name in BEST, LATEST, transkun.PUBLISHED_CHECKPOINT:
        if (path / name).is_file():
            return path / name
    unpacked = sorted(path.glob(f"*/{transkun.PUBLISHED_CHECKPOINT}"))
    if len(unpacked) == 1:  # the archive has a folder of its own
        return unpacked[0]
    if unpacked:
        names = ", ".join(map(str, unpacked))
        raise FileNotFoundError(f"{path} holds several checkpoints; name one of {names}")
    raise FileNotFoundError(
        f"{path} holds neither {BEST} nor {LATEST}, nor Transkun's {transkun.PUBLISHED_CHECKPOINT}"
    )


def weights_digest(weights: PathLike | None, conf: PathLike | None = None) -> str:
    """Tells one set of weights from another, wherever their files lie."""
    path = find_weights(weights)
    digest = file_digest(path)
    if conf is None and digest != SHA256 and not _is_ours(path):
        conf = transkun.conf_beside(path)
    return digest[:16] if conf is None else f"{digest[:16]}-{file_digest(Path(conf))[:16]}"


def _is_ours(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(9)[8:] == b"{"  # safetensors: a length, then a JSON header


def load_network(
    weights: PathLike | None = None,
    conf: PathLike | None = None,
    pedal_extension: bool | None = None,
    *,
    tracks: Any = None,
) -> Network:
    """Loads the released weights, a run folder, our safetensors or a Transkun checkpoint.

    Args:
        conf: a Transkun checkpoint's configuration. By default it is the one beside the
            checkpoint, or else the released one.
        pedal_extension: whether the weights were trained with it, whatever their file says.
        tracks: another event set, for which all weights are kept. It is "piano", a range of
            pitches such as "40-88", a list of pitches and names, or the `Path` of a data set,
            for a track for each name, drum or pitch in its training labels.

    Raises:
        ValueError: the file is damaged, or its weights do not fit the configuration.
    """
    path = find_weights(weights)
    is_ours = _is_ours(path)
    if is_ours:
        if conf is not None:
            raise ValueError(f"{path} carries its own configuration; leave out {conf}")
        tensors, details = read_tensors(path)
        tensors = weights_among(tensors)
        config = NetworkConfig.parse(details.get("network"), path)
        stated: bool | None = config.pedal_extension
    else:
        tensors, stated = transkun.read_checkpoint(path)
        conf = conf or transkun.conf_beside(path)
        config = PRESETS["released"] if conf is None else transkun.read_conf(Path(conf))
    if pedal_extension is None:
        pedal_extension = _assume_pedal_extension(path) if stated is None else stated
    config = config.model_copy(update={"pedal_extension": pedal_extension})
    if isinstance(tracks, os.PathLike):
        tracks = tracks_of_dataset(Path(tracks))
    with torch.random.fork_rng(devices=[]):
        network = Network(config, tracks=tracks)
    wanted = network.state_dict()
    check_fit(tensors, wanted if is_ours else transkun.to_transkun(wanted), path)
    network.load_state_dict(tensors if is_ours else transkun.from_transkun(tensors, wanted))
    return network.eval()


def _assume_pedal_extension(checkpoint: Path) -> bool:
    """Transkun's README says that its published checkpoints have it, but for the released one."""
    is_extended = transkun.is_published_layout(checkpoint)
    log.warning(
        "%s does not say whether it was trained with pedal extension, so its notes are taken to "
        "end %s. To state it, run `semicrf export` with --pedal-extension or --no-pedal-extension",
        checkpoint,
        "with the sustain pedal" if is_extended else "when the key is released",
    )
    return is_extended
