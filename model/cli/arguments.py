"""Every flag of the command. The camelCase ones are Transkun's."""

from __future__ import annotations

import argparse
import importlib.metadata
from argparse import ArgumentParser
from pathlib import Path

from .streams import path_or_stream
from .values import between, named_path, time, tuning


def _add_hardware(parser: ArgumentParser, precision: str | None) -> None:
    """`precision` is the default for transcription, and None for training, which has no int8."""
    precisions = ["float32", "bfloat16"]
    precision_help = "the precision of the network (default: as configured)"
    if precision is not None:
        precisions.append("int8")
        precision_help = (
            f"the network's precision (default: {precision}); int8 is quickest on a CPU"
        )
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
        help=precision_help,
    )


def _add_decoding(parser: ArgumentParser) -> None:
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


def _add_transcribe(parser: ArgumentParser) -> None:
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
    _add_decoding(parser)
    _add_recording(parser)
    _add_result(parser)
    _add_model(parser)
    _add_hardware(parser, "float32")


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
    group.add_argument(
        "--conf", metavar="FILE", type=Path, help="the configuration file of a Transkun checkpoint"
    )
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


def _add_evaluate(parser: ArgumentParser) -> None:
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
    _add_decoding(parser)
    _add_hardware(parser, "float32")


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


def _add_train(parser: ArgumentParser) -> None:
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
        "--init", metavar="WEIGHTS", help="start from 'released', a run folder or a weight file"
    )
    _add_changes(parser)
    _add_resources(parser)
    _add_hardware(parser, None)


def _add_changes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("changes to the configuration")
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


def _add_export(parser: ArgumentParser) -> None:
    parser.add_argument(
        "weights", help="the weights to export: a run folder, a weight file or 'released'"
    )
    parser.add_argument(
        "output",
        type=named_path,
        help="write to this .safetensors file, or to this .pt file with a .conf beside it",
    )


def _add_synthesise(parser: ArgumentParser) -> None:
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


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="semicrf", description="Piano transcription.")
    version = importlib.metadata.version("semicrf-kernels")
    parser.add_argument("--version", action="version", version=f"semicrf-kernels {version}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, add_arguments, summary in (
        ("transcribe", _add_transcribe, "turn recordings into MIDI, CSV or JSON"),
        ("evaluate", _add_evaluate, "score transcriptions against their labels"),
        ("train", _add_train, "train a model, or resume a run"),
        ("export", _add_export, "write weights for Transkun, or as one small file"),
        ("synthesise", _add_synthesise, "make synthetic piano audio with its MIDI"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(module=name)
        add_arguments(command)
    return parser
