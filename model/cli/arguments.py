"""Every flag of the command. The camelCase ones are Transkun's."""

from __future__ import annotations

import argparse
import importlib.metadata
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .streams import path_or_stream


def _between(
    kind: type, low: float, high: float = math.inf, other: str = ""
) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (low <= value <= high and math.isfinite(value)):
            noun = "a whole number" if kind is int else "a number"
            limits = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"expected {other}{noun} {limits}, not {text!r}")
        return value

    return parse


def _tuning(text: str) -> str | float:
    return text if text == "auto" else _between(float, 220, 880, "auto, or ")(text)


def _named(text: str) -> Path:
    if text == "-":
        raise argparse.ArgumentTypeError("this cannot be a standard stream; give a name")
    return Path(text)


def _adder(parser: argparse.ArgumentParser, group: str | None = None) -> Callable[..., object]:
    """add("--flag --alias METAVAR", "its help", **options). Without a value, a flag is a switch."""
    target = parser.add_argument_group(group) if group else parser

    def add(usage: str, summary: str, **options: Any) -> object:
        names = [word for word in usage.split() if word.startswith("-") or word.islower()]
        if usage.split()[-1] not in names:
            options["metavar"] = usage.split()[-1]
        elif names[0].startswith("-") and not options:
            options["action"] = "store_true"
        return target.add_argument(*names, help=summary, **options)

    return add


def _add_hardware(parser: argparse.ArgumentParser, precision: str | None) -> None:
    add = _adder(parser, "hardware")
    add("--device DEVICE", "auto (the default), cpu, cuda, cuda:N or mps", default="auto")
    add("--threads N", "CPU threads", type=_between(int, 1, 4096))
    summary = f"of the network (default: {precision or 'as configured'})"
    add("--precision", summary, choices=["float32", "bfloat16"], default=precision)


def _add_mode(add: Callable[..., object]) -> None:
    summary = "paper (the default) is Transkun's decoding; fast is twice as quick; best is finest"
    add("--mode", summary, choices=["paper", "fast", "best"], default="paper")


def _add_transcribe(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s IN... -o OUT [options]\n       %(prog)s IN OUT.mid [options]"
    add = _adder(parser)
    add(
        "inputs IN",
        "audio or video files, folders, or - for a pipe",
        nargs="+",
        type=path_or_stream,
    )
    add("-o --output OUT", "a .mid, .csv or .json file, a folder, or -", type=path_or_stream)
    add("--format", "for a folder or for - (default: mid)", choices=["mid", "csv", "json"])
    _add_mode(add)
    add("--skip-existing", "leave out inputs whose output is there")
    add = _adder(parser, "recording")
    add("--tuning auto|HZ", "A4; auto (the default) estimates it", type=_tuning, default="auto")
    add("--audio-track N", "counted from 0 (default: the file's choice)", type=_between(int, 0))
    add("--start SECONDS", "hear it from here; times stay the file's", type=_between(float, 0))
    add("--end SECONDS", "and up to here", type=_between(float, 0))
    add = _adder(parser, "result")
    add(
        "--min-confidence P",
        "leave out less probable notes",
        type=_between(float, 0, 1),
        default=0.0,
    )
    add("--min-duration SECONDS", "leave out shorter notes", type=_between(float, 0), default=0.0)
    add("--min-velocity V", "leave out softer notes", type=_between(int, 0, 127), default=0)
    add("--offsets", "notes end with the key or the pedal", choices=["release", "sounding"])
    add("--tempo BPM", "of the MIDI file", type=_between(float, 4, 1000), default=120.0)
    add("--plot FILE.png", "draw a piano roll; a folder for many inputs", type=_named)
    add = _adder(parser, "model")
    add("--weight WEIGHTS", "a run folder, .safetensors or Transkun's .pt (default: released)")
    add("--conf FILE", "Transkun's configuration, for its checkpoints", type=Path)
    add("--segment-seconds --segmentSize SECONDS", "what the network hears at once", type=float)
    add("--step-seconds --segmentHopSize SECONDS", "from one segment to the next", type=float)
    add("--batch-size N", "segments at a time", type=_between(int, 1, 256))
    _add_hardware(parser, "float32")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser)
    add("estimate", "a MIDI, CSV or JSON file, a folder of them, or -", type=path_or_stream)
    add("reference", "likewise; note lists and a MAESTRO folder work too", type=path_or_stream)
    add("--json --outputJSON FILE", "write every figure here, or to -", type=path_or_stream)
    add("--per-file", "print each recording's figures")
    add("--plot FILE.png", "draw the timing deviations", type=_named)
    add("--deviations --computeDeviations", "list them in the JSON")
    add("--split", "use this part of the reference", choices=["train", "validation", "test"])
    add("--weight WEIGHTS", "first transcribe missing estimates with these weights, or 'released'")
    add("--tuning auto|HZ", "A4, when transcribing (default: auto)", type=_tuning, default="auto")
    _add_mode(add)
    add("--processes --nProcess N", "files at a time", type=_between(int, 1, 256), default=1)
    add = _adder(parser, "labels")
    add("--no-pedal-extension --noPedalExtension", "keep the reference's key releases")
    add("--extend-estimate --applyPedalExtensionOnEstimated", "hold its notes by its own pedal")
    add(
        "--pedal-offset --pedalOffset S",
        "delay the reference's pedal by this many seconds",
        type=_between(float, -10, 10),
        default=0.0,
    )
    add("--cut-to-audio", "end each reference with its recording")
    add = _adder(parser, "timing, in seconds")
    tolerance = _between(float, 0, 10)
    add("--onset-tolerance --onsetTolerance S", "of a right onset", type=tolerance, default=0.05)
    add("--align --alignOnset", "take off each recording's median deviation, up to 0.8")
    add("--latencies FILE", "name,latency: taken off the reference", type=Path)
    add("--dither S", "jitter the estimate this far", type=tolerance, default=0.0)
    _add_hardware(parser, "float32")


