"""Every query of both distributions, exported with a dynamic batch and T, saved and loaded."""

import io

import pytest
import torch
from torch.export import Dim

from semicrf_kernels import SegmentCRF, SemiCRF

TABLE = torch.linspace(-1, 1, 15).view(5, 3)
MAKERS = {
    "inner_product": lambda x, n: SemiCRF.from_inner_product(
        x, x.flip(-1), x[..., 0], x[:, 1:, 1], lengths=n, duration=TABLE[:, 0]
    ),
    "scores": lambda x, n: SemiCRF.from_scores(x @ x.flip(-1).mT, lengths=n),
    "band": lambda x, n: SemiCRF.from_band(x, lengths=n),
    "boundaries": lambda x, n: SemiCRF.from_boundaries(*x.unbind(-1), lengths=n, max_duration=9),
    "frames": lambda x, n: SegmentCRF.from_frames(x, TABLE[:3], duration=TABLE, lengths=n),
    "spans": lambda x, n: SegmentCRF.from_spans(x[:, :, None] * TABLE, TABLE[:3], lengths=n),
}


class Queries(torch.nn.Module):
    def __init__(self, make):
        super().__init__()
        self.make = make

    def forward(self, x, lengths, target):
        crf = self.make(x, lengths)
        numbers = [crf.log_partition(), crf.score(target), crf.log_prob(target)]
        numbers += [crf.entropy(), *crf.marginals(), crf.log_prob(crf.decode())]
        choices = [crf.decode()]
        if isinstance(crf, SemiCRF):
            scores, best = crf.topk(2)
            numbers += [scores, crf.interval_probability(target)]
            numbers += [crf.margin_loss(target, false_positive=1, false_negative=2)]
            numbers += [crf.log_prob(target, torch.zeros_like(x[..., 0], dtype=torch.bool))]
            choices += [*best, crf.decode(lengths // 2), crf.decoder()(lengths // 2)]
        else:
            scores, best = crf.topk(2)
            labels = crf.decode_labels()
            numbers += [scores, crf.segment_probability(target), crf.label_log_prob(labels)]
            numbers += [crf.given(labels[:, :2]).log_partition()]
            choices += best
        return numbers, choices, crf.sample()


def arguments(make, batch, frames):
    """The last track or item is empty, so that only a count can tell that it is there."""
    x = torch.randn(batch, frames, 3, generator=torch.Generator().manual_seed(batch))
    lengths = torch.tensor([frames] * (batch - 1) + [1])
    x[-1] = -1
    return x, lengths, make(x, lengths).decode()


def saved_and_loaded(module, example, shapes, strict=False):
    file = io.BytesIO()
    program = torch.export.export(module, example, dynamic_shapes=shapes, strict=strict)
    torch.export.save(program, file)
    return torch.export.load(file).module()


@pytest.mark.parametrize(
    ("name", "strict"), [*((name, False) for name in MAKERS), ("band", True), ("frames", True)]
)
def test_every_query_for_any_batch_and_length(name, strict):
    module = Queries(MAKERS[name])
    example = arguments(MAKERS[name], 4, 12)
    batch, frames, entries = Dim("batch"), Dim("frames", min=3), Dim("entries")
    columns = [{0: entries}] * len(example[2]._column_names)
    shapes = {0: batch, 1: frames}, {0: batch}, columns
    program = saved_and_loaded(module, example, shapes, strict)
    for size in (2, 3), (7, 60):
        given = arguments(MAKERS[name], *size)
        (numbers, choices, sample), expected = program(*given), module(*given)
        torch.testing.assert_close(numbers, expected[0])
        assert [x.tolist() for x in choices] == [x.tolist() for x in expected[1]]
        assert len(sample.tolist()) == size[0]
        assert MAKERS[name](*given[:2]).log_prob(sample).isfinite().all()
    assert program(*given)[2] != sample
    with pytest.raises(ValueError, match=r"given for 2 \w+; expected 7"):
        program(*given[:2], arguments(MAKERS[name], 2, 60)[2])


@pytest.mark.parametrize("name", ["band", "frames"])
def test_a_static_program_still_compares_the_count(name):
    class Loss(torch.nn.Module):
        def forward(self, x, lengths, target):
            return MAKERS[name](x, lengths).log_prob(target)

    x, lengths, target = arguments(MAKERS[name], 4, 12)
    program = saved_and_loaded(Loss(), (x, lengths, target), None)
    longer = type(target).from_lists([*target.tolist(), []])
    with pytest.raises(ValueError, match=r"given for 5 \w+; expected 4"):
        program(x, lengths, longer)
