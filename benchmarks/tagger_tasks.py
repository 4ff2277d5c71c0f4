"""`SegmentCRF` as a layer, in float32 on one thread."""

from __future__ import annotations

import importlib
from typing import NamedTuple

import torch
from torch import Tensor

from semicrf_kernels import CRF, SegmentCRF, SegmentHead
from semicrf_kernels.benchmark.plain import segment_log_partition

from . import segment_peers
from .segment_tasks import Shape
from .turns import ROUNDS, Call, by_turns
from .worker import Task


class _Tagging(NamedTuple):
    emission: Tensor
    tags: Tensor
    mask: Tensor  # the first item is whole, and the others have from half of the frames to all

    @classmethod
    def draw(cls, shape: Shape) -> _Tagging:
        torch.manual_seed(0)
        torch.set_num_threads(1)
        size = shape.items, shape.frames
        lengths = torch.randint(shape.frames // 2, shape.frames + 1, (shape.items, 1))
        lengths[0] = shape.frames
        return cls(
            emission=torch.randn(*size, shape.labels, requires_grad=True),
            tags=torch.randint(shape.labels, size),
            mask=torch.arange(shape.frames) < lengths,
        )


def _race(ours: Call, yardstick: Call, shape: Shape) -> Task:
    rounds = 51 if shape.items * shape.frames * shape.durations < 50_000 else ROUNDS
    return Task(lambda: {"times": by_turns({"ours": ours, "yardstick": yardstick}, rounds)})


def _chain_loss(crf: torch.nn.Module, batch: _Tagging) -> Call:
    return lambda: torch.autograd.grad(crf(*batch), [batch.emission, *crf.parameters()])


def loss(shape: Shape, peer: str) -> Task:
    """From tags, with backward. hmmlearn's side is log Z and the expected counts."""
    batch = _Tagging.draw(shape)
    crf = CRF(shape.labels, batch_first=True)
    if peer == "hmmlearn":
        theirs = segment_peers.Hmmlearn(batch.emission, crf.transitions, batch.mask.sum(1))
        return _race(_chain_loss(crf, batch), theirs.counts, shape)
    module = importlib.import_module("torchcrf").CRF(shape.labels, batch_first=True)
    return _race(_chain_loss(crf, batch), _chain_loss(module, batch), shape)


def segment_loss(shape: Shape, peer: str) -> Task:
    """Through `SegmentHead`, beside log Z alone by a plain loop, on whole items."""
    emission, tags, mask = _Tagging.draw(shape)
    head = SegmentHead(shape.labels, shape.durations)
    assert head.duration is not None
    scores = emission, head.transition, head.duration
    return _race(
        lambda: torch.autograd.grad(head(emission, mask).label_log_prob(tags).sum(), scores),
        lambda: torch.autograd.grad(segment_log_partition(*scores).sum(), scores),
        shape,
    )


def decoding(shape: Shape, peer: str) -> Task:
    """To an array of tags beside hmmlearn, and to lists beside pytorch-crf."""
    emission, _, mask = _Tagging.draw(shape)
    torch.set_grad_enabled(False)
    if peer == "hmmlearn":
        head = SegmentHead(shape.labels)
        head.transition.normal_()
        theirs = segment_peers.Hmmlearn(emission, head.transition, mask.sum(1))
        return _race(lambda: head(emission, mask).decode_labels(), theirs.decode, shape)
    crf = CRF(shape.labels, batch_first=True)
    module = importlib.import_module("torchcrf").CRF(shape.labels, batch_first=True)
    return _race(lambda: crf.decode(emission, mask), lambda: module.decode(emission, mask), shape)


def _alignment_loss(shape: Shape, places: int, is_ours: bool) -> Call:
    scores = shape.draw()
    torch.set_num_threads(1)
    emission, transition, duration = scores
    transcript = torch.randint(shape.labels, (places,))

    def run() -> object:
        crf = SegmentCRF.from_frames(emission, transition, duration=duration)
        if is_ours:
            aligned = crf.given(transcript[None]).log_partition()
        else:
            aligned = segment_peers.plain_alignment(emission, transition, duration, transcript)
        return torch.autograd.grad((crf.log_partition() - aligned).sum(), scores)

    return run


def alignment(shape: Shape, peer: str, places: int = 4000) -> Task:
    """The loss of a transcript with backward, beside a plain loop or "a tenth of the places"."""
    ours = _alignment_loss(shape, places, is_ours=True)
    if peer == "a plain loop":
        return _race(ours, _alignment_loss(shape, places, is_ours=False), shape)
    return _race(ours, _alignment_loss(shape, places // 10, is_ours=True), shape)


def memory(shape: Shape) -> Task:
    """The loss with backward. Its gradients count as working memory."""
    _chain_loss(CRF(2, batch_first=True), _Tagging.draw(Shape(1, 2, 1, 2)))()  # starts autograd
    return Task(_chain_loss(CRF(shape.labels, batch_first=True), _Tagging.draw(shape)))
