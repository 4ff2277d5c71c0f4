"""The `semicrf::segment_` operators: each query once, above a backend's three primitives.

`SegmentCRF` has checked shapes and dtypes; values are checked here, where `torch.compile` and
`torch.func` do not look.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..common.checks import on_host, to_array
from ..common.dtypes import real_dtype, wide_dtype
from ..common.masks import LARGEST_FORCED_LOSS, report_swamped
from ..common.operators import Derivative, Operators
from . import backends
from .backends import Backend, Expectations, State
from .inputs import SCHEMA, TENSOR_FIELDS, Inputs, Scores, main_tensor, scores_of
from .problem import Problem
from .targets import Target

Tensors = Sequence[Tensor]

_STATE = State._fields
# Exported programs store the names of arguments. This one is the gradient of the result.
_GRAD_OUTPUT = "Tensor seed"

operator = Operators("segment_", Inputs, SCHEMA, len(TENSOR_FIELDS), main_tensor).define


def _empty(inputs: Inputs, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """[items, *shape], in the real dtype by default."""
    main = main_tensor(inputs)
    return main.new_empty((main.shape[0], *shape), dtype=dtype or real_dtype(main.dtype))


def _empty_frames(inputs: Inputs, dtype: torch.dtype | None = None) -> Tensor:
    return _empty(inputs, main_tensor(inputs).shape[1], main_tensor(inputs).shape[-1], dtype=dtype)


def _forward(backend: Backend, problem: Problem, best: bool = False) -> State:
    state = backend.forward(problem, best)
    return state._replace(total=_unless_swamped(state.total))


def _unless_swamped(total: Tensor, only_warn: bool = False) -> Tensor:
    """A total that holds a huge finite mask is an error on the host, and NaN on a GPU."""
    lowest = -LARGEST_FORCED_LOSS[total.dtype]
    if not on_host(total):
        return total.masked_fill((total < lowest) & (total > -torch.inf), torch.nan)
    values = to_array(total)
    report_swamped((values < lowest) & (values > -np.inf), values, "item", only_warn)
    return total


def _fake_gradients(inputs: Inputs, *_: object) -> Scores:
    return Scores(*(None if x is None else x.new_empty(x.shape) for x in scores_of(inputs)))


@operator(
    takes=["Tensor? tiling", *(f"Tensor {name}" for name in _STATE), _GRAD_OUTPUT],
    returns=Scores._fields,
    fake=_fake_gradients,
)
def loss_backward(
    inputs: Inputs,
    tiling: Tensor | None,
    total: Tensor,
    entry: Tensor,
    closing: Tensor,
    grad_output: Tensor,
) -> Scores:
    """Each entry's expected use less the tiling's, times `grad_output`."""
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    target = None if tiling is None else Target.of(tiling, problem)
    given = {name: x for name, x in scores_of(inputs)._asdict().items() if x is not None}
    grad_output = grad_output.to(problem.real).contiguous()
    if entry.shape[1] == 0:  # the loss was the score alone
        assert target is not None
        counts = {name: torch.zeros_like(getattr(problem, name)) for name in given}
        if "spans" in given:
            taken = target.taken["spans"]
            counts["spans"][taken] = -grad_output[taken[0]].to(problem.dtype)
    else:
        if target is None:
            total = _unless_swamped(total, only_warn=True)
        state = State.restored(problem, total, entry, closing)
        grad_output = grad_output.masked_fill(total == -torch.inf, 0)
        grad_output = grad_output.masked_fill(total.isnan(), torch.nan)
        counts = _expected_counts(backend, problem, state, set(given), grad_output, target)
    gradients = {}
    for name, score in given.items():
        gradient = counts[name]
        if name != "spans":  # the backend has done both, before rounding
            if target is not None:
                target.subtract_from(name, gradient)
            gradient.mul_(grad_output.view(-1, *[1] * (gradient.dim() - 1)))
        if gradient.shape != score.shape:  # K is more than T
            unused = score.shape[-2] - problem.frames
            gradient = torch.nn.functional.pad(gradient, (0, 0, 0, unused))
        gradients[name] = gradient.to(score.dtype).contiguous()
    return Scores(**gradients)


def _expected_counts(
    backend: Backend,
    problem: Problem,
    state: State,
    names: set[str],
    grad_output: Tensor,
    target: Target | None,
) -> dict[str, Tensor]:
    wanted = names | {"label"} if "emission" in names else set(names)
    if "initial" in names:
        wanted.add("onset")
    if "final" in names:
        wanted.add("offset")
    found = Expectations.zeros(problem, wanted, backend)
    ends = None if target is None else target.ends
    backend.reverse(problem, state, found, grad_output, ends)
    counts = found._asdict()
    counts["emission"] = found.label
    if found.onset is not None:
        counts["initial"] = found.onset[:, 0].clone()
    if found.offset is not None:
        item = torch.arange(problem.items, device=problem.device)
        counts["final"] = found.offset[item, (problem.lengths - 1).clamp(min=0).long()]
    return counts


def _fake_loss(inputs: Inputs, tiling: Tensor | None, normalised: bool) -> Tensors:
    main = main_tensor(inputs)
    wide = wide_dtype(main.device)
    shape = main.shape[1] if normalised else 0, main.shape[-1]
    entry = _empty(inputs, *shape, dtype=wide)
    closing = _empty(inputs, *shape, dtype=wide)
    return _empty(inputs), _empty(inputs, dtype=wide), entry, closing


@operator(
    takes=["Tensor? tiling", "bool normalised"],
    returns=["loss", *_STATE],
    fake=_fake_loss,
    derivative=Derivative(loss_backward, differentiable=("loss",), saved=("tiling", *_STATE)),
)
def loss(inputs: Inputs, tiling: Tensor | None, normalised: bool) -> Tensors:
    """log Z if `normalised`, less the score of `tiling` if there is one; and then the state."""
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    target = None if tiling is None else Target.of(tiling, problem)
    if target is not None and not normalised:
        if target.absent:
            target.require_impossible(backend.forward(problem).total, problem)
        _, total, entry, closing = _fake_loss(inputs, tiling, normalised)
        return -target.score(problem).to(problem.real), total.zero_(), entry, closing
    if target is None:  # log Z is right even where it is swamped; its gradient is not
        state = backend.forward(problem)
        return state.total.to(problem.real, copy=True), *state
    state = _forward(backend, problem)
    if target.absent:
        target.require_impossible(state.total, problem)
    nats = (state.total - target.score(problem)).clamp(min=0)
    return nats.masked_fill(state.total == -torch.inf, torch.inf).to(problem.real), *state


def _posterior(inputs: Inputs, wanted: set[str]) -> Expectations:
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    found = Expectations.zeros(problem, wanted, backend)
    backend.reverse(problem, _forward(backend, problem), found)
    return found


def _fake_marginals(inputs: Inputs) -> Tensors:
    return _empty_frames(inputs), _empty_frames(inputs)


@operator(returns=["label", "onset"], fake=_fake_marginals)
def marginals(inputs: Inputs) -> Sequence[Tensor | None]:
    found = _posterior(inputs, {"label", "onset"})
    return found.label, found.onset


@operator(returns=["entropy"], fake=lambda inputs: [_empty(inputs)])
def entropy(inputs: Inputs) -> list[Tensor]:
    nats = _posterior(inputs, {"entropy"}).entropy
    assert nats is not None
    return [nats.clamp(min=0).to(real_dtype(main_tensor(inputs).dtype))]


def _fake_ends(inputs: Inputs, *_: object) -> list[Tensor]:
    return [_empty(inputs, main_tensor(inputs).shape[1], dtype=torch.int32)]


@operator(takes=["Tensor? uniform"], returns=["ends"], fake=_fake_ends)
def choose(inputs: Inputs, uniform: Tensor | None) -> list[Tensor]:
    """The ends of the best tiling or, with `uniform` [items, frames, 2], of a sample."""
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    if uniform is not None:
        uniform = uniform.to(problem.device, wide_dtype(problem.device))
        uniform = uniform.reshape(problem.items, problem.frames, 2).contiguous()
    state = _forward(backend, problem, best=uniform is None)
    ends = backend.trace(problem, state, uniform)
    total = to_array(state.total)  # the caller waits for a GPU in any case
    if uniform is None and not np.isfinite(total).all():
        total = to_array(backend.forward(problem).total)  # a maximum can lose a NaN; a sum cannot
    _fill_nan_items(problem, ends, np.flatnonzero(np.isnan(total)).tolist())
    return [ends]


def _fill_nan_items(problem: Problem, ends: Tensor, items: list[int]) -> None:
    """Gives these items a segment of label 0 on every frame: no segments would mean impossible."""
    if not items:
        return
    message = f"the scores of items {items} add up to NaN, so their segments mean nothing"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    frame = torch.arange(problem.frames, device=problem.device)
    is_inside = frame < problem.lengths[items, None]
    ends[items] = torch.where(is_inside, 0, -1).to(ends.dtype)
