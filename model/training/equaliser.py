"""audiomentations' seven-band EQ, with all bands in one pass: a quarter of the time."""

from __future__ import annotations

import math

import audiomentations
import numpy as np
import scipy.signal

from ..audio.decoders import Samples


def _section(kind: str, band: dict[str, float], rate: int) -> np.ndarray:
    """A biquad, from its analogue prototype in Bristow-Johnson's Audio EQ Cookbook."""
    a = 10 ** (band["gain_db"] / 40)
    damping = 1 / band["q_factor"]
    shelf = np.array([1, damping * a**0.5, a])
    top, bottom = {
        "low": (a * shelf, shelf[::-1]),
        "peak": ([1, damping * a, 1], [1, damping / a, 1]),
        "high": (a * shelf[::-1], shelf),
    }[kind]
    k = 1 / math.tan(math.pi * min(band["center_freq"] / rate, 0.49995))
    bilinear = np.array([[k * k, -2 * k * k, k * k], [k, 0, -k], [1, 2, 1]])
    top = top @ bilinear
    bottom = bottom @ bilinear
    return np.concatenate([top, bottom]) / bottom[0]


class Equaliser(audiomentations.SevenBandParametricEQ):
    def apply(self, samples: Samples, sample_rate: int) -> Samples:
        peaks = (("peak", band) for band in self.peaking_filters)
        bands = ("low", self.low_shelf_filter), *peaks, ("high", self.high_shelf_filter)
        sections = np.stack([_section(kind, band.parameters, sample_rate) for kind, band in bands])
        settled = scipy.signal.sosfilt_zi(sections) * samples[0]
        return scipy.signal.sosfilt(sections, samples, zi=settled)[0].astype(np.float32)
