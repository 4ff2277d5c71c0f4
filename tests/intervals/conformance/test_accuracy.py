"""At the standard shape our float32 error against float64 is at most twice Transkun's."""

import pytest
import torch

from benchmarks import workloads
from semicrf_kernels import SemiCRF

# Without the recordings, random scores are all that `make test` has.
_WITHOUT_MUSIC_ONLY = [pytest.mark.slow] * (workloads.DATA / "recordings").is_dir()


def solve(log_partition, factors):
    leaves = [tensor.detach().requires_grad_() for tensor in factors]
    log_z = log_partition(*leaves)
    return [x.cpu() for x in (log_z.detach(), *torch.autograd.grad(log_z.sum(), leaves))]


def ours(backend):
    return lambda *factors: SemiCRF.from_inner_product(*factors, backend=backend).log_partition()


def errors(results, exact):
    """[4, tracks]: the largest error of log Z, dq, dk and ddiag."""
    differences = (a.double() - b for a, b in zip(results, exact, strict=True))
    return torch.stack([d.abs().reshape(len(d), -1).amax(1) for d in differences])


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("real", marks=pytest.mark.xdist_group("real")),
        pytest.param("random", marks=[pytest.mark.xdist_group("random"), *_WITHOUT_MUSIC_ONLY]),
    ],
)
def standard(request, peer):
    if request.param == "real":
        request.getfixturevalue("data")
        factors = workloads.real_factors()
    else:
        factors = workloads.random_factors("random", 90, 691, 256)
    exact = solve(ours("reference"), [tensor.double() for tensor in factors])
    theirs = solve(lambda *f: peer.inner_product_crf(*f).computeLogZ(), factors)
    best = SemiCRF.from_inner_product(*factors, backend="reference").decode()
    return request.param, factors, exact, errors(theirs, exact), best


def test_error_is_at_most_twice_transkuns(target, standard):
    kind, factors, exact, allowed, best = standard
    tracks = torch.arange(90)
    if target.emulated:  # one track: that which sets Transkun's error in dq
        if kind != "real" and target.variant != "shuffled":
            pytest.skip("emulation is slow; random scores run on one schedule of CUDA")
        tracks = allowed[1].argmax()[None]
    chosen = [tensor[tracks].to(target.device) for tensor in factors]
    found = errors(solve(ours(target.backend), chosen), [tensor[tracks] for tensor in exact])
    assert (found.amax(1) <= 2 * allowed.amax(1)).all(), (found.amax(1), allowed.amax(1))
    if kind == "real":
        decoded = SemiCRF.from_inner_product(*chosen, backend=target.backend).decode()
        assert decoded.tolist() == [best.tolist()[track] for track in tracks]
