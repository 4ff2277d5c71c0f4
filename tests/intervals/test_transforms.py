"""torch.func, pytrees and torch.export."""

import io

import pytest
import torch
from torch.func import grad, jacrev, vjp, vmap
from torch.utils import _pytree as pytree

from semicrf_kernels import InnerProductScorer, Intervals, SemiCRF
from semicrf_kernels.intervals.backends.native import NativeBackend

from .cases import TERMS, Case
from .conftest import Target

LISTS = [[(0, 2), (2, 2)], [(1, 4)]]
UNKNOWN = torch.tensor([[0, 0, 0, 1, 1, 1], [1, 1, 0, 0, 1, 1]]).bool()
QUERIES = {
    "log_partition": lambda crf: crf.log_partition(),
    "log_prob": lambda crf: crf.log_prob(LISTS),
    "unknown": lambda crf: crf.log_prob(LISTS, UNKNOWN),
    "score": lambda crf: crf.score(Intervals.from_lists(LISTS)),
    "margin_loss": lambda crf: crf.margin_loss(LISTS, false_positive=1, false_negative=0.5),
    "entropy": lambda crf: crf.entropy(differentiable=True),
    "marginals": lambda crf: torch.cat(crf.marginals(differentiable=True), -1).square(),
}


@pytest.fixture(params=["inner_product", "track_last", "band", "boundaries"])
def batch(request):
    """A case, and three sets of its tensors, stacked."""
    kind = request.param
    cases = [Case(kind, 2, 6, lengths=[6, 5], terms=TERMS, seed=seed) for seed in range(3)]
    tensors = zip(*(case.tensors for case in cases), strict=True)
    return cases[0], [torch.stack(own).nan_to_num() for own in tensors]


@pytest.fixture
def calls(monkeypatch):
    calls, call = [], NativeBackend._call
    monkeypatch.setattr(
        NativeBackend, "_call", lambda *a: calls.append((a[1], len(a[2].diag))) or call(*a)
    )
    return calls


@pytest.mark.parametrize("query", QUERIES)
def test_grad_vjp_and_vmap(batch, calls, query):
    case, stacked = batch

    def function(*tensors):
        return QUERIES[query](case.crf(Target("cpu"), tensors))

    def by_autograd(tensors):
        leaves = [tensor.clone().requires_grad_() for tensor in tensors]
        return torch.autograd.grad(function(*leaves).sum(), leaves, materialize_grads=True)

    items = list(zip(*stacked, strict=True))
    values, expected = torch.stack([function(*x) for x in items]), list(map(by_autograd, items))
    total = grad(lambda *x: function(*x).sum(), tuple(range(len(stacked))))
    torch.testing.assert_close(total(*items[0]), expected[0])
    value, pull = vjp(function, *items[1])
    torch.testing.assert_close(pull(torch.ones_like(value)), expected[1])
    calls.clear()
    torch.testing.assert_close(vmap(function)(*stacked), values)
    assert len(calls) == len(set(calls))
    each = [torch.stack(own) for own in zip(*expected, strict=True)]
    torch.testing.assert_close(vmap(total)(*stacked), each)
    folded = {6, 9} if query == "unknown" else {6}  # tracks and runs, with no loop over the batch
    assert {tracks for _, tracks in calls} <= folded
    leaves = [tensor.clone().requires_grad_() for tensor in stacked]
    outside = torch.autograd.grad(vmap(function)(*leaves).sum(), leaves, materialize_grads=True)
    torch.testing.assert_close(outside, each)


def test_vmap_over_lengths_and_intervals_along_another_axis():
    scores, lengths = torch.randn(2, 3, 6, 6), torch.tensor([[6, 5], [3, 6], [4, 5]])
    sets = [Intervals.from_lists([[(0, n)], [(n, 4)]]) for n in range(3)]
    stacked = pytree.tree_map(lambda *leaves: torch.stack(leaves), *sets)

    def function(scores, lengths, intervals):
        crf = SemiCRF.from_scores(scores, lengths=lengths)
        return crf.log_prob(intervals), crf.score(intervals), crf.interval_probability(intervals)

    expected = zip(*map(function, scores.unbind(1), lengths, sets), strict=True)
    found = vmap(function, in_dims=(1, 0, 0))(scores, lengths, stacked)
    torch.testing.assert_close(found, list(map(torch.stack, expected)))
    with pytest.raises(ValueError, match="out of range"):
        vmap(function, in_dims=(1, 0, 0))(scores, lengths - 1, stacked)


def test_jacrev_and_decoding_under_grad():
    scores = torch.randn(2, 5, 5, dtype=torch.float64)

    def onsets(scores):
        crf = SemiCRF.from_scores(scores)
        return crf.marginals(True).onset + crf.log_prob(crf.decode())[:, None]

    expected = torch.autograd.functional.jacobian(onsets, scores)
    torch.testing.assert_close(jacrev(onsets)(scores), expected)
    with pytest.raises(RuntimeError, match="no second derivative"):
        jacrev(jacrev(onsets))(scores)


def test_intervals_are_a_pytree():
    intervals = Intervals.from_lists([*LISTS, []])
    leaves, structure = pytree.tree_flatten(intervals)
    assert [leaf.tolist() for leaf in leaves] == [[0, 0, 1], [0, 2, 1], [2, 2, 4]]
    assert pytree.tree_unflatten(leaves, structure) == intervals


class Tagger(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scorer = InnerProductScorer(4, durations=3)

    def forward(self, embeddings, intervals):
        crf = self.scorer(embeddings)
        return -crf.log_prob(intervals).sum(), crf.decode(), crf.marginals()


@pytest.mark.parametrize("strict", [False, True])
def test_the_loss_and_the_decoder_export_for_any_length(strict):
    model, file, any_size = Tagger(), io.BytesIO(), torch.export.Dim.DYNAMIC
    example = torch.randn(2, 6, 4), Intervals.from_lists(LISTS)
    shapes = {1: any_size}, [{0: any_size}] * 3
    program = torch.export.export(model, example, dynamic_shapes=shapes, strict=strict)
    program.example_inputs = None  # they would be pickled
    torch.export.save(program, file)
    inputs = torch.randn(2, 70, 4), Intervals.from_lists([[(3, 60)], [(1, 1), (2, 9), (9, 69)]])
    loaded = torch.export.load(file).module()
    found, expected = loaded(*inputs), model(*inputs)
    assert found[1] == expected[1]
    torch.testing.assert_close(found[::2], expected[::2])
    gradients = (
        torch.autograd.grad(x[0], m.scorer.duration)
        for x, m in ((found, loaded), (expected, model))
    )
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("query", QUERIES)
def test_batched_seeds(batch, query):
    case, stacked = batch
    leaves = [tensor[0].requires_grad_() for tensor in stacked]
    result = QUERIES[query](case.crf(Target("cpu"), leaves))
    seeds = torch.randn(3, *result.shape, dtype=result.dtype)
    options = {"retain_graph": True, "allow_unused": True}
    each = [torch.autograd.grad(result, leaves, seed, **options) for seed in seeds]
    found = torch.autograd.grad(result, leaves, seeds, is_grads_batched=True, **options)
    torch.testing.assert_close(found, [torch.stack(own) for own in zip(*each, strict=True)])
