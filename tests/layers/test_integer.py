"""The native integer layer and attention, in every build that this processor runs."""

import math

import pytest
import torch
from torch.nn import functional

from semicrf_kernels.layers import integer
from semicrf_kernels.layers.integer import Int8Linear, Int16Linear
from semicrf_model.network import encoder


@pytest.fixture(params=integer.BUILDS)
def build(request):
    if request.param not in integer.runnable_builds():
        pytest.skip(f"this processor has no {request.param}")
    return request.param


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


either_width = pytest.mark.parametrize("kind", [Int8Linear, Int16Linear])
sizes = pytest.mark.parametrize(
    ("rows", "inputs", "outputs"), [(1, 1, 1), (7, 40, 17), (49, 256, 64), (101, 1024, 37)]
)


def integers(rows, width):
    """Rows that are their own quantisation: each has one 127, and no group over the limit."""
    values = torch.randint(-44, 45, (rows, width)).float()
    values[:, :16] = 0
    values[:, 0] = 127
    return values


@sizes
def test_it_is_exact_integer_arithmetic(build, rows, inputs, outputs):
    x, weight = integers(rows, inputs), integers(outputs, inputs)
    found = Int8Linear(weight, build=build, rotate=False)(x)
    assert torch.equal(found.long(), x.long() @ weight.long().T)


def wide_integers(rows, width, norm):
    """Rows that are their own quantisation in 16 bits, if the norm is from 2**14 to 2**15."""
    return (functional.normalize(torch.randn(rows, width)) * norm).round()


@sizes
def test_it_is_exact_in_16_bits_too(build, rows, inputs, outputs):
    x, weight = wide_integers(rows, inputs, 17000), wide_integers(outputs, inputs, 32000)
    found = Int16Linear(weight, build=build)(x)
    assert torch.equal(found, (x.long() @ weight.long().T).float())


def test_the_largest_16_bit_rows_do_not_overflow(build):
    """They meet themselves. Some have all their norm in one place, on either side of the limit."""
    peaks = torch.tensor([32767, -32767, 32768, -32768, 65534, 32767.25])
    rows = torch.cat([torch.eye(6, 300) * peaks[:, None], wide_integers(20, 300, 32750)])
    rows = torch.cat([rows, wide_integers(20, 300, 31990)])  # as weights, these are doubled
    found = Int16Linear(rows, build=build)(rows).diagonal()
    torch.testing.assert_close(found, rows.square().sum(1), rtol=1e-4, atol=0)


@pytest.mark.parametrize("inputs", [8, 40, 256, 1024])
@pytest.mark.parametrize(("norm", "gelu"), [(False, False), (True, True)])
def test_16_bits_are_near_the_float32_layer_that_stands_in_for_them(build, inputs, norm, gelu):
    x = torch.randn(5, 11, inputs) + 1
    x[..., 3] *= 30
    weight, bias = torch.randn(50, inputs), torch.randn(50)
    residual = torch.randn(5, 11, 50)
    found = Int16Linear(weight, bias, build)(x, norm, gelu, residual)
    expected = integer._float_layer(weight, bias, x, norm, gelu, residual)
    # Each side is rounded in steps of at most a 16,384th of its norm.
    error = math.sqrt(2 * inputs / 12) / 16384
    assert (found - expected).norm() < error * (expected - residual).norm()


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


@either_width
@pytest.mark.parametrize("norm", [False, True])
def test_zeros_tiny_rows_and_nans(build, kind, norm):
    layer = torch.nn.Linear(64, 9)
    x = torch.randn(4, 64) * torch.tensor([[0], [1e-38], [1e15], [1]])
    x[3, 5] = math.nan
    found = kind(layer.weight, layer.bias, build)(x, norm)
    torch.testing.assert_close(found[:2], layer.bias.detach().expand(2, 9))
    assert found[2].isfinite().all()
    assert found[3].isnan().all()
    assert kind(layer.weight, build=build)(x[:0]).shape == (0, 9)


@either_width
def test_the_same_bits_for_any_threads_and_any_neighbours(build, kind, threads):
    layer, x = kind(torch.randn(70, 256), build=build), torch.randn(500, 256)
    threads(1)
    expected = layer(x, norm=True, gelu=True)
    threads(5)
    assert torch.equal(layer(x, norm=True, gelu=True), expected)
    assert torch.equal(layer(x[101:200], norm=True, gelu=True), expected[101:200])


@pytest.mark.parametrize(
    ("queries", "keys", "heads", "width"),
    [(1, 1, 1, 1), (5, 3, 3, 8), (90, 149, 2, 32), (89, 89, 1, 32), (49, 17, 2, 21)],
)
@pytest.mark.parametrize("spread", [1, 30])
def test_attention_is_the_encoders(build, queries, keys, heads, width, spread):
    query = spread * torch.randn(3, queries, heads * width)
    key_value = torch.randn(3, keys, 2 * heads * width)
    expected = encoder.attend(query.double(), key_value.double(), heads)
    plain_error = (encoder.attend(query, key_value, heads) - expected).abs().max()
    error = (integer.attend(query, key_value, heads, build) - expected).abs().max()
    assert error <= 2 * plain_error + 4e-6 * key_value.abs().max()  # that of its exponential


def test_attention_has_the_same_bits_for_any_threads_and_any_neighbours(build, threads):
    query, key_value = torch.randn(4, 60, 64), torch.randn(4, 33, 128)
    threads(1)
    expected = integer.attend(query, key_value, 2, build)
    threads(5)
    assert torch.equal(integer.attend(query, key_value, 2, build), expected)
    assert torch.equal(integer.attend(query[1:, 7:], key_value[1:], 2, build), expected[1:, 7:])


def test_a_nan_reaches_the_attention_of_its_own_sequence_alone(build):
    query, key_value = torch.randn(3, 9, 8), torch.randn(3, 6, 16)
    key_value[1, 4, 2] = math.nan
    found = integer.attend(query, key_value, 1, build)
    assert found[1].isnan().all()
    assert found[[0, 2]].isfinite().all()


def test_a_wrong_tensor_reaches_no_kernel():
    layer = Int8Linear(torch.randn(4, 32))
    for x in torch.zeros(2, 31), torch.zeros(2, 32).double(), torch.zeros(2, 32, device="meta"):
        with pytest.raises(ValueError, match="an int8 layer was handed"):
            layer(x)
    with pytest.raises(ValueError, match="an int8 layer was handed"):
        layer(torch.zeros(2, 32), residual=torch.zeros(1, 4))
    for shape, heads in ((2, 5, 8), 2), ((1, 5, 16), 2), ((2, 0, 16), 2), ((2, 5, 16), 3):
        with pytest.raises(ValueError, match="an int8 layer was handed"):
            integer.attend(torch.zeros(2, 5, 8), torch.zeros(shape), heads)


def test_it_is_held_to_an_instruction_set_as_the_op_is(monkeypatch):
    monkeypatch.setenv("SEMICRF_CPU_ISA", "portable")
    assert integer.quickest_build() == "portable"
    monkeypatch.delenv("SEMICRF_CPU_ISA")
    assert integer.quickest_build() == integer.runnable_builds()[-1]
