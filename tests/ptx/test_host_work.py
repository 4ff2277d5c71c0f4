"""What a loss asks of the host, beside its launches."""

import pytest
import torch

from semicrf_kernels import Intervals, SemiCRF
from semicrf_kernels.backends import cuda, selection
from tests.kernels.cases import Case
from tests.kernels.conftest import Target


class _SucceedingLibrary:
    def __getattr__(self, name):
        return lambda *_: 0


@pytest.mark.parametrize("name", ["cuda", "triton"])
def test_a_loss_takes_few_torch_operations(name, monkeypatch):
    """Allocations and views included."""
    if name == "triton":
        backend = pytest.importorskip("semicrf_kernels.backends.triton.launch").TritonBackend()
        backend.launch = lambda *_, **__: None
    else:
        backend = cuda.CudaBackend(_SucceedingLibrary())
        backend.context = lambda device: cuda.abi.Context()
    monkeypatch.setitem(selection.LOADERS, name, lambda device: backend)
    leaves = Case("inner_product", 2, 20, features=16, dtype=torch.float32).leaves(Target(name))
    intervals, seed = Intervals.from_lists([[(3, 9)], []]), torch.ones(2)
    with torch.profiler.profile() as profile:
        log_prob = SemiCRF.from_inner_product(*leaves[:3], backend=name).log_prob(intervals)
        torch.autograd.grad(log_prob, leaves[:3], seed)
    calls = [
        event.name
        for event in profile.events()
        if event.name.startswith("aten::")
        and not (event.cpu_parent and event.cpu_parent.name.startswith("aten::"))
    ]
    assert 0 < len(calls) <= 30, sorted(calls)
