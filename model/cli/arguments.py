"""The parser of the whole command.

Each command's flags stand in a module beside it that imports no torch, so that `--help` is quick.
"""

from __future__ import annotations

import importlib.metadata
from argparse import ArgumentParser

from . import evaluate_flags, export_flags, synthesise_flags, train_flags, transcribe_flags

_COMMANDS = (
    ("transcribe", transcribe_flags, "turn recordings into MIDI, CSV or JSON"),
    ("evaluate", evaluate_flags, "score transcriptions against their labels"),
    ("train", train_flags, "train a model, or resume a run"),
    ("export", export_flags, "write weights for Transkun, or as one small file"),
    ("synthesise", synthesise_flags, "make synthetic piano audio with its MIDI"),
)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="semicrf", description="Piano transcription.")
    version = importlib.metadata.version("semicrf-kernels")
    parser.add_argument("--version", action="version", version=f"semicrf-kernels {version}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, flags, summary in _COMMANDS:
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(module=name)
        flags.add_flags(command)
    return parser
