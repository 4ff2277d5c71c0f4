"""The kernels for convolutions, linear layers and group norms, beside torch's."""

import random

import pytest
import torch
from torch import nn
from torch.nn import functional

from semicrf_kernels.layers import call_layer, choice, int16_products, norm_and_gelu
from semicrf_kernels.layers.choice import Products
from semicrf_kernels.layers.convolution import Geometry, convolve

from .errors import assert_agrees, assert_same_bits, results


def kernel(geometry, products):
    return lambda image, weight, bias=None: convolve(image, weight, bias, geometry, products)


def twin(geometry):
    def convolution(image, weight, bias=None):
        channels_first = [tensor.permute(0, 3, 1, 2) for tensor in (image, weight)]
        return functional.conv2d(*channels_first, bias, *geometry).permute(0, 2, 3, 1)

    return convolution


def multiply(rows, weight, products):
    return convolve(rows[None, None], weight[:, None, None], None, Geometry(), products)[0, 0]


@pytest.mark.parametrize("seed", range(12))
def test_it_is_torchs_convolution_on_random_shapes(products, seed, threads):
    draw = random.Random(seed)
    threads(draw.randint(1, 4))
    size = draw.choice([1, 3, 5])
    inputs = draw.randint(1, 70)
    outputs = draw.randint(1, 300)
    geometry = Geometry((draw.randint(1, 3), draw.randint(1, 3)), draw.randint(0, size // 2))
    image = torch.randn(draw.randint(1, 3), draw.randint(5, 40), draw.randint(5, 40), inputs)
    tensors = [image, torch.randn(outputs, size, size, inputs)]
    if seed % 3:
        tensors.append(torch.randn(outputs))
    assert_agrees(kernel(geometry, products), twin(geometry), tensors, products.is_int16)


def test_overlapping_windows_give_the_same_bits_at_every_repeat(products, threads):
    threads(4)
    tensors = [torch.randn(1, 60, 30, 8), torch.randn(9, 5, 5, 8), torch.randn(9)]
    convolution = kernel(Geometry(padding=2), products)
    expected = results(convolution, tensors)
    for _ in range(10):
        assert_same_bits(results(convolution, tensors), expected)
    threads(1)
    assert_same_bits(convolution(*tensors), expected[0])


@pytest.mark.parametrize("depth", [1, 2, 255, 256, 257, 3000])
@pytest.mark.parametrize("scale", [1e-25, 1e-15, 1, 1e20, 1e33])
def test_no_integer_sum_overflows(build, depth, scale):
    """A row's product with itself is the largest that rows of that norm can have."""
    rows = torch.zeros(5, depth)
    rows[0] = 1
    rows[1] = -1
    rows[2, 0] = -1
    rows[3, :2] = -1
    rows[4] = torch.rand(depth) + 1
    weight = rows.clone().requires_grad_()
    found = multiply(scale * rows, weight, Products.of(build, True)).double() / scale
    torch.testing.assert_close(found, rows.double() @ rows.double().T, rtol=1e-3, atol=0)

    # The weight's gradient sums along the other axis.
    weight = torch.ones(5, 5, requires_grad=True)
    multiply(scale * rows.T, weight, Products.of(build, True)).backward(rows.T)
    torch.testing.assert_close(weight.grad / scale, rows @ rows.T, rtol=1e-3, atol=0)


def test_the_largest_floats_and_zeros_are_no_fault(build):
    rows = torch.tensor([[3e38, -3e38, 3e38], [0, 0, 0]])
    found = multiply(rows, torch.tensor([[0.25, -0.25, 0.25]]), Products.of(build, True))
    torch.testing.assert_close(found, torch.tensor([[2.25e38], [0]]), rtol=1e-3, atol=0)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_gradient_that_is_not_finite_reaches_the_weight_and_its_own_row(products, value):
    rows = torch.randn(20, 300, requires_grad=True)
    weight = torch.randn(40, 300, requires_grad=True)
    grad_output = torch.randn(20, 40)
    grad_output[3, 5] = value
    multiply(rows, weight, products).backward(grad_output)
    assert not weight.grad[5].isfinite().any()
    assert rows.grad.isfinite().all(1).tolist() == [row != 3 for row in range(20)]


@pytest.mark.parametrize(
    ("shape", "groups"), [((2, 6, 5, 3), 2), ((1, 64, 50, 31), 4), ((3, 35, 9, 20), 35)]
)
@pytest.mark.parametrize("mean", [0, 100])
def test_the_group_norm_and_its_gelu_are_torchs(build, shape, groups, mean, monkeypatch):
    monkeypatch.setattr(choice, "chosen_build", lambda: build)
    norm = nn.GroupNorm(groups, shape[1])
    del norm.weight, norm.bias

    def fused(x, weight, bias):
        norm.weight = weight
        norm.bias = bias
        return norm_and_gelu(norm, x)

    def plain(x, weight, bias):
        return functional.gelu(functional.group_norm(x, groups, weight, bias))

    tensors = [torch.randn(shape) + mean, torch.randn(shape[1]), torch.randn(shape[1])]
    assert_agrees(fused, plain, tensors)


def test_a_layer_that_is_hooked_or_unusual_is_called_itself(build, monkeypatch):
    monkeypatch.setattr(choice, "chosen_build", lambda: build)
    hooked = nn.Linear(9, 4)
    hooked.register_forward_hook(lambda _, __, output: 2 * output)
    x = torch.randn(2, 4, 9, 9)
    unusual = [
        nn.Conv2d(4, 4, (3, 1)),
        nn.Conv2d(4, 4, 3, groups=2),
        nn.Conv2d(4, 4, 3, dilation=2),
        nn.Conv2d(4, 4, 3, padding="same"),
        nn.Conv2d(4, 4, 3, padding=1, padding_mode="reflect"),
    ]
    with int16_products():
        for layer in hooked, *unusual:
            assert_same_bits(call_layer(layer, x), layer(x))
        for layer in nn.Linear(9, 4), nn.Conv2d(4, 4, 3, (2, 1), 1):
            assert 1e-6 < (call_layer(layer, x) - layer(x)).abs().max() < 1e-3


def test_a_wrong_tensor_reaches_no_kernel():
    image = torch.randn(1, 4, 4, 3)
    weight = torch.randn(2, 3, 3, 3)
    wrong_calls = [
        (image.double(), weight, None, Geometry()),
        (image[..., :2], weight, None, Geometry()),
        (image, weight, torch.randn(3), Geometry()),
        (image[:, :2], weight, None, Geometry()),
        (image, weight, None, Geometry(stride=(0, 1))),
    ]
    for call in wrong_calls:
        with pytest.raises(ValueError, match=r"expected float32|does not fit"):
            convolve(*call, Products.of("portable", False))
