"""`python release_side.py WORK PRECISION SEGMENT.npz` does the work once for each line of input.

WORK is a level of recomputation for a training step, or a mode of transcription. The script uses
only names that every release has, so PYTHONPATH decides which release it times.
"""

from __future__ import annotations

import importlib
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from semicrf_model import Transcriber
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.training.targets import Batch, Example, segment_targets

_LEVELS = {"nothing": -1, "cheap": 0, "blocks": 1}


def _step(level: str, precision: str, music: Any) -> Callable[[], object]:
    network = importlib.import_module("semicrf_model.io.weights").load_network()
    network.recompute = _LEVELS[level]
    options: Any = {} if precision == "float32" else {"precision": precision}
    objective = NegativeLogLikelihood(network, **options).train()
    targets = segment_targets(music["events"], 0, network.config.segment_seconds, network.config)
    batch = Batch.of([Example(torch.from_numpy(music["segment"]), *targets, seed=0)])
    return lambda: torch.autograd.grad(objective(batch), list(network.parameters()))


def _transcription(mode: str, precision: str, music: Any) -> Callable[[], object]:
    transcriber = Transcriber.from_pretrained(device="cpu", mode=mode, precision=precision)
    samples = music["samples"]
    return lambda: transcriber.transcribe(samples, 44100)


def main() -> None:
    work, precision, path = sys.argv[1:]
    importlib.import_module("semicrf_model.memory").keep_freed_memory(large_blocks=True)
    run = (_step if work in _LEVELS else _transcription)(work, precision, np.load(path))
    print("{}", flush=True)
    for _ in sys.stdin:
        run()
        kilobytes = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]
        print(json.dumps({"peak_bytes": 1024 * int(kilobytes)}), flush=True)


if __name__ == "__main__":
    main()
