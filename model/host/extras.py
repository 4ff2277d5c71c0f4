"""Turns a missing optional dependency into the command that installs it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

_EXTRAS = {
    "model": (
        "av matplotlib mido mir_eval platformdirs pretty_midi pydantic safetensors scipy "
        "soundfile soxr tqdm"
    ),
    "train": "filelock psutil tensorboard",
    "augment": "audiomentations",
    "onnx": "onnx onnxscript",
}


@contextmanager
def explain_missing() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        for extra, packages in _EXTRAS.items():
            if package in packages.split():
                raise ImportError(
                    f'{package} is not installed: pip install "semicrf-kernels[{extra}]" '
                    f'(in a clone: pip install ".[{extra}]")'
                ) from None
        raise
