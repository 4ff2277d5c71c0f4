import pytest

from benchmarks.gpu.simulator.backends import simulated
from semicrf_kernels.intervals.backends import selection
from tests.intervals.conftest import Target


@pytest.fixture
def simulate(monkeypatch):
    """simulate("cuda:sm_89") puts that in the place of the backend, and returns its Target."""

    def install(name, simulator=None):
        backend = simulated(name, simulator)
        kind = name.partition(":")[0]
        monkeypatch.setitem(selection.LOADERS, kind, lambda device: backend)
        return Target(kind, "simulated")

    return install
