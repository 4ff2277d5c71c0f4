"""`python -m benchmarks.doubt`: how well the warning of a doubtful result foretells a poor one.

Each clip of the test data is spoilt in each way, transcribed, and scored against its labels.
"""

from __future__ import annotations

import io
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import av
import numpy as np
import scipy.signal
from numpy.typing import NDArray

from semicrf_model import Event, Performance, Transcriber
from semicrf_model.audio.recording import open_recording
from semicrf_model.evaluation.metrics import Options, evaluate
from semicrf_model.notes.events import cut_to
from semicrf_model.transcription.doubt import count_unsure, is_doubtful
from semicrf_model.weights.loading import load_network

from .workloads import DATA, RATE

Waveform = NDArray[np.floating]

SECONDS = 15
CLIPS = {  # a recording, and where the clip starts in it
    "chosen on": [("bach.mp3", 0), ("bach.mp3", 75), ("brahms.wav", 0), ("chopin.mp3", 0)],
    "held out": [(name, start) for name in ("schubert.mp3", "beethoven.mp3") for start in (0, 15)],
}
POOR = 0.92  # a result under this onset F1 is poor
GOOD = 0.97  # and one from this onset F1 on is good

_TIME = np.arange(SECONDS * RATE) / RATE


def _mixed(piano: Waveform, other: Waveform, decibels: float) -> Waveform:
    return piano + other * 10 ** (decibels / 20) * piano.std() / other.std()


def _melody(rng: np.random.Generator, seconds: float) -> Waveform:
    """In Hz, for each sample."""
    steps = rng.choice([-17, -12, -10, -8, -5, 0, 2, 4], int(SECONDS / seconds) + 1)
    return 440 * 2 ** (steps[(_TIME / seconds).astype(int)] / 12)


