"""The division of a block's work among CPU threads."""

import weakref

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from semicrf_kernels.layers import parts
from semicrf_model.network import encoder
from semicrf_model.network.config import PRESETS
from semicrf_model.network.encoder import AxialBlock, EncoderLayer
from semicrf_model.network.recompute import Recompute

NARROW = PRESETS["tiny"].model_copy(update={"base_width": 2})


@pytest.fixture
def divide(threads, monkeypatch):
    """From its call on, that many threads divide even a small block."""

    def start(count):
        threads(count)
        monkeypatch.setattr(parts, "PART_VALUES", 70)

    return start


@pytest.mark.parametrize("count", [1, 2, 4, 7, 16, 64])
@pytest.mark.parametrize("segments", [1, 12])
def test_every_thread_has_a_share(count, segments):
    for sequences, length in (89 * segments, 149), (149 * segments, 89):
        number = parts.part_count(sequences, sequences * length * 256, count)
        assert number % count == 0
        assert sequences / number * length * 256 <= parts.PART_VALUES


def test_threads_give_the_same_result_or_its_error(threads, monkeypatch):
    threads(2)
    block = AxialBlock(PRESETS["released"])
    x, memory = torch.randn(2, 40, 149, 256)
    expected = block(x, memory).detach()
    with torch.inference_mode():
        torch.testing.assert_close(block(x, memory), expected)
        monkeypatch.setattr(encoder, "attend", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            block(x)


@pytest.mark.parametrize("count", [2, 8])
@pytest.mark.parametrize("first_column", [0, 3])
def test_parts_give_the_gradients_of_the_whole(divide, count, first_column):
    torch.manual_seed(0)
    layer = EncoderLayer(NARROW).double()
    layer.time.query.requires_grad_(False)
    tokens = torch.randn(2, 7, 9, 8, dtype=torch.float64, requires_grad=True)
    wanted = [tokens, *(p for p in layer.parameters() if p.requires_grad)]

    def gradients(level):
        loss = layer(tokens, first_column, level).sin().sum()
        first = torch.autograd.grad(loss, wanted, retain_graph=True)
        torch.testing.assert_close(torch.autograd.grad(loss, wanted), first, rtol=0, atol=0)
        return first

    whole = gradients(Recompute.NOTHING)
    divide(count)
    shared = gradients(Recompute.NOTHING)
    torch.testing.assert_close(shared, whole, rtol=1e-9, atol=1e-12)
    for level in Recompute:
        torch.testing.assert_close(gradients(level), shared, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("level", Recompute)
def test_a_callers_checkpoint_drops_what_the_parts_saved(divide, monkeypatch, reentrant, level):
    divide(2)
    block = AxialBlock(NARROW)
    x = torch.randn(12, 9, 8, requires_grad=True)
    (expected,) = torch.autograd.grad(block(x, None, level).sin().sum(), x)
    attend, results = encoder.attend, []

    def watched(*arguments):
        result = attend(*arguments)
        results.append(weakref.ref(result.untyped_storage()))
        return result

    monkeypatch.setattr(encoder, "attend", watched)
    output = checkpoint(block, x, None, level, use_reentrant=reentrant)
    assert len(results) > 2
    assert not any(result() for result in results)
    output.sin().sum().backward()
    torch.testing.assert_close(x.grad, expected, rtol=0, atol=0)


def test_autocast_reaches_every_thread(divide, monkeypatch):
    divide(4)
    attend, dtypes = encoder.attend, set()
    monkeypatch.setattr(encoder, "attend", lambda *a: dtypes.add(a[0].dtype) or attend(*a))
    block = AxialBlock(NARROW)
    with torch.autocast("cpu", torch.bfloat16):
        output = block(torch.randn(40, 9, 8))
    output.sum().backward()
    assert dtypes == {torch.bfloat16}
    assert (output.dtype, block.key.weight.grad.dtype) == (torch.float32, torch.float32)
