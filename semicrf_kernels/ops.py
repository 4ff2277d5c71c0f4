"""The `semicrf::` operators, with their fakes and autograd.

Most start with the same arguments, the fields of `Inputs`. `SemiCRF` has checked their shapes and
dtypes; values are checked here, where `torch.compile` and `torch.func` do not look.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import backends, bounds, covariance, inference, ranking
from .backends import Backend, Best, Forward, Problem
from .registration import Function, register
from .scores import Dense, InnerProduct, Source, real_dtype, wide_dtype
from .terms import Terms

Tensors = Sequence[Tensor]


class Inputs(NamedTuple):
    """A distribution, as an operator's arguments. Either q, k and diag or scores are given.

    The backend follows from these alone, so a backward pass makes the choice that its forward made.
    """

    q: Tensor | None
    k: Tensor | None
    diag: Tensor | None
    scores: Tensor | None
    skip: Tensor | None
    onset: Tensor | None
    offset: Tensor | None
    duration: Tensor | None
    lengths: Tensor | None
    max_duration: int | None
    scale: float | None
    scaling: str
    backend: str | None
    tf32: bool


def source(inputs: Inputs) -> Source:
    if inputs.scores is not None:
        return Dense(inputs.scores)
    assert inputs.q is not None
    assert inputs.k is not None
    return InnerProduct(inputs.q, inputs.k, like(inputs), inputs.scale, inputs.scaling)


def terms(inputs: Inputs) -> Terms:
    return Terms(inputs.onset, inputs.offset, inputs.duration)


def like(inputs: Inputs) -> Tensor:
    """A tensor on the scores' device whose shape starts with [tracks, frames]."""
    tensor = inputs.diag if inputs.scores is None else inputs.scores
    assert tensor is not None
    return tensor


def prepare(inputs: Inputs) -> tuple[Backend, Problem]:
    shared = inputs.skip, terms(inputs), inputs.lengths, inputs.max_duration, inputs.tf32
    problem = Problem.build(source(inputs), *shared)
    return backends.select(inputs.backend, problem), problem


_INPUTS = (
    "Tensor? q, Tensor? k, Tensor? diag, Tensor? scores, Tensor? skip, Tensor? onset, "
    "Tensor? offset, Tensor? duration, Tensor? lengths, SymInt? max_duration, float? scale, "
    "str scaling, str? backend, bool tf32"
)
_FLOATS, _TENSORS, _FIELDS = 8, 9, len(Inputs._fields)
_STATE = "Tensor loss, Tensor alpha, Tensor reach, Tensor targets"


def _operator(
    rest: str, results: int | None, fake: Function, *autograd: Function
) -> Callable[[Function], Function]:
    """Registers a function of (Inputs, *rest) with that many results, or else with a list.

    `fake` takes the same, and makes empty results.
    """

    def decorate(function: Function) -> Function:
        def run(*arguments: Any) -> Any:
            inputs = Inputs(*arguments[:_FIELDS])
            with torch.no_grad(), backends.without_autocast(like(inputs).device):
                return function(inputs, *arguments[_FIELDS:])

        def run_fake(*arguments: Any) -> Any:
            return fake(Inputs(*arguments[:_FIELDS]), *arguments[_FIELDS:])

        result = "Tensor[]" if results is None else f"({', '.join(['Tensor'] * results)})"
        arguments = ", ".join(filter(None, (_INPUTS, rest)))
        return register(f"{function.__name__}({arguments}) -> {result}", run, run_fake, *autograd)

    return decorate


