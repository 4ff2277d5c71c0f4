"""`semicrf evaluate`"""

from __future__ import annotations

import logging
import sys
import tempfile
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

from ..audio.recording import open_recording, stated_seconds
from ..datasets.pairing import Pair, find_audio, pair_files, pieces_of, read_latencies
from ..evaluation.conventions import Scored, warn_of_conventions
from ..evaluation.metrics import Options, evaluate, f1_with_other_offsets
from ..evaluation.report import as_json, as_table
from ..host.files import json_bytes, refuse_overwrite, refuse_unwritable
from ..host.system import MOST_POOL_PROCESSES
from ..host.text import MAX_TEXT_BYTES, readable
from ..notes.events import Event, count_overlaps, cut_at_restrike
from ..notes.performance import Performance, read_events
from .main import USER_ERRORS, describe
from .streams import STREAM, output_file, standard_input

MEMORY_ADVICE = "fewer --processes, a 16-bit --precision or another --device needs less"
_LONGEST_LATENCY = 1.0  # seconds by which labels may be late

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    piped = [side for side in ("estimate", "reference") if getattr(arguments, side) == STREAM]
    if not piped:
        return _run(arguments)
    if len(piped) > 1 or arguments.estimate.is_dir() or arguments.reference.is_dir():
        raise ValueError("standard input has no name: give a file as the other side")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "standard input")
        copy.write_bytes(standard_input().read(MAX_TEXT_BYTES + 1))
        return _run(Namespace(**vars(arguments) | {piped[0]: copy}))


def _run(arguments: Namespace) -> int:
    if arguments.plot:  # an extra; its absence shows before the work
        from ..evaluation.deviation_plot import draw_deviations
        from ..notes.figures import check_figure_path

        check_figure_path(arguments.plot)
    outputs = [path for path in (arguments.json, arguments.plot) if path not in (None, STREAM)]
    refuse_unwritable(outputs)
    if arguments.conf and not arguments.weight:
        raise ValueError("--conf describes the checkpoint of --weight, which is not given")
    failures, offsets = _transcribe_missing(arguments) if arguments.weight else (0, None)
    pairs, unpaired = pair_files(arguments.estimate, arguments.reference, arguments.split)
    inputs = [path for pair in pairs for path in (pair.estimate, pair.reference)]
    refuse_overwrite(outputs, inputs + [arguments.latencies] * bool(arguments.latencies))
    for path in unpaired:
        log.warning("%s has no partner, and is not scored", path)
    if not pairs:
        raise ValueError(f"{arguments.estimate} and {arguments.reference} share no file names")
    outcomes = dict(zip((pair.name for pair in pairs), _score_all(pairs, arguments), strict=True))
    scored = {name: found for name, found in outcomes.items() if isinstance(found, Scored)}
    results = {name: found.result for name, found in scored.items()}
    failed = {name: found for name, found in outcomes.items() if isinstance(found, str)}
    for message in failed.values():
        log.error("semicrf: error: %s", message)
    if results:
        screen = sys.stderr if arguments.json == STREAM else sys.stdout
        print(readable(as_table(results, arguments.per_file)), file=screen)
        if unpaired or failed:
            print(
                f"Left out: {len(unpaired)} without a partner, {len(failed)} unreadable",
                file=screen,
            )
        screen.flush()  # so that the warnings come last, where they are seen
        warn_of_conventions(scored, _options(arguments), offsets)
        if arguments.json:
            with output_file(arguments.json) as file:
                file.write(json_bytes(as_json(results, unpaired, failed, arguments.deviations)))
        if arguments.plot:
            draw_deviations(arguments.plot, results.values(), arguments.onset_tolerance)
    return int(bool(failed or failures))


def _options(arguments: Namespace) -> Options:
    return Options(
        extend_reference=not arguments.no_pedal_extension,
        extend_estimate=arguments.extend_estimate,
        pedal_delay=arguments.pedal_offset,
        onset_tolerance=arguments.onset_tolerance,
        align=arguments.align,
        dither=arguments.dither,
        deviations=bool(arguments.deviations or arguments.plot),
        per_track=arguments.by_track,
    )


