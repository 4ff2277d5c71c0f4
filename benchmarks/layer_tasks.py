"""What the layer's further scores and queries cost, each beside a yardstick in the same process."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from semicrf_kernels import Intervals, NeuralSemiCRFInterval, SemiCRF

from .op_tasks import Case, dense_inputs
from .turns import ROUNDS, Call, by_turns
from .worker import Task
from .workloads import Factors, random_factors

_TURNS = 9


def _by_turns(ours: Call, yardstick: Call, turns: int = _TURNS) -> Task:
    return Task(lambda: {"times": by_turns({"ours": ours, "yardstick": yardstick}, turns)})


def _leaves(*tensors: Tensor) -> list[Tensor]:
    return [tensor.detach().requires_grad_() for tensor in tensors]


def addition(case: Case, real: Path) -> Task:
    """`case.query` is "terms", "margin_loss" or "entropy", beside the loss, or "topk"."""
    torch.set_num_threads(case.threads)
    shape = case.tracks, case.frames
    if case.activations == "real":
        factors = Factors(*torch.load(real, weights_only=True))
    else:
        factors = random_factors(case.activations, *shape, case.features)
    fused = case.source == "fused"
    inputs = _leaves(*(factors if fused else [dense_inputs(factors, "linear")[0].permute(2, 1, 0)]))
    make: Any = SemiCRF.from_inner_product if fused else SemiCRF.from_scores
    generator = torch.Generator().manual_seed(0)
    crf = make(*inputs)
    terms = _leaves(*(0.1 * torch.randn(x, generator=generator) for x in (shape, shape, shape[1:])))
    named = dict(zip(("onset", "offset", "duration"), terms, strict=True))
    best = crf.decode()

    def backward(value: Callable[[], Tensor], leaves: list[Tensor] = inputs) -> Call:
        return lambda: torch.autograd.grad(value().sum(), leaves)

    if case.query == "topk":
        return _by_turns(lambda: crf.topk(10), crf.decode)
    ours = {
        "terms": backward(lambda: make(*inputs, **named).log_prob(best), inputs + terms),
        "margin_loss": backward(
            lambda: crf.margin_loss(best, false_positive=0.1, false_negative=0.1)
        ),
        "entropy": backward(lambda: crf.entropy(differentiable=True)),
    }
    return _by_turns(ours[case.query], backward(lambda: make(*inputs).log_prob(best)))


def small_loss() -> Task:
    """T = 50, D = 32 and 8 tracks, beside one `torch.logsumexp` with backward on as many scores."""
    torch.set_num_threads(2)
    leaves = _leaves(*random_factors("random", 8, 50, 32))
    (scores,) = _leaves(torch.randn(8, 50, 50))
    intervals = [[(3, 20), (25, 25), (30, 41)]] * 8

    def loss() -> Any:
        log_prob = SemiCRF.from_inner_product(*leaves).log_prob(intervals)
        return torch.autograd.grad(-log_prob.sum(), leaves)

    return _by_turns(loss, lambda: torch.autograd.grad(scores.logsumexp(1).sum(), scores), 500)


def path_less_log_z(activations: str, tracks: int, frames: int, real: Path) -> Task:
    """`evalPath` less `computeLogZ` with backward, as Transkun's model calls its class."""
    from . import peer

    torch.set_num_threads(2)
    if activations == "real":
        factors = Factors(*torch.load(real, weights_only=True))
        leaves = _leaves(*dense_inputs(factors, "linear"))
        intervals = NeuralSemiCRFInterval(*leaves).decode()
    else:
        torch.manual_seed(0)
        leaves = _leaves(torch.randn(frames, frames, tracks), torch.randn(frames - 1, tracks))
        intervals = [[(2, 7), (9, 9), (12, 30)][: 1 + track % 3] for track in range(tracks)]

    def loss(layer: Any) -> tuple[Tensor, ...]:
        crf = layer(*leaves)
        log_prob = crf.evalPath(intervals) - crf.computeLogZ()
        return log_prob, *torch.autograd.grad(log_prob.sum(), leaves)

    ours = partial(loss, NeuralSemiCRFInterval)
    theirs = partial(loss, peer.crf_module().NeuralSemiCRFInterval)
    for _ in range(3):  # the peer's TorchScript compiles
        torch.testing.assert_close(ours(), theirs(), rtol=1e-2, atol=1e-2)
    return _by_turns(ours, theirs, ROUNDS if activations == "real" else 51)


def _band_loss(frames: int) -> Task:
    torch.set_num_threads(2)
    torch.manual_seed(0)
    (band,) = _leaves(torch.randn(8, frames, 32))
    intervals = Intervals.from_lists([[(t, t + 20) for t in range(0, frames - 20, 50)]] * 8)

    def loss() -> tuple[Tensor, ...]:
        return torch.autograd.grad(SemiCRF.from_band(band).log_prob(intervals).sum(), band)

    return Task(loss)


def band_memory(frames: int) -> Task:
    """The loss with backward on 8 tracks and 32 columns. The gradient counts as memory."""
    _band_loss(100).run()
    return _band_loss(frames)


def band_time(frames: int) -> Task:
    """The same, beside a tenth of the frames."""
    return _by_turns(_band_loss(frames).run, _band_loss(frames // 10).run, 15)


def boundaries(tracks: int, frames: int, limit: int) -> Task:
    """log Z with backward, beside torch-struct's semi-Markov CRF with one label.

    Its segments cover every step, so single frames and skips are masked on our side. Building its
    potentials from the same three tensors counts towards its time.
    """
    import torch_struct

    torch.set_num_threads(2)
    torch.manual_seed(0)
    onset, offset, duration = leaves = _leaves(
        *torch.randn(2, tracks, frames), torch.randn(limit + 1)
    )
    never = torch.full((tracks, frames), -torch.inf)
    ends = (torch.arange(frames - 1)[:, None] + torch.arange(limit + 1)).clamp(max=frames - 1)

    def ours() -> tuple[Tensor, ...]:
        crf = SemiCRF.from_boundaries(
            onset, offset, never, never[:, 1:], duration=duration, max_duration=limit
        )
        return (log_z := crf.log_partition()), *torch.autograd.grad(log_z.sum(), leaves)

    def theirs() -> tuple[Tensor, ...]:
        potentials = onset[:, :-1, None] + offset[:, ends] + duration
        log_z = torch_struct.SemiMarkov().sum(potentials[..., None, None])
        return log_z, *torch.autograd.grad(log_z.sum(), leaves)

    torch.testing.assert_close(ours(), theirs(), rtol=1e-3, atol=1e-3)
    return _by_turns(ours, theirs, ROUNDS)
