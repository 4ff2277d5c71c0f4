"""A simple additive piano and music for it, for the demo, the tests and trial runs of training."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile
from numpy.typing import NDArray

from ..host.files import atomic_write
from ..notes.events import SUSTAIN, Event, cut_at_restrike, extend_by_pedal
from ..notes.performance import Performance

RATE = 44100
_RELEASE = 0.25  # seconds that a damped string is still heard
_LONGEST = 6.0
_SCALE = 0, 2, 4, 5, 7, 9, 11


def _tone(pitch: int, velocity: int, seconds: float, rng: np.random.Generator) -> NDArray:
    """Stiff strings struck near their end: stretched partials, of which the high die first."""
    time = np.arange(round((seconds + _RELEASE) * RATE), dtype=np.float32) / RATE
    force = velocity / 127
    number = np.arange(1, 25)
    stiffness = 3e-4 * 2 ** ((pitch - 60) / 9) + 5e-5
    tuning = 440 * 2 ** ((pitch - 69 + rng.normal(0, 0.02)) / 12)
    frequency = tuning * number * np.sqrt((1 + stiffness * number**2) / (1 + stiffness))
    level = (0.15 + np.abs(np.sin(np.pi * number / 8.3))) / number * rng.uniform(0.7, 1.3, 24)
    level /= 1 + (frequency / (900 + 3500 * force**2 + tuning / 2)) ** 2
    decay = 0.5 * 2 ** ((pitch - 60) / 20) + frequency / 1500
    wave = np.zeros_like(time)
    for f, a, d in np.stack([frequency, level, decay], 1)[frequency < 9000].astype(np.float32):
        t = time[: int(RATE * 10 / d)]  # by then it is 60 dB down
        slow = np.exp(-0.6 * d * t)
        envelope = a * slow * (0.25 + 0.75 * np.square(np.square(slow)))
        wave[: len(t)] += envelope * np.sin(f * np.float32(2 * np.pi) * t + rng.uniform(0, 6.28))
    thump = np.convolve(rng.normal(0, 0.012, 2000), np.hanning(32), "same")
    wave[:2000] += thump * np.exp(-time[:2000] / 0.012)
    attack = 1 - np.exp(-time / 0.002)
    damper = np.exp(-np.maximum(time - seconds, 0) / (_RELEASE / 7))
    return 0.2 * force**1.7 * wave * attack * damper


def _resonance(sound: NDArray, rng: np.random.Generator) -> NDArray:
    """What the undamped strings add while the pedal is down: all of them ring a little."""
    time = np.arange(len(sound)) / RATE
    strings = 440 * 2 ** ((np.arange(28, 100) - 69) / 12)
    partials = np.outer(strings, np.arange(1, 7)).ravel()
    size = 2 * len(sound)
    spectrum = np.zeros(size // 2 + 1, complex)
    spectrum[(partials * size / RATE).astype(int)] = rng.normal(size=len(partials)) / partials**0.5
    ring = np.fft.irfft(spectrum)[: len(sound)] * np.exp(-time / 1.5)
    # The dampers' lifting and each attack set them off.
    push = sound + 0.02 * rng.normal(size=len(sound)) * np.exp(-time / 0.05)
    added = scipy.signal.fftconvolve(push, ring / np.linalg.norm(ring))[: len(sound)]
    return 0.12 * added * np.minimum((time[-1] - time) / 0.1, 1)


def render(events: list[Event], seed: int = 0) -> NDArray[np.float32]:
    """Mono samples at 44.1 kHz, to half a second past the last event."""
    rng = np.random.default_rng(seed)
    end = max((event.offset for event in events), default=0.0) + 0.5
    audio = rng.normal(0, 2e-5, round(end * RATE)).astype(np.float32)
    for note in extend_by_pedal(events):
        if note.pitch >= 0:
            wave = _tone(note.pitch, note.velocity, min(note.offset - note.onset, _LONGEST), rng)
            audio[round(note.onset * RATE) :][: len(wave)] += wave
    for pedal in (event for event in events if event.pitch == SUSTAIN):
        held = audio[round(pedal.onset * RATE) : round((pedal.offset + 0.1) * RATE)]
        held += _resonance(held, rng)
    return audio / max(1.0, 1.05 * float(np.abs(audio).max()))


def random_piece(seed: int, seconds: float) -> list[Event]:
    """Notes and chords from C2 to C7, about twelve notes a second, with some pedal."""
    rng = np.random.default_rng(seed)
    events = []
    free = np.zeros(109)
    time = 0.3
    while time < seconds - 0.7:
        for pitch in rng.choice(np.arange(36, 97), rng.choice([1, 2, 3, 4]), replace=False):
            if free[pitch] < time:
                offset = min(time + rng.uniform(0.08, 0.45), seconds - 0.5)
                events.append(Event(time, offset, int(pitch), int(rng.integers(45, 115))))
                free[pitch] = offset + 0.05
        time += rng.uniform(0.08, 0.3)
    for start in np.arange(2, seconds - 3, 8):
        onset = float(start + rng.uniform(0, 1))
        events.append(Event(onset, onset + rng.uniform(0.5, 1), SUSTAIN, 127))
    return cut_at_restrike(events)


def demo_piece() -> list[Event]:
    """Twelve seconds in C major: a tune over broken chords."""
    roots = 0, 5, 3, 4, 0
    tune = [(2, 4, 7, 6), (5, 2, 0, 2), (3, 5, 7, 5), (4, 6, 8, 6), (7,)]

    def pitch(degree: int, octave: int) -> int:
        return 12 * (octave + 1 + degree // 7) + _SCALE[degree % 7]

    events = []
    for bar, (root, melody) in enumerate(zip(roots, tune, strict=True)):
        start = 0.5 + 2.4 * bar
        beat = 2.4 / len(melody)
        for n, degree in enumerate(melody):
            onset = start + n * beat
            events.append(Event(onset, onset + 0.8 * beat, pitch(degree, 5), 92 - 5 * n))
        for n, step in enumerate((0, 4, 7, 9, 11, 9, 7, 4) if len(melody) > 1 else (0, 4, 7, 9)):
            onset = start + 0.3 * n
            events.append(Event(onset, onset + 0.26, pitch(root + step, 3 - (root > 2)), 66))
        if bar % 2 == 0:
            events.append(Event(start + 0.1, start + 2.2, SUSTAIN, 127))
    return cut_at_restrike(events)


def write_piece(path: Path, events: list[Event], seed: int = 0) -> None:
    """Writes the audio as WAV, and the events as MIDI beside it."""
    content = io.BytesIO()  # libsndfile would report a full disk without its cause
    soundfile.write(content, render(events, seed), RATE, format="WAV")
    with atomic_write(path) as file:
        file.write(content.getbuffer())
    Performance.from_events(events).write(path.with_suffix(".mid"))
