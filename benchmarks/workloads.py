"""The music and the activations that benchmarks and tests run on."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from semicrf_model import Performance
from semicrf_model.audio.recording import open_recording
from semicrf_model.datasets import synthesis
from semicrf_model.weights.loading import load_network

RATE = 44100
SEGMENT_SECONDS = 16
DATA = Path(os.environ.get("SEMICRF_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Music(NamedTuple):
    name: str
    samples: NDArray[np.float32]  # [samples, channels] at 44.1 kHz
    events: NDArray[np.float64]  # rows of (onset, offset, pitch, velocity); may be empty

    def segment(self) -> Tensor:
        """The first 16 s, [channels, samples]."""
        audio = torch.from_numpy(self.samples[: RATE * SEGMENT_SECONDS].T.copy())
        return torch.nn.functional.pad(audio, (0, RATE * SEGMENT_SECONDS - audio.shape[1]))


class Factors(NamedTuple):
    q: Tensor
    k: Tensor
    diag: Tensor


@functools.cache
def music(path: Path | None = None, seconds: int = 30) -> Music:
    """Up to `seconds` of `path`, else of the Brahms recording, else of synthesised piano."""
    if path is None and not (DATA / "recordings").is_dir():
        events = synthesis.random_piece(0, seconds)
        name = "synthesised piano"
        samples = synthesis.render(events)[:, None]
    else:
        path = path or DATA / "recordings" / "brahms.wav"
        with open_recording(path) as recording:
            name = path.name
            samples = recording.span(0, round(min(recording.seconds, seconds) * RATE), RATE)
        labels = path.with_suffix(".mid")
        events = Performance.read(labels).events if labels.exists() else []
    rows = [(event.onset, event.offset, event.pitch, event.velocity) for event in events]
    return Music(name, samples, np.array(rows, np.float64).reshape(-1, 4))


@functools.cache
@torch.no_grad()
def real_factors(path: Path | None = None) -> Factors:
    """The released model's activations on the first segment of `music(path)`."""
    network = load_network()
    tracks = network([music(path).segment()]).dense()[0].contiguous()
    q, k, diag = (network.get_submodule(f"scorer.{name}")(tracks) for name in Factors._fields)
    return Factors(q, k, diag.squeeze(-1))


def reshaped(factors: Factors, tracks: int, frames: int) -> Factors:
    """Longer tracks are made of real ones end to end, from middle C's on, and round again."""
    count, length = factors.diag.shape
    if (tracks, frames) == (count, length):
        return factors
    pieces = -(-frames // length)
    order = (41 + torch.arange(tracks * pieces).view(tracks, pieces)) % count
    return Factors(*(x[order].flatten(1, 2)[:, :frames].contiguous() for x in factors))


def random_factors(kind: str, tracks: int, frames: int, features: int) -> Factors:
    """Seeded activations.

    "random" is unit normal. "small" is a tenth of that, as in an untrained model. "flat" gives
    every interval a score near -8 under `length_scaling="none"`, so that no marginal is negligible
    and no tile can be left out.
    """
    generator = torch.Generator().manual_seed(0)
    shapes = (tracks, frames, features), (tracks, frames, features), (tracks, frames)
    size = 1.0 if kind == "random" else 0.1
    q, k, diag = (torch.randn(shape, generator=generator).mul_(size) for shape in shapes)
    if kind == "flat":
        q[..., 0] = features**0.5
        k[..., 0] = -8
        diag -= 8
    return Factors(q, k, diag)
