"""Transkun 2.0.1, set up to be run beside us. Only tests and benchmarks import this."""

from __future__ import annotations

import importlib
import json
import sys
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import transkun
from torch import Tensor, nn


def crf_module() -> Any:
    """Holds the peer's own NeuralSemiCRFInterval and forward_backward, patched or not."""
    return importlib.import_module("transkun.CRF.NeuralSemiCRFInterval")


class _Given(nn.Module):
    """Replaces the linear layer of the peer's scorer, so that both sides start from q and k."""

    def forward(self, parts: tuple[Tensor, ...]) -> Any:
        return types.SimpleNamespace(split=lambda *_, **__: parts)


def dense_scores(
    q: Tensor, k: Tensor, diag: Tensor, scaling: str = "linear"
) -> tuple[Tensor, Tensor]:
    """The peer's own way from [tracks, T, D] to its [T, T, tracks] and [T - 1, tracks]."""
    layers = importlib.import_module("transkun.LayersTransformer")
    scorer = layers.ScaledInnerProductIntervalScorer(1, lengthScaling=scaling)
    scorer.map = _Given()
    score, skip = scorer((k[None], q[None], diag[None, ..., None]))
    return score.flatten(-2), skip.flatten(-2)


def inner_product_crf(q: Tensor, k: Tensor, diag: Tensor, scaling: str = "linear") -> Any:
    return crf_module().NeuralSemiCRFInterval(*dense_scores(q, k, diag, scaling))


def load_model(checkpoint: Path | None = None) -> Any:
    """The released model, or a checkpoint with its .conf beside it, in evaluation mode."""
    path = checkpoint or Path(transkun.__path__[0], "pretrained", "2.0.pt")
    module = importlib.import_module("transkun.ModelTransformer")
    config = module.Config()
    vars(config).update(json.loads(path.with_suffix(".conf").read_text())["Model"]["config"])
    # torchaudio serves for one call, whose result the checkpoint overwrites.
    torchaudio = mock.Mock()
    torchaudio.functional.melscale_fbanks.return_value = torch.zeros(
        config.windowSize // 2 + 1, config.n_mels
    )
    installed = sys.modules.get("torchaudio")
    sys.modules["torchaudio"] = torchaudio
    try:
        model = module.TransKun(config)
    finally:
        del sys.modules["torchaudio"]
        if installed is not None:
            sys.modules["torchaudio"] = installed
    model.load_state_dict(torch.load(path, map_location="cpu", weights_only=True)["state_dict"])
    return model.eval()


def optimiser(model: nn.Module, rate: float) -> Any:
    """As the peer's trainer makes it."""
    training = importlib.import_module("transkun.TrainUtil")
    options = {"weight_decouple": True, "eps": 1e-8, "weight_decay": 1e-2, "rectify": True}
    return training.optim.AdaBelief(training.getOptimizerGroup(model), rate, **options)


def notes(events: Iterable[Iterable[float]], seconds: float) -> list[Any]:
    """The peer's labels for the first `seconds` of rows (onset, offset, pitch, velocity)."""
    note = importlib.import_module("transkun.Data").Note
    return [
        note(max(on, 0), min(off, seconds), int(pitch), int(velocity), on >= 0, off <= seconds)
        for on, off, pitch, velocity in events
        if on < seconds and off > 0
    ]
