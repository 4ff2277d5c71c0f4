"""Augmentation of a segment's sound. docs/training.md describes the two styles."""

from __future__ import annotations

import random

import audiomentations
import numpy as np
import scipy.signal

from ..audio.decoders import Samples
from .config import AugmentConfig
from .equaliser import Equaliser
from .sounds import Sounds

_SNR = 3, 40  # dB
_WET_PEAK = 0.5


def _half_of_the_time() -> bool:
    return random.random() < 0.5


def _energy(audio: Samples) -> float:
    return float(np.square(audio).sum())


def _with_noise(audio: Samples, noise: Samples, snr: float) -> Samples:
    """A short noise is repeated."""
    gain = (_energy(audio) / len(audio) / (_energy(noise) / len(noise) + 1e-18)) ** 0.5
    return audio + np.resize(noise * (gain * 10 ** (-snr / 20)), len(audio))


class Augmenter:
    """Mixes the channels at random; then, each half of the time: EQ, a room, noise.

    A stored run resumes with the sounds that it would have had, so the order of draws must stay.
    """

    def __init__(self, config: AugmentConfig, rate: int) -> None:
        self._rate = rate
        self._is_papers = config.style == "paper"
        # In the paper's style `SegmentDataset` detunes, at a tenth of the cost.
        plain = [
            audiomentations.PitchShift(-0.2, 0.2),
            audiomentations.SevenBandParametricEQ(-3, 3),
        ]
        self._colour = audiomentations.Compose([Equaliser(-3, 3)] if self._is_papers else plain)
        self._rooms = Sounds(config.impulse_responses, "impulse responses")
        self._noises = Sounds(config.noise, "noise recordings")

    def __call__(self, samples: Samples, rng: np.random.Generator) -> Samples:
        # audiomentations draws from the global generators.
        seed = int(rng.integers(2**32))
        random.seed(seed)
        np.random.seed(seed)
        audio = self._colour(self._mixed(samples, rng), self._rate)
        if self._rooms:
            share = float(rng.uniform())
            if _half_of_the_time():
                audio = (1 - share) * audio + share * self._in_a_room(audio)
        if self._noises and _half_of_the_time():
            audio = self._with_recorded_noise(audio)
        if self._is_papers and _half_of_the_time():
            hiss = rng.standard_normal(len(audio), np.float32)
            audio = _with_noise(audio, hiss, random.uniform(*_SNR))
        return audio[:, None].astype(np.float32, copy=False)

    def _mixed(self, samples: Samples, rng: np.random.Generator) -> Samples:
        weights: np.ndarray
        if self._is_papers:
            weights = rng.uniform(-1, 1, len(samples.T))
            weights /= np.abs(weights).sum()
        else:
            weights = rng.dirichlet(np.ones(samples.shape[1]))
        parts = [channel * w for channel, w in zip(samples.T, weights.tolist(), strict=True)]
        return sum(parts[1:], parts[0])

    def _in_a_room(self, audio: Samples) -> Samples:
        room = self._rooms.read(random.randrange(len(self._rooms)), 0, len(audio), self._rate)
        wet = scipy.signal.oaconvolve(audio, room)
        if self._is_papers:
            return wet[: len(audio)] * (_WET_PEAK / (float(np.abs(wet).max()) + 1e-20))
        return wet[: len(audio)] * (_energy(audio) / (_energy(wet[: len(audio)]) + 1e-20)) ** 0.5

    def _with_recorded_noise(self, audio: Samples) -> Samples:
        snr = random.uniform(*_SNR)
        _ = random.random()
        index = random.randrange(len(self._noises))
        start = random.uniform(0, max(self._noises.seconds[index] - len(audio) / self._rate, 0))
        noise = self._noises.read(index, start, len(audio), self._rate)
        if self._is_papers:
            noise = -noise if _half_of_the_time() else noise
            noise = noise[::-1] if _half_of_the_time() else noise
        return _with_noise(audio, noise, snr)
