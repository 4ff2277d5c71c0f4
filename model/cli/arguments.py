"""Every flag of the command. The camelCase ones are Transkun's."""

from __future__ import annotations

import argparse
import importlib.metadata
import math
from collections.abc import Callable
from pathlib import Path


def _between(kind: type, low: float, high: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (low <= value <= high and math.isfinite(value)):
            noun = "a whole number" if kind is int else "a number"
            limits = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"expected {noun} {limits}, not {text!r}")
        return value

    return parse


def _add_hardware(parser: argparse.ArgumentParser, precision: str | None) -> None:
    add = parser.add_argument_group("hardware").add_argument
    add("--device", default="auto", help="auto (the default), cpu, cuda, cuda:N or mps")
    add("--threads", type=_between(int, 1, 4096), metavar="N", help="CPU threads")
    add("--precision", choices=["float32", "bfloat16"], default=precision)


def _add_transcribe(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s IN... -o OUT [options]\n       %(prog)s IN OUT.mid [options]"
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="audio or video files, or folders")
    add("-o", "--output", type=Path, metavar="OUT", help="a .mid, .csv or .json file, or a folder")
    add("--format", choices=["mid", "csv", "json"], help="for files in a folder (default: mid)")
    add("--skip-existing", action="store_true", help="leave out inputs whose output is there")
    add = parser.add_argument_group("result").add_argument
    add("--min-confidence", type=_between(float, 0, 1), default=0.0, metavar="P")
    add("--min-duration", type=_between(float, 0), default=0.0, metavar="SECONDS")
    add("--min-velocity", type=_between(int, 0, 127), default=0, metavar="V")
    add("--offsets", choices=["release", "sounding"], help="notes end with the key or the pedal")
    add("--tempo", type=_between(float, 4, 1000), default=120.0, metavar="BPM", help="of the MIDI")
    add("--plot", type=Path, metavar="FILE.png", help="draw a piano roll; a folder for many inputs")
    add = parser.add_argument_group("model").add_argument
    add("--weight", help="a run folder, .safetensors or Transkun's .pt (default: released)")
    add("--conf", type=Path, help="Transkun's configuration, for its checkpoints")
    add("--segment-seconds", "--segmentSize", type=float, metavar="SECONDS")
    add("--step-seconds", "--segmentHopSize", type=float, metavar="SECONDS")
    add("--batch-size", type=_between(int, 1, 256), metavar="N", help="segments at a time")
    _add_hardware(parser, "float32")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("estimate", type=Path, help="a MIDI, CSV or JSON file, or a folder of them")
    add("reference", type=Path, help="likewise; MAPS note lists and a MAESTRO folder work too")
    add("--json", "--outputJSON", type=Path, metavar="FILE", help="write every figure here")
    add("--per-file", action="store_true", help="print each recording's figures")
    add("--plot", type=Path, metavar="FILE.png", help="draw the timing deviations")
    add("--deviations", "--computeDeviations", action="store_true", help="list them in the JSON")
    add("--split", choices=["train", "validation", "test"], help="use this part of the reference")
    add("--weight", help="first transcribe missing estimates with these weights, or 'released'")
    add("--processes", "--nProcess", type=_between(int, 1, 256), default=1, metavar="N")
    add = parser.add_argument_group("labels").add_argument
    add("--no-pedal-extension", "--noPedalExtension", action="store_true", help="of the reference")
    add("--extend-estimate", "--applyPedalExtensionOnEstimated", action="store_true")
    add("--pedal-offset", "--pedalOffset", type=_between(float, -10, 10), default=0.0, metavar="S")
    add("--cut-to-audio", action="store_true", help="end a reference with the audio beside it")
    add = parser.add_argument_group("timing, in seconds").add_argument
    tolerance = _between(float, 0, 10)
    add("--onset-tolerance", "--onsetTolerance", type=tolerance, default=0.05, metavar="S")
    add("--align", "--alignOnset", action="store_true", help="take off each median deviation")
    add("--latencies", type=Path, metavar="FILE", help="name,latency: taken off the reference")
    add("--dither", type=tolerance, default=0.0, metavar="S", help="jitter the estimate this far")
    _add_hardware(parser, "float32")


def _add_train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dataset", type=Path, help="a MAESTRO folder or index, or a folder of audio and labels")
    add("--out", type=Path, required=True, metavar="RUN", help="the run folder; resumed if there")
    add("--config", help="paper, released, tiny or a file (default: the run's, --init's, or paper)")
    add("--init", metavar="WEIGHTS", help="start from 'released', a run folder or a weight file")
    add = parser.add_argument_group("changes to the configuration").add_argument
    add("--steps", type=int, metavar="N")
    add("--batch-size", type=int, metavar="N", help="segments a step, over all processes")
    add("--learning-rate", type=float, metavar="RATE")
    add("--seed", type=int, metavar="N")
    add("--pedal-extension", action=argparse.BooleanOptionalAction)
    add("--augment", action=argparse.BooleanOptionalAction)
    add("--noise", metavar="FOLDER", help="recordings of noise; turns augmentation on")
    add("--impulse-responses", metavar="FOLDER", help="of rooms; turns augmentation on")
    add = parser.add_argument_group("memory and speed").add_argument
    add("--accumulate", type=_between(int, 1), default=1, metavar="N", help="passes a step")
    add(
        "--workers", type=_between(int, 0, 256), metavar="N", help="default: 4 beside a GPU, else 0"
    )
    add("--activation-checkpointing", action="store_true")
    add("--compile", action="store_true", help="torch.compile the encoder's layers")
    _add_hardware(parser, None)


def _add_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("weights", help="a run folder, a weight file or 'released'")
    parser.add_argument(
        "output", type=Path, help="a .pt file, with a .conf beside it, or .safetensors"
    )


def _add_synthesise(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("output", type=Path, help="a .wav file for the demo piece, or a folder for random pieces")
    add("--pieces", type=_between(int, 1), default=1, metavar="N")
    add("--seconds", type=_between(float, 2, 3600), default=30.0, help="of each piece")
    add("--seed", type=_between(int, 0), default=0, metavar="N", help="of the first piece")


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
