"""The transcriber as users call it."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch

from ..devices import autocast, resolve_device
from ..io.audio import Recording, open_recording
from ..io.files import PathLike
from ..io.performance import Performance
from ..io.weights import load_network
from ..memory import release_freed_memory
from ..network.network import Network
from ..network.spectrogram import frame_count
from .decoding import BatchDecoder, Fragment
from .segments import Segmentation
from .stitching import Stitcher
from .tuning import STANDARD, check_tuning, choose_tuning

Progress = Callable[[float, float], object]  # (seconds done, seconds in all)

_RELEASE_EVERY = 4  # segments; pages that are released have to be mapped again

log = logging.getLogger(__name__)


class Transcriber:
    """Turns piano recordings into notes and pedals. Make one with `from_pretrained`."""

    def __init__(
        self,
        network: Network,
        *,
        device: str | torch.device = "auto",
        precision: str = "float32",
        batch_size: int | None = None,
        segment_seconds: float | None = None,
        step_seconds: float | None = None,
        tuning: str | float = "auto",
    ) -> None:
        check_tuning(tuning)
        self._tuning = tuning
        self.device = resolve_device(device)
        self._network = network.to(self.device).eval()
        self._precision = precision
        self._cut = Segmentation.of(network.config, segment_seconds, step_seconds)
        if self._cut.length < network.config.segment_seconds * self._cut.rate:
            log.warning(
                "Segments of %g s are shorter than the %g s that the model was trained on; "
                "expect to lose notes",
                round(self._cut.length / self._cut.rate, 3),
                network.config.segment_seconds,
            )
        # One segment already keeps a CPU busy, and more would only take memory.
        default = 1 if self.device.type == "cpu" else 4
        self._batch_size = default if batch_size is None else batch_size
        if self._batch_size < 1:
            raise ValueError(f"batch_size is {batch_size}; expected at least 1")
        with torch.inference_mode(), autocast(self.device, precision):
            self._positions = network.positions(frame_count(self._cut.length, self._cut.hop))

    @classmethod
    def from_pretrained(
        cls,
        weights: PathLike | None = None,
        *,
        conf: PathLike | None = None,
        device: str | torch.device = "auto",
        precision: str = "float32",
        batch_size: int | None = None,
        segment_seconds: float | None = None,
        step_seconds: float | None = None,
        tuning: str | float = "auto",
    ) -> Transcriber:
        """Loads a model.

        Args:
            weights: a run folder, a .safetensors file or a Transkun checkpoint. By default the
                released weights, which the first use fetches through pip or uv.
            conf: Transkun's configuration file, for its checkpoints.
            device: "auto", "cpu", "cuda", "cuda:N" or "mps".
            precision: "float32" or "bfloat16".
            batch_size: segments per pass through the network; 1 on a CPU and 4 elsewhere.
            segment_seconds, step_seconds: the model's own by default. If only one is given, the
                step is half of the length. Shorter segments than the model's lose notes.
            tuning: the piano's A4 in Hz, or "auto" to estimate it for each recording and correct
                it if it is more than 20 cents from 440. Times stay those of the recording.

        Raises:
            ValueError: an option is wrong, the device is absent, or the weights do not fit.
            OSError: the weights cannot be found or fetched.
        """
        return cls(
            load_network(weights, conf),
            device=device,
            precision=precision,
            batch_size=batch_size,
            segment_seconds=segment_seconds,
            step_seconds=step_seconds,
            tuning=tuning,
        )

    @property
    def offsets(self) -> str:
        """What this model's note offsets mark: "release" of the key, or the end of "sounding"."""
        return "sounding" if self._network.config.pedal_extension else "release"

    def transcribe(
        self,
        audio: Any,
        sample_rate: int | None = None,
        *,
        progress: Progress | None = None,
        audio_track: int | None = None,
    ) -> Performance:
        """Transcribes a recording of any length, in constant memory.

        Args:
            audio: a path, a binary file object, or an array or tensor of [samples],
                [samples, channels] or [channels, samples].
            sample_rate: in Hz, for arrays and tensors.
            progress: called after each segment with the seconds done and the seconds in all.
            audio_track: which of a file's audio tracks, from 0. By default, the file's default.

        Raises:
            ValueError: the audio is unreadable or not finite, its rate is outside 4 to 384 kHz,
                it has more than 32 channels, or it has no such track.
        """
        cut = self._cut
        stitcher = Stitcher(cut)
        with open_recording(audio, sample_rate, audio_track) as recording:
            recording.check_samples()
            tuning = choose_tuning(recording) if self._tuning == "auto" else float(self._tuning)
            # The network hears the recording faster or slower, at standard pitch.
            speed = STANDARD / tuning
            for index, fragments in enumerate(self._fragments(recording, speed, stitcher)):
                stitcher.add(fragments)
                if index % _RELEASE_EVERY == _RELEASE_EVERY - 1:
                    release_freed_memory()
                if progress is not None:
                    done = min(max(cut.start_time(index + 1) * speed, 0.0), recording.seconds)
                    progress(done, recording.seconds)
        performance = Performance.from_events(
            replace(event, onset=event.onset * speed, offset=event.offset * speed)
            for event in stitcher.events()
        )
        if not performance.notes:
            log.warning(
                "%s: no notes were found in its %.3g s, so the result is empty; "
                "it may be silent or too short",
                recording.name,
                recording.seconds,
            )
        return performance

    def _fragments(
        self, recording: Recording, speed: float, stitcher: Stitcher
    ) -> Iterator[list[Fragment]]:
        """Each segment's. Digital silence needs no network."""
        cut = self._cut
        segments = cut.cut(recording.stream(cut.rate / speed), recording.channels)
        while batch := list(itertools.islice(segments, self._batch_size)):
            sounding = [n for n, samples in enumerate(batch) if samples.any()]
            audio = [torch.from_numpy(batch[n].T.copy()).to(self.device) for n in sounding]
            found: list[Fragment]
            decoder = None
            for n in range(len(batch)):
                found = []
                if n in sounding:
                    with torch.inference_mode(), autocast(self.device, self._precision):
                        decoder = decoder or BatchDecoder(
                            self._network,
                            self._network(audio, self._positions),
                            round(cut.length / cut.hop),
                        )
                        try:
                            found = decoder.fragments(sounding.index(n), stitcher.start)
                        except FloatingPointError:
                            message = f"{recording.name}: the network's output is not finite"
                            raise ValueError(message) from None
                yield found
