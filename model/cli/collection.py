"""Transcribing many files: the next is opened while the network runs, under one progress bar."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from tqdm import tqdm

from ..audio.recording import stated_seconds
from ..host.torchrun import Processes
from ..host.worker import Task, Worker
from ..notes.performance import Performance
from ..transcription.hearing import PreparedAudio
from ..transcription.transcriber import Transcriber
from .jobs import Job
from .main import USER_ERRORS, describe
from .streams import STREAM, standard_input

log = logging.getLogger(__name__)


def job_seconds(job: Job, start: float | None = None, end: float | None = None) -> float:
    """Roughly how much of it there is to transcribe."""
    seconds = 0.0 if job.audio == STREAM else stated_seconds(job.audio)
    return max((seconds if end is None else min(seconds, end)) - (start or 0), 0.0)


class JobBar:
    """The seconds of sound that all processes have done. The main process shows them."""

    def __init__(self, processes: Processes) -> None:
        self.processes = processes
        self._store = processes.shared_store()
        self._own: Counter[str] = Counter()
        self._bar = tqdm(unit="s", disable=None if processes.is_main else True, leave=False)

    def show(self, done: float, total: float, title: str) -> None:
        """`done` and `total` are this process's own figures."""
        self._set("done", round(done))
        self._set("total", round(total))
        self._bar.set_description(title, refresh=False)
        self._refresh()

    def _set(self, key: str, value: int) -> None:
        if self._store is not None:
            self._store.add(key, value - self._own[key])
        self._own[key] = value

    def _sum(self, key: str) -> int:
        return self._own[key] if self._store is None else self._store.add(key, 0)

    def _refresh(self) -> None:
        self._bar.total = self._sum("total")
        self._bar.update(self._sum("done") - self._bar.n)

    def wait_for_the_others(self) -> None:
        """torchrun would stop the others as soon as this process ended with a failure."""
        self._set("finished", 1)
        while self._sum("finished") < self.processes.size:
            self._refresh()
            time.sleep(0.2)

    def close(self) -> None:
        self._bar.close()


def _opened(
    transcriber: Transcriber, jobs: list[Job], options: dict[str, Any]
) -> Generator[Task[PreparedAudio], None, None]:
    """Each job's sound, which is open until the next is asked for."""
    stacks = [ExitStack() for _ in jobs]

    def hear(number: int) -> PreparedAudio:
        audio = standard_input() if jobs[number].audio == STREAM else jobs[number].audio
        return stacks[number].enter_context(transcriber._hear(audio, None, **options))

    try:
        with closing(Worker()) as worker:
            following = worker.submit(partial(hear, 0))
            for number, stack in enumerate(stacks):
                current = following
                if number + 1 < len(jobs):
                    following = worker.submit(partial(hear, number + 1))
                yield current
                stack.close()
    finally:
        for stack in stacks:
            stack.close()


def transcribe_all(
    transcriber: Transcriber,
    jobs: list[Job],
    save: Callable[[Job, Performance], Performance],
    bar: JobBar,
    **options: Any,
) -> int:
    """Goes on past bad files, and returns their number. `save` returns what it wrote.

    `options` are `audio_track`, `start` and `end`.
    """
    failures = 0
    before = 0.0
    lengths = [job_seconds(job, options.get("start"), options.get("end")) for job in jobs]

    def show(done: float, seconds: float) -> None:
        lengths[number] = seconds
        bar.show(before + done, sum(lengths), f"{number + 1}/{len(jobs)} {job.audio.name}")

    with closing(_opened(transcriber, jobs, options)) as sounds:
        for number, (job, sound) in enumerate(zip(jobs, sounds, strict=True)):
            show(0, lengths[number])
            try:
                written = save(job, transcriber.transcribe(sound.result(), progress=show))
            except MemoryError:
                raise  # the next file would fare no better
            except USER_ERRORS as error:
                log.error("semicrf: error: %s", describe(error))
                failures += 1
            else:
                log.info("%s: %s", job.output, _summary(written))
            show(lengths[number], lengths[number])
            before += lengths[number]
    if failures and len(jobs) > 1:
        log.error("%d of %d files failed", failures, len(jobs))
    return failures


def _summary(performance: Performance) -> str:
    if any(note.label is not None for note in performance.notes):
        return f"{len(performance.events)} events"
    return f"{len(performance.notes)} notes, {len(performance.pedals)} pedal presses"
