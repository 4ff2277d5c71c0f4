"""Transkun's checkpoint and configuration formats. Its names appear here and nowhere else."""

from __future__ import annotations

import hashlib
import io
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.serialization import get_unsafe_globals_in_checkpoint, safe_globals

from ..host.files import atomic_write, write_json
from ..host.text import read_json
from ..network.config import PRESETS, NetworkConfig

_BLOCK = r"layers\.(\d+)\.(frequency|time)\."
_ATTENTION, _FEED_FORWARD = (rf"backbone.encoderLayers.\1.{b}Block<\2>." for b in ("mha", "fnn"))
_HEAD = {"velocity": "velocityPredictor", "timing": "refinedOFPredictor"}
_POSITION = {"patches.position": "", "patch_position": "AttnTF", "track_position": "AttnTE"}
# (a pattern for the start of our name, what Transkun has in its place)
_NAMES = [
    (r"spectrogram\.filters", "framewiseFeatureExtractor.freq2mels"),
    (r"spectrogram\.hann", "framewiseFeatureExtractor.spectrogramExtractor.win"),
    (r"spectrogram\.centres", "framewiseFeatureExtractor.spectrogramExtractor.winGen.center"),
    (r"spectrogram\.spreads", "framewiseFeatureExtractor.spectrogramExtractor.winGen.sigma"),
    (r"patches\.stem", "backbone.inputConv"),
    *((rf"patches\.convolutions\.{n}", f"backbone.downConv.{4 * n + 1}") for n in range(4)),
    *((rf"patches\.norms\.{n}", f"backbone.downConv.{4 * n + 2}") for n in range(4)),
    *(
        (rf"{ours}\.{part}", f"backbone.posEmbedBuilder{theirs}.{key}")
        for ours, theirs in _POSITION.items()
        for part, key in (("phases", "proj"), ("expand", "mlp.0"), ("contract", "mlp.3"))
    ),
    (_BLOCK + r"([qkv])(?:uery|ey|alue)\.weight", _ATTENTION + r"module.\3_proj_weight"),
    (_BLOCK + "mix", _ATTENTION + "module.out_proj"),
    (_BLOCK + "attention_scale", _ATTENTION + "scale"),
    (_BLOCK + "expand", _FEED_FORWARD + "module.0"),
    (_BLOCK + "contract", _FEED_FORWARD + "module.3"),
    (_BLOCK + "feed_forward_scale", _FEED_FORWARD + "scale"),
    ("upsample", "backbone.upConv1dSkip"),
    (r"scorer\.(?:k|q|diag)", "scorer.map.0"),
    *((rf"attributes\.{ours}\.hidden", f"{theirs}.0") for ours, theirs in _HEAD.items()),
    *((rf"attributes\.{ours}\.output", f"{theirs}.3") for ours, theirs in _HEAD.items()),
]
_SCORER_ORDER = "k", "q", "diag"  # stacked in one layer, the offset vector first

_SETTINGS = {
    "fs": "sample_rate",
    "hopSize": "hop",
    "windowSize": "window",
    "nExtraWins": "learned_windows",
    "n_mels": "mels",
    "f_min": "min_frequency",
    "f_max": "max_frequency",
    "baseSize": "base_width",
    "nHead": "heads",
    "nLayers": "layers",
    "hiddenFactor": "hidden_factor",
    "velocityPredictorHiddenSize": "velocity_hidden",
    "refinedOFPredictorHiddenSize": "timing_hidden",
    "velocityDropoutProb": "dropout",
    "segmentSizeInSecond": "segment_seconds",
    "segmentHopSizeInSecond": "step_seconds",
}
_FIXED = {
    "downsampleF": True,
    "enabledAttn": ["F", "T"],
    "hiddenFactorAttn": 1,
    "useInnerProductScorer": True,
}
_WITHOUT_EFFECT = {  # on what trained weights compute
    "posEmbedInitGamma": 1,
    "fourierSize": 64,
    "scoreDropoutProb": 0.1,
    "contextDropoutProb": 0.0,
    "refinedOFDropoutProb": 0.1,
}
# Transkun's published checkpoints unpack under these names.
PUBLISHED_CHECKPOINT = "checkpoint.pt"
_PUBLISHED_CONF = "model.conf"
_PEDAL_EXTENSION = "pedal_extension"  # our own key in a checkpoint, which Transkun ignores
# Tells the released weights from all others, in whichever file they come.
_FINGERPRINTED = "scorer.map.0.bias"
_RELEASED_FINGERPRINT = "20559f06d30a5fac"
_MODULE = "transkun.ModelTransformer"
_TRAINING_STATE = re.compile(
    r"builtins\.(getattr|dict|list)|collections\.(defaultdict|deque)|(torch\.optim|torch_optimizer)\..*"
    r"|numpy\.(dtype|_?core\.multiarray\.scalar)"
)


