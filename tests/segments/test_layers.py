"""`SegmentHead` and `CRF`, and the way from tensors to tensors under the compiler."""

import copy
import io
import itertools
import re

import pytest
import torch
from torch import nn
from torch.export import Dim

from semicrf_kernels import CRF, SegmentCRF, SegmentHead
from semicrf_kernels.segments import backends, tagging

BIO = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]
BIOES = ["O", "B-PER", "I-PER", "E-PER", "S-PER", "B-LOC", "E-LOC"]
BILOU = ["O", "B-PER", "I-PER", "L-PER", "U-PER", "B-LOC", "L-LOC"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("scheme", "names", "grammar"),
    [
        ("BIO", BIO, "(0|12*|34*)*"),
        ("BIOES", BIOES, "(0|12*3|4|56)*"),
        ("BIOES", BILOU, "(0|12*3|4|56)*"),
        ("BILOU", BILOU, "(0|12*3|4|56)*"),
    ],
)
def test_a_scheme_allows_just_its_own_sequences(scheme, names, grammar):
    tags = torch.tensor(list(itertools.product(range(len(names)), repeat=4)))
    crf = SegmentHead(names, scheme=scheme)(torch.zeros(len(tags), 4, len(names)))
    expected = [bool(re.fullmatch(grammar, "".join(map(str, row)))) for row in tags.tolist()]
    assert crf.label_log_prob(tags).isfinite().tolist() == expected


def test_a_head_learns_runs_that_are_longer_than_its_table():
    head = SegmentHead(2, 3, repeats=False, tail=True)
    labels = (torch.arange(40) // 10 % 2).expand(8, 40)
    emission = nn.functional.one_hot(labels) + torch.randn(8, 40, 2)
    before = (head(emission).decode_labels() == labels).float().mean()
    optimiser = torch.optim.Adam(head.parameters(), 0.2)
    for _ in range(40):
        optimiser.zero_grad()
        (-head(emission).label_log_prob(labels).mean()).backward()
        optimiser.step()
    assert all(parameter.isfinite().all() for parameter in head.parameters())
    assert (head(emission).decode_labels() == labels).float().mean() > before + 0.1


def test_a_head_without_values_is_filled_by_loading_or_resetting():
    expected = SegmentHead(BIO, 2, scheme="BIO", repeats=False).state_dict()
    with torch.device("meta"):
        head = SegmentHead(BIO, 2, scheme="BIO", repeats=False)
    reset = copy.deepcopy(head).to_empty(device="cpu")
    reset.reset_parameters()
    head.load_state_dict(expected, assign=True)
    for found in head, reset:
        torch.testing.assert_close(found.state_dict(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SegmentHead(3, scheme="BIO"), "needs the labels' names"),
        (lambda: SegmentHead(BIOES, scheme="BIO"), "'E-PER' is not of the scheme BIO"),
        (lambda: SegmentHead(["O", "Bank"], scheme="BIO"), "'Bank' is not of the scheme"),
        (lambda: SegmentHead(BIO, scheme="IOB1"), "scheme is 'IOB1'"),
        (lambda: SegmentHead(["O", "O"]), "the name 'O' twice"),
        (lambda: SegmentHead(10**6), "may be up to 4096"),
        (lambda: SegmentHead(3, 0), "max_frames is 0"),
        (lambda: SegmentHead(3)(torch.zeros(2, 4)), "expected [..., T, 3]"),
    ],
)
def test_a_heads_bad_arguments(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()


@pytest.fixture
def torchcrf():
    return pytest.importorskip("torchcrf")


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("mask_type", [None, torch.bool, torch.uint8])
@pytest.mark.parametrize(("items", "frames", "tags"), [(5, 11, 4), (1, 1, 1), (3, 30, 70)])
def test_crf_is_pytorch_crfs(torchcrf, batch_first, mask_type, items, frames, tags):
    theirs = torchcrf.CRF(tags, batch_first)
    for parameter in theirs.parameters():
        nn.init.normal_(parameter)
    ours = CRF(tags, batch_first)
    ours.load_state_dict(theirs.state_dict())
    emissions = torch.randn(items, frames, tags)
    labels = torch.randint(tags, (items, frames))
    mask = torch.arange(frames) <= torch.randint(frames, (items, 1))
    if not batch_first:
        emissions, labels, mask = (
            x.transpose(0, 1).contiguous() for x in (emissions, labels, mask)
        )
    mask = None if mask_type is None else mask.to(mask_type)
    emissions.requires_grad_()
    for reduction in "none", "sum", "mean", "token_mean":
        sides = []
        for crf in ours, theirs:
            value = crf(emissions, labels, mask, reduction)
            wanted = emissions, *crf.parameters()
            sides.append([value, *torch.autograd.grad(value.sum(), wanted, materialize_grads=True)])
        torch.testing.assert_close(*sides, rtol=1e-4, atol=1e-4)
    assert ours.decode(emissions, mask) == theirs.decode(emissions, mask)


def test_crf_starts_and_prints_as_pytorch_crfs_does(torchcrf):
    sides = []
    for kind in CRF, torchcrf.CRF:
        torch.manual_seed(0)
        sides.append(kind(4))
    torch.testing.assert_close(*(crf.state_dict() for crf in sides), rtol=0, atol=0)
    assert repr(sides[0]) == repr(sides[1])
    arguments = torch.randn(3, 2, 4).double(), torch.zeros(3, 2).long()
    torch.testing.assert_close(*(crf(*arguments) for crf in sides), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda kind: kind(0),
        lambda kind: kind(3).decode(torch.zeros(2, 3)),
        lambda kind: kind(3).decode(torch.zeros(2, 1, 4)),
        lambda kind: kind(3).decode(torch.zeros(2, 1, 3), torch.ones(1, 2).bool()),
        lambda kind: kind(3).decode(torch.zeros(2, 1, 3), torch.tensor([[False], [True]])),
        lambda kind: kind(3)(torch.zeros(2, 1, 3), torch.zeros(2, 2).long()),
        lambda kind: kind(3)(torch.zeros(2, 1, 3), torch.zeros(2, 1).long(), reduction="max"),
    ],
)
def test_crf_has_pytorch_crfs_errors(torchcrf, call):
    with pytest.raises(ValueError) as theirs:  # noqa: PT011
        call(torchcrf.CRF)
    with pytest.raises(ValueError, match=f"^{re.escape(str(theirs.value))}$"):
        call(CRF)


