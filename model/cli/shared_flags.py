"""The flags that several commands have."""

from __future__ import annotations

from argparse import ArgumentParser, _ArgumentGroup
from pathlib import Path

from .values import between, tuning


def add_hardware(parser: ArgumentParser, precision: str | None) -> None:
    """`precision` is the default for transcription, and None for training."""
    precisions = ["float32", "bfloat16", "float16", "int16"]
    if precision is not None:
        precisions.append("int8")  # the older name of int16, which training never had
    default = precision or "as configured"
    group = parser.add_argument_group("hardware")
    group.add_argument(
        "--device",
        default="auto",
        help="where the network runs: auto (the default), cpu, cuda, cuda:N or mps",
    )
    group.add_argument(
        "--threads",
        metavar="N",
        type=between(int, 1, 4096),
        help="how many CPU threads to use (default: the cores, within a container's quota)",
    )
    group.add_argument(
        "--precision",
        choices=precisions,
        default=precision,
        help=f"the network's precision (default: {default}); int16 is quickest on an x86-64 CPU",
    )


def add_decoding(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("decoding")
    group.add_argument(
        "--mode",
        choices=["paper", "fast", "best"],
        default="paper",
        help="how to decode: paper (the default) is Transkun's way, fast is twice as quick, "
        "and best is the most accurate",
    )
    group.add_argument(
        "--tuning",
        metavar="auto|HZ",
        type=tuning,
        default="auto",
        help="the piano's A4 in Hz, or auto (the default) to estimate and follow it",
    )


def add_conf(parser: ArgumentParser | _ArgumentGroup) -> None:
    parser.add_argument(
        "--conf",
        metavar="FILE",
        type=Path,
        help="the configuration file of a Transkun checkpoint (default: the one beside it)",
    )
