"""The `semicrf::` operators, with their fakes and autograd.

Most start with the same arguments, the fields of `Inputs`. `SemiCRF` has checked their shapes and
dtypes; values are checked here, where `torch.compile` and `torch.func` do not look.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..common.detour import run_query
from ..common.dtypes import real_dtype, wide_dtype
from ..common.operators import Derivative, Operators
from ..common.registration import register
from ..common.system import send
from . import backends, path_checks, swamping
from .backends import Backend, Forward, Kernels, Problem, Viterbi
from .inputs import (
    BANDED,
    SCHEMA,
    TENSOR_FIELDS,
    Gradients,
    Inputs,
    check_consistent,
    main_tensor,
    source,
    terms,
)
from .queries import covariance, inference, partial, ranking

Tensors = Sequence[Tensor]

# A differentiable operator's last results are its state, which its backward operator takes.
_STATE = Forward._fields
_STATE_PARAMETERS = [f"Tensor {name}" for name in _STATE]
# Exported programs store the names of arguments. This one is the gradient of the result.
_GRAD_OUTPUT = "Tensor seed"
_MARGINALS = "onset", "offset", "single", "active"

operator = Operators("", Inputs, SCHEMA, len(TENSOR_FIELDS), main_tensor).define


def prepare(inputs: Inputs, kernels: Kernels = "sums") -> tuple[Backend, Problem]:
    """The backend and its problem. `kernels` names those that the caller will run."""
    check_consistent(inputs)
    problem = Problem.build(
        source(inputs), inputs.skip, terms(inputs), inputs.lengths, inputs.max_duration, inputs.tf32
    )
    return backends.select(inputs.backend, problem, kernels), problem


def _log_sweep(backend: Backend, problem: Problem, path: Tensor | None = None) -> Forward:
    return swamping.checked_sums(problem, backend.log_sweep(problem, path))


def _empty(inputs: Inputs, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """[tracks, *shape], in the real dtype by default."""
    main = main_tensor(inputs)
    return main.new_empty((main.shape[0], *shape), dtype=dtype or real_dtype(main.dtype))


def _empty_frames(inputs: Inputs, dtype: torch.dtype | None = None) -> Tensor:
    return _empty(inputs, main_tensor(inputs).shape[1], dtype=dtype)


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
    alpha = _empty_frames(inputs, wide_dtype(main_tensor(inputs).device))
    reach = _empty_frames(inputs, torch.int32)
    targets = _empty(inputs, 0 if path is None else reach.shape[1], dtype=torch.int32)
    return _empty(inputs), alpha, reach, targets


def _fake_gradients(inputs: Inputs, *_: Tensor | None) -> Gradients:
    """A fixed number of tensors, since `is_grads_batched` cannot batch a list."""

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


@operator(takes=[*_STATE_PARAMETERS, _GRAD_OUTPUT], returns=Gradients._fields, fake=_fake_gradients)
def log_loss_backward(
    inputs: Inputs, loss: Tensor, alpha: Tensor, reach: Tensor, targets: Tensor, grad_output: Tensor
) -> Gradients:
    backend, problem = prepare(inputs)
    forward = _restored(loss, alpha, reach, targets)
    if forward.targets is None:
        forward = swamping.checked_sums(problem, forward, only_warn=True)
    grad_output = grad_output.to(problem.diag.dtype).contiguous()
    return inference.gradients(problem, backend.reverse_sweep(problem, forward, grad_output))


@operator(
    takes=["Tensor? path"],
    returns=_STATE,
    fake=_fake_state,
    derivative=Derivative(log_loss_backward, differentiable=("loss",), saved=_STATE),
)
def log_loss(inputs: Inputs, path: Tensor | None) -> Tensors:
    """The state, which starts with log Z minus the score of `path`, if there is one."""
    backend, problem = prepare(inputs)
    if path is None:  # log Z is right even where it is swamped; its gradient is not
        return _state(backend.log_sweep(problem))
    path_checks.check_path(path, inputs.lengths, inputs.max_duration, problem.diag)
    path = send(path, problem.diag.device).contiguous()
    return _state(_log_sweep(backend, problem, path))


@operator(
    takes=[*_STATE_PARAMETERS, "Tensor unknown", _GRAD_OUTPUT],
    returns=Gradients._fields,
    fake=_fake_gradients,
)
def partial_log_loss_backward(
    inputs: Inputs,
    loss: Tensor,
    alpha: Tensor,
    reach: Tensor,
    targets: Tensor,
    unknown: Tensor,
    grad_output: Tensor,
) -> Gradients:
    backend, problem = prepare(inputs)
    forward = _restored(loss, alpha, reach, targets)
    unknown = path_checks.without_padding(unknown, inputs.lengths)
    grad_output = grad_output.to(problem.diag.dtype).contiguous()
    reverse = partial.reverse_sweep(backend, problem, forward, unknown, grad_output)
    return inference.gradients(problem, reverse)


@operator(
    takes=["Tensor path", "Tensor unknown"],
    returns=_STATE,
    fake=_fake_state,
    derivative=Derivative(
        partial_log_loss_backward, differentiable=("loss",), saved=(*_STATE, "unknown")
    ),
)
def partial_log_loss(inputs: Inputs, path: Tensor, unknown: Tensor) -> Tensors:
    """As `log_loss`, with the unknown frames summed out. Its checks wait for the device."""
    lengths = None if inputs.lengths is None else inputs.lengths.cpu()
    backend, problem = prepare(inputs._replace(lengths=lengths))
    unknown = path_checks.without_padding(unknown, lengths)
    path_checks.check_path(path.cpu(), lengths, inputs.max_duration, problem.diag)
    path_checks.check_outside_runs(path, unknown)
    path = path.to(problem.diag.device).contiguous()
    return _state(swamping.checked_sums(problem, partial.log_loss(backend, problem, path, unknown)))


@operator(takes=[*_STATE_PARAMETERS, _GRAD_OUTPUT], returns=Gradients._fields, fake=_fake_gradients)
def entropy_backward(
    inputs: Inputs, loss: Tensor, alpha: Tensor, reach: Tensor, targets: Tensor, grad_output: Tensor
) -> Gradients:
    backend, problem = prepare(inputs, "marginals")
    forward = _restored(loss, alpha, reach, targets)
    reverse = covariance.entropy_gradients(backend.as_multiplied(problem), forward, grad_output)
    return inference.gradients(problem, reverse)


def _fake_entropy(inputs: Inputs) -> Tensors:
    return _empty(inputs), *_fake_state(inputs)


@operator(
    returns=["entropy", *_STATE],
    fake=_fake_entropy,
    derivative=Derivative(entropy_backward, differentiable=("entropy",), saved=_STATE),
)
def entropy(inputs: Inputs) -> Tensors:
    backend, problem = prepare(inputs, "marginals")
    forward = _log_sweep(backend, problem)
    nats = inference.entropy(backend, problem, forward)
    return nats.to(problem.diag.dtype), *_state(forward)


@operator(
    takes=[*_STATE_PARAMETERS, *(f"Tensor? d{name}" for name in _MARGINALS)],
    returns=Gradients._fields,
    fake=_fake_gradients,
)
def marginals_backward(
    inputs: Inputs,
    loss: Tensor,
    alpha: Tensor,
    reach: Tensor,
    targets: Tensor,
    *grad_outputs: Tensor | None,
) -> Gradients:
    backend, problem = prepare(inputs, "marginals")
    forward = _restored(loss, alpha, reach, targets)
    reverse = covariance.marginal_gradients(
        backend.as_multiplied(problem), forward, list(grad_outputs)
    )
    return inference.gradients(problem, reverse)


def _fake_marginals(inputs: Inputs) -> Tensors:
    onset = _empty_frames(inputs)
    offset = _empty_frames(inputs)
    single = _empty_frames(inputs)
    active = _empty(inputs, main_tensor(inputs).shape[1] - 1)
    return onset, offset, single, active, *_fake_state(inputs)


@operator(
    returns=[*_MARGINALS, *_STATE],
    fake=_fake_marginals,
    derivative=Derivative(marginals_backward, differentiable=_MARGINALS, saved=_STATE),
)
def marginals(inputs: Inputs) -> Sequence[Tensor | None]:
    backend, problem = prepare(inputs, "marginals")
    forward = _log_sweep(backend, problem)
    reverse = backend.reverse_sweep(problem, forward)
    return reverse.onset, reverse.offset, reverse.single, reverse.step, *_state(forward)


def _fake_probability(inputs: Inputs, candidates: Tensor) -> list[Tensor]:
    main = main_tensor(inputs)
    return [main.new_empty(candidates.shape[1], dtype=real_dtype(main.dtype))]


@operator(takes=["Tensor candidates"], returns=["probability"], fake=_fake_probability)
def probability(inputs: Inputs, candidates: Tensor) -> list[Tensor]:
    backend, problem = prepare(inputs, "marginals")
    path_checks.check_candidates(candidates, inputs.lengths, problem.diag)
    candidates = candidates.to(problem.diag.device)
    forward = _log_sweep(backend, problem)
    found = inference.interval_probability(backend, problem, forward, candidates)
    return [found.to(problem.diag.dtype)]


def _trace(
    backend: Backend, problem: Problem, best: Viterbi, start: Tensor | None, forward: bool
) -> Tensors:
    if start is None:
        start = problem.last if forward else torch.zeros_like(problem.last)
    start = send(start, best.links.device)
    swamping.check_best(problem, best, start, forward)
    visited = inference.trace_possible(backend, problem, best, start, forward)
    singles = problem.diag > 0
    return visited, singles


def _fake_trace(inputs: Inputs, *_: object) -> Tensors:
    return _empty_frames(inputs, torch.bool), _empty_frames(inputs, torch.bool)


def _without_features(inputs: Inputs) -> Inputs:
    if inputs.q is None or inputs.k is None:
        return inputs
    return inputs._replace(q=inputs.q[..., :0], k=inputs.k[..., :0], scale=1.0)


@operator(
    takes=["Tensor value", "Tensor links", "Tensor? start", "bool forward"],
    returns=["visited", "singles"],
    fake=_fake_trace,
    lighten=_without_features,
)
def trace(
    inputs: Inputs, value: Tensor, links: Tensor, start: Tensor | None, forward: bool
) -> Tensors:
    """The frames that the best path from `start` stops on, and those at which it takes [t, t]."""
    backend, problem = prepare(inputs, "best forwards" if forward else "best")
    path_checks.check_start(start, inputs.lengths, problem.diag)
    best = Viterbi(value, links.contiguous(), margin=None)
    return _trace(backend, problem, best, start, forward)


def _fake_viterbi(inputs: Inputs, *_: object) -> Tensors:
    value = _empty_frames(inputs, wide_dtype(main_tensor(inputs).device))
    links = _empty_frames(inputs, torch.int32)
    return value, links, *_fake_trace(inputs)


@operator(
    takes=["Tensor? start", "bool forward"],
    returns=["value", "links", "visited", "singles"],
    fake=_fake_viterbi,
)
def viterbi(inputs: Inputs, start: Tensor | None, forward: bool) -> Tensors:
    """Every frame's best value and link, and then the results of `trace`."""
    backend, problem = prepare(inputs, "best forwards" if forward else "best")
    path_checks.check_start(start, inputs.lengths, problem.diag)
    best = backend.max_sweep(problem, forward)
    return best.value, best.links, *_trace(backend, problem, best, start, forward)


