"""The run folder: its recipe, its checkpoint and its best weights."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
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

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingState:
    data: str  # the training set's fingerprint
    step: int = 0  # steps taken, skipped ones included
    skipped: int = 0
    best_loss: float | None = None  # these two are of the best weights
    best_f1: float | None = None
    # Runs of earlier releases lack these two.
    validation_data: str | None = None  # the validation set's fingerprint
    init: str | None = None  # the digest of the first weights; empty if they were random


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
        elif self.best.exists() and not self._best_is_only_the_start():
            raise ValueError(
                f"{self.path} has no {LATEST} to resume from, and a new run would overwrite its "
                f"{BEST}. Use another folder, with --init {self.path} to go on from those weights"
            )

    def _best_is_only_the_start(self) -> bool:
        """Fine-tuning stores its first weights as the best, before it has any checkpoint."""
        _, details = read_tensors(self.best)
        return details.get("progress", {}).get("step") == 0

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

    def restore(
        self, network: Network, optimiser: Optimiser, fresh: TrainingState
    ) -> TrainingState:
        """Loads the checkpoint. `fresh` is the state that a new run of this command would have."""
        tensors, details = read_tensors(self.checkpoint)
        progress = TrainingState(**details["progress"])
        self._check_origin(progress, fresh)
        weights = weights_among(tensors)
        check_fit(weights, network.state_dict(), self.checkpoint)
        network.load_state_dict(weights)
        optimiser.restore(tensors)
        return replace(progress, validation_data=fresh.validation_data)

    def _check_origin(self, stored: TrainingState, fresh: TrainingState) -> None:
        if stored.data != fresh.data:
            raise ValueError(
                f"{self.path} was trained on other recordings or labels; to go on from its "
                "weights, start a new run with --init"
            )
        if fresh.init and stored.init is None:
            log.warning(
                "%s has no record of its first weights. It is resumed, and --init is not used",
                self.path,
            )
        elif fresh.init and stored.init != fresh.init:
            raise ValueError(
                f"{self.path} holds a run that began with other weights than those of --init; "
                "use a new folder, or leave out --init to resume this run"
            )
        if stored.validation_data not in (None, fresh.validation_data):
            log.warning(
                "The validation recordings have changed, so new figures compete with older ones "
                "of other data for %s",
                self.best,
            )
