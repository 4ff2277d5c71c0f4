"""The host shim must notice a missing barrier or wait, or passing on it would prove little."""

import faulthandler
import multiprocessing
import os
import re

import pytest
import torch

from semicrf_kernels import Intervals, SemiCRF
from semicrf_kernels.backends import selection
from tests.shim import ROOT, host_backend

from .cases import Case
from .conftest import Target

SITE = re.compile(r'#include "(\w+\.cuh)"|(?:__syncthreads|SEMICRF_WAIT)\(.*\); +// (.*)')


def sites(name, seen):
    """Barriers and waits, in the order in which the compiler meets and so the shim numbers them."""
    for header, reason in SITE.findall((ROOT / "csrc/cuda" / name).read_text()):
        if reason:
            yield f"{name}: {reason}"
        elif header not in seen:
            seen.add(header)
            yield from sites(header, seen)


SITES = list(sites("api.cu", set()))


def results(backend):
    for source, band in ("inner_product", None), ("track_last", None), ("boundaries", 0):
        shape = {"features": 80, "lengths": [100, 20], "band": band}
        case = Case(source, 2, 100, size=0.1, scaling="none", **shape)
        leaves = case.leaves(Target(backend))
        crf = case.crf(Target(backend), leaves)
        log_prob = crf.log_prob([[(17, 17 if band == 0 else 98)], []])
        yield from (log_prob, *torch.autograd.grad(log_prob.sum(), leaves), crf.entropy())
        yield crf.score(crf.decode())


def agree_in_all_orders(expected, omitted):
    faulthandler.disable()
    torch.set_num_threads(1)
    os.environ["SEMICRF_SHIM_OMIT"] = str(omitted)
    for order in "forward", "reverse", "shuffled":
        os.environ["SEMICRF_SHIM_ORDER"] = order
        if not all(map(torch.allclose, results("cuda"), expected)):
            os._exit(1)


@pytest.mark.parametrize("omitted", range(-1, len(SITES)), ids=["none", *SITES])
def test_every_barrier_and_wait_is_needed(omitted, monkeypatch):
    backend = host_backend()
    monkeypatch.setitem(selection.LOADERS, "cuda", lambda device: backend)
    arguments = [result.detach() for result in results("cpu")], omitted
    # In a process of its own: a race may well write out of bounds.
    child = multiprocessing.get_context("fork").Process(target=agree_in_all_orders, args=arguments)
    child.start()
    child.join()
    assert (child.exitcode == 0) == (omitted == -1)


def test_no_site_is_overlooked():
    text = "".join(path.read_text() for path in (ROOT / "csrc/cuda").iterdir())
    assert len(re.findall(r"__sync\w+\(|__pipeline_wait|\bawait\(solved", text)) == len(SITES)


@pytest.mark.parametrize("backend", ["cuda", "triton"])
def test_a_loss_takes_few_torch_operations(backend, monkeypatch):
    """Beside the kernels' launches, allocations and views included."""
    monkeypatch.setitem(selection.LOADERS, "cuda", lambda device: host_backend())
    if backend == "triton":  # the interpreter's own operations would be counted
        launch = pytest.importorskip("semicrf_kernels.backends.triton.launch")
        monkeypatch.setattr(launch.TritonBackend, "launch", lambda *_, **__: None)
    leaves = Case("inner_product", 2, 20, features=16, dtype=torch.float32).leaves(Target(backend))
    intervals, seed = Intervals.from_lists([[(3, 9)], []]), torch.ones(2)
    with torch.profiler.profile() as profile:
        log_prob = SemiCRF.from_inner_product(*leaves[:3], backend=backend).log_prob(intervals)
        torch.autograd.grad(log_prob, leaves[:3], seed)
    calls = [
        event.name
        for event in profile.events()
        if event.name.startswith("aten::")
        and not (event.cpu_parent and event.cpu_parent.name.startswith("aten::"))
    ]
    assert 0 < len(calls) <= 30, sorted(calls)