def _fake_topk(inputs: Inputs, count: int) -> Tensors:
    frames = main_tensor(inputs).shape[1]
    links = _empty(inputs, count, frames, dtype=torch.int32)
    visited = _empty(inputs, count, frames, dtype=torch.bool)
    singles = _empty(inputs, count, frames, dtype=torch.bool)
    return _empty(inputs, count), links, visited, singles


@operator(takes=["int count"], returns=["scores", "links", "visited", "singles"], fake=_fake_topk)
def topk(inputs: Inputs, count: int) -> Tensors:
    backend, problem = prepare(inputs, "best")
    return ranking.k_best(backend, problem, count)


def draw(inputs: Inputs, generator: torch.Generator | None) -> Tensors:
    """The results of `sample`. It is no operator, since an operator cannot take a generator."""
    main = main_tensor(inputs)
    if len(main) == 0:
        return _fake_sample(inputs)
    return run_query(_draw, main.device, inputs, generator)


def _draw(inputs: Inputs, generator: torch.Generator | None) -> Tensors:
    backend, problem = prepare(inputs, "marginals")
    return inference.sample(backend, problem, _log_sweep(backend, problem), generator)


def _fake_sample(inputs: Inputs, *_: object) -> Tensors:
    return _empty_frames(inputs, torch.int32), *_fake_trace(inputs)


@operator(takes=["Tensor random_seed"], returns=["links", "visited", "singles"], fake=_fake_sample)
def sample(inputs: Inputs, random_seed: Tensor) -> Tensors:
    """For exported programs, which draw the seed."""
    device = main_tensor(inputs).device
    generator = torch.Generator(device if device.type == "cuda" else "cpu")
    return draw(inputs, generator.manual_seed(int(random_seed)))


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
