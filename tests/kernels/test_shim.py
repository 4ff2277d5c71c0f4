"""The host shim must notice a missing barrier, or passing on it would prove little."""

import faulthandler
import multiprocessing
import os
import re

import pytest
import torch

from semicrf_kernels.backends import selection
from tests.shim import ROOT, host_backend

from .cases import Case
from .conftest import Target

# In the order in which api.cu includes them, which is how the shim numbers them.
BARRIERS = [
    f"{name}: {reason}"
    for name in re.findall(r'#include "(\w+\.cuh)"', (ROOT / "csrc/cuda/api.cu").read_text())
    for reason in re.findall(r"__sync\w+\(\); +// (.*)", (ROOT / "csrc/cuda" / name).read_text())
]


def results(backend):
    for source in "inner_product", "track_last":
        case = Case(source, 2, 170, features=40, size=0.1, scaling="none", lengths=[170, 40])
        leaves = case.leaves(Target(backend))
        crf = case.crf(Target(backend), leaves)
        log_prob = crf.log_prob([[(3, 168)], []])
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


@pytest.mark.parametrize("omitted", range(-1, len(BARRIERS)), ids=["none", *BARRIERS])
def test_every_barrier_is_needed(omitted, monkeypatch):
    if BARRIERS[omitted] == "inner_product.cuh: the scores are written":
        pytest.skip("a shuffle follows, which orders memory in the shim but not on a GPU")
    backend = host_backend()
    monkeypatch.setitem(selection.LOADERS, "cuda", lambda device: backend)
    arguments = [result.detach() for result in results("cpu")], omitted
    # In a process of its own: a race may well write out of bounds.
    child = multiprocessing.get_context("fork").Process(target=agree_in_all_orders, args=arguments)
    child.start()
    child.join()
    assert (child.exitcode == 0) == (omitted == -1)
