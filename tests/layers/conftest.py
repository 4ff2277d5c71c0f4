import pytest
import torch

from semicrf_kernels.layers import abi, choice


@pytest.fixture(params=choice.BUILDS)
def build(request):
    if request.param not in choice.runnable_builds():
        pytest.skip(f"this processor has no {request.param}")
    return request.param


@pytest.fixture(params=[False, True], ids=["float32", "int16"])
def products(request, build):
    return choice.Products.of(build, is_int16=request.param)


@pytest.fixture(autouse=True)
def _seeded_and_with_nan_in_fresh_memory(monkeypatch):
    torch.manual_seed(0)
    fresh = abi.fresh
    fresh_like = abi.fresh_like
    monkeypatch.setattr(abi, "fresh", lambda *shape: fresh(*shape).fill_(torch.nan))
    monkeypatch.setattr(abi, "fresh_like", lambda tokens: fresh_like(tokens).fill_(torch.nan))
