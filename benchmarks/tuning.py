"""`python -m benchmarks.tuning`: the onset F1 on recordings that are played out of tune."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import soxr
from numpy.typing import NDArray

from semicrf_model import Event, Transcriber
from semicrf_model.evaluation.metrics import Options, evaluate
from semicrf_model.notes.events import cut_to

from .tables import table
from .workloads import DATA, RATE, Music, music

Array = NDArray[np.floating]
Detuning = Callable[[Array], Array]  # cents, at each time in seconds

SECONDS = 30
RECORDINGS = "brahms", "schubert", "beethoven"
DETUNINGS: dict[str, Detuning] = {
    "In tune": np.zeros_like,
    "42 cents flat": lambda time: np.full_like(time, -42),
    "A tape that slows by 60 cents": lambda time: -60 * time / SECONDS,
    "A jump of 45 cents in the middle": lambda time: np.where(time < SECONDS / 2, 0, 45),
    "38 cents flat, with a wow of 15 cents at 1.3 Hz": (
        lambda time: -38 + 15 * np.sin(2 * np.pi * 1.3 * time)
    ),
}
_OVERSAMPLING = 4  # so that linear interpolation between samples is exact enough


def onset_f1(transcriber: Transcriber, piece: Music, detuning: Detuning) -> float:
    samples = piece.samples.mean(1)
    times = np.arange(2 * len(samples)) / RATE
    speed = 2 ** (detuning(times) / 1200)
    original_times = (np.cumsum(speed) - speed[0]) / RATE
    played_times = original_times[original_times < len(samples) / RATE]
    fine = soxr.resample(samples, RATE, _OVERSAMPLING * RATE)
    detuned = np.interp(played_times * _OVERSAMPLING * RATE, np.arange(len(fine)), fine)

    found = []
    for note in transcriber.transcribe(detuned, RATE).notes:
        onset, offset = np.interp([note.onset, note.offset], times, original_times)
        found.append(replace(note, onset=onset, offset=offset))
    labels = [Event(row[0], row[1], int(row[2]), int(row[3])) for row in piece.events]
    result = evaluate(found, cut_to(labels, SECONDS), Options(extend_reference=False))
    return result.scores["note", "onset"].f1


def main() -> None:
    logging.disable(logging.WARNING)
    transcriber = Transcriber.from_pretrained(mode="fast")
    folder = DATA / "recordings"
    paths = [p for name in RECORDINGS for p in folder.glob(f"{name}.*") if p.suffix != ".mid"]
    rows = []
    for label, detuning in DETUNINGS.items():
        scores = [onset_f1(transcriber, music(path, SECONDS), detuning) for path in paths]
        rows.append([label, *(f"{100 * score:.1f}" for score in scores)])
    print(table("", ["The recording", *(path.stem.capitalize() for path in paths)], rows))


if __name__ == "__main__":
    main()
