"""Segments and lengths that lie on a device are checked and scored there, with no wait."""

import pytest
import torch

from semicrf_kernels import Segments
from semicrf_kernels.segments import backends, ops, problem
from semicrf_kernels.segments.backends import selfcheck
from semicrf_kernels.segments.backends.plan import plan_for

from .cases import TERMS, draw, gradients, leaves, make

RIGHT = [(0, 1, 0), (2, 4, 2)]


@pytest.fixture
def as_on_a_device(monkeypatch):
    def start():
        for module in ops, problem:
            monkeypatch.setattr(module, "on_host", lambda values: False)

    return start


def unchecked(tilings):
    rows = [(item, *segment) for item, tiling in enumerate(tilings) for segment in tiling]
    return Segments._unchecked(tuple(torch.tensor(rows).T), len(tilings))


@pytest.mark.parametrize("has_mask", [False, True])
def test_the_loss_is_that_of_the_host(as_on_a_device, has_mask):
    tensors = leaves(draw("frames", 3, 9, 2, 3, terms=(*TERMS, "tail")))
    mask = torch.rand(3, 9, generator=torch.Generator().manual_seed(0)) < 0.7
    options = {"mask": mask} if has_mask else {"lengths": [9, 0, 4]}
    target = make(tensors, **options).sample(torch.Generator().manual_seed(0))

    def loss():
        log_prob = make(tensors, **options).log_prob(target)
        return log_prob, gradients(log_prob.sum(), tensors)

    expected = loss()
    as_on_a_device()
    torch.testing.assert_close(loss(), expected)


@pytest.mark.parametrize(
    "tiling",
    [
        [(0, 1, 0), (3, 4, 2)],
        [(0, 2, 0), (2, 4, 2)],
        [(0, 1, 0), (2, 3, 2)],
        [(0, 2, 0), (3, 5, 2)],
        [(0, 0, 0), (1, 4, 2)],
        [(0, 1, 3), (2, 4, 2)],
        [(0, 1, -1), (2, 4, 2)],
        [(1, 0, 0), (2, 4, 2)],
        [(0, 1, 0), (2, 99, 2)],
    ],
    ids=str,
)
def test_a_wrong_tiling_makes_only_its_item_nan(as_on_a_device, tiling):
    as_on_a_device()
    crf = make(draw("frames", 2, 6, 3, 3), lengths=[5, 5])
    assert crf.log_prob(unchecked([tiling, RIGHT])).isnan().tolist() == [True, False]


def test_a_length_out_of_range_makes_only_its_item_nan(as_on_a_device):
    crf = make(draw("frames", 3, 6, 3, 3), lengths=[5, 5, 5])
    crf.inputs.lengths[:2] = torch.tensor([7, -1])
    as_on_a_device()
    assert crf.log_partition().isnan().tolist() == [True, True, False]


@pytest.mark.parametrize("lengths", [None, torch.empty(2, dtype=torch.long, device="meta")])
def test_the_loss_reads_no_value_and_copies_nothing(lengths, monkeypatch):
    """Reading a tensor on the device "meta" raises. A CUDA graph could hold neither."""
    reference = backends.ReferenceBackend()
    monkeypatch.setattr(backends, "select", lambda problem: reference)
    monkeypatch.setattr("semicrf_kernels.common.registration.are_plain", lambda tensors: True)
    sent = []
    monkeypatch.setattr(problem, "send", lambda values, device: sent.append(values) or values)
    tensors = leaves(draw("frames", 2, 5, 3, 3), device="meta")
    loss = make(tensors, lengths=lengths).log_prob(unchecked([RIGHT, RIGHT]).to("meta"))
    assert gradients(loss.sum(), tensors)["emission"].is_meta
    assert sent
    assert all(values.is_meta for values in sent)


@pytest.mark.parametrize("labels", [1, 3, 9, 20, 33, 48, 64, 100])
@pytest.mark.parametrize("durations", [1, 7, 30, 100, 200])
def test_the_self_check_has_the_plan_of_the_problem_that_it_vouches_for(durations, labels):
    tensors = draw("frames", 1, durations, durations, labels, terms=("transition",))
    plan = plan_for(problem.Problem.build(make(leaves(tensors, torch.float32)).inputs))
    assert plan is not None or labels > 48
    if plan is not None:
        variant = selfcheck.Variant(torch.device("cpu"), torch.float32, False, plan=plan)
        assert plan_for(selfcheck._problem(variant)) == plan


@pytest.mark.parametrize(("durations", "labels"), [(1, 1), (1, 9), (300, 2), (200, 48), (18, 13)])
@pytest.mark.parametrize("form", ["frames", "tail", "spans", "transcripts"])
def test_the_self_check_has_something_to_compare(durations, labels, form):
    """Each result is finite, and large enough that its error means something."""
    source = "spans" if form == "spans" else "frames"
    terms = ("transition", "tail") if form in ("tail", "transcripts") else ("transition",)
    tensors = leaves(draw(source, 1, durations, durations, labels, terms=terms), torch.float32)
    variant = selfcheck.Variant.of(problem.Problem.build(make(tensors).inputs))
    if form == "transcripts":
        variant = variant._replace(aligned=True)
    else:
        variant = variant._replace(plan=plan_for(problem.Problem.build(make(tensors).inputs)))
    results = selfcheck.solve(backends.FAMILY.loaders["cpu"](variant.device), variant)
    for name, values in results.items():
        assert values.isfinite().all(), name
        assert values.abs().max() > 1e-2 or labels == 1, name  # one label is always the target's