@pytest.mark.parametrize(
    "options", [{}, {"max_frames": 3, "repeats": False, "tail": True}], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("unknown", [False, True])
def test_the_single_call_gives_what_the_operators_give(options, dtype, unknown, monkeypatch):
    head = SegmentHead(BIO, scheme="BIO", **options)
    for parameter in head.parameters():
        nn.init.normal_(parameter)
    emission, tags, mask = (x.transpose(0, 1) for x in batch(40, 6))
    emission = emission.to(dtype).requires_grad_()
    tags = tags if unknown else tags.clamp(min=0)
    assert tagging.log_prob(head(emission, mask).inputs, tags) is not None

    def run():
        crf = head(emission, mask)
        value = crf.label_log_prob(tags)
        wanted = emission, *head.parameters()
        return value, crf.decode_labels(), torch.autograd.grad(value, wanted, torch.arange(6.0))

    found = run()
    monkeypatch.setattr(tagging, "runs_cpu_kernel", lambda *_: False)
    torch.testing.assert_close(found, run())


def test_the_single_call_refuses_a_second_derivative():
    emission, tags, _ = batch(2, 4)
    value = CRF(len(BIO))(emission.requires_grad_(), tags)
    (expected,) = torch.autograd.grad(value, emission, retain_graph=True)
    (gradient,) = torch.autograd.grad(value, emission, create_graph=True)
    torch.testing.assert_close(gradient, expected)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.square().sum().backward()


class Tagger(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.head = SegmentHead(BIO, scheme="BIO", **options)
        self.chain = CRF(len(BIO), batch_first=True)

    def forward(self, emission, tags, mask):
        crf = self.head(emission, mask)
        loss = crf.label_log_prob(tags).sum() + self.chain(emission, tags, mask, "token_mean")
        return loss, crf.decode_labels()


def batch(items, frames):
    mask = torch.rand(items, frames) < 0.7
    mask[:, 0] = True
    tags = torch.tensor([0, 1, 3, -100])[torch.randint(4, (items, frames))]
    return torch.randn(items, frames, len(BIO)), tags, mask


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_tagger_compiles_to_one_graph(backend):
    torch.compiler.reset()
    tagger = Tagger(max_frames=2, tail=True)
    compiled = torch.compile(tagger, fullgraph=True, dynamic=True, backend=backend)
    for sizes, stance in ((3, 8), "default"), ((6, 11), "fail_on_recompile"):
        arguments = batch(*sizes)
        with torch.compiler.set_stance(stance):
            sides = [call(*arguments) for call in (compiled, tagger)]
        torch.testing.assert_close(*sides)
        parameters = list(tagger.parameters())
        torch.testing.assert_close(*(torch.autograd.grad(loss, parameters) for loss, _ in sides))


def test_a_tagger_exports_with_a_dynamic_batch_and_length():
    tagger = Tagger()
    dynamic = [{0: Dim("items"), 1: Dim("frames")}] * 3
    file = io.BytesIO()
    torch.export.save(torch.export.export(tagger, batch(3, 8), dynamic_shapes=dynamic), file)
    loaded = torch.export.load(file).module()
    for sizes in (7, 20), (1, 1):
        arguments = batch(*sizes)
        torch.testing.assert_close(loaded(*arguments), tagger(*arguments))


@pytest.mark.parametrize("options", [{}, {"max_frames": 3, "tail": True}], ids=str)
def test_from_tags_to_the_loss_and_back_no_value_is_read(options, monkeypatch):
    """Reading a tensor on the device "meta" raises, where on a GPU it would wait."""
    problems = []
    reference = backends.ReferenceBackend()
    monkeypatch.setattr(backends, "select", lambda problem: problems.append(problem) or reference)
    monkeypatch.setattr("semicrf_kernels.common.registration.are_plain", lambda tensors: True)
    tagger = Tagger(**options).to("meta")
    loss, labels = tagger(*(x.to("meta") for x in batch(2, 4)))
    loss.backward()
    assert (len(problems), labels.shape) == (5, (2, 4))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda crf: crf.label_log_prob(torch.zeros(2, 5).long()), ValueError, "expected (2, 4)"),
        (lambda crf: crf.label_log_prob(torch.zeros(2, 4)), TypeError, "must hold integers"),
        (lambda crf: crf.label_log_prob(torch.full((2, 4), 2**32)), ValueError, "C is 3"),
        (lambda crf: crf.log_prob([[(0, 0, 0), (1, 3, 0)], []]), ValueError, "mask leaves out"),
        (
            lambda crf: crf.log_prob([[(0, 0, 0), (3, 3, 0)], []]),
            ValueError,
            "(3, 3, 0) leaves a gap",
        ),
        (lambda crf: crf.segment_probability([[(2, 4, 0)], []]), ValueError, "out of range"),
        (lambda crf: crf.given([[0]]), ValueError, "given for 1 items; expected 2"),
        (lambda crf: crf.given([[0], [3]]), ValueError, "item 1 has a label out of range"),
        (lambda crf: crf.given([[0], [0.5]]), TypeError, "item 1 must be a list of integers"),
        (lambda crf: crf.given([[0], [1]], optional=3), ValueError, "optional is 3"),
        (lambda crf: crf.given(torch.tensor([[0], [7]])).decode(), ValueError, "out of range"),
        (
            lambda crf: crf.given(torch.tensor([[0, 1], [-1, 1]])).decode(),
            ValueError,
            "before its end",
        ),
        (
            lambda crf: crf.given(torch.zeros(()).long().expand(2, 2**29)),
            ValueError,
            "shorter pieces",
        ),
        (lambda crf: crf.topk(0), ValueError, "k is 0"),
    ],
)
def test_bad_targets_of_the_further_queries(call, error, message):
    mask = torch.tensor([[True, False, True, True], [False] * 4])
    crf = SegmentCRF.from_frames(torch.zeros(2, 4, 3), duration=torch.zeros(2, 3), mask=mask)
    with pytest.raises(error, match=re.escape(message)):
        call(crf)
