"""The `semicrf::` operators, with their fakes and autograd.

Most start with the same arguments, the fields of `Inputs`. `SemiCRF` has checked their shapes and
dtypes; values are checked here, where `torch.compile` and `torch.func` do not look.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.dtypes import real_dtype, wide_dtype, without_autocast
from ..common.registration import Function, register
from ..common.system import send
from . import backends, path_checks
from .backends import Backend, Best, Forward, Part, Problem
from .inputs import (
    BANDED,
    SCHEMA,
    TENSOR_FIELDS,
    Gradients,
    Inputs,
    check_consistent,
    like,
    source,
    terms,
)
from .queries import covariance, inference, partial, ranking

Tensors = Sequence[Tensor]

# A differentiable operator's last results are the state: the fields of `Forward`.
_STATE = "Tensor loss, Tensor alpha, Tensor reach, Tensor targets"
_STATE_SIZE = len(Forward._fields)
_GRADIENT_COUNT = len(Gradients._fields)


def prepare(inputs: Inputs, part: Part = "sums") -> tuple[Backend, Problem]:
    """`part` says which of the backend's kernels the caller needs."""
    check_consistent(inputs)
    problem = Problem.build(
        source(inputs), inputs.skip, terms(inputs), inputs.lengths, inputs.max_duration, inputs.tf32
    )
    return backends.select(inputs.backend, problem, part), problem


def _split(arguments: Sequence[Any]) -> tuple[Inputs, Sequence[Any]]:
    """An operator's arguments, as the distribution and the rest."""
    count = len(Inputs._fields)
    return Inputs(*arguments[:count]), arguments[count:]


def _operator(
    parameters: str, results: int | None, fake: Function, *autograd: Function
) -> Callable[[Function], Function]:
    """Registers a function of (Inputs, *parameters) with that many results, or else with a list.

    `fake` takes the same, and makes empty results.
    """

    def decorate(function: Function) -> Function:
        def run(*arguments: Any) -> Any:
            inputs, rest = _split(arguments)
            with torch.no_grad(), without_autocast(like(inputs).device):
                return function(inputs, *rest)

        def run_fake(*arguments: Any) -> Any:
            inputs, rest = _split(arguments)
            return fake(inputs, *rest)

        takes = f"{SCHEMA}, {parameters}" if parameters else SCHEMA
        gives = "Tensor[]" if results is None else f"({', '.join(['Tensor'] * results)})"
        return register(f"{function.__name__}({takes}) -> {gives}", run, run_fake, *autograd)

    return decorate


def _differentiable(
    count: int, backward_operator: Function, kept: int = 0
) -> tuple[Function, Function]:
    """Autograd for an operator whose results are `count` differentiable ones, then the state.

    `backward_operator` takes the inputs, the state, the operator's last `kept` arguments, and a
    seed for each of those results.
    """

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        distribution, rest = _split(inputs)
        tensors = distribution[: len(TENSOR_FIELDS)]
        ctx.save_for_backward(*tensors, *output[-_STATE_SIZE:], *rest[len(rest) - kept :])
        ctx.options = distribution[len(TENSOR_FIELDS) :]
        ctx.argument_count = len(distribution) + len(rest)
        ctx.mark_non_differentiable(*output[count:])
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        gradients: list[Tensor | None] = [None] * ctx.argument_count
        if all(seed is None for seed in seeds):
            return tuple(gradients)
        saved = ctx.saved_tensors
        tensors = saved[: len(TENSOR_FIELDS)]
        state = saved[len(TENSOR_FIELDS) :]
        found = backward_operator(*tensors, *ctx.options, *state, *seeds[:count])
        for position, gradient in enumerate(found):
            if tensors[position] is not None:
                gradients[position] = gradient
        return tuple(gradients)

    return backward, save


