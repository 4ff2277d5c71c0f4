"""The axial block's kernel beside its twin, in every build that this processor runs."""

import random
from types import SimpleNamespace

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from semicrf_kernels.layers import BlockWeights, axial_block
from semicrf_kernels.layers.choice import Products
from semicrf_model.network.encoder import FREQUENCY, AxialBlock, BlockLayers
from semicrf_model.network.recompute import Recompute

from .errors import assert_agrees, assert_same_bits, results


def random_weights(width, hidden):
    def matrix(outputs, inputs):
        return torch.randn(outputs, inputs) * inputs**-0.5

    return BlockWeights(
        query=matrix(width, width),
        key_value=matrix(2 * width, width),
        mix=matrix(width, width),
        mix_bias=torch.randn(width),
        expand=matrix(hidden, width),
        expand_bias=torch.randn(hidden),
        contract=matrix(width, hidden),
        contract_bias=torch.randn(width),
    )


def tensors_of(batch=1, sequences=7, queries=40, keys=None, width=24, hidden=300):
    """The weights, the tokens and, if `keys` is given, a memory."""
    tensors = [*random_weights(width, hidden), torch.randn(batch, sequences, queries, width)]
    if keys is not None:
        tensors.append(torch.randn(batch, keys, sequences, width).transpose(1, 2))
    return tensors


def unpacked(tensors):
    x, *memory = tensors[8:]
    return x, memory[0] if memory else None, BlockWeights(*tensors[:8])


def kernel(products, heads=2, **options):
    return lambda *tensors: axial_block(*unpacked(tensors), heads, products, **options)


def twin(heads=2):
    block = SimpleNamespace(heads=heads, keeps_hidden=True)

    def plain(*tensors):
        x, memory, weights = unpacked(tensors)
        layers = BlockLayers.of(weights)
        return AxialBlock.plain(block, x, memory, layers, Recompute.NOTHING, FREQUENCY)

    return plain


@pytest.mark.parametrize("seed", range(12))
def test_it_is_its_twin_on_random_shapes(products, seed, threads):
    draw = random.Random(seed)
    threads(draw.randint(1, 3))
    heads = draw.randint(1, 4)
    tensors = tensors_of(
        batch=draw.randint(1, 2),
        sequences=draw.randint(2, 5),
        queries=draw.randint(3, 140),
        keys=draw.choice([None, draw.randint(3, 140)]),
        width=heads * draw.randint(3, 40),
        hidden=draw.randint(8, 600),
    )
    assert_agrees(kernel(products, heads), twin(heads), tensors, products.is_int16)


@pytest.mark.parametrize(
    "sizes",
    [
        {"sequences": 3, "queries": 149, "width": 256, "hidden": 1024},
        {"sequences": 1, "queries": 300, "keys": 530},
        {"sequences": 2, "queries": 9, "width": 520, "hidden": 40},
        {"sequences": 300, "queries": 1, "keys": 2},
    ],
    ids=["the paper's", "long", "wide", "short"],
)
def test_it_is_its_twin_past_each_size_of_its_own(products, sizes):
    assert_agrees(kernel(products, 8), twin(8), tensors_of(**sizes), products.is_int16)


def test_one_token_of_one_value(products):
    tensors = tensors_of(sequences=1, queries=1, width=1, hidden=1)
    found = results(kernel(products, 1), tensors)
    torch.testing.assert_close(found, results(twin(1), tensors), rtol=1e-3, atol=1e-4)


def test_sharp_attention_is_its_twins(build):
    tensors = tensors_of()
    tensors[0] *= 30
    assert_agrees(kernel(Products.of(build, False)), twin(), tensors)


@pytest.mark.parametrize("keys", [None, 33])
def test_neither_a_repeat_nor_what_is_saved_changes_a_bit(products, keys, threads):
    threads(3)
    tensors = tensors_of(sequences=20, keys=keys)
    expected = results(kernel(products), tensors)
    for options in [{}, {"saves_hidden": False}, {"saves_attention": False}] * 3:
        assert_same_bits(results(kernel(products, **options), tensors), expected)


def test_a_sequence_depends_on_neither_the_threads_nor_its_neighbours(products, threads):
    *weights, x = tensors_of(sequences=11)
    threads(1)
    expected = kernel(products)(*weights, x)
    threads(5)
    assert_same_bits(kernel(products)(*weights, x), expected)
    assert_same_bits(kernel(products)(*weights, x[0, 3:5]), expected[0, 3:5])


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_what_is_not_finite_reaches_its_own_sequence_and_the_gradients(products, value):
    tensors = tensors_of()
    tensors[-1][0, 2, 5, 7] = value
    output, *gradients = results(kernel(products), tensors)
    assert not output[0, 2].isfinite().any()
    assert output[0, [0, 1, 3, 4, 5, 6]].isfinite().all()
    assert not any(gradient.isfinite().all() for gradient in gradients[:7])


@pytest.mark.parametrize("number", range(8), ids=BlockWeights._fields)
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_weight_that_is_not_finite_reaches_the_output(products, number, value):
    tensors = tensors_of()
    tensors[number].view(-1)[3] = value
    assert not kernel(products)(*tensors).isfinite().all()


@pytest.mark.parametrize("reentrant", [False, True])
def test_it_works_within_a_callers_checkpoint(build, reentrant):
    block = kernel(Products.of(build, False))
    *weights, x = tensors_of()
    x.requires_grad_()
    (expected,) = torch.autograd.grad(block(*weights, x).sin().sum(), x)
    checkpoint(block, *weights, x, use_reentrant=reentrant).sin().sum().backward()
    assert_same_bits(x.grad, expected)


def test_a_wrong_tensor_reaches_no_kernel():
    products = Products.of("portable", False)
    x, _, weights = unpacked(tensors_of())
    wrong_calls = [
        (x.double(), None, weights, 2),
        (x.to("meta"), None, weights, 2),
        (x[:, :0], None, weights, 2),
        (x[..., :12], None, weights, 2),
        (x, x[:, :3], weights, 2),
        (x, x[:, :, :0], weights, 2),
        (x, None, weights._replace(contract=weights.expand), 2),
        (x, None, weights, 5),
    ]
    for call in wrong_calls:
        with pytest.raises(ValueError, match=r"expected float32|cannot take"):
            axial_block(*call, products)
