"""Segments, bad input, and torch's transforms."""

import io
import re

import pytest
import torch
from torch.utils._pytree import tree_map_only
from torch.utils.data import default_collate

from semicrf_kernels import SegmentCRF, Segments
from semicrf_kernels.common.selection import UnavailableError

from .cases import draw, gradients, leaves, make

GOOD = [(0, 1, 0), (2, 4, 2), (5, 5, 2)]
TARGET = [GOOD, [(0, 2, 1), (3, 5, 0)]]


@pytest.fixture
def inputs(source):
    return leaves(draw(source, 2, 6, 3, 3), torch.float32)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([(1, 3, 0), (4, 5, 0)], "item 1: segment (1, 3, 0) leaves a gap: an item starts"),
        ([(0, 1, 0), (3, 5, 1)], "item 1: segment (3, 5, 1) leaves a gap after (0, 1, 0)"),
        (
            [(0, 1, 0), (2, 4, 1)],
            "item 1: segment (2, 4, 1) leaves a gap at the end: the item has 6",
        ),
        ([], "item 1 has no segment, which leaves a gap of 6 frames"),
        ([(0, 2, 0), (2, 4, 1), (5, 5, 0)], "item 1: segment (2, 4, 1) overlaps (0, 2, 0)"),
        ([(0, 1, 0), (2, 5, 1)], "item 1: segment (2, 5, 1) is longer than K = 3"),
        ([(0, 2, 0), (3, 5, 3)], "item 1: segment (3, 5, 3) has a label out of range: C is 3"),
        ([(0, 2, -1), (3, 5, 0)], "item 1: segment (0, 2, -1) has a label out of range"),
        ([(0, 2, 0), (3, 4, 0), (5, 6, 0)], "item 1: segment (5, 6, 0) is out of range"),
        ([(0, 2, 0), (3, 2, 0)], "item 1: segment (3, 2, 0) ends before it starts"),
        ([(-1, 2, 0)], "item 1: segment (-1, 2, 0) starts before frame 0"),
        ([(0, 2**70, 0)], "is out of range"),
    ],
)
@pytest.mark.parametrize("query", ["score", "log_prob"])
def test_a_faulty_target_is_named(inputs, query, second, message):
    call = getattr(make(inputs), query)
    for convert in list, Segments.from_lists:
        with pytest.raises(ValueError, match=re.escape(message)):
            call(convert([GOOD, second]))


def test_targets_of_the_wrong_kind(inputs):
    crf = make(inputs)
    with pytest.raises(ValueError, match="given for 1 items; expected 2"):
        crf.log_prob([GOOD])
    with pytest.raises(TypeError, match=r"item 1 must be a list of \(onset, offset, label\)"):
        crf.log_prob([GOOD, [(0, 5)]])
    with pytest.raises(TypeError, match="must be Segments or one list per item, not Tensor"):
        crf.log_prob(torch.zeros(2, 6, dtype=torch.long))
    changed = Segments.from_lists(TARGET)
    changed.item[-1] = 7
    with pytest.raises(ValueError, match="is of no item"):
        crf.log_prob(changed)


def huge(*shape):
    return torch.zeros(()).expand(shape)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"emission": huge(1, 2**24 + 1, 3)}, ValueError, "T = 16777217; expected 1 to 16777216"),
        ({"emission": huge(1, 6, 4097)}, ValueError, "C = 4097; expected 1 to 4096"),
        ({"duration": huge(2**16 + 1, 3)}, ValueError, "K = 65537; expected 1 to 65536"),
        ({"duration": huge(0, 3)}, ValueError, "K = 0"),
        ({"emission": huge(3)}, ValueError, "expected [..., T, C]"),
        ({"duration": huge(3)}, ValueError, "expected [K, C]"),
        ({"duration": huge(3, 4)}, ValueError, "duration has shape (3, 4); expected (3, 3) or"),
        ({"transition": huge(3, 2)}, ValueError, "expected (3, 3) or (2, 3, 3)"),
        ({"initial": huge(6, 3)}, ValueError, "initial has shape (6, 3)"),
        ({"onset": huge(2, 6)}, ValueError, "onset has shape (2, 6); expected (2, 6, 3)"),
        ({"final": huge(3).double()}, TypeError, "final has dtype torch.float64"),
        ({"final": huge(3).to("meta")}, ValueError, "final is on device meta"),
        ({"emission": huge(2, 6, 3).long()}, TypeError, "emission has dtype torch.int64"),
        ({"duration": None}, TypeError, "duration must be a tensor"),
        ({"lengths": [6, 7]}, ValueError, "lengths is 7 for item 1; expected 0 to 6"),
        ({"lengths": [6]}, ValueError, "one per item"),
        ({"tail": huge(2)}, ValueError, "tail has shape (2,)"),
        ({"mask": huge(2, 6)}, TypeError, "mask must hold booleans"),
        ({"mask": huge(2, 5).bool()}, ValueError, "mask has shape (2, 5); expected (2, 6)"),
        ({"mask": huge(2, 6).bool(), "lengths": 6}, ValueError, "lengths and mask are both given"),
        ({"emission": huge(2**24, 128), "tail": huge(128)}, ValueError, "T times C is 2147483648"),
        ({"backend": "cuda"}, ValueError, "backend is 'cuda'; expected one of"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=re.escape(message)):
        SegmentCRF.from_frames(**{"emission": huge(2, 6, 3), "duration": huge(3, 3)} | changes)


