"""A whole file as runs of sound on one clock, each with the library that reads it."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import av
import soundfile

from .chunks import needs_ffmpeg
from .frames import FramePackets
from .packets import ContainerPackets, NoSuchTrackError, Packets, open_view
from .parts import split
from .scan import Clock, Loss, Marks, Run, TrackScan
from .source import AudioSource
from .view import FilePart, FileView, Spans

_UNCOMPRESSED = b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"caff", b".snd"
_BLOCK = 1 << 16
_MP3_PADDING = 2304  # samples


class LocatedRun(NamedTuple):
    run: Run
    spans: Spans  # the part of the file that holds it
    marks: Marks | None  # of its scan; None where libsndfile reads it


class Layout(NamedTuple):
    runs: list[LocatedRun]
    seconds: float
    losses: list[Loss]
    is_float: bool  # whether it stores samples that could be NaN


class _PartContents(NamedTuple):
    runs: list[Run]
    marks: Marks | None
    is_float: bool


class SequentialSoundFile(soundfile.SoundFile):
    # soundfile seeks after each read of a seekable file, and the MP3 decoder then loses its state.
    def seekable(self) -> bool:
        return False

    def skip(self, count: int) -> None:
        """Passes over the first samples. libsndfile cannot seek in a few codecs, such as G.721."""
        if count and super().seekable():
            self.seek(count)
            return
        for first in range(0, count, _BLOCK):
            self.read(min(_BLOCK, count - first), "float32")


def open_packets(view: FileView, track: int | None) -> Packets:
    packets = ContainerPackets(partial(open_view, view), track)
    return (packets.format in ("mp3", "aac") and FramePackets(view)) or packets


def find_layout(source: AudioSource, track: int | None) -> Layout:
    """Raises ValueError if there is no such track, or nothing in it can be read."""
    whole = FileView(source)
    clock = Clock()
    runs: list[LocatedRun] = []
    is_float = False
    reason = None if whole.size else "it is empty"
    for part in split(whole):
        before = clock.now
        try:
            contents = _read_part(FileView(source, part.spans), part, track, clock)
        except NoSuchTrackError:
            raise
        except (av.FFmpegError, ValueError) as error:
            reason = reason or getattr(error, "strerror", None) or str(error)
            contents = _PartContents([], None, False)
        runs += [LocatedRun(run, part.spans, contents.marks) for run in contents.runs]
        is_float |= contents.is_float
        if part.missing != 0:
            clock.end_early(part.missing and part.missing * (clock.now - before))
        elif not contents.runs and not part.continues:
            clock.end_early(None)
    if not runs or (clock.losses and clock.now <= 0):
        raise ValueError(f"is not readable audio: {reason or 'it holds no sound'}")
    return Layout(runs, max(clock.now - clock.padding, 0.0), clock.losses, is_float)


def _read_part(view: FileView, part: FilePart, track: int | None, clock: Clock) -> _PartContents:
    """libsndfile serves where nothing is amiss. Of compressed sound, only FFmpeg can tell that."""
    start = clock.now
    losses = len(clock.losses)
    plain = _plain(view, start, counted=False) if view.at(0, 4) in _UNCOMPRESSED else None
    if plain is None:
        try:
            packets = open_packets(view, track)
        except (av.FFmpegError, ValueError):
            if part.continues or (plain := _plain(view, start, counted=True)) is None:
                raise
        else:
            scan = TrackScan(packets, clock, part.continues)
            contents = _PartContents(scan.runs, scan.marks, packets.is_float)
            lost = clock.losses[losses:]
            seconds = clock.now - start
            # Some releases of FFmpeg lose a FLAC's last frame to whatever follows it.
            if packets.format == "flac" and len(lost) == 1 and lost[0].length:
                seconds += lost.pop().length or 0
            is_intact = len(contents.runs) == 1 and not lost and not scan.overruns
            if part.continues or packets.tracks > 1 or (contents.runs and not is_intact):
                return contents
            plain = _plain(view, start, counted=True)
            if plain is None or not _is_as_long(plain.runs[0], seconds, packets):
                return contents
            del clock.losses[losses:]
    if track:
        raise NoSuchTrackError(track, 1)
    clock.now = start + plain.runs[0].length / plain.runs[0].rate
    return plain


def _plain(view: FileView, start: float, counted: bool) -> _PartContents | None:
    """What libsndfile finds, if it reads the start or, if `counted`, all without an error."""
    if needs_ffmpeg(view):
        return None
    with suppress(soundfile.SoundFileError), SequentialSoundFile(view.buffered()) as file:
        length = count = len(file.read(min(file.frames, _BLOCK), "float32"))
        while counted and count:
            count = len(file.read(min(file.frames - length, _BLOCK), "float32"))
            length += count
        if length or not file.frames:
            run = Run(start, file.samplerate, file.channels, 0, length if counted else file.frames)
            return _PartContents([run], None, file.subtype in ("FLOAT", "DOUBLE"))
    return None


def _is_as_long(run: Run, seconds: float, packets: Packets) -> bool:
    """The two libraries trim a lossy encoder's padding differently."""
    slack = 0.5 if packets.format == "flac" else max(run.rate / 8, _MP3_PADDING)
    return run.length > seconds * run.rate - slack