def _empty(inputs: Inputs, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """[tracks, *shape], in the real dtype by default."""
    main = like(inputs)
    return main.new_empty((main.shape[0], *shape), dtype=dtype or real_dtype(main.dtype))


def _state(forward: Forward) -> Tensors:
    """What backward needs. An operator cannot return None, so no targets have no frames."""
    if forward.targets is None:
        return *forward[:3], forward.reach.new_empty(len(forward.reach), 0)
    return *forward[:3], forward.targets


def _forward(state: Tensors) -> Forward:
    loss, alpha, reach, targets = (x.contiguous() for x in state)
    return Forward(loss, alpha, reach, targets if targets.shape[1] else None)


def _fake_state(inputs: Inputs, path: Tensor | None = None) -> Tensors:
    frames = like(inputs).shape[1]
    alpha = _empty(inputs, frames, dtype=wide_dtype(like(inputs).device))
    reach, targets = (
        _empty(inputs, n, dtype=torch.int32) for n in (frames, 0 if path is None else frames)
    )
    return _empty(inputs), alpha, reach, targets


def _differentiable(count: int, gradients: Function) -> tuple[Function, Function]:
    """Autograd for an operator with `count` differentiable results, which ends in the state."""

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.save_for_backward(*inputs[:_TENSORS], *output[-4:])
        ctx.options, ctx.arguments = inputs[_TENSORS:_FIELDS], len(inputs)
        ctx.mark_non_differentiable(*output[count:])
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(seed is None for seed in seeds):
            return (None,) * ctx.arguments
        saved = ctx.saved_tensors
        found = iter(gradients(*saved[:_TENSORS], *ctx.options, *saved[_TENSORS:], *seeds[:count]))
        own = [None if given is None else next(found) for given in saved[:_FLOATS]]
        return *own, *[None] * (ctx.arguments - _FLOATS)

    return backward, save


def _fake_gradients(inputs: Inputs, *_: Tensor | None) -> list[Tensor]:
    factors = [x.new_empty(x.shape) for x in inputs[:2] if x is not None]
    dense = [] if inputs.scores is None else [torch.empty_like(inputs.scores)]
    rest = inputs.diag, inputs.skip, *terms(inputs)
    return factors + dense + [_empty(inputs, x.shape[1]) for x in rest if x is not None]


@_operator(f"{_STATE}, Tensor seed", None, _fake_gradients)
def log_loss_backward(inputs: Inputs, *state_and_seed: Tensor) -> list[Tensor]:
    backend, problem = prepare(inputs)
    seed = state_and_seed[4].to(problem.diag.dtype).contiguous()
    reverse = backend.reverse_sweep(problem, _forward(state_and_seed[:4]), seed)
    return inference.gradients(problem, reverse)


@_operator("Tensor? path", 4, _fake_state, *_differentiable(1, log_loss_backward))
def log_loss(inputs: Inputs, path: Tensor | None) -> Tensors:
    """The state, which starts with log Z minus the score of `path`, if there is one."""
    backend, problem = prepare(inputs)
    if path is not None:
        bounds.check_path(path, inputs.lengths, inputs.max_duration, problem.diag)
        path = path.to(problem.diag.device, non_blocking=True).contiguous()
    return _state(backend.log_sweep(problem, path))


@_operator(f"{_STATE}, Tensor seed", None, _fake_gradients)
def entropy_backward(inputs: Inputs, *state_and_seed: Tensor) -> list[Tensor]:
    backend, problem = prepare(inputs)
    state = backend.as_multiplied(problem), _forward(state_and_seed[:4])
    return inference.gradients(problem, covariance.entropy_gradients(*state, state_and_seed[4]))


def _fake_entropy(inputs: Inputs) -> Tensors:
    return _empty(inputs), *_fake_state(inputs)


@_operator("", 5, _fake_entropy, *_differentiable(1, entropy_backward))
def entropy(inputs: Inputs) -> Tensors:
    backend, problem = prepare(inputs)
    forward = backend.log_sweep(problem)
    return inference.entropy(backend, problem, forward).to(problem.diag.dtype), *_state(forward)


_SEEDS = "Tensor? donset, Tensor? doffset, Tensor? dsingle, Tensor? dactive"


@_operator(f"{_STATE}, {_SEEDS}", None, _fake_gradients)
def marginals_backward(inputs: Inputs, *state_and_seeds: Any) -> list[Tensor]:
    backend, problem = prepare(inputs)
    state = backend.as_multiplied(problem), _forward(state_and_seeds[:4])
    seeds = list(state_and_seeds[4:])
    return inference.gradients(problem, covariance.marginal_gradients(*state, seeds))


def _fake_marginals(inputs: Inputs) -> Tensors:
    frames = like(inputs).shape[1]
    return *(_empty(inputs, n) for n in (frames, frames, frames, frames - 1)), *_fake_state(inputs)


@_operator("", 8, _fake_marginals, *_differentiable(4, marginals_backward))
def marginals(inputs: Inputs) -> Sequence[Tensor | None]:
    backend, problem = prepare(inputs)
    forward = backend.log_sweep(problem)
    reverse = backend.reverse_sweep(problem, forward)
    return reverse.onset, reverse.offset, reverse.single, reverse.step, *_state(forward)


def _fake_probability(inputs: Inputs, candidates: Tensor) -> list[Tensor]:
    return [like(inputs).new_empty(candidates.shape[1], dtype=real_dtype(like(inputs).dtype))]


@_operator("Tensor candidates", None, _fake_probability)
def probability(inputs: Inputs, candidates: Tensor) -> list[Tensor]:
    backend, problem = prepare(inputs)
    bounds.check_candidates(candidates, inputs.lengths, problem.diag)
    candidates = candidates.to(problem.diag.device)
    found = inference.interval_probability(backend, problem, backend.log_sweep(problem), candidates)
    return [found.to(problem.diag.dtype)]


def _trace(
    backend: Backend, problem: Problem, best: Best, start: Tensor | None, forward: bool
) -> Tensors:
    if start is None:
        start = problem.last if forward else torch.zeros_like(problem.last)
    start = start.to(best.links.device, non_blocking=True)
    return inference.trace_possible(backend, problem, best, start, forward), problem.diag > 0


def _fake_trace(inputs: Inputs, *_: object) -> Tensors:
    return tuple(_empty(inputs, like(inputs).shape[1], dtype=torch.bool) for _ in range(2))


@_operator("Tensor value, Tensor links, Tensor? start, bool forward", 2, _fake_trace)
def trace(
    inputs: Inputs, value: Tensor, links: Tensor, start: Tensor | None, forward: bool
) -> Tensors:
    """The frames that the best path from `start` stops on, and those at which it takes [t, t]."""
    bounds.check_start(start, inputs.lengths, like(inputs))
    return _trace(*prepare(inputs), Best(value, links.contiguous(), None), start, forward)


def _fake_viterbi(inputs: Inputs, *_: object) -> Tensors:
    dtypes = wide_dtype(like(inputs).device), torch.int32
    best = (_empty(inputs, like(inputs).shape[1], dtype=dtype) for dtype in dtypes)
    return *best, *_fake_trace(inputs)


@_operator("Tensor? start, bool forward", 4, _fake_viterbi)
def viterbi(inputs: Inputs, start: Tensor | None, forward: bool) -> Tensors:
    """Every frame's best value and link, and then the results of `trace`."""
    backend, problem = prepare(inputs)
    bounds.check_start(start, inputs.lengths, problem.diag)
    best = backend.max_sweep(problem, forward)
    return best.value, best.links, *_trace(backend, problem, best, start, forward)


def _fake_topk(inputs: Inputs, count: int) -> Tensors:
    dtypes = torch.int32, torch.bool, torch.bool
    paths = (_empty(inputs, count, like(inputs).shape[1], dtype=dtype) for dtype in dtypes)
    return _empty(inputs, count), *paths


@_operator("int count", 4, _fake_topk)
def topk(inputs: Inputs, count: int) -> Tensors:
    return ranking.k_best(*prepare(inputs), count)


def _fake_faults(like: Tensor, *_: object) -> list[Tensor]:
    return [like.new_empty(like.shape[0], dtype=torch.bool)]


path_faults = register(
    "path_faults(Tensor like, Tensor path, Tensor? lengths, SymInt? max_duration) -> Tensor[]",
    lambda like, path, lengths, limit: [bounds.path_faults(path, lengths, limit, like)],
    _fake_faults,
)