def _plucked(rng: np.random.Generator) -> Waveform:
    """Karplus and Strong's string: a burst of noise that goes round a lossy delay."""
    sound = np.zeros(len(_TIME) + RATE)
    melody = _melody(rng, 0.25)
    for start in range(0, len(_TIME), RATE // 4):
        period = round(RATE / melody[start + 1] - 0.5)
        wave = np.convolve(rng.standard_normal(period), np.hanning(8), "same")
        for place in range(start, start + RATE - period, period):
            sound[place : place + period] += wave * (1 - (place - start) / RATE)
            wave = 0.497 * (wave + np.roll(wave, 1))
    return sound[: len(_TIME)]


def _chimes(rng: np.random.Generator) -> Waveform:
    """Struck tones that decay, much as a piano's do."""
    phase = 2 * np.pi * np.cumsum(_melody(rng, 0.25)) / RATE
    since = _TIME % 0.25
    return np.sum([np.sin(n * phase) / n * np.exp(-3 * n * since) for n in range(1, 12)], 0)


def _bowed(rng: np.random.Generator) -> Waveform:
    vibrato = 1 + 0.01 * np.sin(2 * np.pi * 5.5 * _TIME)
    phase = 2 * np.pi * np.cumsum(2 * _melody(rng, 0.6) * vibrato) / RATE
    swell = np.sin(np.pi * (_TIME % 0.6) / 0.6) ** 0.5
    return swell * np.sum([np.sin(n * phase) / n for n in range(1, 12)], 0)


def _room(piano: Waveform, rng: np.random.Generator) -> Waveform:
    echo = rng.standard_normal(RATE) * 10 ** (-3 * _TIME[:RATE]) * (_TIME[:RATE] > 0.008)
    return _mixed(piano, scipy.signal.fftconvolve(piano, echo)[: len(piano)], -3)


def _telephone(piano: Waveform, rng: np.random.Generator) -> Waveform:
    band = scipy.signal.butter(4, [300, 3400], "band", fs=RATE, output="sos")
    return scipy.signal.sosfilt(band, piano)


def _voice_note(piano: Waveform, rng: np.random.Generator) -> Waveform:
    """In a room, levelled quickly, and coded as speech at 16 kbit/s."""
    sound = _room(piano, rng)
    window = np.hanning(RATE // 8)
    level = np.sqrt(np.abs(scipy.signal.fftconvolve(sound**2, window / window.sum(), "same")))
    sound = 0.15 * sound / np.maximum(level, level.max() / 10)
    coded = io.BytesIO()
    with av.open(coded, "w", format="ogg") as file:
        options = {"application": "voip", "b": "16000"}
        stream = file.add_stream("libopus", rate=48000, layout="mono", options=options)
        assert isinstance(stream, av.AudioStream)
        frame = av.AudioFrame.from_ndarray(sound[None].astype(np.float32), "flt", "mono")
        frame.sample_rate = RATE
        frame.pts = 0
        file.mux([*stream.encode(frame), *stream.encode()])
    with open_recording(coded) as recording:
        return recording.span(0, len(piano), RATE)[:, 0]


SPOILERS: dict[str, Callable[[Waveform, np.random.Generator], Waveform]] = {
    "clean": lambda piano, rng: piano,
    "hiss": lambda piano, rng: _mixed(piano, rng.standard_normal(len(piano)), -15),
    "room": _room,
    "telephone": _telephone,
    "chimes": lambda piano, rng: _mixed(piano, _chimes(rng), -12),
    "plucking": lambda piano, rng: _mixed(piano, _plucked(rng), -6),
    "bowing": lambda piano, rng: _mixed(piano, _bowed(rng), 0),
    "voice note": _voice_note,
}


def _spoilt(name: str, start: int) -> Iterator[tuple[str, Waveform, list[Event]]]:
    path = DATA / "recordings" / name
    with open_recording(path) as recording:
        piano = recording.span(start * RATE, SECONDS * RATE, RATE).mean(1)
    notes = Performance.read(path.with_suffix(".mid")).notes
    moved = (replace(e, onset=e.onset - start, offset=e.offset - start) for e in notes)
    labels = cut_to((note for note in moved if note.onset >= 0), SECONDS)
    for seed, (way, spoil) in enumerate(SPOILERS.items()):
        yield way, spoil(piano, np.random.default_rng([seed, start])), labels


def main() -> None:
    logging.disable(logging.WARNING)
    network = load_network()
    transcribers = {  # one segment each
        mode: Transcriber(network, mode=mode, tuning=440, segment_seconds=16, step_seconds=16)
        for mode in ("fast", "paper")
    }
    counts: Counter[tuple[str, str, str, bool]] = Counter()
    for part, clips in CLIPS.items():
        for name, start in clips:
            for way, sound, labels in _spoilt(name, start):
                for mode, transcriber in transcribers.items():
                    found = transcriber.transcribe(sound, RATE)
                    result = evaluate(found.notes, labels, Options(extend_reference=False))
                    f1 = result.scores["note", "onset"].f1
                    quality = "poor" if f1 < POOR else "good" if f1 >= GOOD else "between"
                    counts[part, mode, quality, is_doubtful(found, mode)] += 1
                    unsure = f"{count_unsure(found, mode)}/{len(found.notes)}"
                    print(part, name, start, way, mode, f"{100 * f1:.1f}", unsure, sep=",")
    for path in sorted((DATA / "maps").glob("*.flac")):  # their labels are too loose to judge by
        with open_recording(path) as recording:
            sound = recording.span(0, SECONDS * RATE, RATE)
        for mode, transcriber in transcribers.items():
            found = transcriber.transcribe(sound, RATE)
            counts["MAPS", mode, "clean", is_doubtful(found, mode)] += 1
            print(path.name, mode, f"{count_unsure(found, mode)}/{len(found.notes)}", sep=",")
    for (part, mode, quality, is_warned), count in sorted(counts.items()):
        print(f"{part}, {mode}: {count} {quality}, {'warned' if is_warned else 'not warned'}")


if __name__ == "__main__":
    main()