def _score_all(pairs: list[Pair], arguments: Namespace) -> list[Scored | str]:
    latencies = [0.0] * len(pairs)
    if arguments.latencies:
        latencies = read_latencies(arguments.latencies, pairs)
    audio: list[Path | None] = [None] * len(pairs)
    if arguments.cut_to_audio or arguments.weight:
        audio = find_audio(pairs, arguments.reference)
    score = partial(_score, _options(arguments), arguments.cut_to_audio)
    if arguments.processes == 1:
        return list(map(score, pairs, latencies, audio))
    with ProcessPoolExecutor(min(arguments.processes, MOST_POOL_PROCESSES)) as pool:
        return list(pool.map(score, pairs, latencies, audio))


def _score(
    options: Options, cut: bool, pair: Pair, latency: float, audio: Path | None
) -> Scored | str:
    """The result, or why there is none."""
    try:
        uncut_estimate = read_events(pair.estimate)
        has_names = any(event.label is not None for event in uncut_estimate)
        uncut_reference = read_events(pair.reference, with_drums=has_names)
        estimated = cut_at_restrike(uncut_estimate)
        true = cut_at_restrike(uncut_reference)
        seconds = _seconds(audio, pair.reference) if cut else None
        return Scored(
            result=evaluate(estimated, true, options, latency, seconds),
            other_f1=f1_with_other_offsets(estimated, true, options, latency, seconds),
            cut_estimates=count_overlaps(uncut_estimate),
            cut_references=count_overlaps(uncut_reference),
            unheard=0 if cut or audio is None else _count_unheard(true, audio),
        )
    except USER_ERRORS as error:
        return describe(error)


def _count_unheard(events: list[Event], audio: Path) -> int:
    end = stated_seconds(audio)
    if not end:
        return 0
    return sum(event.pitch >= 0 and event.onset > end + _LONGEST_LATENCY for event in events)


def _seconds(audio: Path | None, reference: Path) -> float:
    if audio is None:
        raise FileNotFoundError(f"{reference} has no one recording of its name, here or nearby")
    with open_recording(audio) as recording:
        recording.check_damage(everywhere=True)
        return recording.seconds


def _transcribe_missing(arguments: Namespace) -> tuple[int, str]:
    """Returns the number of recordings that failed, and what the weights' offsets mark."""
    # These modules bring torch, which scoring does without.
    from ..host.torchrun import Processes
    from .collection import JobBar, transcribe_all
    from .jobs import Job
    from .records import check_reusable, settings_of, write_record
    from .transcribe import load_transcriber

    def save(job: Job, performance: Performance) -> Performance:
        performance.write(job.output)
        write_record(job, settings)
        return performance

    if arguments.estimate.is_file() or not arguments.reference.is_dir():
        raise ValueError("with --weight, the estimate and the reference must be folders")
    if arguments.estimate.exists() and arguments.estimate.samefile(arguments.reference):
        raise ValueError("with --weight, the estimates need a folder of their own")
    pieces = pieces_of(arguments.reference, arguments.split)
    splits = {piece.split for piece in pieces}
    if "train" in splits and len(splits) > 1:
        log.warning("The figures include the training split; --split test would leave it out")
    settings = settings_of(arguments)
    names = [piece.labels.relative_to(arguments.reference).with_suffix(".mid") for piece in pieces]
    jobs = [Job(p.audio, arguments.estimate / name) for p, name in zip(pieces, names, strict=True)]
    check_reusable([job for job in jobs if job.output.is_file()], settings)
    jobs = [job for job in jobs if not job.output.exists()]
    refuse_unwritable(job.output for job in jobs)
    log.info("%d recordings have no estimate in %s yet", len(jobs), arguments.estimate)
    transcriber = load_transcriber(arguments, Processes())
    with closing(JobBar(Processes())) as bar:
        failures = transcribe_all(transcriber, jobs, save, bar) if jobs else 0
    return failures, transcriber.offsets
