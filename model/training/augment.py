"""The paper's augmentation, through audiomentations."""

from __future__ import annotations

import logging
import random
import warnings
from pathlib import Path

import audiomentations
import numpy as np
from audiomentations.core.utils import find_audio_files_in_paths

from ..io.audio import open_recording
from ..io.decoders import Samples
from .config import AugmentConfig

log = logging.getLogger(__name__)


def _sounds(folder: str | None, what: str) -> list[str]:
    """Raises ValueError with every unreadable file."""
    if folder is None:
        log.warning("Augmentation has no folder of %s, and leaves that step out", what)
        return []
    files = sorted(map(str, find_audio_files_in_paths(folder))) if Path(folder).is_dir() else []
    faults = [] if files else [f"{folder} is no folder with audio files"]
    files = [file for file in files if not Path(file).name.startswith(".")]
    for file in files:
        try:
            with open_recording(file):
                pass
        except (OSError, ValueError) as error:
            faults.append(str(error))
    if faults:
        raise ValueError("\n  ".join([f"the {what} for augmentation cannot be used:", *faults]))
    return files


class Augmenter:
    """Mixes the channels at random; then, each half of the time: detuning, EQ, a room, noise."""

    def __init__(self, config: AugmentConfig, rate: int) -> None:
        self._rate = rate
        self._colour = audiomentations.Compose(
            [
                audiomentations.PitchShift(-0.2, 0.2, p=0.5),
                audiomentations.SevenBandParametricEQ(-3, 3, p=0.5),
            ]
        )
        rooms = _sounds(config.impulse_responses, "impulse responses")
        noises = _sounds(config.noise, "noise recordings")
        self._room = audiomentations.ApplyImpulseResponse(rooms, p=0.5) if rooms else None
        self._noise = audiomentations.AddBackgroundNoise(noises, 3, 40, p=0.5) if noises else None

    def __call__(self, samples: Samples, rng: np.random.Generator) -> Samples:
        # audiomentations draws from the global generators.
        seed = int(rng.integers(2**32))
        random.seed(seed)
        np.random.seed(seed)
        mix = rng.dirichlet(np.ones(samples.shape[1])).astype(np.float32)
        with warnings.catch_warnings(action="ignore"):  # of each file that it resamples
            audio = self._colour((samples * mix).sum(1), self._rate)
            if self._room is not None:
                wet, share = self._room(audio, self._rate), float(rng.uniform())
                # The library scales its output to a fixed peak, which would skew the share.
                level = np.sqrt(np.square(audio).sum() / (np.square(wet).sum() + 1e-20))
                audio = (1 - share) * audio + share * level * wet
            if self._noise is not None:
                audio = self._noise(audio, self._rate)
        return audio[:, None].astype(np.float32)
