"""What a run shows and logs. Only the main process speaks."""

from __future__ import annotations

import logging
import time
from contextlib import ExitStack
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from .optimiser import Update
from .run import TrainingState
from .validation import Validation

log = logging.getLogger(__name__)


class Reporter(ExitStack):
    def __init__(self, logs: Path, first: int, steps: int, is_main: bool) -> None:
        super().__init__()
        self._started = time.monotonic()
        self._board = None
        bar = tqdm(total=steps, initial=first, unit="step", disable=None if is_main else True)
        self._bar = self.enter_context(bar)
        if is_main:
            # Hides what a killed run logged after its last checkpoint.
            self._board = self.enter_context(
                SummaryWriter(str(logs), purge_step=first and first + 1)
            )
            if first:
                log.info("Resuming after step %d of %d", first, steps)

    def step(self, progress: TrainingState, loss: float, update: Update) -> None:
        self._bar.set_postfix(loss=f"{loss:.1f}", refresh=False)
        self._bar.update()
        if update.applied:
            values = {"loss": loss, "gradient_norm": update.norm, "clip": update.limit}
            self._record("train", progress, learning_rate=update.rate, **values)
        else:
            self._record("train", progress, skipped=progress.skipped)
            self._say(
                logging.WARNING, progress, f"skipped: loss {loss}, gradient norm {update.norm}"
            )

    def validation(self, progress: TrainingState, found: Validation, improved: bool) -> None:
        self._record("validation", progress, **found._asdict())
        text = f"validation loss {found.loss:.2f}, interval F1 {found.interval_f1:.3f}, "
        self._say(
            logging.INFO, progress, f"{text}note F1 {found.note_f1:.3f}{' (best)' * improved}"
        )

    def finish(self, progress: TrainingState) -> None:
        minutes = (time.monotonic() - self._started) / 60
        text = f"done after {minutes:.1f} min; {progress.skipped} steps were skipped"
        self._say(logging.INFO, progress, text)

    def _record(self, group: str, progress: TrainingState, **values: float) -> None:
        if self._board is not None:
            for name, value in values.items():
                self._board.add_scalar(f"{group}/{name}", value, progress.step)

    def _say(self, level: int, progress: TrainingState, text: str) -> None:
        if self._board is not None:
            log.log(level, "Step %d: %s", progress.step, text)
