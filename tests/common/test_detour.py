"""On a device without kernels, both ops go through the CPU kernel. The device is a stand-in."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

from semicrf_kernels import NeuralSemiCRFInterval, SegmentCRF, SemiCRF, forward_backward
from semicrf_kernels.common import detour, operators, selection
from semicrf_kernels.intervals import ops
from semicrf_kernels.intervals.backends.reference import ReferenceBackend
from semicrf_kernels.segments.backends import ReferenceBackend as SegmentReference
from tests.common.elsewhere import DEVICE, StandIn

X = torch.randn(2, 12, 3, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def no_reference(monkeypatch):
    monkeypatch.setattr(selection, "_warned", set())
    for backend in ReferenceBackend, SegmentReference:
        monkeypatch.setattr(backend, "__init__", lambda _: pytest.fail("the reference ran"))


MAKERS = {
    "inner_product": lambda x: SemiCRF.from_inner_product(
        x, x * 2, x[..., 0], x[:, 1:, 1], lengths=[12, 7], duration=x[0, :, 2]
    ),
    "scores": lambda x: SemiCRF.from_scores(x @ x.mT - 2),
    "band": SemiCRF.from_band,
    "boundaries": lambda x: SemiCRF.from_boundaries(*x.unbind(-1)),
    "frames": lambda x: SegmentCRF.from_frames(x, x[0, :3], duration=x[1, :4], lengths=[12, 7]),
    "spans": lambda x: SegmentCRF.from_spans(x[:, :, None] * x[0, :4]),
}


def everything(make, device):
    x = X.to(device).clone().requires_grad_()
    crf = make(x)
    target = crf.sample(torch.Generator().manual_seed(0)).tolist()
    numbers = [crf.log_partition(), crf.log_prob(target), crf.score(target)]
    choices = [crf.decode()]
    if isinstance(crf, SemiCRF):
        numbers += [crf.entropy(True), *crf.marginals(True)]
        numbers.append(crf.margin_loss(target, false_positive=1, false_negative=2))
        numbers.append(crf.log_prob([[], []], torch.arange(12).expand(2, 12) > 5))
        choices += [*crf.topk(2)[1], crf.decoder()(3)]
    (gradient,) = torch.autograd.grad(sum(y.sum() for y in numbers), x)
    numbers += [gradient, crf.entropy(), *crf.marginals()]
    assert {y.device for y in (*numbers, *(c.onset for c in choices))} == {torch.device(device)}
    return [y.detach().cpu() for y in numbers], [target, *(c.tolist() for c in choices)]


@pytest.mark.parametrize("name", MAKERS)
def test_every_query_and_gradient_is_that_of_the_cpu(name):
    expected = everything(MAKERS[name], "cpu")
    with StandIn(), pytest.warns(RuntimeWarning, match="to the CPU kernel and back") as caught:
        found = everything(MAKERS[name], DEVICE)
    assert len(caught) == 1
    torch.testing.assert_close(found[0], expected[0])
    assert found[1] == expected[1]


@pytest.mark.filterwarnings("error")
def test_the_drop_in_class_by_the_variable(monkeypatch):
    monkeypatch.setenv("SEMICRF_BACKEND", "cpu")
    score, noise = (X @ X.mT).permute(2, 1, 0), X[:, 1:, 0].T
    with StandIn():
        there = score.to(DEVICE), noise.to(DEVICE)
        found = [x.cpu() for x in forward_backward(*there)]
        decoded = NeuralSemiCRFInterval(*there).decode()
    torch.testing.assert_close(found, list(forward_backward(score, noise)))
    assert decoded == NeuralSemiCRFInterval(score, noise).decode()


def test_a_device_without_float64_leaves_the_state_on_the_cpu(monkeypatch):
    """As on Apple's GPUs. The compiler's fake results have to agree with the real ones."""
    for module in detour, operators:
        monkeypatch.setattr(
            module, "wide_dtype", lambda d: torch.float32 if d == DEVICE else torch.float64
        )
    monkeypatch.setenv("SEMICRF_BACKEND", "cpu")
    with StandIn():
        real = ops.log_loss(*SemiCRF.from_band(X.to(DEVICE)).inputs, None)
        x = X.to(DEVICE).requires_grad_()
        SemiCRF.from_band(x).log_partition().sum().backward()
        assert x.grad.device == DEVICE
    with FakeTensorMode():
        fake = ops.log_loss(*SemiCRF.from_band(torch.empty(X.shape, device=DEVICE)).inputs, None)
    assert [(y.device, y.dtype) for y in real] == [(y.device, y.dtype) for y in fake]
    assert (real[0].device, real[1].device.type) == (DEVICE, "cpu")
