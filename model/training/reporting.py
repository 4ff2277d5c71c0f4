"""What a run shows and logs. Only the main process speaks."""

from __future__ import annotations

import logging
import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from tqdm import tqdm

from .board import Board
from .likelihood import TERMS
from .optimiser import Update
from .run import TrainingState
from .validation import Validation

_SECONDS_BETWEEN_LINES = 60

log = logging.getLogger(__name__)


class Reporter(ExitStack):
    """A progress bar on a terminal, a line now and then elsewhere, and the log for TensorBoard."""

    def __init__(self, logs: Path, first: int, steps: int, is_main: bool) -> None:
        super().__init__()
        self._steps = steps
        self._started = time.monotonic()
        self._last_line = self._started  # the time of the last line of loss and speed
        self._first = first
        self._losses: list[float] = []  # of the steps since that line
        self._board = None
        bar = tqdm(total=steps, initial=first, unit="step", disable=None if is_main else True)
        self._bar = self.enter_context(bar)
        if is_main:
            # A killed run may have logged steps after its last checkpoint.
            self._board = Board(logs, first + 1 if first else 0)
            self.callback(self._board.close)
            if first:
                log.info("Resuming after step %d of %d", first, steps)

    def step(self, progress: TrainingState, update: Update, terms: Sequence[float]) -> None:
        self._bar.set_postfix(loss=f"{update.loss:.1f}", refresh=False)
        self._bar.update()
        if not update.applied:
            self._record("train", progress, {"skipped": progress.skipped})
            text = f"skipped: loss {update.loss}, gradient norm {update.norm}"
            self._say(logging.WARNING, progress, text)
            return
        scalars = {
            "loss": update.loss,
            "gradient_norm": update.norm,
            "clip": update.limit,
            "learning_rate": update.rate,
        }
        self._record("train", progress, scalars | _named(terms))
        if self._bar.disable:
            self._losses.append(update.loss)
            self._say_loss_and_speed(progress)

    def _say_loss_and_speed(self, progress: TrainingState) -> None:
        now = time.monotonic()
        is_first_or_last = progress.step in (self._first + 1, self._steps)
        if now - self._last_line < _SECONDS_BETWEEN_LINES and not is_first_or_last:
            return
        seconds = (now - self._last_line) / len(self._losses)
        left = tqdm.format_interval(seconds * (self._steps - progress.step))
        text = f"loss {statistics.fmean(self._losses):.2f}, {seconds:.3g} s a step, {left} left"
        self._say(logging.INFO, progress, text)
        self._last_line = now
        self._losses.clear()

    def validation(self, progress: TrainingState, found: Validation, improved: bool) -> None:
        scalars = found._asdict()
        terms = scalars.pop("terms")
        self._record("validation", progress, scalars | _named(terms))
        text = (
            f"validation loss {found.loss:.2f}, interval F1 {found.interval_f1:.3f}, "
            f"onset F1 {found.onset_f1:.3f}, note F1 {found.note_f1:.3f}"
        )
        self._say(logging.INFO, progress, f"{text} (best)" if improved else text)

    def stopped(self, progress: TrainingState) -> None:
        self._say(logging.INFO, progress, "told to stop; the same command resumes from here")

    def finish(self, progress: TrainingState) -> None:
        minutes = (time.monotonic() - self._started) / 60
        text = f"done after {minutes:.1f} min; {progress.skipped} steps were skipped"
        self._say(logging.INFO, progress, text)

    def _record(self, group: str, progress: TrainingState, scalars: dict[str, float]) -> None:
        if self._board is not None:
            tagged = {f"{group}/{name}": value for name, value in scalars.items()}
            self._board.add(progress.step, tagged)

    def _say(self, level: int, progress: TrainingState, text: str) -> None:
        if self._board is not None:
            log.log(level, "Step %d: %s", progress.step, text)


def _named(terms: Sequence[float]) -> dict[str, float]:
    return {f"loss_{name}": term for name, term in zip(TERMS, terms, strict=False)}
