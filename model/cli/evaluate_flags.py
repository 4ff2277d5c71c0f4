"""The flags of `semicrf evaluate`. The camelCase spellings are Transkun's."""

from __future__ import annotations

from argparse import SUPPRESS, ArgumentParser
from pathlib import Path

from .shared_flags import add_conf, add_decoding, add_hardware
from .streams import path_or_stream
from .values import between, named_path


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "estimate",
        type=path_or_stream,
        help="the transcription: a MIDI, CSV or JSON file, a folder of them, or - for a pipe",
    )
    parser.add_argument(
        "reference",
        type=path_or_stream,
        help="the labels: such a file or folder, a note list, or a MAESTRO folder",
    )
    parser.add_argument(
        "--json",
        "--outputJSON",
        metavar="FILE",
        type=path_or_stream,
        help="write every figure to this file, or to - for a pipe",
    )
    parser.add_argument("--per-file", action="store_true", help="print each recording's figures")
    parser.add_argument(
        "--by-track", action="store_true", help="score each pitch too, as each name always is"
    )
    parser.add_argument(
        "--plot",
        metavar="FILE.png",
        type=named_path,
        help="draw the timing deviations into this file",
    )
    parser.add_argument(
        "--deviations",
        "--computeDeviations",
        action="store_true",
        help="list the timing deviations in the JSON",
    )
    parser.add_argument(
        "--split",
        choices=["train", "validation", "test"],
        help="use only this split of the reference",
    )
    parser.add_argument(
        "--weight",
        metavar="WEIGHTS",
        help="first transcribe the missing estimates with these weights, or with 'released'",
    )
    add_conf(parser)
    # An old abbreviation of --computeDeviations.
    parser.add_argument("--co", dest="deviations", action="store_true", help=SUPPRESS)
    parser.add_argument(
        "--processes",
        "--nProcess",
        metavar="N",
        type=between(int, 1, 256),
        default=1,
        help="how many files to score at once",
    )
    _add_labels(parser)
    _add_timing(parser)
    add_decoding(parser)
    add_hardware(parser, "float32")


def _add_labels(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("labels")
    group.add_argument(
        "--no-pedal-extension",
        "--noPedalExtension",
        action="store_true",
        help="end the reference's notes at the key's release, not with the pedal",
    )
    group.add_argument(
        "--extend-estimate",
        "--applyPedalExtensionOnEstimated",
        action="store_true",
        help="hold the estimate's notes by its own sustain pedal",
    )
    group.add_argument(
        "--pedal-offset",
        "--pedalOffset",
        metavar="SECONDS",
        type=between(float, -10, 10),
        default=0.0,
        help="delay the reference's pedal by this much",
    )
    group.add_argument(
        "--cut-to-audio", action="store_true", help="end each reference where its recording ends"
    )


def _add_timing(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("timing")
    group.add_argument(
        "--onset-tolerance",
        "--onsetTolerance",
        metavar="SECONDS",
        type=between(float, 0, 10),
        default=0.05,
        help="how far a right onset may be from its label (default: 0.05)",
    )
    group.add_argument(
        "--align",
        "--alignOnset",
        action="store_true",
        help="take off each recording's median deviation, up to 0.8 s",
    )
    group.add_argument(
        "--latencies",
        metavar="FILE",
        type=Path,
        help="take the latencies in this table of name,latency off the reference",
    )
    group.add_argument(
        "--dither",
        metavar="SECONDS",
        type=between(float, 0, 10),
        default=0.0,
        help="move the estimate's times at random by up to this much",
    )
