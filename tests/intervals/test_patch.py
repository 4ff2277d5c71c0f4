import importlib
import importlib.metadata

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import workloads
from semicrf_kernels import patch_transkun, unpatch_transkun


class Shapes(TorchDispatchMode):
    """Collects the shape of every tensor that an operator returns."""

    def __init__(self):
        super().__init__()
        self.shapes = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        results = result if isinstance(result, tuple | list) else [result]
        self.shapes |= {tuple(x.shape) for x in results if isinstance(x, torch.Tensor)}
        return result


@pytest.fixture(autouse=True)
def undo():
    yield
    unpatch_transkun()


def test_twice_is_harmless_and_undo_restores(peer):
    module = importlib.import_module("transkun.CRF")
    original = module.NeuralSemiCRFInterval
    patch_transkun()
    patch_transkun()
    assert module.NeuralSemiCRFInterval is not original
    assert module.NeuralSemiCRFInterval(torch.ones(1, 1, 1), torch.ones(0, 1)).decode() == [
        [(0, 0)]
    ]
    unpatch_transkun()
    assert module.NeuralSemiCRFInterval is original


def test_an_unknown_version_is_refused(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "2.1.0")
    with pytest.raises(RuntimeError, match=r"Transkun 2\.1\.0 is installed.*knows 2\.0\.1"):
        patch_transkun()


@pytest.mark.parametrize("seconds", [2, pytest.param(16, marks=pytest.mark.slow)])
def test_loss_and_gradients_stay_and_no_square_tensor_is_built(peer, data, seconds):
    music, model = workloads.music(), peer.load_model()
    audio = torch.from_numpy(music.samples[None, : seconds * 44100])
    keys, frames = list(model.state_dict()), -(-audio.shape[1] // 1024) + 1

    def step():
        with Shapes() as made:
            loss = -model.log_prob(audio, [peer.notes(music.events, seconds)]).sum()
            model.zero_grad()
            loss.backward()
        gradients = [parameter.grad for parameter in model.parameters()]
        return loss.detach(), gradients, any(shape.count(frames) > 1 for shape in made.shapes)

    loss, gradients, square = step()
    patch_transkun()
    patched_loss, patched_gradients, patched_square = step()
    assert (square, patched_square) == (True, False)
    assert list(model.state_dict()) == keys
    torch.testing.assert_close(patched_loss, loss, rtol=1e-5, atol=0)
    for patched, plain in zip(patched_gradients, gradients, strict=True):
        assert (patched - plain).norm() <= 1e-3 * plain.norm()


@pytest.mark.slow
def test_notes_stay(peer, data):
    model, audio = peer.load_model(), torch.from_numpy(workloads.music().samples)

    @torch.no_grad()
    def notes():
        return torch.tensor(
            [(n.start, n.end, n.pitch, n.velocity) for n in model.transcribe(audio)]
        )

    plain = notes()
    patch_transkun()
    torch.testing.assert_close(notes(), plain, rtol=0, atol=1e-5)


def test_patched_decoding_of_a_short_clip(peer, data):
    model, audio = peer.load_model(), torch.from_numpy(workloads.music().samples[44100:110250])

    @torch.no_grad()
    def notes():
        return [(n.start, n.end, n.pitch, n.velocity) for n in model.transcribe(audio, 2, 2)]

    plain = notes()
    patch_transkun()
    assert len(plain) > 5
    assert notes() == plain
