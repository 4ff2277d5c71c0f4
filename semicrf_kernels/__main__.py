"""`python -m semicrf_kernels` checks each backend against the reference; `benchmark` times them."""

from __future__ import annotations

import argparse
import importlib.metadata
import itertools
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from .common.dtypes import DTYPES
from .common.selection import UnavailableError
from .intervals import backends
from .intervals.backends import selfcheck
from .segments import backends as segment_backends
from .segments.backends import selfcheck as segment_check


def _verify_segments(name: str, device: torch.device) -> None:
    backend = segment_backends.FAMILY.loaders[name](device)
    for spans, dtype in (False, torch.float32), (False, torch.float64), (True, torch.bfloat16):
        segment_check.verify(backend, segment_check.Variant(device, dtype, spans))


def report(name: str, device: torch.device) -> bool:
    """Prints one line, and returns whether the backend is either right or absent."""
    label = f"{name:<10}{device!s:<8}"
    try:
        backend = backends.load(name, device)
    except UnavailableError as error:
        print(f"{label}missing: {error}")
        return True
    try:
        for features, dtype in itertools.product((256, None), DTYPES):
            selfcheck.verify(backend, selfcheck.Variant(device, dtype, features))
        selfcheck.verify(backend, selfcheck.Variant(device, torch.float32, 256, tf32=True))
        if name in segment_backends.NAMES:
            _verify_segments(name, device)
    except Exception as error:
        print(f"{label}FAILED: {error}")
        return False
    print(f"{label}ok: {backend.describe()}")
    return True


def check() -> int:
    version = importlib.metadata.version("semicrf-kernels")
    print(f"semicrf-kernels {version}, torch {torch.__version__}")
    cpu = [torch.device("cpu")]
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    devices = {"reference": cpu + gpus, "cpu": cpu, "triton": gpus or cpu, "cuda": gpus or cpu}
    results = [report(name, device) for name in devices for device in devices[name]]
    return int(not all(results))


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m semicrf_kernels", description=__doc__)
    commands = parser.add_subparsers(dest="command")
    benchmark = commands.add_parser("benchmark", help="check and time both ops on one device")
    benchmark.add_argument("--device", help="cpu, cuda, cuda:N or mps (default: a card, if any)")
    benchmark.add_argument("-o", "--output", type=Path, help="also write the table to this file")
    options = parser.parse_args(arguments)
    if options.command is None:
        return check()

    from .benchmark.report import run

    try:
        return run(options.device, options.output)
    except (OSError, ValueError) as error:
        benchmark.error(str(error))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
