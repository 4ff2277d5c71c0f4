"""The work that is timed. Each side of a case is a call that returns a loss and its gradients."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..intervals.distribution import SemiCRF
from ..segments.distribution import SegmentCRF
from . import plain, scores

Side = Callable[[], list[Tensor]]


class Case(NamedTuple):
    title: str
    ours: Callable[[str], Side]  # for a backend's name
    peers: dict[str, Side]
    exact: Side  # the reference backend, in float64 on the CPU


def _side(loss: Callable[..., Tensor], tensors: list[Tensor]) -> Side:
    leaves = [tensor.detach().requires_grad_() for tensor in tensors]

    def run() -> list[Tensor]:
        value = loss(*leaves).sum()
        return [value.detach(), *torch.autograd.grad(value, leaves)]

    return run


def _transkuns_layer() -> type | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            module = importlib.import_module("transkun.CRF.NeuralSemiCRFInterval")
    except ImportError:
        return None
    return module.NeuralSemiCRFInterval


def interval_case(device: torch.device, tracks: int = 90, frames: int = 691) -> Case:
    music = scores.music(tracks, frames)
    factors = [tensor.to(device) for tensor in (music.q, music.k, music.diag)]
    notes = music.notes.to(device)
    lists = music.notes.tolist()
    layer = _transkuns_layer()

    def loss(q: Tensor, k: Tensor, diag: Tensor, backend: str) -> Tensor:
        crf = SemiCRF.from_inner_product(q, k, diag, backend=backend)
        return -crf.log_prob(music.notes if q.is_cpu else notes)

    def transkuns_loss(q: Tensor, k: Tensor, diag: Tensor) -> Tensor:
        assert layer is not None
        dense = plain.dense_scores(q, k, diag).permute(1, 2, 0).contiguous()
        return -layer(dense, dense.new_zeros(frames - 1, tracks)).logProb(lists)

    peers = {"plain PyTorch": _side(partial(plain.interval_loss, notes=notes), factors)}
    if layer is not None:
        peers["Transkun"] = _side(transkuns_loss, factors)
    return Case(
        title=f"SemiCRF: the loss with backward, on {tracks} tracks of {frames} frames",
        ours=lambda backend: _side(partial(loss, backend=backend), factors),
        peers=peers,
        exact=_side(partial(loss, backend="reference"), [x.cpu().double() for x in factors]),
    )


def segment_case(
    device: torch.device, items: int = 32, frames: int = 500, durations: int = 10, labels: int = 20
) -> Case:
    on_host = scores.labelled_frames(items, frames, durations, labels)
    tensors = [tensor.to(device) for tensor in on_host]

    def log_z(emission: Tensor, transition: Tensor, duration: Tensor, backend: str) -> Tensor:
        crf = SegmentCRF.from_frames(emission, transition, duration=duration, backend=backend)
        return crf.log_partition()

    shape = f"{items} items of {frames} frames, K = {durations}, C = {labels}"
    return Case(
        title=f"SegmentCRF: log Z with backward, on {shape}",
        ours=lambda backend: _side(partial(log_z, backend=backend), tensors),
        peers={"plain PyTorch": _side(plain.segment_log_partition, tensors)},
        exact=_side(partial(log_z, backend="reference"), [x.double() for x in on_host]),
    )
