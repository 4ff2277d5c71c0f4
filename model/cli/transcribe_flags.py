"""The flags of `semicrf transcribe`. The camelCase spellings are Transkun's."""

from __future__ import annotations

from argparse import ArgumentParser

from .shared_flags import add_conf, add_decoding, add_hardware
from .streams import path_or_stream
from .values import between, named_path, time


def add_flags(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s IN... -o OUT [options]\n       %(prog)s IN OUT.mid [options]"
    parser.add_argument(
        "inputs",
        metavar="IN",
        nargs="+",
        type=path_or_stream,
        help="audio or video files, folders of them, or - for a pipe",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        type=path_or_stream,
        help="write to this .mid, .csv or .json file, to this folder, or to - for a pipe",
    )
    parser.add_argument(
        "--format",
        choices=["mid", "csv", "json"],
        help="the format to write to a folder or a pipe (default: mid)",
    )
    parser.add_argument(
        "--skip-existing",
        action="store_true",
        help="leave out the inputs whose output already exists",
    )
    add_decoding(parser)
    _add_recording(parser)
    _add_result(parser)
    _add_model(parser)
    add_hardware(parser, "float32")


def _add_recording(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("recording")
    group.add_argument(
        "--audio-track",
        metavar="N",
        type=between(int, 0),
        help="read this audio track, counted from 0 (default: the file's own choice)",
    )
    group.add_argument(
        "--start",
        "--from",
        metavar="TIME",
        type=time,
        help="transcribe from this time on, such as 90 or 1:30; under torchrun, write --from",
    )
    group.add_argument(
        "--end",
        "--to",
        metavar="TIME",
        type=time,
        help="transcribe up to this time; times in the result stay those of the file",
    )


def _add_result(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("result")
    group.add_argument(
        "--min-confidence",
        metavar="P",
        type=between(float, 0, 1),
        default=0.0,
        help="leave out notes whose confidence is below this",
    )
    group.add_argument(
        "--min-duration",
        metavar="SECONDS",
        type=between(float, 0),
        default=0.0,
        help="leave out notes that are shorter than this",
    )
    group.add_argument(
        "--min-velocity",
        metavar="V",
        type=between(int, 0, 127),
        default=0,
        help="leave out notes whose velocity is below this",
    )
    group.add_argument(
        "--offsets",
        choices=["release", "sounding"],
        help="end each note at the key's release, or when the pedal stops it sounding",
    )
    group.add_argument(
        "--tempo",
        metavar="BPM",
        type=between(float, 4, 1000),
        default=120.0,
        help="the tempo of the MIDI file, which moves no note (default: 120)",
    )
    group.add_argument(
        "--plot",
        metavar="FILE.png",
        type=named_path,
        help="draw a piano roll into this file, or for many inputs into this folder",
    )


def _add_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--weight",
        metavar="WEIGHTS",
        help="use this run folder, .safetensors file or Transkun .pt (default: the released)",
    )
    add_conf(group)
    group.add_argument(
        "--segment-seconds",
        "--segmentSize",
        metavar="SECONDS",
        type=float,
        help="how much sound the network hears at once",
    )
    group.add_argument(
        "--step-seconds",
        "--segmentHopSize",
        metavar="SECONDS",
        type=float,
        help="the time from one segment's start to the next",
    )
    group.add_argument(
        "--batch-size",
        metavar="N",
        type=between(int, 1, 256),
        help="how many segments pass through the network at once",
    )
