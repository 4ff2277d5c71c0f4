"""Triton with TF32 allowed: on a card, or in the simulator."""

import contextlib

import pytest
import torch

from semicrf_kernels import SemiCRF
from tests.intervals.cases import Case, assert_near
from tests.intervals.conftest import Target


@pytest.fixture(
    params=[
        pytest.param("simulated", marks=pytest.mark.thorough),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ],
    ids="triton-{}".format,
)
def target(request, simulate):
    return Target("triton", "gpu", "cuda") if request.param == "gpu" else simulate("triton:sm_89")


@contextlib.contextmanager
def tf32(allowed=True):
    torch.set_float32_matmul_precision("high" if allowed else "highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def rounded(values):
    """To TF32's 11 significant bits."""
    nudged = values.double() * (1 + 1e-12)  # ties go away from zero
    mantissa, exponent = nudged.frexp()
    return torch.ldexp((mantissa * 2048).round() / 2048, exponent)


def test_the_loss_is_exact_for_the_rounded_factors(target):
    case = Case("inner_product", 1, 100, features=256, dtype=torch.float32)
    q, k, diag, skip = (tensor.double() for tensor in case.tensors)
    exact = SemiCRF.from_inner_product(rounded(q), rounded(k), diag, skip)
    best = exact.decode()
    with tf32():
        crf = case.crf(target)
        log_prob, log_z = crf.log_prob(best), crf.log_partition()
        assert_near(crf.interval_probability(best), exact.interval_probability(best), 1e-3)
    assert_near(log_z, exact.log_partition(), 1e-6)
    assert_near(log_prob, exact.log_prob(best), 1e-3)
    unrounded = SemiCRF.from_inner_product(q, k, diag, skip).log_partition()
    assert (log_z.cpu() - unrounded).abs().max() > 5e-3


@pytest.mark.parametrize("allowed", [True, False])
def test_backward_keeps_the_precision_of_its_forward(target, allowed):
    case = Case("inner_product", 1, 70, features=256, dtype=torch.float32)

    def gradients(in_backward):
        leaves = case.leaves(target)
        with tf32(allowed):
            loss = case.crf(target, leaves).log_prob([[(3, 60)]]).sum()
        with tf32(in_backward):
            return torch.autograd.grad(loss, leaves)

    assert all(map(torch.equal, gradients(allowed), gradients(not allowed)))
