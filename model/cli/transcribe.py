"""`semicrf transcribe`"""

from __future__ import annotations

import logging
import sys
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

from ..audio.recording import check_range
from ..host.devices import device_for, log_device
from ..host.files import refuse_overwrite, refuse_unwritable
from ..host.memory import keep_freed_memory
from ..host.threads import set_threads
from ..host.torchrun import Processes, current_processes
from ..network.trial import proven
from ..notes.performance import WRITTEN_SUFFIXES, Performance, write_performance
from ..transcription.transcriber import Transcriber
from .collection import JobBar, job_seconds, transcribe_all
from .jobs import Job, divide, plan_jobs
from .records import Settings, check_reusable, keep_labels, settings_of, write_record
from .streams import STREAM, output_file, standard_input

MEMORY_ADVICE = "a smaller --segment-seconds, a 16-bit --precision or another --device needs less"

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    inputs = arguments.inputs
    output = arguments.output
    if output is None:
        if len(inputs) != 2 or not (
            inputs[1] == STREAM or inputs[1].suffix.lower() in WRITTEN_SUFFIXES
        ):
            raise ValueError("no output is given: expected IN... -o OUT, or IN OUT.mid")
        *inputs, output = inputs
    check_range(arguments.start, arguments.end)
    suffix = arguments.format and f".{arguments.format}"
    jobs = _plan(inputs, output, suffix)
    plots = _plan_plots(jobs, output, arguments.plot)
    given = [Path(path) for path in (arguments.weight, arguments.conf) if path]
    refuse_overwrite(_files(jobs, plots), [*(job.audio for job in jobs), *given])
    skips = arguments.skip_existing and output != STREAM
    # One file that the user names is replaced without more ado, unless it may be skipped later.
    is_recorded = skips or jobs[0].output != output
    settings = settings_of(arguments) if is_recorded else None
    if skips and settings is not None:
        check_reusable([job for job in jobs if job.output.is_file()], settings)
    processes = Processes() if STREAM in (*inputs, output) else current_processes()
    if processes.size > 1:  # before any file is skipped, which depends on when a process looks
        seconds = [job_seconds(job, arguments.start, arguments.end) for job in jobs]
        owners = divide(seconds, processes.size)
        jobs = [job for job, owner in zip(jobs, owners, strict=True) if owner == processes.rank]
        log.info("Process %d of %d takes %d files", processes.rank, processes.size, len(jobs))
    if skips:
        count = len(jobs)
        jobs = [j for j in jobs if not (j.output.exists() and plots.get(j, j.output).exists())]
        log.info("%d of %d outputs are there already", count - len(jobs), count)
    refuse_unwritable(_files(jobs, plots))
    with closing(JobBar(processes)) as bar:
        failures = _transcribe(arguments, jobs, plots, settings, bar) if jobs else 0
        bar.wait_for_the_others()
    return int(failures > 0)


def _transcribe(
    arguments: Namespace,
    jobs: list[Job],
    plots: dict[Job, Path],
    settings: Settings | None,
    bar: JobBar,
) -> int:
    """With `settings`, each output gets a record of them."""
    transcriber = load_transcriber(
        arguments,
        bar.processes,
        batch_size=arguments.batch_size,
        segment_seconds=arguments.segment_seconds,
        step_seconds=arguments.step_seconds,
    )
    if arguments.offsets == "release" and transcriber.offsets == "sounding":
        raise ValueError(
            "these weights were trained with pedal extension, and give no key releases"
        )

    def save(job: Job, performance: Performance) -> Performance:
        performance = performance.filter(
            min_confidence=arguments.min_confidence,
            min_duration=arguments.min_duration,
            min_velocity=arguments.min_velocity,
        )
        if arguments.offsets == "sounding" and transcriber.offsets == "release":
            performance = performance.sounding()
        if settings is not None:
            keep_labels(job)
        with output_file(job.output) as file:
            kind = job.output.suffix.lower() or f".{arguments.format or 'mid'}"
            write_performance(file, performance, kind, arguments.tempo)
        if settings is not None and job.output.is_file():
            write_record(job, settings)
        if job in plots:
            performance.plot(plots[job], title="" if job.audio == STREAM else job.audio.name)
        return performance

    options = {name: getattr(arguments, name) for name in ("audio_track", "start", "end")}
    return transcribe_all(transcriber, jobs, save, bar, **options)


def _plan(inputs: list[Path], output: Path, suffix: str | None) -> list[Job]:
    if STREAM in inputs:
        standard_input()
        if len(inputs) > 1 or not (output == STREAM or output.suffix.lower() in WRITTEN_SUFFIXES):
            raise ValueError("standard input has no name: give it alone, and a file or - as output")
    if output != STREAM:
        return [Job(STREAM, output)] if STREAM in inputs else plan_jobs(inputs, output, suffix)
    if len(inputs) > 1 or (inputs[0] != STREAM and inputs[0].is_dir()):
        raise ValueError("standard output takes one recording; give a folder for several")
    if suffix in (None, ".mid") and sys.stdout.isatty():
        raise ValueError("MIDI is not written to a terminal; redirect it, or use --format csv")
    return [Job(inputs[0], STREAM)]


def _files(jobs: list[Job], plots: dict[Job, Path]) -> list[Path]:
    return [path for job in jobs for path in (job.output, plots.get(job, STREAM)) if path != STREAM]


def load_transcriber(arguments: Namespace, processes: Processes, **options: Any) -> Transcriber:
    set_threads(arguments.threads)
    is_auto = arguments.device == "auto"
    device = processes.own_device(device_for(arguments.device, arguments.precision))
    device = proven(device, fall_back=is_auto)
    if device.type == "cpu":
        keep_freed_memory(large_blocks=True)
    transcriber = Transcriber.from_pretrained(
        arguments.weight,
        conf=arguments.conf,
        device=device,
        precision=arguments.precision,
        tuning=arguments.tuning,
        mode=arguments.mode,
        **options,
    )
    log_device(transcriber.device, arguments.precision, was_auto=is_auto)
    return transcriber


def _plan_plots(jobs: list[Job], output: Path, plot: Path | None) -> dict[Job, Path]:
    if plot is None:
        return {}
    from ..notes.figures import check_figure_path  # an extra; its absence shows before the work

    if plot.suffix and not plot.is_dir():
        check_figure_path(plot)
        if len(jobs) > 1:
            raise ValueError(f"--plot {plot} is one picture; give a folder for {len(jobs)} inputs")
        return {jobs[0]: plot}
    if output == STREAM:
        raise ValueError(f"--plot {plot} is a folder; with standard output, name the picture")
    root = output.parent if jobs[0].output == output else output
    return {job: plot / job.output.relative_to(root).with_suffix(".png") for job in jobs}
