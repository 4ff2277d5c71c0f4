"""A folder of rooms or of noise, read as any recording is."""

from __future__ import annotations

import logging
from pathlib import Path

from ..audio.decoders import Samples
from ..audio.recording import AUDIO_SUFFIXES, open_recording
from ..host.files import visible_files

log = logging.getLogger(__name__)


class Sounds:
    """Raises ValueError with every unreadable file."""

    def __init__(self, folder: str | None, what: str) -> None:
        self._files: list[str] = []
        self.seconds: list[float] = []
        if folder is None:
            log.warning("Augmentation has no folder of %s, and leaves that step out", what)
            return
        found = visible_files(Path(folder))
        self._files = sorted(str(file) for file in found if file.suffix.lower() in AUDIO_SUFFIXES)
        faults = [] if self._files else [f"{folder} is no folder with audio files"]
        for file in self._files:
            try:
                with open_recording(file) as recording:
                    recording.check_samples()
                    self.seconds.append(recording.seconds)
                if not recording.seconds:
                    faults.append(f"{file} holds no sound")
            except (OSError, ValueError) as error:
                faults.append(str(error))
        if faults:
            raise ValueError("\n  ".join([f"the {what} for augmentation cannot be used:", *faults]))

    def __len__(self) -> int:
        return len(self._files)

    def read(self, index: int, start: float, most: int, rate: int) -> Samples:
        """Up to `most` samples in mono, from `start` seconds on."""
        count = min(most, max(round((self.seconds[index] - start) * rate), 1))
        with open_recording(self._files[index]) as recording:
            channels = recording.span(int(start * rate), count, rate).T
        return sum(channels[1:], channels[0]) / len(channels)
