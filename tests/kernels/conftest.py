"""The `target` fixture: every backend, instruction set and thread order that can run here."""

import re
from dataclasses import dataclass

import pytest
import torch

from semicrf_kernels import backends
from semicrf_kernels.backends import selection
from tests.shim import host_backend

from . import interpreter


@dataclass(frozen=True)
class Target:
    backend: str
    variant: str = ""
    device: str = "cpu"

    @property
    def emulated(self):
        """Interpreted or run as fibres, and so about a thousand times slower."""
        return self.backend in ("triton", "cuda") and self.device == "cpu"

    def __str__(self):
        return "-".join(filter(None, (self.backend, self.variant)))


TARGETS = [
    Target("reference"),
    *(Target("cpu", isa) for isa in ("portable", "avx2", "avx512")),
    Target("triton", "interpreted"),
    *(Target("cuda", order) for order in ("forward", "reverse", "shuffled")),
    *(
        pytest.param(Target(name, "gpu", "cuda"), marks=pytest.mark.gpu)
        for name in ("reference", "triton", "cuda")
    ),
]


@pytest.fixture(params=TARGETS, ids=str)
def target(request, monkeypatch):
    target = request.param
    if target.backend == "cuda" and target.emulated:
        monkeypatch.setitem(selection.LOADERS, "cuda", lambda device: host_backend())
        monkeypatch.setenv("SEMICRF_SHIM_ORDER", target.variant)
    try:
        backend = backends.load(target.backend, torch.device(target.device))
    except backends.UnavailableError as error:
        if target.backend == "cpu":
            raise
        pytest.skip(str(error))
    if target.variant == "interpreted":
        interpreter.hasten(monkeypatch)
        interpreter.emulate_tf32(monkeypatch)
    if target.backend == "cpu":
        if target.variant not in backend.instruction_sets:
            pytest.skip(f"this processor has no {target.variant}")
        monkeypatch.setenv("SEMICRF_CPU_ISA", target.variant)
    # The drop-in class has no `backend` argument.
    monkeypatch.setattr(selection, "preference", lambda *_: (target.backend,))
    return target


def is_near_repeat(name, target, source, kind):
    """To Triton the two dense layouts differ in strides alone; CUDA keeps them both when shuffled.

    What is worked out above the backends needs only one instruction set, and one kind of source to
    try an emulated backend. Triton's interpreter is the slowest by far, and keeps only a few tests
    of dense scores and of boundaries.
    """
    if target.variant in ("portable", "avx512"):
        return bool(re.search("posterior_gradients|topk", name))
    if target.backend == "reference" and kind in ("track_last", "boundaries"):
        return bool(re.search("posterior_gradients|topk_and", name))
    if not target.emulated or target.variant == "shuffled":
        return False
    is_above = re.search("posterior|topk|samples|margin|no_possible", name)
    if source == "dense" or (is_above and kind not in (None, "inner_product")):
        return True
    if target.backend != "triton":
        return False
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
