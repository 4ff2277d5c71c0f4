"""The `semicrf::tiling_` operators: each query once, above a backend's primitives.

`SegmentCRF` has checked shapes and dtypes; values are checked here, where `torch.compile` and
`torch.func` do not look.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.checks import on_host, to_array
from ..common.dtypes import real_dtype, wide_dtype
from ..common.masks import LARGEST_FORCED_LOSS, report_swamped
from ..common.operators import Operators
from . import backends, targets
from .backends import Backend, State
from .gradients import as_given, derivative, fake_gradients, names_of
from .inputs import SCHEMA, TENSOR_FIELDS, Inputs, Scores, main_tensor
from .problem import Problem
from .queries.covariance import covariance
from .queries.probability import segment_probability
from .queries.ranking import k_best

Tensors = Sequence[Tensor]

_KINDS = "int[] kinds"  # as gradients.py has them

operator = Operators("tiling_", Inputs, SCHEMA, len(TENSOR_FIELDS), main_tensor).define


def _empty(inputs: Inputs, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """[items, *shape], in the real dtype by default."""
    main = main_tensor(inputs)
    return main.new_empty((main.shape[0], *shape), dtype=dtype or real_dtype(main.dtype))


def _sizes(inputs: Inputs) -> tuple[int, int]:
    """T and C."""
    return main_tensor(inputs).shape[1], main_tensor(inputs).shape[-1]


def _forward(
    backend: Backend, problem: Problem, best: bool = False, for_counts: bool = False
) -> State:
    state = backend.forward(problem, best, for_counts)
    return state._replace(total=_unless_swamped(state.total))


def _unless_swamped(total: Tensor, only_warn: bool = False) -> Tensor:
    """A total that holds a huge finite mask is an error on the host, and NaN on a GPU."""
    lowest = -LARGEST_FORCED_LOSS[total.dtype]
    if not on_host(total):
        return total.masked_fill((total < lowest) & (total > -torch.inf), torch.nan)
    values = to_array(total)
    if not values.min(initial=0) >= lowest:
        report_swamped((values < lowest) & (values > -np.inf), values, "item", only_warn)
    return total


@operator(
    takes=[
        *("Tensor? tiling", "Tensor? labels", "Tensor target"),
        *(f"Tensor {name}" for name in State._fields),
        *("Tensor grad_output", _KINDS),
    ],
    returns=Scores._fields,
    fake=fake_gradients,
)
def loss_backward(
    inputs: Inputs, tiling: Tensor | None, labels: Tensor | None, target: Tensor, *rest: Tensor
) -> Scores:
    """Each entry's expected use less the target's, times `grad_output`."""
    *saved, grad_output, kinds = rest
    wanted, summed = names_of(kinds)  # type: ignore[arg-type]
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    weights = grad_output.to(problem.real).contiguous()
    is_score_alone = tiling is not None and saved[1].shape[1] == 0
    state = None if is_score_alone else State.restored(problem, *saved)
    if tiling is None and labels is None:
        assert state is not None
        state = state._replace(total=_unless_swamped(state.total, only_warn=True))
        counts = backend.counts(problem, state, wanted, weights, None, summed)
    elif labels is None or targets.are_ends(target, problem):
        counts = backend.counts(problem, state, wanted, weights, target.contiguous(), summed)
    else:
        # A difference of two counts, which must not be rounded to 16 bits first.
        exact = replace(
            problem, spans=None if problem.spans is None else problem.spans.to(problem.real)
        )
        agreeing = targets.agreeing_with(target, exact)
        agreeing_state = backend.forward(agreeing, for_counts=True)
        counts = backend.counts(exact, state, wanted, weights, None, summed)
        taken = backend.counts(agreeing, agreeing_state, wanted, weights, None, summed)
        for name in wanted:
            getattr(counts, name).sub_(getattr(taken, name))
    return as_given(counts, inputs, problem)


def _tiling_and_score(backend: Backend, problem: Problem, tiling: Tensor) -> tuple[Tensor, Tensor]:
    if not on_host(tiling) and not on_host(problem.lengths) and problem.items:
        ends, is_faulty = targets.ends_on_device(tiling, problem)
        return ends, backend.score(problem, ends).masked_fill(is_faulty, torch.nan)
    ends, absent = targets.ends_of_tiling(tiling, problem)
    if absent:
        targets.require_impossible(absent, backend.forward(problem).total, problem)
    return ends, backend.score(problem, ends)


def _labels_and_score(backend: Backend, problem: Problem, labels: Tensor) -> tuple[Tensor, Tensor]:
    known = targets.known_labels(labels, problem)
    if targets.are_ends(known, problem):
        return known, backend.score(problem, known)
    return known, backend.forward(targets.agreeing_with(known, problem), for_counts=True).total


def _fake_loss(
    inputs: Inputs, tiling: Tensor | None, labels: Tensor | None, normalised: bool
) -> Tensors:
    frames, width = _sizes(inputs)
    wide = wide_dtype(main_tensor(inputs).device)
    swept = frames if normalised and inputs.transcripts is None else 0
    state = State(
        total=_empty(inputs, dtype=wide),
        entry=_empty(inputs, swept, width, dtype=wide),
        closing=_empty(inputs, swept, width, dtype=wide),
        longer=_empty(inputs, 0 if inputs.tail is None else swept, width, dtype=wide),
        is_scaled=_empty(inputs, dtype=torch.bool),
    )
    has_target = tiling is not None or labels is not None
    target = _empty(inputs, frames if has_target else 0, dtype=torch.int32)
    return _empty(inputs), target, *state


@operator(
    takes=["Tensor? tiling", "Tensor? labels", "bool normalised"],
    returns=["loss", "target", *State._fields],
    fake=_fake_loss,
    derivative=derivative(loss_backward, ("loss",), ("tiling", "labels", "target", *State._fields)),
)
def loss(inputs: Inputs, tiling: Tensor | None, labels: Tensor | None, normalised: bool) -> Tensors:
    """log Z if `normalised`, less the score of a tiling or of labels; and what backward needs."""
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    if tiling is None and labels is None:
        # log Z is right even where it is swamped; its gradient is not.
        state = backend.forward(problem, for_counts=True)
        no_target = _empty(inputs, 0, dtype=torch.int32)
        return state.total.to(problem.real, copy=True), no_target, *state

    if labels is None:
        assert tiling is not None
        target, score = _tiling_and_score(backend, problem, tiling)
    else:
        target, score = _labels_and_score(backend, problem, labels)
    if not normalised:
        _, _, *no_state = _fake_loss(inputs, tiling, labels, normalised)
        return -score.to(problem.real), target, *(tensor.zero_() for tensor in no_state)
    state = _forward(backend, problem, for_counts=True)
    nats = (state.total - score).clamp_(min=0).masked_fill_(state.total == -torch.inf, torch.inf)
    return nats.to(problem.real), target, *state


def _covariance(
    inputs: Inputs, problem: Problem, reward: Scores, weights: Tensor, kinds: list[int]
) -> Scores:
    wanted, summed = names_of(kinds)
    counts = covariance(problem, reward, weights, wanted)
    sums = {name: getattr(counts, name).sum(0, keepdim=True) for name in summed}
    return as_given(counts._replace(**sums), inputs, problem)


@operator(
    takes=["Tensor? grad_label", "Tensor? grad_onset", _KINDS],
    returns=Scores._fields,
    fake=fake_gradients,
)
def marginals_backward(
    inputs: Inputs, grad_label: Tensor | None, grad_onset: Tensor | None, kinds: list[int]
) -> Scores:
    problem = Problem.build(inputs)
    reward = Scores(
        emission=None if grad_label is None else problem.closed_up(grad_label),
        onset=None if grad_onset is None else problem.closed_up(grad_onset),
    )
    return _covariance(inputs, problem, reward, problem.initial.new_ones(problem.items), kinds)


@operator(
    returns=["label", "onset"],
    fake=lambda inputs: (_empty(inputs, *_sizes(inputs)), _empty(inputs, *_sizes(inputs))),
    derivative=derivative(marginals_backward, ("label", "onset")),
)
def marginals(inputs: Inputs) -> Tensors:
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    state = _forward(backend, problem, for_counts=True)
    counts = backend.counts(problem, state, ["emission", "onset"])
    assert counts.emission is not None
    assert counts.onset is not None
    return problem.spread_out(counts.emission), problem.spread_out(counts.onset)


@operator(takes=["Tensor grad_output", _KINDS], returns=Scores._fields, fake=fake_gradients)
def entropy_backward(inputs: Inputs, grad_output: Tensor, kinds: list[int]) -> Scores:
    """The entropy is log Z less the expected score, so the reward is minus the score."""
    problem = Problem.build(inputs)
    scores = Scores._make(getattr(problem, name) for name in Scores._fields)
    return _covariance(inputs, problem, scores, -grad_output, kinds)


def _fake_entropy(inputs: Inputs) -> Tensors:
    return _empty(inputs), _empty(inputs, dtype=wide_dtype(main_tensor(inputs).device))


@operator(
    returns=["entropy", "total"],
    fake=_fake_entropy,
    derivative=derivative(entropy_backward, ("entropy",)),
)
def entropy(inputs: Inputs) -> Tensors:
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    state = _forward(backend, problem)
    return backend.entropy(problem, state).clamp(min=0).to(problem.real), state.total


@operator(
    takes=["Tensor candidates"],
    returns=["probability"],
    fake=lambda inputs, candidates: [_empty(inputs).new_empty(candidates.shape[1])],
)
def probability(inputs: Inputs, candidates: Tensor) -> list[Tensor]:
    problem = Problem.build(inputs)
    backend = backends.select(problem)
    return [segment_probability(backend, problem, _forward(backend, problem), candidates)]


def _fake_topk(inputs: Inputs, count: int) -> Tensors:
    return _empty(inputs, count), _empty(inputs, count, _sizes(inputs)[0], dtype=torch.int32)


@operator(takes=["int count"], returns=["scores", "ends"], fake=_fake_topk)
def topk(inputs: Inputs, count: int) -> Tensors:
    problem = Problem.build(inputs)
    scores, ends = k_best(problem, count)
    scores[:, 0] = _unless_swamped(scores[:, 0])
    spread = [targets.spread_out_ends(of_rank, problem) for of_rank in ends.unbind(1)]
    return scores.to(problem.real), torch.stack(spread, 1)


@operator(
    takes=["Tensor? uniform"],
    returns=["ends"],
    fake=lambda inputs, _: [_empty(inputs, _sizes(inputs)[0], dtype=torch.int32)],
)
def choose(inputs: Inputs, uniform: Tensor | None) -> list[Tensor]:
    """The ends of the best tiling or, with `uniform` [items, frames, 2], of a sample."""
    problem = Problem.build(inputs)
    return [targets.spread_out_ends(_chosen(problem, uniform, may_wait=True), problem)]


@operator(
    returns=["labels"], fake=lambda inputs: [_empty(inputs, _sizes(inputs)[0], dtype=torch.int64)]
)
def best_labels(inputs: Inputs) -> list[Tensor]:
    problem = Problem.build(inputs)
    ends = _chosen(problem, None, may_wait=on_host(problem.lengths))
    return [targets.labels_of_ends(ends, problem)]


def _chosen(problem: Problem, uniform: Tensor | None, may_wait: bool) -> Tensor:
    """An item whose scores add up to NaN gets label 0 throughout: none would mean impossible."""
    backend = backends.select(problem)
    state = _forward(backend, problem, best=uniform is None)
    if uniform is not None:
        uniform = uniform.to(state.total).reshape(problem.items, problem.frames, 2).contiguous()
    ends = backend.trace(problem, state, uniform)
    total = state.total
    if may_wait:
        if np.isfinite(to_array(total)).all():
            return ends
        if uniform is None:
            total = backend.forward(problem).total  # a maximum can lose a NaN; a sum cannot
        if items := np.flatnonzero(np.isnan(to_array(total))).tolist():
            message = f"the scores of items {items} add up to NaN, so their segments mean nothing"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return torch.where(total.isnan()[:, None], problem.inside().int() - 1, ends)
