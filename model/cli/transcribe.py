"""`semicrf transcribe`"""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..io.files import refuse_overwrite
from ..io.performance import WRITTEN_SUFFIXES, Performance
from ..transcription.jobs import Job, plan_jobs
from ..transcription.transcriber import Transcriber
from .main import USER_ERRORS, describe

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    inputs, output = arguments.inputs, arguments.output
    if output is None:
        if len(inputs) != 2 or inputs[1].suffix.lower() not in WRITTEN_SUFFIXES:
            raise ValueError("no output is given: expected IN... -o OUT, or IN OUT.mid")
        *inputs, output = inputs
    jobs = plan_jobs(inputs, output, arguments.format and f".{arguments.format}")
    plots = _plan_plots(jobs, output, arguments.plot)
    given = [Path(path) for path in (arguments.weight, arguments.conf) if path]
    outputs = [*(job.output for job in jobs), *plots.values()]
    refuse_overwrite(outputs, [*(job.audio for job in jobs), *given])
    if arguments.skip_existing:
        count = len(jobs)
        jobs = [j for j in jobs if not (j.output.exists() and plots.get(j, j.output).exists())]
        log.info("%d of %d outputs are there already", count - len(jobs), count)
    if not jobs:
        return 0
    transcriber = load_transcriber(
        arguments,
        conf=arguments.conf,
        batch_size=arguments.batch_size,
        segment_seconds=arguments.segment_seconds,
        step_seconds=arguments.step_seconds,
    )
    if arguments.offsets == "release" != transcriber.offsets:
        raise ValueError(
            "these weights were trained with pedal extension, and give no key releases"
        )

    def save(job: Job, performance: Performance) -> Performance:
        performance = performance.filter(
            min_confidence=arguments.min_confidence,
            min_duration=arguments.min_duration,
            min_velocity=arguments.min_velocity,
        )
        if arguments.offsets == "sounding" != transcriber.offsets:
            performance = performance.sounding()
        performance.write(job.output, tempo=arguments.tempo)
        if job in plots:
            performance.plot(plots[job], title=job.audio.name)
        return performance

    return int(transcribe_all(transcriber, jobs, save) > 0)


def load_transcriber(arguments: Namespace, **options: Any) -> Transcriber:
    if arguments.threads:
        torch.set_num_threads(arguments.threads)
    return Transcriber.from_pretrained(
        arguments.weight, device=arguments.device, precision=arguments.precision, **options
    )


def transcribe_all(
    transcriber: Transcriber, jobs: list[Job], save: Callable[[Job, Performance], Performance]
) -> int:
    """Goes on past bad files, and returns their number. `save` returns what it wrote."""
    failures = 0
    for number, job in enumerate(jobs, 1):
        try:
            title = f"{number}/{len(jobs)} {job.audio.name}"
            written = save(job, _transcribe(transcriber, job.audio, title))
        except USER_ERRORS as error:
            log.error("semicrf: error: %s", describe(error))
            failures += 1
        else:
            notes, pedals = len(written.notes), len(written.pedals)
            log.info("%s: %d notes, %d pedal presses", job.output, notes, pedals)
    if failures and len(jobs) > 1:
        log.error("%d of %d files failed", failures, len(jobs))
    return failures


def _transcribe(transcriber: Transcriber, audio: Path, title: str) -> Performance:
    with tqdm(desc=title, unit="s", disable=None, leave=False) as bar:

        def show(done: float, total: float) -> None:
            bar.total = round(total)
            bar.update(round(done) - bar.n)

        return transcriber.transcribe(audio, progress=show)


def _plan_plots(jobs: list[Job], output: Path, plot: Path | None) -> dict[Job, Path]:
    if plot is None:
        return {}
    from ..io.figures import check_figure_path  # an extra; its absence shows before the work

    if plot.suffix and not plot.is_dir():
        check_figure_path(plot)
        if len(jobs) > 1:
            raise ValueError(f"--plot {plot} is one picture; give a folder for {len(jobs)} inputs")
        return {jobs[0]: plot}
    root = output.parent if jobs[0].output == output else output
    return {job: plot / job.output.relative_to(root).with_suffix(".png") for job in jobs}
