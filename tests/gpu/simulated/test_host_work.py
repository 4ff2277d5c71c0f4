"""The host's side of the GPU backends."""

import pytest
import torch

from benchmarks.gpu.simulator.host import through_tritons_launcher, without_kernels
from semicrf_kernels import Intervals, SemiCRF
from semicrf_kernels.intervals.backends import selection, selfcheck
from tests.intervals.cases import Case
from tests.intervals.conftest import Target


@pytest.mark.slow
def test_the_self_check_through_tritons_own_launcher():
    # A target of its own, since Triton loads a kernel once, and that is when it is decoded.
    with through_tritons_launcher("sm_86") as backend:
        selfcheck.verify(backend, selfcheck.Variant(torch.device("cpu"), torch.bfloat16, 256))


@pytest.fixture
def idle(name):
    if name == "cuda":
        with without_kernels("cuda:sm_89") as backend:
            return backend
    backend = pytest.importorskip(
        "semicrf_kernels.intervals.backends.triton.launch"
    ).TritonBackend()
    backend.launch = lambda *_, **__: None
    return backend


@pytest.mark.parametrize("name", ["cuda", "triton"])
def test_a_loss_takes_few_torch_operations(name, idle, monkeypatch):
    """Beside its launches. Allocations and views are included."""
    monkeypatch.setitem(selection.LOADERS, name, lambda device: idle)
    leaves = Case("inner_product", 2, 20, features=256, dtype=torch.float32).leaves(Target(name))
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
