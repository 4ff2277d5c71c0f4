"""A training step, a transcription and the loader, for us and for Transkun."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

from semicrf_kernels import patch_transkun
from semicrf_model import Event, Transcriber
from semicrf_model.audio.recording import open_recording
from semicrf_model.audio.tuning.estimation import choose_tuning
from semicrf_model.host.devices import PRECISIONS
from semicrf_model.host.memory import keep_freed_memory
from semicrf_model.network.recompute import Recompute
from semicrf_model.training.config import load_recipe
from semicrf_model.training.labels import Labelled
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.training.optimiser import Optimiser
from semicrf_model.training.segments import SegmentStream
from semicrf_model.training.targets import Batch, Example, segment_targets
from semicrf_model.weights.loading import load_network

from .peak import at_peak, count_operations
from .turns import by_turns
from .worker import Task
from .workloads import DATA, RATE, SEGMENT_SECONDS, Music, music

LOADED_SEGMENTS = 20
TRANSCRIBED_SECONDS = 60
_PEAK_OPERATIONS = 2e11  # enough for a steady rate


def _our_step(piece: Music, device: str, who: str, segments: int) -> Callable[[Tensor], None]:
    words = who.split()
    network = load_network().to(device)
    network.recompute = next((x for x in Recompute if x.name.lower() in words), Recompute.NOTHING)
    precision = next((name for name in PRECISIONS if name in words), "float32")
    objective = NegativeLogLikelihood(network, precision=precision).train()
    if "compiled" in words:
        objective.compile()
    config = load_recipe("released").training.model_copy(update={"precision": precision})
    optimiser = Optimiser(network, config)
    place = torch.device(device)

    def step(audio: Tensor) -> None:
        targets = segment_targets(piece.events, 0, audio.shape[1] / RATE, network.config)
        loss = objective(Batch.of([Example(audio, *targets, seed=0)] * segments).to(place))
        optimiser.scaled(loss / (50 * segments)).backward()
        optimiser.step(0, loss)

    return step


def _their_step(piece: Music, device: str, segments: int) -> Callable[[Tensor], None]:
    from . import peer

    model = peer.load_model().to(device).train()
    optimiser = peer.optimiser(model, 2e-5)

    def step(audio: Tensor) -> None:
        notes = peer.notes(piece.events, audio.shape[1] / RATE)
        batch = audio.T[None].to(device).repeat(segments, 1, 1)
        (-model.log_prob(batch, [notes] * segments).sum() / (50 * segments)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 40)
        optimiser.step()
        optimiser.zero_grad()

    return step


def training_step(
    who: str, device: str, audio: Path | None, seconds: float = SEGMENT_SECONDS, segments: int = 1
) -> Task:
    """Forward, backward, clipping and AdaBelief on copies of one segment.

    `who` is "transkun", maybe with "patched" after it, or "peak" and a precision. Otherwise it is
    our step, and may name a level of recomputation, a precision and "compiled".
    """
    if who.startswith("peak"):
        return at_peak(_PEAK_OPERATIONS, who.split()[1])
    piece = music(audio)
    if not len(piece.events):  # the user's own file: the model's transcription serves as labels
        events = Transcriber.from_pretrained().transcribe(piece.segment(), RATE).events
        rows = [(event.onset, event.offset, event.pitch, event.velocity) for event in events]
        piece = piece._replace(events=np.array(rows, np.float64).reshape(-1, 4))
    is_ours = not who.startswith("transkun")
    if "patched" in who:
        patch_transkun()
    # As `semicrf train` does, and here for both sides.
    if device == "cpu":
        keep_freed_memory(large_blocks=True)
    else:
        torch.backends.cudnn.benchmark = True
    step = (
        _our_step(piece, device, who, segments) if is_ours else _their_step(piece, device, segments)
    )
    silence = piece.events[:, 0].min(initial=SEGMENT_SECONDS)
    segment = piece.segment()[:, : int(RATE * max(seconds, silence + 0.5))]
    return Task(lambda: step(segment))


def transcription(
    who: str, device: str, audio: Path | None, seconds: int = TRANSCRIBED_SECONDS
) -> Task:
    """From samples to events. `who` is "transkun", or a mode or "peak" and maybe a precision."""
    if who.startswith("peak"):
        return at_peak(_PEAK_OPERATIONS, who.split()[1])
    if device == "cpu":
        keep_freed_memory(large_blocks=True)  # as the command does, and here for both sides
    piece = _long_music(audio, seconds)
    if who != "transkun":
        mode, _, precision = who.partition(" ")
        network = load_network().requires_grad_(False)  # as torch's counter of operations needs
        transcriber = Transcriber(
            network, device=device, mode=mode, precision=precision or "float32"
        )
        warm = Transcriber.from_pretrained(device=device, segment_seconds=2, step_seconds=2)
        warm.transcribe(piece.samples[: 2 * RATE], RATE)

        def transcribe() -> list[Event]:
            return transcriber.transcribe(piece.samples, RATE).events
    else:
        from . import peer

        model = peer.load_model().to(device).requires_grad_(False)
        samples = torch.from_numpy(piece.samples).to(device)
        model.transcribe(samples[: 2 * RATE], 2, 2)

        def transcribe() -> list[Event]:
            return [Event(n.start, n.end, n.pitch, n.velocity) for n in model.transcribe(samples)]

    return Task(lambda: {"events": len(transcribe()), "audio_seconds": len(piece.samples) / RATE})


def operations(work: str, audio: Path | None) -> Task:
    """How many operations the products of our "step", or of a mode of transcription, need."""
    is_step = work == "step"
    task = training_step("nothing", "cpu", audio) if is_step else transcription(work, "cpu", audio)
    return Task(lambda: {"count": count_operations(task.run)})


def _long_music(audio: Path | None, seconds: int = TRANSCRIBED_SECONDS) -> Music:
    bach = DATA / "recordings" / "bach.mp3"
    return music(audio or (bach if bach.exists() else None), seconds)


def tuning(audio: Path | None) -> Task:
    """The estimate alone, on the music of `transcription`."""
    samples = _long_music(audio).samples

    def estimate() -> None:
        with open_recording(samples, RATE) as recording:
            choose_tuning(recording)

    return Task(lambda: {"times": by_turns({"ours": estimate})})


def reading(path: Path, rate: int) -> Task:
    """Opens a ten-minute file and reads 16 s from its middle, beside soundfile alone."""
    start = 300 * rate
    count = 16 * rate

    def ours() -> object:
        path.touch()  # so that nothing is remembered of it
        with open_recording(path) as recording:
            return recording.span(start, count, rate)

    calls = {"ours": ours, "yardstick": lambda: soundfile.read(path, count, start, dtype="float32")}
    return Task(lambda: {"times": by_turns(calls, 21)})


def write_repeated(path: Path, audio: Path | None, seconds: int, rate: int) -> None:
    """The music in stereo, over and over."""
    samples = soxr.resample(music(audio).samples[:, [0, -1]], RATE, rate)
    with soundfile.SoundFile(path, "w", rate, 2, "PCM_16") as file:
        for written in range(0, seconds * rate, len(samples)):
            file.write(samples[: seconds * rate - written].clip(-1, 1))


def loader(path: Path, seconds: int, augmented: bool, audio: Path | None) -> Task:
    """One worker's job: seeking, reading, resampling and making targets."""
    torch.set_num_threads(1)
    recipe = load_recipe("released" if augmented else "paper")
    augment = None
    if augmented:
        from semicrf_model.training.augment import Augmenter

        augment = Augmenter(recipe.augment, RATE)
    pieces = [Labelled(path, seconds, music(audio).events)]
    segments = SegmentStream(pieces, recipe.network, 0, augment, recipe.augment.resampled_cents)

    def load() -> None:
        for number in range(LOADED_SEGMENTS):
            Batch.of([segments[number]])

    return Task(lambda: {"times": by_turns({"ours": load}), "segments": LOADED_SEGMENTS})