def _add_train(parser: argparse.ArgumentParser) -> None:
    add, either = _adder(parser), argparse.BooleanOptionalAction
    add("dataset", "a MAESTRO folder or index, or a folder of audio and labels", type=Path)
    add("--out RUN", "the run folder; resumed if there", type=_named, required=True)
    add(
        "--config CONFIG",
        "paper, released, finetune, tiny or a file (default: the run's, or paper)",
    )
    add("--init WEIGHTS", "start from 'released', a run folder or a weight file")
    add = _adder(parser, "changes to the configuration")
    add("--steps N", "of the optimiser, in the whole run", type=int)
    add("--batch-size N", "segments a step, over all processes", type=int)
    add("--learning-rate RATE", "at its peak", type=float)
    add("--seed N", "of the first weights and the order of segments", type=int)
    add("--best-by", "the validation figure that picks the best weights", choices=["loss", "f1"])
    add("--latencies FILE", "taken off the labels: name,latency, or evaluate --align's JSON")
    add("--pedal-extension", "train on notes that the sustain pedal holds", action=either)
    add("--augment", "detune, filter, and add rooms and noise", action=either)
    add("--noise FOLDER", "recordings of noise; turns augmentation on")
    add("--impulse-responses FOLDER", "of rooms; turns augmentation on")
    add = _adder(parser, "memory and speed")
    add("--accumulate N", "passes a step", type=_between(int, 1), default=1)
    add("--workers N", "that load audio (default: 4 beside a GPU)", type=_between(int, 0, 256))
    add("--activation-checkpointing", "compute each layer twice, for half the memory")
    add("--compile", "torch.compile the encoder's layers")
    add("--allow-tf32 --allow_tf32", "let a GPU's tensor cores round float32 factors to 10 bits")
    _add_hardware(parser, None)


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser)
    add("weights", "a run folder, a weight file or 'released'")
    add("output", "a .pt file, with a .conf beside it, or .safetensors", type=_named)


def _add_synthesise(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser)
    add("output", "a .wav file for the demo piece, or a folder for random pieces", type=_named)
    add("--pieces N", "how many, in a folder", type=_between(int, 1), default=1)
    add("--seconds SECONDS", "of each piece", type=_between(float, 2, 3600), default=30.0)
    add("--seed N", "of the first piece", type=_between(int, 0), default=0)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="semicrf", description="Piano transcription.")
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
