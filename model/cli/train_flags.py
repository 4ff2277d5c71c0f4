"""The flags of `semicrf train`."""

from __future__ import annotations

import argparse
from argparse import ArgumentParser
from pathlib import Path

from .shared_flags import add_conf, add_hardware
from .values import between, named_path


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "dataset", type=Path, help="a MAESTRO folder or index, or a folder of audio and labels"
    )
    parser.add_argument(
        "--out",
        metavar="RUN",
        type=named_path,
        required=True,
        help="the run folder; a run that is already there is resumed",
    )
    parser.add_argument(
        "--config",
        help="the configuration: paper, released, finetune, tiny or a file (default: the "
        "run's own, or else paper)",
    )
    parser.add_argument(
        "--init",
        metavar="WEIGHTS",
        help="start from 'released', a run folder, a weight file or Transkun's folder",
    )
    add_conf(parser)
    # Abbreviations that later flags have made ambiguous.
    parser.add_argument("--con", dest="config", help=argparse.SUPPRESS)
    parser.add_argument("--t", dest="threads", type=between(int, 1, 4096), help=argparse.SUPPRESS)
    _add_changes(parser)
    _add_resources(parser)
    add_hardware(parser, None)


def _add_changes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("changes to the configuration")
    group.add_argument(
        "--tracks",
        metavar="piano|labels|LOW-HIGH",
        help="the events to find: a piano's, each name, drum or pitch in the training labels, or "
        "a range of pitches such as 40-88 (default: those of --init, or else piano)",
    )
    group.add_argument(
        "--steps", metavar="N", type=int, help="how many optimiser steps the whole run takes"
    )
    group.add_argument(
        "--batch-size",
        metavar="N",
        type=int,
        help="how many segments make a step, over all processes",
    )
    group.add_argument(
        "--learning-rate", metavar="RATE", type=float, help="the learning rate at its peak"
    )
    group.add_argument(
        "--seed",
        metavar="N",
        type=int,
        help="the seed of the first weights and of the order of segments",
    )
    group.add_argument(
        "--best-by",
        choices=["loss", "f1"],
        help="the validation figure that picks the best weights",
    )
    group.add_argument(
        "--latencies",
        metavar="FILE",
        help="take latencies off the labels, from a table of name,latency or from the JSON of "
        "evaluate --align",
    )
    group.add_argument(
        "--pedal-extension",
        action=argparse.BooleanOptionalAction,
        help="train on notes as the sustain pedal holds them",
    )
    group.add_argument(
        "--augment",
        action=argparse.BooleanOptionalAction,
        help="detune and filter the sound, and add rooms and noise",
    )
    group.add_argument(
        "--noise",
        metavar="FOLDER",
        help="add the noise recorded in this folder; this turns augmentation on",
    )
    group.add_argument(
        "--impulse-responses",
        metavar="FOLDER",
        help="add the rooms in this folder; this turns augmentation on",
    )


def _add_resources(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("memory and speed")
    group.add_argument(
        "--accumulate",
        metavar="N",
        type=between(int, 1),
        default=1,
        help="divide each step into this many passes, to save memory",
    )
    group.add_argument(
        "--workers",
        metavar="N",
        type=between(int, 0, 256),
        help="how many processes load audio (default: up to 4 beside a GPU, else 0)",
    )
    levels = group.add_mutually_exclusive_group()
    levels.add_argument(
        "--recompute",
        choices=["auto", "nothing", "cheap", "blocks"],
        default="auto",
        help="what backward computes again to save memory (default: the least that fits)",
    )
    levels.add_argument(
        "--activation-checkpointing", action="store_true", help="the same as --recompute blocks"
    )
    group.add_argument(
        "--compile", action="store_true", help="compile the whole network with torch.compile"
    )
    group.add_argument(
        "--allow-tf32",
        "--allow_tf32",
        action="store_true",
        help="let a GPU's tensor cores round float32 factors to 10 bits",
    )
