"""The `semicrf::` operators, with their fakes and autograd.

Most start with the same arguments, the fields of `Inputs`. `SemiCRF` has checked their shapes and
dtypes; values are checked here, where `torch.compile` does not look.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import backends, bounds, inference
from .backends import Backend, Forward, Problem
from .paths import path_score
from .registration import Function, register
from .scores import Dense, InnerProduct, Source, real_dtype, wide_dtype


class Inputs(NamedTuple):
    """A distribution, as an operator's arguments. Either q, k and diag or scores are given."""

    q: Tensor | None
    k: Tensor | None
    diag: Tensor | None
    scores: Tensor | None
    skip: Tensor | None
    lengths: Tensor | None
    max_duration: int | None
    scale: float | None
    scaling: str
    backend: str | None

    @property
    def source(self) -> Source:
        if self.scores is not None:
            return Dense(self.scores)
        assert self.q is not None
        assert self.k is not None
        assert self.diag is not None
        return InnerProduct(self.q, self.k, self.diag, self.scale, self.scaling)

    def prepare(self, viterbi: bool = False) -> tuple[Backend, Problem]:
        source = self.source
        problem = Problem.build(source, self.skip, self.lengths, self.max_duration, viterbi)
        return backends.select(self.backend, source), problem


_INPUTS = (
    "Tensor? q, Tensor? k, Tensor? diag, Tensor? scores, Tensor? skip, Tensor? lengths, "
    "SymInt? max_duration, float? scale, str scaling, str? backend"
)
_INPUT_TENSORS = 6


def _operator(
    rest: str, result: str, fake: Function, *autograd: Function
) -> Callable[[Function], Any]:
    """Registers a function of (Inputs, *rest). `fake` takes the same, and makes empty results."""
    count = len(Inputs._fields)

    def decorate(function: Function) -> Any:
        def run(*arguments: Any) -> Any:
            inputs = Inputs(*arguments[:count])
            with torch.no_grad(), backends.without_autocast(inputs.source.diag.device):
                return function(inputs, *arguments[count:])

        def run_fake(*arguments: Any) -> Any:
            return fake(Inputs(*arguments[:count]), *arguments[count:])

        schema = f"{function.__name__}({_INPUTS}, {rest}) -> {result}"
        return register(schema, run, run_fake, *autograd)

    return decorate


def _empty(inputs: Inputs, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    source = inputs.source
    return source.diag.new_empty(shape, dtype=dtype or real_dtype(source.dtype))


def _fake_log_loss(inputs: Inputs, path: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    diag = inputs.source.diag
    alpha = _empty(inputs, *diag.shape, dtype=wide_dtype(diag.device))
    return _empty(inputs, diag.shape[0]), alpha, _empty(inputs, *diag.shape, dtype=torch.int32)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:_INPUT_TENSORS], inputs[-1], *output[1:])
    ctx.options = inputs[_INPUT_TENSORS:-1]
    ctx.mark_non_differentiable(*output[1:])


def _backward(ctx: Any, seed: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    *tensors, path, alpha, reach = ctx.saved_tensors
    inputs = Inputs(*tensors, *ctx.options)
    *grads, dskip = log_loss_backward(*inputs, path, alpha, reach, seed)
    grads = [*grads, None] if inputs.scores is None else [None, None, None, *grads]
    return *grads, None if inputs.skip is None else dskip, *[None] * (len(ctx.options) + 2)


@_operator("Tensor? path", "(Tensor, Tensor, Tensor)", _fake_log_loss, _backward, _save)
def log_loss(inputs: Inputs, path: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """log Z minus the score of `path`, if there is one; then the state that backward needs."""
    backend, problem = inputs.prepare()
    forward = backend.log_sweep(problem)
    loss = problem.log_partition(forward.alpha)
    if path is not None:
        loss = loss - path_score(problem.source, inputs.skip, problem.lengths, path)
    return loss.to(problem.gain.dtype), forward.alpha, forward.reach


def _fake_gradients(inputs: Inputs, *_: Tensor | None) -> list[Tensor]:
    source = inputs.source
    tracks, frames = source.diag.shape
    dskip = _empty(inputs, tracks, frames - 1)
    if isinstance(source, Dense):
        return [torch.empty_like(source.scores), dskip]
    dq, dk = source.q.new_empty(source.q.shape), source.k.new_empty(source.k.shape)
    return [dq, dk, _empty(inputs, tracks, frames), dskip]


@_operator("Tensor? path, Tensor alpha, Tensor reach, Tensor seed", "Tensor[]", _fake_gradients)
def log_loss_backward(
    inputs: Inputs, path: Tensor | None, alpha: Tensor, reach: Tensor, seed: Tensor
) -> list[Tensor]:
    """See `inference.gradients`."""
    return inference.gradients(*inputs.prepare(), Forward(alpha, reach), seed, path)


def _fake_viterbi(inputs: Inputs, start: Tensor | None, forward: bool) -> tuple[Tensor, Tensor]:
    shape = inputs.source.diag.shape
    return _empty(inputs, *shape, dtype=torch.int32), _empty(inputs, *shape, dtype=torch.bool)


@_operator("Tensor? start, bool forward", "(Tensor, Tensor)", _fake_viterbi)
def viterbi(inputs: Inputs, start: Tensor | None, forward: bool) -> tuple[Tensor, Tensor]:
    """Every frame's best link, and the frames that the best path from `start` stops on."""
    backend, problem = inputs.prepare(viterbi=True)
    last = problem.lengths - 1
    if start is None:
        start = last if forward else torch.zeros_like(last)
    else:
        start = start.to(last.device)
        bounds.check_between("start", start, 0, last)
    links = backend.max_sweep(problem, forward)
    return links, backend.trace(problem, links, start.int().contiguous(), forward)


def _fake_posterior(inputs: Inputs, query: str, candidates: Tensor | None) -> list[Tensor]:
    tracks, frames = inputs.source.diag.shape
    if query == "marginals":
        return [_empty(inputs, tracks, size) for size in (frames, frames, frames, frames - 1)]
    return [_empty(inputs, tracks if candidates is None else candidates.shape[1])]


@_operator("str query, Tensor? candidates", "Tensor[]", _fake_posterior)
def posterior(inputs: Inputs, query: str, candidates: Tensor | None) -> list[Tensor]:
    """The "marginals", the "entropy", or the "probability" of each candidate."""
    backend, problem = inputs.prepare()
    state = backend, problem, backend.log_sweep(problem)
    if query == "marginals":
        results = inference.marginals(*state)
    elif candidates is None:
        results = [inference.entropy(*state)]
    else:
        results = [inference.interval_probability(*state, candidates)]
    return [result.to(problem.gain.dtype).contiguous() for result in results]


def _fake_safe_path(
    path: Tensor, lengths: Tensor | None, max_duration: int | None, like: Tensor
) -> tuple[Tensor, Tensor]:
    faults = like.new_empty(like.shape[0], dtype=torch.bool)
    return like.new_empty(path.shape, dtype=path.dtype), faults


safe_path = register(
    "safe_path(Tensor path, Tensor? lengths, SymInt? max_duration, Tensor like) "
    "-> (Tensor, Tensor)",
    bounds.safe_path,
    _fake_safe_path,
)