def _their_name(ours: str) -> str:
    for pattern, theirs in _NAMES:
        name, count = re.subn(f"^{pattern}", theirs, ours)
        if count:
            return name.replace("<frequency>", "F").replace("<time>", "T")
    raise KeyError(ours)


def to_transkun(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Our weights, or their gradients, under Transkun's names and in its layouts."""
    converted = {}
    for ours, tensor in state.items():
        name = _their_name(ours)
        if ours.startswith("scorer."):
            kind = ours.rpartition(".")[2]
            tensor = torch.cat([state[f"scorer.{part}.{kind}"] for part in _SCORER_ORDER])
        converted[name] = tensor.T if name.endswith("_proj_weight") else tensor
    return converted


def from_transkun(theirs: Mapping[str, Tensor], like: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `to_transkun`, for weights that fit `to_transkun(like)`."""
    converted = {}
    for ours in like:
        name = _their_name(ours)
        tensor = theirs[name]
        if ours.startswith("scorer."):
            tensor = tensor.split(len(tensor) // 2)[_SCORER_ORDER.index(ours.split(".")[1])]
        converted[ours] = tensor.T if name.endswith("_proj_weight") else tensor
    return converted


class _Inert:
    """Stands in for an object of a training checkpoint. It takes anything and does nothing."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass


def _stand_ins(path: Path) -> list[Any]:
    """Up to torch 2.3 a scheduler's state holds a bound method, and so the whole optimiser."""
    if not zipfile.is_zipfile(path):
        return []
    names = filter(_TRAINING_STATE.fullmatch, get_unsafe_globals_in_checkpoint(path))
    # torch keeps one name for each object, and only lets real dictionaries be filled.
    return [
        ((lambda *_: {}) if name.endswith("dict") else type("Inert", (_Inert,), {}), name)
        for name in names
    ]


class Checkpoint(NamedTuple):
    tensors: dict[str, Tensor]
    pedal_extension: bool | None  # whether its notes last as the pedal holds them; None if unknown


def read_checkpoint(path: Path) -> Checkpoint:
    """The best weights in the file. Only tensors and plain values are loaded; no code runs."""
    try:
        with warnings.catch_warnings(action="ignore"), safe_globals(_stand_ins(path)):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many kinds for a foreign file
        found = re.search(r"GLOBAL (\S+)", str(error))
        reason = f"it holds the Python object {found[1]}" if found else "it is damaged or foreign"
        raise ValueError(f"{path} is not a checkpoint of plain tensors: {reason}") from None
    stated = None
    if isinstance(content, dict):
        stated = content.get(_PEDAL_EXTENSION)
        content = content.get("best_state_dict") or content.get("state_dict") or content
    if not isinstance(content, dict) or not all(isinstance(x, Tensor) for x in content.values()):
        raise ValueError(f"{path} holds no state_dict of tensors")
    if isinstance(stated, bool):
        return Checkpoint(content, stated)
    return Checkpoint(content, False if _are_released(content) else None)


def _are_released(tensors: Mapping[str, Tensor]) -> bool:
    if _FINGERPRINTED not in tensors:
        return False
    values = tensors[_FINGERPRINTED].detach().float().numpy()
    return hashlib.sha256(values.tobytes()).hexdigest().startswith(_RELEASED_FINGERPRINT)


def is_published_layout(checkpoint: Path) -> bool:
    has_conf = checkpoint.with_name(_PUBLISHED_CONF).is_file()
    return checkpoint.name == PUBLISHED_CHECKPOINT and has_conf


def conf_beside(checkpoint: Path) -> Path | None:
    """The configuration of the checkpoint's own name, or else that of a published checkpoint."""
    if checkpoint.with_suffix(".conf").is_file():
        return checkpoint.with_suffix(".conf")
    return checkpoint.with_name(_PUBLISHED_CONF) if is_published_layout(checkpoint) else None


def is_conf(path: Path) -> bool:
    if path.suffix.lower() == ".conf":
        return True
    try:
        return "Model" in read_json(path)
    except (OSError, TypeError, ValueError):
        return False


def read_conf(path: Path) -> NetworkConfig:
    try:
        model = read_json(path)["Model"]
        module = model["module"]
        given = dict(model["config"])
    except (KeyError, TypeError):
        raise ValueError(f"{path} is no Transkun configuration: expected Model.config") from None
    if module != _MODULE:
        raise ValueError(f"{path} is for {module}; only {_MODULE} (Transkun V2) is supported")
    for key, value in _FIXED.items():
        if (found := given.pop(key, value)) != value:
            raise ValueError(f"{path}: {key} is {found!r}; only {value!r} is supported")
    factor = given.pop("scoringExpansionFactor", 4)
    if unknown := given.keys() - _SETTINGS.keys() - _WITHOUT_EFFECT.keys():
        raise ValueError(f"{path}: unknown keys {', '.join(sorted(unknown))}")
    if not isinstance(factor, int):
        raise ValueError(f"{path}: scoringExpansionFactor is {factor!r}; expected an integer")
    values = PRESETS["released"].model_dump()
    values |= {_SETTINGS[key]: value for key, value in given.items() if key in _SETTINGS}
    width = NetworkConfig.parse(values, path).base_width * factor
    return NetworkConfig.parse(values | {"track_width": width}, path)


def conf_of(config: NetworkConfig) -> dict[str, Any]:
    """Raises ValueError if Transkun cannot build this network."""
    factor, rest = divmod(config.track_width, config.base_width)
    needed = {"scorer": "linear", "length_scaling": "linear", "incomplete_events": True}
    faults = [
        f"{key} = {value!r}" for key, value in needed.items() if getattr(config, key) != value
    ]
    faults += ["a track_width that is a multiple of base_width"] * bool(rest)
    faults += ["the piano's tracks"] * (config.tracks is not None)
    if faults:
        raise ValueError(f"Transkun cannot load these weights: it needs {' and '.join(faults)}")
    values = {key: getattr(config, name) for key, name in _SETTINGS.items()}
    values |= _FIXED | _WITHOUT_EFFECT
    values |= {"scoringExpansionFactor": factor, "refinedOFDropoutProb": config.dropout}
    return {"Model": {"module": _MODULE, "configClassName": "Config", "config": values}}


def export(path: Path, config: NetworkConfig, state: Mapping[str, Tensor]) -> None:
    """Writes a checkpoint for Transkun, and its .conf beside it."""
    conf = conf_of(config)
    weights = {name: tensor.cpu().contiguous() for name, tensor in to_transkun(state).items()}
    content = io.BytesIO()  # torch would report a full disk without its cause
    torch.save({"state_dict": weights, _PEDAL_EXTENSION: config.pedal_extension}, content)
    with atomic_write(path) as file:
        file.write(content.getbuffer())
    write_json(path.with_suffix(".conf"), conf)
