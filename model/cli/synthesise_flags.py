"""The flags of `semicrf synthesise`."""

from __future__ import annotations

from argparse import ArgumentParser

from .values import between, named_path


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "output",
        type=named_path,
        help="write the demo piece to this .wav file, or random pieces to this folder",
    )
    parser.add_argument(
        "--pieces",
        metavar="N",
        type=between(int, 1),
        default=1,
        help="how many random pieces to make (default: 1)",
    )
    parser.add_argument(
        "--seconds",
        type=between(float, 2, 3600),
        default=30.0,
        help="the length of each random piece (default: 30)",
    )
    parser.add_argument(
        "--seed",
        metavar="N",
        type=between(int, 0),
        default=0,
        help="the seed of the first random piece",
    )
