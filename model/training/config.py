"""The recipe: everything that decides which weights a run ends with."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from ..host.settings import Settings
from ..host.text import check_version, is_version, read_json, read_text
from ..network.config import PRESETS as NETWORKS
from ..network.config import NetworkConfig

VERSION = 3  # version 2 lacks tracks, and the precisions int16 and float16
# Version 1 lacks these keys, and means their defaults, whichever preset it names.
_NEW_IN_VERSION_2: Any = {
    "training": {
        *("gradient_scale", "first_steps", "warm_up_shape"),
        *("best_by", "validate_first", "latencies", "unlabelled_pedals"),
    },
    "augment": {"style"},
}


class AugmentConfig(Settings):
    enabled: bool = False
    noise: str | None = None  # folders of audio files
    impulse_responses: str | None = None
    style: Literal["plain", "paper"] = "plain"

    @property
    def resampled_cents(self) -> float:
        """How far segments are detuned as they are read."""
        return 20.0 if self.enabled and self.style == "paper" else 0.0


class TrainingConfig(Settings):
    """docs/training.md describes each key."""

    steps: int = Field(default=500_000, ge=1)
    batch_size: int = Field(default=12, ge=1, le=65536)
    learning_rate: float = Field(default=4e-4, gt=0)
    warm_up: float = Field(default=0.05, ge=0, le=1)
    weight_decay: float = Field(default=1e-2, ge=0)
    clip_quantile: float = Field(default=0.8, gt=0, le=1)
    clip_history: int = Field(default=10_000, ge=1)
    precision: Literal["float32", "bfloat16", "float16", "int16"] = "float32"
    seed: int = Field(default=0, ge=0, lt=2**63)
    validate_every: int = Field(default=5000, ge=1)
    validation_segments: int = Field(default=512, ge=1)
    save_every: int = Field(default=500, ge=1)
    gradient_scale: float = Field(default=1.0, gt=0)
    first_steps: Literal["debiased", "paper"] = "debiased"
    warm_up_shape: Literal["linear", "cosine"] = "linear"
    best_by: Literal["loss", "f1"] = "loss"
    validate_first: bool = False
    latencies: str | None = None  # a table of names and seconds
    unlabelled_pedals: Literal["up", "unknown"] = "up"


class Recipe(Settings):
    network: NetworkConfig = NetworkConfig()
    training: TrainingConfig = TrainingConfig()
    augment: AugmentConfig = AugmentConfig()

    def with_changes(self, changes: dict[str, Any], origin: object) -> Recipe:
        """`changes` has a table of keys for each section that differs."""
        values = self.model_dump()
        for section, given in changes.items():
            is_table = section in values and isinstance(given, dict)
            values[section] = values[section] | given if is_table else given
        return self.parse(values, origin)

    def differences(self, other: Recipe) -> dict[str, tuple[Any, Any]]:
        return {
            f"{name}.{key}": (value, getattr(getattr(other, name), key))
            for name, section in self
            for key, value in section
            if value != getattr(getattr(other, name), key)
        }

    def as_version_1(self) -> Recipe:
        return Recipe.parse(self.model_dump(exclude=_NEW_IN_VERSION_2), "version 1")

    def stored(self) -> dict[str, Any]:
        """As the earliest version that can say it."""
        if self.training.precision in ("int16", "float16") or self.network.tracks:
            return {"version": 3, **self.model_dump()}
        if self == self.as_version_1():
            return {"version": 1, **self.model_dump(exclude=_NEW_IN_VERSION_2)}
        return {"version": 2, **self.model_dump()}


_PAPER = TrainingConfig(
    gradient_scale=2.0, first_steps="paper", warm_up_shape="cosine", best_by="f1"
)
_AUGMENT = AugmentConfig(style="paper")

PRESETS = {
    "paper": Recipe(training=_PAPER, augment=_AUGMENT),
    "released": Recipe(
        network=NETWORKS["released"],
        training=_PAPER,
        augment=AugmentConfig(enabled=True, style="paper"),
    ),
    "finetune": Recipe(
        network=NETWORKS["released"],
        training=TrainingConfig(
            steps=120,
            batch_size=1,
            learning_rate=2e-4,
            warm_up=0.1,
            validate_every=30,
            validation_segments=32,
            save_every=10,
            first_steps="paper",
            best_by="f1",
            validate_first=True,
            unlabelled_pedals="unknown",
        ),
        augment=_AUGMENT,
    ),
    "tiny": Recipe(
        network=NETWORKS["tiny"],
        training=TrainingConfig(
            steps=6000,
            batch_size=2,
            learning_rate=4e-3,
            validate_every=500,
            validation_segments=32,
            save_every=250,
        ),
        augment=_AUGMENT,
    ),
}


def _preset(name: str, version: int, network: NetworkConfig | None) -> Recipe:
    recipe = PRESETS[name]
    if name == "finetune":  # version 1 never had it
        return recipe.model_copy(update={"network": network or recipe.network})
    return recipe.as_version_1() if version == 1 else recipe


def load_recipe(name: str, version: int = VERSION, start: NetworkConfig | None = None) -> Recipe:
    """A preset as `version` has it, or a TOML or JSON file of changes to the preset that it names.

    `start` is the network of the first weights, which the `finetune` preset takes for its own.

    Raises:
        ValueError: an unknown key, or a value of the wrong type or range.
    """
    if name in PRESETS:
        return _preset(name, version, start)
    path = Path(name)
    if not path.is_file():
        raise FileNotFoundError(f"{name} is neither a file nor one of {', '.join(PRESETS)}")
    try:
        is_json = path.suffix.lower() == ".json"
        values = read_json(path) if is_json else tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if not isinstance(values, dict):
        raise ValueError(f"{path}: expected the sections network, training and augment")
    stated = values.pop("version", 1)
    version = next((known for known in (1, 2) if is_version(stated, known)), VERSION)
    check_version(path, stated, version)
    preset = values.pop("preset", "paper")
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ValueError(f"{path}: preset is {preset!r}; expected one of {', '.join(PRESETS)}")
    return _preset(preset, version, start).with_changes(values, path)
