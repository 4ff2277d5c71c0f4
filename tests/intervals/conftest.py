"""The `target` fixture: every backend, instruction set and schedule that can run here."""

import re
from dataclasses import dataclass

import pytest
import torch

from semicrf_kernels.common.library import cpu_library
from semicrf_kernels.common.selection import UnavailableError
from semicrf_kernels.intervals import backends
from semicrf_kernels.intervals.backends import selection
from tests.common import interpreter


@dataclass(frozen=True)
class Target:
    backend: str
    variant: str = ""
    device: str = "cpu"

    @property
    def emulated(self):
        """Interpreted or simulated, and so about a thousand times slower."""
        return self.backend in ("triton", "cuda") and self.device == "cpu"

    def __str__(self):
        return "-".join(filter(None, (self.backend, self.variant)))


TARGETS = [
    Target("reference"),
    *(Target("cpu", isa) for isa in ("portable", "avx2", "avx512")),
    Target("triton", "interpreted"),
    *(Target("cuda", order) for order in ("in_order", "reversed", "shuffled")),
    *(
        pytest.param(Target(name, "gpu", "cuda"), marks=pytest.mark.gpu)
        for name in ("reference", "triton", "cuda")
    ),
]


@pytest.fixture(params=TARGETS, ids=str)
def target(request, monkeypatch):
    target = request.param
    if target.backend == "cuda" and target.emulated:
        from benchmarks.gpu.simulator.backends import simulated
        from benchmarks.gpu.simulator.launching import SCHEDULES, Simulator

        on_ptx = simulated("cuda:sm_89", Simulator(SCHEDULES[target.variant]))
        monkeypatch.setitem(selection.LOADERS, "cuda", lambda device: on_ptx)
    try:
        backends.load(target.backend, torch.device(target.device))
    except UnavailableError as error:
        if target.backend == "cpu":
            raise
        pytest.skip(str(error))
    if target.variant == "interpreted":
        interpreter.hasten(monkeypatch)
    if target.backend == "cpu":
        if target.variant not in cpu_library().instruction_sets:
            pytest.skip(f"this processor has no {target.variant}")
        monkeypatch.setenv("SEMICRF_CPU_ISA", target.variant)
    # The drop-in class has no `backend` argument.
    family = selection.FAMILY._replace(preference=lambda variant: (target.backend,))
    monkeypatch.setattr(selection, "FAMILY", family)
    return target


def is_near_repeat(name, target, source, kind):
    """CUDA's PTX needs one schedule, since the simulator finds a race in any.

    What is worked out above the backends needs only one instruction set, and one kind of source to
    try Triton's interpreter. That is the slowest by far, and keeps only a few tests of boundaries
    and of dense scores, whose two layouts differ in strides alone.
    """
    if target.variant in ("portable", "avx512"):
        return bool(re.search("posterior_gradients|topk", name))
    if target.backend == "reference" and kind in ("track_last", "boundaries"):
        return bool(re.search("posterior_gradients|topk_and", name))
    if target.variant != "interpreted":
        return target.variant in ("in_order", "reversed")
    is_above = re.search("posterior|topk|samples|margin|no_possible", name)
    if source == "dense" or (is_above and kind not in (None, "inner_product")):
        return True
    if kind == "boundaries":
        return "queries" not in name
    if "track_last" in (kind, source):
        return not re.search("every_tile|ties|queries_with_terms|masks", name)
    return bool(re.search("posterior|samples|no_possible|gradcheck|minimum_duration", name))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test` leaves the near repeats to `make test-all`."""
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {})
        target, source, kind = map(parameters.get, ("target", "source", "kind"))
        if isinstance(target, Target) and is_near_repeat(item.originalname, target, source, kind):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["inner_product", "dense", "track_last"])
def source(request):
    return request.param


@pytest.fixture(params=["inner_product", "track_last", "boundaries"])
def kind(request):
    """The three ways to make a distribution."""
    return request.param
