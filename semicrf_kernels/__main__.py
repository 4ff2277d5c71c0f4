"""`python -m semicrf_kernels`: lists the backends and checks each against the reference."""

from __future__ import annotations

import importlib.metadata
import itertools
import sys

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


def main() -> int:
    version = importlib.metadata.version("semicrf-kernels")
    print(f"semicrf-kernels {version}, torch {torch.__version__}")
    cpu = [torch.device("cpu")]
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    devices = {"reference": cpu + gpus, "cpu": cpu, "triton": gpus or cpu, "cuda": gpus or cpu}
    results = [report(name, device) for name in devices for device in devices[name]]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
