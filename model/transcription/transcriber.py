"""The transcriber as users call it."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from semicrf_kernels.layers import send

from ..audio.recording import check_range, check_rate, open_recording
from ..audio.tuning.estimation import check_tuning
from ..host.devices import autocast, device_for, resolve_device, usable_precision
from ..host.files import PathLike
from ..host.memory import is_freed_memory_kept, is_out_of_memory, release_freed_memory
from ..host.text import check_version
from ..network.config import NetworkConfig
from ..network.network import Network
from ..network.spectrogram import frame_count
from ..network.trial import proven
from ..notes.events import Event, cut_from, cut_to
from ..notes.performance import Performance
from ..weights.loading import load_network
from .doubt import warn_if_doubtful
from .hearing import PreparedAudio, hear, hear_blocks
from .posterior.joining import Joiner
from .segments import Segment, Segmentation
from .viterbi.stitching import PaperMode

ProgressCallback = Callable[[float, float], object]  # (seconds done, seconds in all)

MODES = "paper", "fast", "best"
_STEPS = {"fast": 15 / 16, "best": 15 / 32}  # as shares of a segment
_CONTEXT = 1.0  # seconds on either side of a range; a note that rings into it is then no strike
_PICKLE_VERSION = 1
_RELEASE_EVERY = 4  # segments; pages that are released have to be mapped again

log = logging.getLogger(__name__)


def _segmentation(
    config: NetworkConfig, mode: str, seconds: float | None, step: float | None
) -> Segmentation:
    if mode not in MODES:
        raise ValueError(f"mode is {mode!r}; expected one of {MODES}")
    if mode != "paper":
        seconds = config.segment_seconds if seconds is None else seconds
        # A network that leaves out what an edge cuts has to see each event whole.
        share = _STEPS[mode if config.incomplete_events else "best"]
        step = share * seconds if step is None else step
    return Segmentation.of(config, seconds, step)


class Transcriber:
    """Turns recordings into events: a piano's notes and pedals, or those of the weights' tracks.

    Make one with `from_pretrained`, or from a `Network`, which it moves to `device`. It follows
    that network's weights as they are trained, and leaves its mode as it is.

    Example:
        >>> transcriber = Transcriber.from_pretrained(mode="fast")
        >>> transcriber.transcribe(torch.zeros(44100), sample_rate=44100)  # or a file's path
        Performance(notes=[], pedals=[])
    """

    # For a pickled transcriber of the first release, which had neither.
    _tuning: str | float = 440.0
    _mode = "paper"
    _position_weights: Tensor | None = None  # from which `_positions` were computed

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
        mode: str = "paper",
    ) -> None:
        check_tuning(tuning)
        is_piano = network.config.tracks is None
        self._tuning = tuning if is_piano or tuning != "auto" else 440.0
        self._mode = mode
        self.device = proven(resolve_device(device_for(device, precision)), device == "auto")
        self._network = network.to(self.device)
        self._precision = usable_precision(precision)
        self._cut = _segmentation(network.config, mode, segment_seconds, step_seconds)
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
        self._update_positions()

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
        mode: str = "paper",
    ) -> Transcriber:
        """Loads a model.

        Args:
            weights: a run folder, a .safetensors file, or Transkun's checkpoint or its folder.
                By default the released weights, which the first use fetches through pip or uv.
            conf: Transkun's configuration file, for its checkpoints.
            device: "auto", "cpu", "cuda", "cuda:N" or "mps". A GPU has to pass a short trial. If
                it fails, "auto" takes the CPU, and a named device raises.
            precision: "float32"; "bfloat16" or "float16" for a card; or "int16", which is the
                quickest on an x86-64 CPU. "int8" is the older name of "int16".
            batch_size: segments per pass through the network; 1 on a CPU and 4 elsewhere. It is
                halved when memory runs out.
            segment_seconds, step_seconds: the model's and the mode's own by default. In "paper"
                mode, either is twice or half the other. Shorter segments lose notes.
            tuning: the piano's A4 in Hz, or "auto" to estimate it along each recording and
                correct it if it strays more than 20 cents from 440. Times stay the recording's.
                For other events than a piano's, "auto" corrects nothing.
            mode: "paper" decodes as Transkun does. "fast" sees most frames once and "best" twice;
                both choose their events from the posterior.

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
            mode=mode,
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"version": _PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("the pickled Transcriber", state.pop("version", 1), _PICKLE_VERSION)
        vars(self).update(state)

    @property
    def offsets(self) -> str:
        """What this model's note offsets mark: "release" of the key, or the end of "sounding"."""
        return "sounding" if self._network.config.pedal_extension else "release"

    def transcribe(
        self,
        audio: Any,
        sample_rate: int | None = None,
        *,
        progress: ProgressCallback | None = None,
        audio_track: int | None = None,
        start: float | None = None,
        end: float | None = None,
    ) -> Performance:
        """Transcribes a recording of any length, in constant memory.

        Args:
            audio: a path, a binary file object, or an array or tensor of [samples],
                [samples, channels] or [channels, samples].
            sample_rate: in Hz, for arrays and tensors.
            progress: called after each segment with the seconds done and the seconds in all.
            audio_track: which of a file's audio tracks, from 0. By default, the file's default.
            start, end: in seconds, to transcribe only what is struck in that part. A second more
                is heard on either side. Times stay those of the recording.

        Raises:
            ValueError: the audio is unreadable or not finite, its rate is outside 4 to 384 kHz,
                it has more than 32 channels, it has no such track, or the range is wrong.
        """
        if isinstance(audio, PreparedAudio):  # the command opens the next file ahead of time
            return self._perform(audio, progress)
        with self._hear(audio, sample_rate, audio_track, start, end) as sound:
            return self._perform(sound, progress)

    def stream(self, blocks: Iterable[Any], sample_rate: int) -> Iterator[Event]:
        """Yields the events that `transcribe` would find, each as soon as it is final.

        That is within about one segment's length of sound after its offset, so they do not come in
        order of onset. A tuning of "auto" cannot look ahead here, and stands for 440 Hz.

        Args:
            blocks: arrays or tensors as `transcribe` takes them, of any lengths.

        Raises:
            TypeError, ValueError: the rate or a block is wrong. The message numbers blocks from 0.
        """
        check_rate("the stream", sample_rate)
        if not isinstance(blocks, Iterable) or isinstance(blocks, str | bytes):
            raise TypeError(f"blocks must be an iterable of arrays, not {type(blocks).__name__}")
        if hasattr(blocks, "shape"):
            raise TypeError("blocks is one array; expected an iterable of them, such as [samples]")

        def events() -> Iterator[Event]:
            sound = hear_blocks(blocks, int(sample_rate), self._tuning, self._cut.rate)
            yield from self._events(sound, 1)

        return events()

    @contextmanager
    def _hear(
        self,
        audio: Any,
        sample_rate: int | None,
        audio_track: int | None = None,
        start: float | None = None,
        end: float | None = None,
    ) -> Iterator[PreparedAudio]:
        check_range(start, end)
        with open_recording(audio, sample_rate, audio_track) as recording:
            recording.narrow(start, end, _CONTEXT)
            ahead = self._batch_size * self._cut.length
            with hear(recording, self._tuning, self._cut.rate, ahead) as sound:
                yield sound._replace(start=start or 0.0, end=end)

    def _perform(self, sound: PreparedAudio, progress: ProgressCallback | None) -> Performance:
        events: Iterable[Event] = self._events(sound, self._batch_size, progress)
        if sound.start:
            events = cut_from(events, sound.start)
        if sound.end is not None:
            events = cut_to(events, sound.end)
        performance = Performance.from_events(events)
        if self._network.config.tracks is None:
            warn_if_doubtful(performance, self._mode, sound.name, sound.seconds)
        return performance

    def _events(
        self, sound: PreparedAudio, batch_size: int, progress: ProgressCallback | None = None
    ) -> Iterator[Event]:
        self._update_positions()
        tracks = {track.pitch: track for track in self._network.config.event_set}

        def finished(event: Event) -> Event:
            return tracks[event.pitch].as_labelled(sound.on_its_clock(event))

        cut = self._cut
        is_paper = self._mode == "paper"
        mode = (PaperMode if is_paper else Joiner)(self._network, cut)
        segments = (cut.numbered if is_paper else cut.cover)(sound.blocks, sound.channels)
        try:
            for count, (segment, index) in enumerate(self._swept(segments, batch_size, mode), 1):
                with self._inference():
                    events = mode.add(segment, index)
                yield from map(finished, events)
                if count % _RELEASE_EVERY == 0 and not is_freed_memory_kept():
                    release_freed_memory()
                if progress is not None:
                    done = sound.clock(segment.settled * cut.hop / cut.rate) - sound.start
                    progress(min(max(done, 0.0), sound.seconds), sound.seconds)
        except FloatingPointError:
            raise ValueError(f"{sound.name}: the network's output is not finite") from None
        yield from map(finished, mode.finish())

    def _swept(
        self, segments: Iterator[Segment], batch_size: int, mode: PaperMode | Joiner
    ) -> Iterator[tuple[Segment, int | None]]:
        """Each with its place in the batch that `mode` has swept; digital silence has none."""
        waiting: list[Segment] = []
        while True:
            waiting += itertools.islice(segments, max(batch_size - len(waiting), 0))
            batch = waiting[:batch_size]
            if not batch:
                return
            sounding = [n for n, segment in enumerate(batch) if segment.samples.any()]
            if sounding and not self._sweep([batch[n] for n in sounding], mode):
                batch_size = self._batch_size = len(sounding) // 2
                log.warning("Memory ran out, so the batch size is now %d", batch_size)
                continue
            del waiting[: len(batch)]
            for n, segment in enumerate(batch):
                yield segment, sounding.index(n) if n in sounding else None

    def _sweep(self, batch: list[Segment], mode: PaperMode | Joiner) -> bool:
        """Returns False if memory ran out, and a smaller batch might fit."""
        audio = (torch.from_numpy(segment.samples.T.copy()) for segment in batch)
        try:
            with self._inference():
                on_device = [send(samples, self.device) for samples in audio]
                mode.sweep(self._network(on_device, self._positions))
        except (MemoryError, RuntimeError) as error:
            if len(batch) == 1 or not is_out_of_memory(error):
                raise
            return False
        return True

    def _update_positions(self) -> None:
        """Their embeddings are kept for as long as their weights stay the same."""
        network = self._network
        embeddings = *network.patch_position.parameters(), *network.track_position.parameters()
        weights = torch.cat([weight.detach().flatten() for weight in embeddings])
        if self._position_weights is None or not torch.equal(weights, self._position_weights):
            # They are seldom computed, so int16 would save nothing.
            with self._inference("float32" if self._precision == "int16" else None):
                self._positions = network.positions(frame_count(self._cut.length, self._cut.hop))
            self._position_weights = weights

    @contextmanager
    def _inference(self, precision: str | None = None) -> Iterator[None]:
        """Dropout, such as an adapter's, is off only meanwhile."""
        in_training = [module for module in self._network.modules() if module.training]
        for module in in_training:
            module.training = False
        try:
            with torch.inference_mode(), autocast(self.device, precision or self._precision):
                yield
        finally:
            for module in in_training:
                module.training = True