def _empty(inputs: Inputs, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """[tracks, *shape], in the real dtype by default."""
    main = like(inputs)
    return main.new_empty((main.shape[0], *shape), dtype=dtype or real_dtype(main.dtype))


def _empty_frames(inputs: Inputs, dtype: torch.dtype | None = None) -> Tensor:
    return _empty(inputs, like(inputs).shape[1], dtype=dtype)


def _state(forward: Forward) -> Tensors:
    """Without a path, the targets have no frames."""
    targets = forward.targets
    if targets is None:
        targets = forward.reach.new_empty(len(forward.reach), 0)
    return forward.loss, forward.alpha, forward.reach, targets


def _restored(loss: Tensor, alpha: Tensor, reach: Tensor, targets: Tensor) -> Forward:
    given = targets.contiguous() if targets.shape[1] else None
    return Forward(loss.contiguous(), alpha.contiguous(), reach.contiguous(), given)


def _fake_state(inputs: Inputs, path: Tensor | None = None, *_: Tensor) -> Tensors:
    alpha = _empty_frames(inputs, wide_dtype(like(inputs).device))
    reach = _empty_frames(inputs, torch.int32)
    targets = _empty(inputs, 0 if path is None else reach.shape[1], dtype=torch.int32)
    return _empty(inputs), alpha, reach, targets


def _fake_gradients(inputs: Inputs, *_: Tensor | None) -> Gradients:
    def contiguous(given: Tensor | None) -> Tensor | None:
        return None if given is None else given.new_empty(given.shape)

    def alike(given: Tensor | None) -> Tensor | None:
        return None if given is None else torch.empty_like(given)

    def real(given: Tensor | None) -> Tensor | None:
        return None if given is None else _empty(inputs, given.shape[1])

    return Gradients(
        q=contiguous(inputs.q),
        k=contiguous(inputs.k),
        diag=real(inputs.diag),
        scores=contiguous(inputs.scores) if inputs.scaling == BANDED else alike(inputs.scores),
        skip=real(inputs.skip),
        onset=real(inputs.onset),
        offset=real(inputs.offset),
        duration=real(inputs.duration),
    )


def _backward_operator(parameters: str) -> Callable[[Function], Function]:
    """Its results are a fixed number of tensors, since `is_grads_batched` cannot batch a list."""
    return _operator(f"{_STATE}, {parameters}", _GRADIENT_COUNT, _fake_gradients)


@_backward_operator("Tensor seed")
def log_loss_backward(
    inputs: Inputs, loss: Tensor, alpha: Tensor, reach: Tensor, targets: Tensor, seed: Tensor
) -> Gradients:
    backend, problem = prepare(inputs)
    forward = _restored(loss, alpha, reach, targets)
    seed = seed.to(problem.diag.dtype).contiguous()
    return inference.gradients(problem, backend.reverse_sweep(problem, forward, seed))


@_operator("Tensor? path", _STATE_SIZE, _fake_state, *_differentiable(1, log_loss_backward))
def log_loss(inputs: Inputs, path: Tensor | None) -> Tensors:
    """The state, which starts with log Z minus the score of `path`, if there is one."""
    backend, problem = prepare(inputs)
    if path is not None:
        path_checks.check_path(path, inputs.lengths, inputs.max_duration, problem.diag)
        path = send(path, problem.diag.device).contiguous()
    return _state(backend.log_sweep(problem, path))


@_backward_operator("Tensor unknown, Tensor seed")
def partial_log_loss_backward(
    inputs: Inputs,
    loss: Tensor,
    alpha: Tensor,
    reach: Tensor,
    targets: Tensor,
    unknown: Tensor,
    seed: Tensor,
) -> Gradients:
    backend, problem = prepare(inputs)
    forward = _restored(loss, alpha, reach, targets)
    unknown = path_checks.without_padding(unknown, inputs.lengths)
    seed = seed.to(problem.diag.dtype).contiguous()
    reverse = partial.reverse_sweep(backend, problem, forward, unknown, seed)
    return inference.gradients(problem, reverse)


@_operator(
    "Tensor path, Tensor unknown",
    _STATE_SIZE,
    _fake_state,
    *_differentiable(1, partial_log_loss_backward, kept=1),
)
def partial_log_loss(inputs: Inputs, path: Tensor, unknown: Tensor) -> Tensors:
    """As `log_loss`, with the unknown frames summed out. Its checks wait for the device."""
    lengths = None if inputs.lengths is None else inputs.lengths.cpu()
    backend, problem = prepare(inputs._replace(lengths=lengths))
    unknown = path_checks.without_padding(unknown, lengths)
    path_checks.check_path(path.cpu(), lengths, inputs.max_duration, problem.diag)
    path_checks.check_outside_runs(path, unknown)
    path = path.to(problem.diag.device).contiguous()
    return _state(partial.log_loss(backend, problem, path, unknown))


@_backward_operator("Tensor seed")
def entropy_backward(
    inputs: Inputs, loss: Tensor, alpha: Tensor, reach: Tensor, targets: Tensor, seed: Tensor
) -> Gradients:
    backend, problem = prepare(inputs)
    forward = _restored(loss, alpha, reach, targets)
    reverse = covariance.entropy_gradients(backend.as_multiplied(problem), forward, seed)
    return inference.gradients(problem, reverse)


def _fake_entropy(inputs: Inputs) -> Tensors:
    return _empty(inputs), *_fake_state(inputs)


@_operator("", 1 + _STATE_SIZE, _fake_entropy, *_differentiable(1, entropy_backward))
def entropy(inputs: Inputs) -> Tensors:
    backend, problem = prepare(inputs)
    forward = backend.log_sweep(problem)
    nats = inference.entropy(backend, problem, forward)
    return nats.to(problem.diag.dtype), *_state(forward)


@_backward_operator("Tensor? donset, Tensor? doffset, Tensor? dsingle, Tensor? dactive")
def marginals_backward(
    inputs: Inputs,
    loss: Tensor,
    alpha: Tensor,
    reach: Tensor,
    targets: Tensor,
    *seeds: Tensor | None,
) -> Gradients:
    backend, problem = prepare(inputs)
    forward = _restored(loss, alpha, reach, targets)
    reverse = covariance.marginal_gradients(backend.as_multiplied(problem), forward, list(seeds))
    return inference.gradients(problem, reverse)


def _fake_marginals(inputs: Inputs) -> Tensors:
    onset, offset, single = (_empty_frames(inputs) for _ in range(3))
    active = _empty(inputs, like(inputs).shape[1] - 1)
    return onset, offset, single, active, *_fake_state(inputs)


@_operator("", 4 + _STATE_SIZE, _fake_marginals, *_differentiable(4, marginals_backward))
def marginals(inputs: Inputs) -> Sequence[Tensor | None]:
    backend, problem = prepare(inputs)
    forward = backend.log_sweep(problem)
    reverse = backend.reverse_sweep(problem, forward)
    return reverse.onset, reverse.offset, reverse.single, reverse.step, *_state(forward)


def _fake_probability(inputs: Inputs, candidates: Tensor) -> list[Tensor]:
    main = like(inputs)
    return [main.new_empty(candidates.shape[1], dtype=real_dtype(main.dtype))]


@_operator("Tensor candidates", None, _fake_probability)
def probability(inputs: Inputs, candidates: Tensor) -> list[Tensor]:
    backend, problem = prepare(inputs)
    path_checks.check_candidates(candidates, inputs.lengths, problem.diag)
    candidates = candidates.to(problem.diag.device)
    forward = backend.log_sweep(problem)
    found = inference.interval_probability(backend, problem, forward, candidates)
    return [found.to(problem.diag.dtype)]


def _trace(
    backend: Backend, problem: Problem, best: Best, start: Tensor | None, forward: bool
) -> Tensors:
    if start is None:
        start = problem.last if forward else torch.zeros_like(problem.last)
    start = send(start, best.links.device)
    visited = inference.trace_possible(backend, problem, best, start, forward)
    singles = problem.diag > 0
    return visited, singles


def _fake_trace(inputs: Inputs, *_: object) -> Tensors:
    return _empty_frames(inputs, torch.bool), _empty_frames(inputs, torch.bool)


@_operator("Tensor value, Tensor links, Tensor? start, bool forward", 2, _fake_trace)
def trace(
    inputs: Inputs, value: Tensor, links: Tensor, start: Tensor | None, forward: bool
) -> Tensors:
    """The frames that the best path from `start` stops on, and those at which it takes [t, t]."""
    path_checks.check_start(start, inputs.lengths, like(inputs))
    backend, problem = prepare(inputs, "best forwards" if forward else "best")
    best = Best(value, links.contiguous(), margin=None)
    return _trace(backend, problem, best, start, forward)


def _fake_viterbi(inputs: Inputs, *_: object) -> Tensors:
    value = _empty_frames(inputs, wide_dtype(like(inputs).device))
    links = _empty_frames(inputs, torch.int32)
    return value, links, *_fake_trace(inputs)


@_operator("Tensor? start, bool forward", 4, _fake_viterbi)
def viterbi(inputs: Inputs, start: Tensor | None, forward: bool) -> Tensors:
    """Every frame's best value and link, and then the results of `trace`."""
    backend, problem = prepare(inputs, "best forwards" if forward else "best")
    path_checks.check_start(start, inputs.lengths, problem.diag)
    best = backend.max_sweep(problem, forward)
    return best.value, best.links, *_trace(backend, problem, best, start, forward)


def _fake_topk(inputs: Inputs, count: int) -> Tensors:
    frames = like(inputs).shape[1]
    links = _empty(inputs, count, frames, dtype=torch.int32)
    visited = _empty(inputs, count, frames, dtype=torch.bool)
    singles = _empty(inputs, count, frames, dtype=torch.bool)
    return _empty(inputs, count), links, visited, singles


@_operator("int count", 4, _fake_topk)
def topk(inputs: Inputs, count: int) -> Tensors:
    backend, problem = prepare(inputs, "best")
    return ranking.k_best(backend, problem, count)


def _path_faults(
    main: Tensor, path: Tensor, lengths: Tensor | None, max_duration: int | None
) -> list[Tensor]:
    return [path_checks.path_faults(path, lengths, max_duration, main)]


def _fake_faults(main: Tensor, *_: object) -> list[Tensor]:
    return [main.new_empty(main.shape[0], dtype=torch.bool)]


path_faults = register(
    "path_faults(Tensor like, Tensor path, Tensor? lengths, SymInt? max_duration) -> Tensor[]",
    _path_faults,
    _fake_faults,
)
