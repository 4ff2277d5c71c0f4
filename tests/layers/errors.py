"""How near a kernel has to be to its twin in float64."""

import torch

# One rounding each of the largest values. The twin's own error may be nothing in a small case.
FLOAT32_ROUNDING = 2 * torch.finfo(torch.float32).eps
INT16_ERROR = 2e-3


def results(function, tensors, dtype=torch.float32):
    """The output, and each tensor's gradient for a fixed random gradient of that output."""
    tensors = [tensor.detach().to(dtype).requires_grad_() for tensor in tensors]
    output = function(*tensors)
    grad_output = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    return [output.detach(), *torch.autograd.grad(output, tensors, grad_output.to(dtype))]


def assert_agrees(kernel, twin, tensors, is_int16=False):
    """In float32, each result's error is at most twice that of the twin in float32."""
    found = results(kernel, tensors)
    plain = results(twin, tensors)
    exact = results(twin, tensors, torch.float64)
    for number, (ours, theirs, expected) in enumerate(zip(found, plain, exact, strict=True)):
        assert ours.shape == expected.shape
        limit = max(2 * (theirs - expected).norm(), FLOAT32_ROUNDING * expected.norm())
        if is_int16:
            limit = max(limit, INT16_ERROR * expected.norm())
        assert (ours - expected).norm() <= limit, f"result {number}"


def assert_same_bits(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
