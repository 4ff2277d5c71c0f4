"""The network as two ONNX files: from audio to the semi-CRF's scores, and on to the attributes."""

from __future__ import annotations

import json
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import onnxscript  # noqa: F401  # torch would miss it only after tracing the network
import torch
from torch import Tensor, nn
from torch.export import Dim

from ..host.files import atomic_write
from ..network.network import Network
from ..network.spectrogram import frame_count
from ..network.tracks import TrackFeatures

VERSION = 1


class _Scores(nn.Module):
    def __init__(self, network: Network, frames: int) -> None:
        super().__init__()
        self.network = network
        self.positions = nn.Buffer(network.positions(frames))

    def forward(self, audio: Tensor) -> tuple[Tensor, ...]:
        tracks = self.network(audio[None], self.positions)
        scorer: Any = self.network.scorer
        q, k, diag = (factor[0, :, : tracks.frames] for factor in scorer.factors(tracks))
        return q, k, diag[..., 0], tracks.rows[0]


class _Attributes(nn.Module):
    def __init__(self, network: Network, frames: int) -> None:
        super().__init__()
        self.network = network
        self.frames = frames

    def forward(self, rows: Tensor, intervals: Tensor) -> tuple[Tensor, ...]:
        tracks: TrackFeatures = self.network.features(rows[None], self.frames)
        return tuple(self.network.attributes.of_events(tracks, intervals, None).best())


def attributes_path(path: Path) -> Path:
    return path.with_suffix(".attributes.onnx")


@torch.no_grad()
def export(path: Path, network: Network) -> None:
    """docs/onnx.md describes both files. Raises ValueError for a network without q and k."""
    config = network.config
    if config.scorer == "pairwise":
        raise ValueError("the pairwise scorer has no q and k, so it cannot be exported to ONNX")
    samples = math.ceil(config.segment_seconds * config.sample_rate)
    frames = frame_count(samples, config.hop)
    audio = torch.zeros(2, samples)
    rows = network(audio[None]).rows[0]
    scores = _graph(
        _Scores(network, frames),
        {"audio": (audio, {0: Dim("channels")})},
        ["q", "k", "diag", "rows"],
    )
    attributes = _graph(
        _Attributes(network, frames),
        {"rows": (rows, None), "intervals": (torch.zeros(3, 3).long(), {0: Dim("events")})},
        ["velocity", "shift", "present"],
    )
    facts = {
        "version": VERSION,
        "sample_rate": config.sample_rate,
        "hop": config.hop,
        "length_scaling": config.length_scaling,
        "tracks": [track.model_dump() for track in config.event_set],
    }
    for target, graph in (attributes_path(path), attributes), (path, scores):
        for key, value in facts.items():
            graph.metadata_props.add(key=key, value=json.dumps(value))
        with atomic_write(target) as file:
            file.write(graph.SerializeToString())


def _graph(module: nn.Module, inputs: dict[str, tuple[Tensor, Any]], outputs: list[str]) -> Any:
    """Each input is given as an example, and its dimensions of any size."""
    for name in "torch.onnx", "onnxscript", "onnx_ir":  # they report every pass
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            module.eval(),
            tuple(example for example, _ in inputs.values()),
            dynamic_shapes=tuple(sizes for _, sizes in inputs.values()),
            output_names=outputs,
            verbose=False,
        )
    assert program is not None
    graph = program.model_proto
    for node in graph.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this machine
    return graph
