"""The native 8-bit layer, in every build that this processor runs."""

import math

import pytest
import torch
from torch.nn import functional

from semicrf_model.network import int8
from semicrf_model.network.int8 import Int8Linear


@pytest.fixture(params=int8.BUILDS)
def build(request):
    if request.param not in int8.runnable_builds():
        pytest.skip(f"this processor has no {request.param}")
    return request.param


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def integers(rows, width):
    """Rows that are their own quantisation: each has one 127, and no group over the limit."""
    values = torch.randint(-44, 45, (rows, width)).float()
    values[:, :16] = 0
    values[:, 0] = 127
    return values


@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"), [(1, 1, 1), (7, 40, 17), (49, 256, 64), (101, 1024, 37)]
)
def test_it_is_exact_integer_arithmetic(build, rows, inputs, outputs):
    x, weight = integers(rows, inputs), integers(outputs, inputs)
    found = Int8Linear(weight, build=build, rotate=False)(x)
    assert torch.equal(found.long(), x.long() @ weight.long().T)


def test_the_largest_sums_neither_saturate_nor_overflow(build):
    """Groups at the limit of their norm meet their like, as do the largest pairs."""
    groups = torch.zeros(5, 16)
    groups[0] = 44
    groups[0, :8] = 45
    groups[1, [0, 1]] = torch.tensor([127.0, 126.0])
    groups[2, [0, 8, 1, 9]] = torch.tensor([63.0, 64.0, 127.0, 0.0])
    groups[3, [0, 8]] = torch.tensor([127.0, 126.0])  # too large a pair for weights
    rows = torch.cat([groups, -groups]).repeat(1, 64)
    rows[:, -16:] = integers(10, 16)
    weight = rows[[0, 1, 2, 4, 5, 6, 7]]
    found = Int8Linear(weight, build=build, rotate=False)(rows)
    assert torch.equal(found.long(), rows.long() @ weight.long().T)


def test_rows_that_match_their_weights_stay_within_16_bits(build):
    """Rounding may push both norms up, and their product is then the largest there can be."""
    rows = (torch.rand(200, 1) + 0.02 * torch.rand(200, 64)) * torch.randn(200, 64).sign()
    found = Int8Linear(rows, build=build, rotate=False)(rows).diagonal()
    torch.testing.assert_close(found, rows.square().sum(1), rtol=0.03, atol=0)


@pytest.mark.parametrize("inputs", [8, 64, 96, 128, 256, 1024])
@pytest.mark.parametrize(("norm", "gelu"), [(False, False), (True, True)])
def test_it_is_near_the_layer_in_float32(build, inputs, norm, gelu):
    """One input in each row is far larger than the rest, and all have a mean."""
    x = torch.randn(5, 11, inputs) + 1
    x[..., 3] *= 30
    layer = torch.nn.Linear(inputs, 50)
    residual = torch.randn(5, 11, 50)
    found = Int8Linear(layer.weight, layer.bias, build)(x, norm, gelu, residual)
    plain = layer(functional.rms_norm(x, [inputs], eps=1e-6) if norm else x)
    expected = functional.gelu(plain) if gelu else plain
    assert (found - residual - expected).norm() < 0.02 * plain.norm()
    portable = Int8Linear(layer.weight, layer.bias, "portable")(x, norm, gelu, residual)
    assert (found - portable).norm() < 2e-3 * plain.norm()


@pytest.mark.parametrize(("inputs", "outputs"), [(256, 64), (40, 19)])
@pytest.mark.parametrize("norm", [False, True])
def test_what_a_sequences_rows_share_is_not_rounded(build, inputs, outputs, norm):
    x = torch.randn(7, 1, inputs) + 0.01 * torch.randn(7, 13, inputs)
    layer = torch.nn.Linear(inputs, outputs)
    centred = Int8Linear(layer.weight, layer.bias, build, centred=True)
    found = centred(x, norm)
    expected = layer(functional.rms_norm(x, [inputs], eps=1e-6) if norm else x)
    assert (found - expected).norm() < 2e-4 * expected.norm()
    assert torch.equal(centred(x[6:], norm), found[6:])


def test_its_gelu(build):
    points = torch.cat([torch.linspace(-12, 12, 4001), torch.tensor([-1e30, 1e30])])
    found = Int8Linear(torch.zeros(len(points), 1), points, build)(torch.ones(1, 1), gelu=True)
    torch.testing.assert_close(found[0], functional.gelu(points), rtol=1e-6, atol=3e-6)


@pytest.mark.parametrize("norm", [False, True])
def test_zeros_tiny_rows_and_nans(build, norm):
    layer = torch.nn.Linear(64, 9)
    x = torch.randn(4, 64) * torch.tensor([[0], [1e-38], [1e15], [1]])
    x[3, 5] = math.nan
    found = Int8Linear(layer.weight, layer.bias, build)(x, norm)
    torch.testing.assert_close(found[:2], layer.bias.detach().expand(2, 9))
    assert found[2].isfinite().all()
    assert found[3].isnan().all()
    assert Int8Linear(layer.weight, build=build)(x[:0]).shape == (0, 9)


def test_the_same_bits_for_any_threads_and_any_neighbours(build, threads):
    layer, x = Int8Linear(torch.randn(70, 256), build=build), torch.randn(500, 256)
    threads(1)
    expected = layer(x, norm=True, gelu=True)
    threads(5)
    assert torch.equal(layer(x, norm=True, gelu=True), expected)
    assert torch.equal(layer(x[101:200], norm=True, gelu=True), expected[101:200])


def test_a_wrong_tensor_reaches_no_kernel():
    layer = Int8Linear(torch.randn(4, 32))
    for x in torch.zeros(2, 31), torch.zeros(2, 32).double(), torch.zeros(2, 32, device="meta"):
        with pytest.raises(ValueError, match="an int8 layer was handed"):
            layer(x)
    with pytest.raises(ValueError, match="an int8 layer was handed"):
        layer(torch.zeros(2, 32), residual=torch.zeros(1, 4))


def test_it_is_held_to_an_instruction_set_as_the_op_is(monkeypatch):
    monkeypatch.setenv("SEMICRF_CPU_ISA", "portable")
    assert int8.quickest_build() == "portable"
    monkeypatch.delenv("SEMICRF_CPU_ISA")
    assert int8.quickest_build() == int8.runnable_builds()[-1]
