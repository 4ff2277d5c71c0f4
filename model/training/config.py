"""The recipe: everything that decides which weights a run ends with."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from ..io.files import check_version, read_json, read_text
from ..network.config import PRESETS as NETWORKS
from ..network.config import NetworkConfig, Settings

VERSION = 1


class AugmentConfig(Settings):
    enabled: bool = False
    noise: str | None = None  # folders of audio files
    impulse_responses: str | None = None


class TrainingConfig(Settings):
    """The defaults are the paper's. docs/training.md describes each key."""

    steps: int = Field(default=500_000, ge=1)
    batch_size: int = Field(default=12, ge=1, le=65536)
    learning_rate: float = Field(default=4e-4, gt=0)
    warm_up: float = Field(default=0.05, ge=0, le=1)
    weight_decay: float = Field(default=1e-2, ge=0)
    clip_quantile: float = Field(default=0.8, gt=0, le=1)
    clip_history: int = Field(default=10_000, ge=1)
    precision: Literal["float32", "bfloat16"] = "float32"
    seed: int = Field(default=0, ge=0, lt=2**63)
    validate_every: int = Field(default=5000, ge=1)
    validation_segments: int = Field(default=512, ge=1)
    save_every: int = Field(default=500, ge=1)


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
        theirs = other.model_dump()
        return {
            f"{section}.{key}": (value, theirs[section][key])
            for section, values in self.model_dump().items()
            for key, value in values.items()
            if value != theirs[section][key]
        }


PRESETS = {
    "paper": Recipe(),
    "released": Recipe(network=NETWORKS["released"], augment=AugmentConfig(enabled=True)),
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
    ),
}


def load_recipe(name: str) -> Recipe:
    """A preset, or a TOML or JSON file of changes to the preset that it names.

    Raises:
        ValueError: an unknown key, or a value of the wrong type or range.
    """
    if name in PRESETS:
        return PRESETS[name]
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
    check_version(path, values.pop("version", VERSION), VERSION)
    preset = values.pop("preset", "paper")
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ValueError(f"{path}: preset is {preset!r}; expected one of {', '.join(PRESETS)}")
    return PRESETS[preset].with_changes(values, path)
