"""The flags of `semicrf export`."""

from __future__ import annotations

from argparse import ArgumentParser, BooleanOptionalAction

from .shared_flags import add_conf
from .values import named_path


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "weights", help="the weights to export: a run folder, a weight file or 'released'"
    )
    parser.add_argument(
        "output",
        type=named_path,
        help="write to this .safetensors file, to this .pt file and a .conf, or to this .onnx file "
        "and an .attributes.onnx",
    )
    add_conf(parser)
    parser.add_argument(
        "--pedal-extension",
        action=BooleanOptionalAction,
        help="state whether the weights were trained on notes as the sustain pedal holds them",
    )
