"""The `place` fixture: every backend and instruction set for labelled segments that runs here."""

from typing import NamedTuple

import pytest
import torch

from semicrf_kernels.common.library import cpu_library
from semicrf_kernels.common.selection import UnavailableError
from semicrf_kernels.intervals import backends
from tests.common import interpreter


class Place(NamedTuple):
    backend: str
    variant: str = ""
    device: str = "cpu"

    @property
    def emulated(self):
        return self.backend == "triton" and self.device == "cpu"

    def __str__(self):
        return "-".join(filter(None, (self.backend, self.variant)))


PLACES = [
    Place("reference"),
    *(Place("cpu", isa) for isa in ("portable", "avx2", "avx512")),
    Place("triton", "interpreted"),
    *(
        pytest.param(Place(x, "gpu", "cuda"), marks=pytest.mark.gpu)
        for x in ("reference", "triton")
    ),
]


@pytest.fixture(params=PLACES, ids=str)
def place(request, monkeypatch):
    place = request.param
    try:
        backends.load(place.backend, torch.device(place.device))
    except UnavailableError as error:
        if place.backend == "cpu":
            raise
        pytest.skip(str(error))
    if place.emulated:
        interpreter.hasten(monkeypatch)
    if place.backend == "cpu":
        if place.variant not in cpu_library().instruction_sets:
            pytest.skip(f"this processor has no {place.variant}")
        monkeypatch.setenv("SEMICRF_CPU_ISA", place.variant)
    return place


@pytest.fixture(params=["frames", "spans"])
def source(request):
    return request.param