def test_tensors_that_no_longer_fit_reach_no_kernel(inputs):
    shrunk = tree_map_only(torch.Tensor, lambda x: x[..., :2], make(inputs))
    with pytest.raises(ValueError, match="no longer fit each other"):
        shrunk.log_partition()


def test_a_named_backend_that_cannot_run_says_why(inputs, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(UnavailableError, match="backend 'triton' cannot be used"):
        make(inputs, backend="triton").log_partition()


def test_labels_to_segments_and_back():
    labels = torch.tensor([[4, 4, 4, 4, 4, 0, 4], [1, 2, 2, -100, -100, -100, -100], [-1] * 7])
    segments = Segments.from_labels(labels)
    assert segments.tolist() == [[(0, 4, 4), (5, 5, 0), (6, 6, 4)], [(0, 0, 1), (1, 2, 2)], []]
    assert segments.to_labels(padding=-100)[:2].equal(labels[:2])
    cut = Segments.from_labels(labels[None], lengths=[[5, 2, 0]], max_frames=2)
    assert cut.tolist() == [[(0, 1, 4), (2, 3, 4), (4, 4, 4)], [(0, 0, 1), (1, 1, 2)], []]
    assert cut.to_labels(6).tolist() == [[4] * 5 + [-1], [1, 2] + [-1] * 4, [-1] * 6]
    with pytest.raises(ValueError, match=r"item 0: segment \(1, 1, -1\) has a label out of range"):
        Segments.from_labels(torch.tensor([0, -1, 0]))
    with pytest.raises(ValueError, match="frames is 3; expected at least 7"):
        segments.to_labels(3)


def test_collating_and_saving(inputs):
    segments = default_collate([Segments.from_lists([tiling[::-1]]) for tiling in TARGET])
    assert segments.tolist() == TARGET
    crf = make(inputs, lengths=[6, 6])
    file = io.BytesIO()
    torch.save((crf, segments, crf.marginals()), file)
    file.seek(0)
    loaded, target, _ = torch.load(file, weights_only=True)
    pair = default_collate([loaded, loaded]).log_prob([target.tolist()] * 2)
    torch.testing.assert_close(pair[1], crf.log_prob(TARGET), rtol=0, atol=0)


def test_autocast_changes_nothing(inputs):
    with torch.autocast("cpu", torch.bfloat16):
        found = make(inputs).log_prob(TARGET)
    torch.testing.assert_close(found, make(inputs).log_prob(TARGET), rtol=0, atol=0)


def every_query(tensors, target):
    crf = make(tensors, lengths=torch.tensor([6, 6]))
    loss = crf.log_prob(target) + 2 * crf.score(target) - 3 * crf.log_partition()
    return loss, crf.marginals(), crf.entropy()


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.parametrize("convert", [list, Segments.from_lists])
def test_it_compiles_to_one_graph(inputs, backend, convert):
    torch.compiler.reset()
    compiled = torch.compile(every_query, fullgraph=True, backend=backend)
    found, expected = (call(inputs, convert(TARGET)) for call in (compiled, every_query))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(gradients(x[0].sum(), inputs) for x in (found, expected)))


def test_the_operators_pass_torchs_own_checks(inputs):
    arguments = make(inputs, lengths=[6, 4]).inputs
    detached = tree_map_only(torch.Tensor, torch.detach, arguments)
    tiling = torch.tensor([[0, 0, 1, 1], [0, 3, 0, 2], [2, 5, 1, 3], [1, 2, 0, 0]])
    for normalised in False, True:
        torch.library.opcheck(torch.ops.semicrf.tiling_loss, (*arguments, tiling, None, normalised))
    torch.library.opcheck(torch.ops.semicrf.tiling_marginals, tuple(detached))
    torch.library.opcheck(torch.ops.semicrf.tiling_choose, (*detached, None))


def test_the_operators_of_earlier_programs_still_answer(inputs):
    crf = make(inputs, lengths=[6, 6])
    earlier = *crf.inputs[:8], crf.inputs.lengths, None
    operators = torch.ops.semicrf
    loss, *_ = operators.segment_loss(*earlier, Segments.from_lists(TARGET)._rows(), True)
    expected = -make(inputs).log_prob(TARGET)
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(gradients(loss.sum(), inputs), gradients(expected.sum(), inputs))
    torch.testing.assert_close(operators.segment_marginals(*earlier), tuple(crf.marginals()))
    torch.testing.assert_close(operators.segment_entropy(*earlier), [crf.entropy()])
    (ends,) = operators.segment_choose(*earlier, None)
    assert (ends >= 0).nonzero()[:, 1].tolist() == crf.decode().offset.tolist()


def test_gradients_for_each_sample_by_vmap(inputs):
    def loss(tensors):
        return make(tensors).log_prob(TARGET).sum()

    batch = {name: torch.stack([x, -x]).detach() for name, x in inputs.items()}
    found = torch.func.vmap(torch.func.grad(loss))(batch)
    torch.testing.assert_close({k: x[0] for k, x in found.items()}, gradients(loss(inputs), inputs))


def test_other_derivatives_are_refused(inputs):
    first = next(iter(inputs.values()))
    (gradient,) = torch.autograd.grad(make(inputs).log_partition().sum(), first, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.sum().backward()
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
        torch.func.jvp(lambda tensors: make(tensors).log_partition(), (inputs,), (inputs,))
