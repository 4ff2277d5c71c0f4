"""What only a real device can show. The conformance suite has its own GPU targets."""

import pytest
import torch

from semicrf_kernels import Intervals, SemiCRF
from semicrf_kernels.common.selection import UnavailableError

pytestmark = [pytest.mark.gpu, pytest.mark.parametrize("backend", ["triton", "cuda"])]


@pytest.fixture
def loss(backend):
    from semicrf_kernels.intervals import backends

    try:
        backends.load(backend, torch.device("cuda"))
    except UnavailableError as error:
        pytest.skip(str(error))
    intervals = Intervals.from_lists([[(0, 5), (9, 9)], [(3, 70)]], "cuda")
    lengths = torch.tensor([100, 80], device="cuda")

    def loss(*factors):
        leaves = [tensor.detach().requires_grad_() for tensor in factors]
        crf = SemiCRF.from_inner_product(*leaves, lengths=lengths, backend=backend)
        value = crf.log_prob(intervals).sum()
        return value.detach(), *torch.autograd.grad(value, leaves)

    return loss


def factors():
    return [torch.randn(shape, device="cuda") for shape in ((2, 100, 32), (2, 100, 32), (2, 100))]


def test_the_loss_does_not_wait_for_the_device(loss):
    inputs = factors()
    expected = loss(*inputs)
    torch.cuda.set_sync_debug_mode("error")
    try:
        results = loss(*inputs)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(map(torch.equal, results, expected))


def test_a_graph_captures_the_loss_on_another_stream(loss):
    static, graph = factors(), torch.cuda.CUDAGraph()
    loss(*static)
    with torch.cuda.graph(graph):
        results = loss(*static)
    for tensor, fresh in zip(static, factors(), strict=True):
        tensor.copy_(fresh)
    graph.replay()
    assert all(map(torch.equal, results, loss(*static)))


def test_a_fault_on_the_device_gives_nan_in_its_track(loss, backend):
    lengths = torch.tensor([101, 80], device="cuda")
    crf = SemiCRF.from_inner_product(*factors(), lengths=lengths, backend=backend)
    assert crf.log_partition().isnan().tolist() == [True, False]
    assert crf.log_prob([[], [(3, 80)]]).isnan().all()
