"""The flags of `semicrf export`."""

from __future__ import annotations

from argparse import ArgumentParser

from .values import named_path


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "weights", help="the weights to export: a run folder, a weight file or 'released'"
    )
    parser.add_argument(
        "output",
        type=named_path,
        help="write to this .safetensors file, or to this .pt file with a .conf beside it",
    )
