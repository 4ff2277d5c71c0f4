"""Reads an audio file plainly, and turns to repair when there is evidence of damage."""

from __future__ import annotations

from contextlib import closing

from .containers.source import AudioSource
from .decoders import Blocks, Decoder, gathered
from .intact import NeedsScanError, open_intact
from .repair import RepairingDecoder


class FileDecoder(Decoder):
    """Raises ValueError if there is no such track, or nothing in it can be read."""

    def __init__(self, source: AudioSource, track: int | None) -> None:
        self._source = source
        self._track = track
        self._use(
            source.sheltered(lambda: open_intact(source, track) or RepairingDecoder(source, track))
        )

    def blocks(self, start: int = 0) -> Blocks:
        try:
            with closing(self._read(start)) as blocks:
                for block in blocks:
                    start += len(block)
                    yield block
        except NeedsScanError:
            self._repair()
            yield from self._read(start)

    def look_for_damage(self, everywhere: bool) -> None:
        try:
            self._source.sheltered(lambda: self._decoder.look_for_damage(everywhere))
        except NeedsScanError:
            self._repair()

    def close(self) -> None:
        self._source.close(last=self._decoder.close)

    def _read(self, start: int) -> Blocks:
        return self._source.sheltered_items(gathered(self._decoder.blocks(start)))

    def _repair(self) -> None:
        source = self._source
        self._use(source.sheltered(lambda: RepairingDecoder(source, self._track, like=self)))

    def _use(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self.rate = decoder.rate
        self.channels = decoder.channels
        self.length = decoder.length
        self.is_float = decoder.is_float
        self.losses = decoder.losses
