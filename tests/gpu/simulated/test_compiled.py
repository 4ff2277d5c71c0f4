"""The compiled kernels of both backends at D = 256, against the reference in float64."""

import math

import pytest
import torch

from benchmarks import workloads
from benchmarks.gpu.simulator.backends import simulated
from benchmarks.gpu.simulator.launching import SCHEDULES, Simulator
from semicrf_kernels import SemiCRF
from semicrf_kernels.intervals.backends import selfcheck
from tests.intervals.cases import Case, assert_near
from tests.intervals.conftest import Target

CPU = torch.device("cpu")
DTYPES = "bfloat16", "float32", "tf32", "float16", "float64"
# Triton's code for sm_100 needs instructions that the simulator lacks.
NAMES = [f"cuda:sm_{number}" for number in (75, 80, 86, 89, 90, 100, 120)]
NAMES += [f"triton:sm_{number}" for number in (75, 80, 86, 89, 90, 120)]
# `make test` compiles these anyway, for their machine code.
USUAL = [("cuda:sm_89", "float32"), ("triton:sm_89", "bfloat16")]
THOROUGH = [("triton:sm_89", "float32"), ("triton:sm_90", "bfloat16")]


def variant_of(dtype, features=256, **options):
    is_tf32 = dtype == "tf32"
    stored = torch.float32 if is_tf32 else getattr(torch, dtype)
    return selfcheck.Variant(CPU, stored, features, is_tf32, **options)


def builds():
    for name in NAMES:
        for dtype in DTYPES:
            if (name, dtype) in USUAL:
                yield name, dtype
            elif dtype != "tf32" or name.startswith("triton"):
                mark = pytest.mark.thorough if (name, dtype) in THOROUGH else pytest.mark.slow
                yield pytest.param(name, dtype, marks=mark)


@pytest.mark.parametrize(("name", "dtype"), list(builds()))
def test_the_self_check(name, dtype):
    selfcheck.verify(simulated(name), variant_of(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cuda:sm_89", "triton:sm_89"])
@pytest.mark.parametrize(
    "variant",
    [
        variant_of("float32", None, durations=True),
        variant_of("bfloat16", 40, scaling="sqrt", durations=True),
        variant_of("float32", 0, scaling="none"),
    ],
    ids=str,
)
def test_the_self_check_of_other_sources(name, variant):
    selfcheck.verify(simulated(name), variant)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "dtype"), USUAL + THOROUGH)
def test_every_schedule_gives_the_same_bits(name, dtype):
    backends = [simulated(name, Simulator(schedule)) for schedule in SCHEDULES.values()]
    first, *others = (selfcheck.solve(backend, variant_of(dtype)) for backend in backends)
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)


def ragged(band):
    return {"tracks": 4, "frames": 135, "lengths": [135, 1, 64, 65], "band": band}


EDGES = {
    **{f"{frames} frames": {"tracks": 1, "frames": frames} for frames in (1, 2, 33, 64, 65, 129)},
    **{f"band {band}": ragged(band) for band in (None, 0, 1, 63, 64, 65)},
    "flat scores": {"tracks": 1, "frames": 270, "size": 0.05},
    "peaked scores": {"tracks": 1, "frames": 270, "size": 3.0},
    "masks": {"tracks": 1, "frames": 260},
    "two waves": {"tracks": 131, "frames": 3},
}
_QUICK = "1 frames", "65 frames", "band 63", "masks"


@pytest.mark.parametrize(
    "edge", [pytest.param(x, marks=[pytest.mark.thorough] * (x not in _QUICK)) for x in EDGES]
)
@pytest.mark.parametrize(
    ("name", "dtype"),
    [USUAL[1], *(pytest.param(*x, marks=pytest.mark.thorough) for x in (USUAL[0], THOROUGH[0]))],
)
def test_an_edge_case(name, dtype, edge, simulate):
    schedules = list(SCHEDULES.values())
    target = simulate(name, Simulator(schedules[list(EDGES).index(edge) % len(schedules)]))
    options = {"size": 0.3, "terms": ("onset", "offset")} | EDGES[edge]
    case = Case("inner_product", features=256, dtype=getattr(torch, dtype), **options)
    path = case.targets()
    if edge == "masks":
        path = [[(10, 250)]]
        case.tensors[3][0, 60:200] = -math.inf  # the skips
        case.term("onset")[:, 20:140] = -math.inf
        case.term("offset")[:, 60:190] = -math.inf

    def solve(target, tensors):
        leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        crf = case.crf(target, leaves)
        log_prob = crf.log_prob(path)
        return log_prob, torch.autograd.grad(log_prob.sum(), leaves), crf.decode().tolist()

    log_prob, gradients, best = solve(target, case.tensors)
    expected = solve(Target("reference"), [tensor.double() for tensor in case.tensors])
    assert_near(log_prob, expected[0], 1e-5)
    for gradient, exact in zip(gradients, expected[1], strict=True):
        assert_near(gradient, exact, 1e-2 if dtype == "bfloat16" else 1e-3)
    assert best == expected[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cuda:sm_89", "triton:sm_80", "triton:sm_90"])
def test_real_tracks_at_the_standard_shape(name, simulate, data, peer):
    """In float32 the error is at most twice Transkun's, even if tensor cores truncate."""
    factors = [tensor[[41, 50]] for tensor in workloads.real_factors()]

    def solve(log_partition, tensors):
        leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        log_z = log_partition(*leaves)
        return log_z.detach(), *torch.autograd.grad(log_z.sum(), leaves)

    def ours(backend):
        return lambda *f: SemiCRF.from_inner_product(*f, backend=backend).log_partition()

    backend = simulate(name).backend
    exact = solve(ours("reference"), [tensor.double() for tensor in factors])
    theirs = solve(lambda *f: peer.inner_product_crf(*f).computeLogZ(), factors)
    for found, allowed, right in zip(solve(ours(backend), factors), theirs, exact, strict=True):
        assert (found - right).abs().max() <= 2 * (allowed - right).abs().max()
    decoded = SemiCRF.from_inner_product(*factors, backend=backend).decode()
    assert decoded.tolist() == SemiCRF.from_inner_product(*factors).decode().tolist()
