"""The run folder: its recipe, its checkpoint and its best weights."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import filelock

from ..host.files import remove_partial_files, write_json
from ..network.network import Network
from ..weights.loading import (
    BEST,
    LATEST,
    check_fit,
    read_tensors,
    save_network,
    weights_among,
    write_tensors,
)
from .config import Recipe, load_recipe
from .optimiser import Optimiser

# These may change when a run is resumed.
_ADJUSTABLE = {"training.steps", "training.save_every", "training.validate_every"}
_ADJUSTABLE |= {"augment.noise", "augment.impulse_responses", "training.latencies"}


@dataclass(frozen=True)
class TrainingState:
    data: str  # the training set's fingerprint
    step: int = 0  # steps taken, skipped ones included
    skipped: int = 0
    best_loss: float | None = None  # these two are of the best weights
    best_f1: float | None = None


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.recipe = path / "config.json"
        self.checkpoint = path / LATEST
        self.best = path / BEST
        self.labels = path / "labels"
        self.logs = path / "logs"

    def stored_recipe(self) -> Recipe | None:
        """The recipe of the run to be resumed, if there is one."""
        return load_recipe(str(self.recipe)) if self.checkpoint.exists() else None

    def check(self, recipe: Recipe) -> None:
        """Raises ValueError unless this folder is new, or holds a run that `recipe` continues."""
        if stored := self.stored_recipe():
            changes = stored.differences(recipe)
            lines = [
                f"{k} was {a!r}, now {b!r}" for k, (a, b) in changes.items() if k not in _ADJUSTABLE
            ]
            if lines:
                heading = f"{self.path} holds a run with another configuration; use a new folder:"
                raise ValueError("\n  ".join([heading, *lines]))
        elif not self.labels.is_dir() and (self.recipe.exists() or self.best.exists()):
            raise ValueError(f"{self.path} holds files that a new run would overwrite")

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Keeps a second trainer out."""
        self.labels.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(f"another process is training in {self.path}") from None
        try:
            remove_partial_files(self.path)
            yield
        finally:
            lock.release()

    def save_recipe(self, recipe: Recipe) -> None:
        write_json(self.recipe, recipe.stored())

    def save(self, network: Network, optimiser: Optimiser, progress: TrainingState) -> None:
        """One file, so that weights, moments and step can never be of different ages."""
        details = {"network": network.config.model_dump(), "progress": asdict(progress)}
        write_tensors(self.checkpoint, {**network.state_dict(), **optimiser.state()}, details)

    def save_best(self, network: Network, progress: TrainingState) -> None:
        save_network(self.best, network, progress=asdict(progress))

    def restore(self, network: Network, optimiser: Optimiser, data: str) -> TrainingState:
        tensors, details = read_tensors(self.checkpoint)
        progress = TrainingState(**details["progress"])
        if progress.data != data:
            raise ValueError(
                f"{self.path} was trained on other recordings or labels; to go on from its "
                "weights, start a new run with --init"
            )
        weights = weights_among(tensors)
        check_fit(weights, network.state_dict(), self.checkpoint)
        network.load_state_dict(weights)
        optimiser.restore(tensors)
        return progress
