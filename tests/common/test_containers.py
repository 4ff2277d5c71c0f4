"""`SemiCRF`, `Intervals` and `Marginals` pass through whatever walks inputs and outputs."""

import copy
import dataclasses
import io
import pickle

import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, default_collate
from torch.utils.data._utils.pin_memory import pin_memory

from semicrf_kernels import InnerProductScorer, Intervals, NeuralSemiCRFInterval, SemiCRF
from tests.intervals.cases import TERMS, Case
from tests.intervals.conftest import Target

LISTS = [[(0, 2), (2, 2)], [(1, 4)]]


def distribution(kind, seed=0):
    case = Case(kind, 2, 6, lengths=[6, 5], band=4, terms=TERMS, seed=seed)
    return case.crf(Target("cpu"), [tensor.nan_to_num() for tensor in case.tensors])


def reloaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


COPIES = {
    "torch.load": reloaded,
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "deepcopy": copy.deepcopy,
    "tree_map": lambda value: pytree.tree_map(torch.clone, value),
}


@pytest.mark.parametrize("way", COPIES)
def test_copies(kind, way):
    crf = distribution(kind)
    crf.weight = torch.ones(1)
    drop_in = NeuralSemiCRFInterval(torch.randn(4, 4, 2), torch.randn(3, 2))
    copied, best, marginals, other = COPIES[way]([crf, crf.decode(), crf.marginals(), drop_in])
    assert torch.equal(copied.log_prob(LISTS), crf.log_prob(LISTS))
    assert copied.weight == 1
    assert best == crf.decode()
    assert torch.equal(marginals.active, crf.marginals().active)
    assert torch.equal(other.computeLogZ(), drop_in.computeLogZ())


def test_the_saved_state_has_a_version_and_an_earlier_one_opens():
    crf = distribution("inner_product")
    earlier = object.__new__(SemiCRF)
    earlier.__setstate__({"_inputs": crf.inputs, "_like": crf.inputs.diag, "_shape": crf.shape})
    assert torch.equal(earlier.log_partition(), crf.log_partition())
    with pytest.raises(ValueError, match="version 2 of the format"):
        earlier.__setstate__(crf.__getstate__() | {"version": 2})


def test_replacing_every_field_as_fsdp_does():
    intervals = Intervals.from_lists(LISTS)
    fields = {x.name: getattr(intervals, x.name) for x in dataclasses.fields(intervals)}
    assert dataclasses.replace(intervals, **fields) == intervals
    with pytest.raises(ValueError, match="ends before it starts"):
        dataclasses.replace(intervals, onset=intervals.offset + 1)


def test_tensors_that_no_longer_fit_reach_no_kernel(kind):
    crf = distribution(kind)
    leaves, structure = pytree.tree_flatten(crf)
    for n, leaf in enumerate(leaves):
        cut = pytree.tree_unflatten([*leaves[:n], leaf[:1], *leaves[n + 1 :]], structure)
        with pytest.raises(ValueError, match="no longer fit each other"):
            cut.log_partition()
    last = pytree.tree_map(lambda leaf: leaf[1:], crf)
    assert torch.equal(last.log_partition(), crf.log_partition()[1:])


def test_collating_intervals_joins_their_tracks_in_order():
    items = [LISTS, [[], [(7, 9)], []], [], [[(0, 0)]]]
    batch = default_collate([{"y": Intervals.from_lists(item)} for item in items])
    assert batch["y"].tolist() == [track for item in items for track in item]
    with pytest.raises(TypeError, match="item 1 must be Intervals"):
        default_collate([Intervals.from_lists(LISTS), LISTS])


def test_a_loader_with_a_worker(kind):
    crfs = [distribution(kind, seed) for seed in range(3)]
    items = [(crf, crf.decode(), crf.marginals()) for crf in crfs]
    ((crf, best, marginals),) = DataLoader(items, batch_size=3, num_workers=1)
    expected = torch.stack([own.log_prob(own.decode()) for own in crfs])
    torch.testing.assert_close(crf.log_prob(best), expected)
    torch.testing.assert_close(marginals, crf.marginals())


def test_unlike_distributions_are_not_collated():
    items = [SemiCRF.from_scores(torch.zeros(3, 3), max_duration=limit) for limit in (1, 2)]
    with pytest.raises(ValueError, match="item 1 of the batch has max_duration 2"):
        default_collate(items)


def test_pinning_reaches_every_tensor(kind, monkeypatch):
    """Memory can be pinned only beside a GPU, so a marked copy stands in."""

    def marked(tensor, device=None):
        tensor = tensor.clone()
        tensor.is_marked = True
        return tensor

    monkeypatch.setattr(torch.Tensor, "pin_memory", marked)
    crf = distribution(kind)
    pinned = pin_memory([crf, crf.decode(), crf.marginals()])
    assert all(leaf.is_marked for leaf in pytree.tree_leaves(pinned))
    assert torch.equal(pinned[0].log_prob(pinned[1]), crf.log_prob(crf.decode()))


def test_both_forms_of_checkpoint_that_the_manual_names():
    scorer = InnerProductScorer(4, durations=3)
    x = torch.randn(2, 6, 4, requires_grad=True)

    def gradients(log_prob):
        scorer.zero_grad()
        log_prob.sum().backward()
        return [parameter.grad for parameter in scorer.parameters()]

    expected = gradients(scorer(x).log_prob(LISTS))
    crf = checkpoint(scorer, x, use_reentrant=False)
    torch.testing.assert_close(gradients(crf.log_prob(LISTS)), expected)
    log_prob = checkpoint(lambda x: scorer(x).log_prob(LISTS), x, use_reentrant=True)
    torch.testing.assert_close(gradients(log_prob), expected)


def test_a_distribution_enters_and_leaves_compiled_code():
    torch.compiler.reset()
    scorer = InnerProductScorer(4, durations=3)
    options = {"fullgraph": True, "backend": "aot_eager", "dynamic": True}
    query = torch.compile(lambda crf: crf.log_partition(), **options)
    x = torch.randn(3, 2, 6, 4)
    results = query(torch.compile(scorer, **options)(x)), scorer(x).log_partition()
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), scorer.q.weight) for y in results))


class Query(torch.nn.Module):
    def forward(self, crf):
        return crf.log_partition()


def exported(module, example, strict, shapes=None):
    program = torch.export.export(module, (example,), dynamic_shapes=shapes, strict=strict)
    file = io.BytesIO()
    torch.export.save(program, file)
    return torch.export.load(file).module()


@pytest.mark.parametrize("strict", [False, True])
def test_a_distribution_enters_and_leaves_an_exported_program(strict):
    if strict and torch.__version__.startswith("2.10."):
        pytest.skip("this torch cannot trace an object's attributes; the manual states the limit")
    scorer = InnerProductScorer(4, durations=3, max_duration=5)
    any_size = torch.export.Dim.DYNAMIC
    program = exported(scorer, torch.randn(3, 2, 6, 4), strict, [{0: any_size, 2: any_size}])
    x = torch.randn(5, 2, 70, 4)
    torch.testing.assert_close(program(x).log_partition(), scorer(x).log_partition())
    query = exported(Query(), distribution("inner_product"), strict)
    other = distribution("inner_product", seed=1)
    torch.testing.assert_close(query(other), other.log_partition())
