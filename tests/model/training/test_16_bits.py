"""Training and transcription in bfloat16 and float16, as far as a CPU and a trace can show."""

import json
import logging

import pytest
import torch
from safetensors.torch import load_file

from benchmarks import workloads
from benchmarks.gpu import step_trace
from semicrf_model import Transcriber
from semicrf_model.host import devices
from semicrf_model.network.config import PRESETS
from semicrf_model.network.spectrogram import Spectrogram
from semicrf_model.training.config import TrainingConfig
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.training.optimiser import Optimiser
from tests.model.network.batches import batch_of


def test_a_step_in_bfloat16_moves_under_90_gigabytes():
    kernels = step_trace.our_step(torch.bfloat16)
    assert sum(kernel.operations for kernel in kernels) > 6 * 900e9, "so the whole step is traced"
    assert sum(kernel.bytes for kernel in kernels) < 90e9


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "most"), [("bfloat16", 0.036), ("float16", 0.01)])
def test_the_gradients_error(released, data, precision, most):
    """With float32 between all products, that of bfloat16 is 2.4%."""
    music = workloads.music()
    batch = batch_of(music.segment()[:, : 4 * 44100], music.events, released.config)

    def gradient(precision):
        loss = NegativeLogLikelihood(released, precision=precision).eval()(batch)
        parts = torch.autograd.grad(loss, list(released.parameters()))
        return torch.cat([part.flatten() for part in parts])

    exact = gradient("float32")
    assert (gradient(precision) - exact).norm() < most * exact.norm()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"window": 511, "max_frequency": 22050.0},
        {"window": 64, "max_frequency": 22050.0},
        {"learned_windows": 0},
    ],
)
def test_the_spectras_gradient_is_torchs_own(changes):
    spectrogram = Spectrogram(PRESETS["tiny"].model_copy(update=changes)).double()
    generator = torch.Generator().manual_seed(0)
    frames = torch.randn(3, 2, 4, spectrogram.size, generator=generator).double()
    windows = spectrogram.windows().detach().requires_grad_()
    for inputs in [windows], [frames.clone().requires_grad_(), windows]:
        given = inputs[0] if len(inputs) == 2 else frames
        power = torch.fft.rfft(given[..., None, :] * windows).abs().square().mean(1)
        expected = power[..., : spectrogram.bins] @ spectrogram.filters[: spectrogram.bins]
        found = spectrogram._mel_power(given, windows)
        weights = torch.rand(found.shape, generator=generator).double()
        ours, theirs = (torch.autograd.grad(x, inputs, weights) for x in (found, expected))
        torch.testing.assert_close(ours[-1][1:], theirs[-1][1:])  # the Hann window is fixed
        torch.testing.assert_close(ours[:-1], theirs[:-1])


def test_the_loss_scale_is_taken_off_and_falls_after_an_overflow():
    layers = [torch.nn.Linear(2, 1) for _ in range(2)]
    layers[1].load_state_dict(layers[0].state_dict())
    optimisers = [
        Optimiser(layer, TrainingConfig(precision=precision))
        for layer, precision in zip(layers, ("float32", "float16"), strict=True)
    ]

    def step(number, size):
        loss = layers[number](torch.full((2,), size)).sum()
        optimisers[number].scaled(loss).backward()
        return optimisers[number].step(0, loss)

    def scale():
        return float(optimisers[1].scaled(torch.ones(())))

    first = scale()
    assert step(0, 1.0).norm == step(1, 1.0).norm
    torch.testing.assert_close(layers[0].state_dict(), layers[1].state_dict())
    second = scale()
    assert not step(1, 1e38).applied
    assert 2 * scale() == second > first > 1


def test_a_run_in_float16_keeps_its_scale_and_transcribes(semicrf, pieces, tmp_path):
    flags = ["--out", tmp_path, "--config", "tiny", "--precision", "float16", "--threads", 1]
    scales = []
    for steps in 1, 2:
        assert semicrf("train", pieces, *flags, "--steps", steps)[0] == 0
        scales.append(float(load_file(tmp_path / "latest.safetensors")["optimiser/scale"]))
    assert scales[1] / scales[0] == pytest.approx(scales[0] / 64) != 1
    assert json.loads((tmp_path / "config.json").read_text())["version"] == 3
    Transcriber.from_pretrained(tmp_path, precision="float16").transcribe(pieces / "0.wav")


@pytest.mark.slow
def test_float16_finds_the_notes_of_float32(released, data):
    samples = workloads.music().samples[: 15 * 44100]
    notes = [
        Transcriber(released, device="cpu", mode="fast", precision=x)
        .transcribe(samples, 44100)
        .notes
        for x in ("float32", "float16")
    ]
    exact, found = (sorted((note.pitch, note.onset) for note in own) for own in notes)
    assert len(exact) > 100
    torch.testing.assert_close(torch.tensor(found), torch.tensor(exact), rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("capability", "advice"), [((6, 1), None), ((7, 5), "float16"), ((8, 9), "bfloat16")]
)
def test_the_advice_fits_the_card(capability, advice, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda card: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda card: "a card")
    card = torch.device("cuda")
    assert devices.quick_precision(card) == advice
    with caplog.at_level(logging.WARNING):
        devices.log_device(card, "bfloat16", was_auto=False)
    assert ("use --precision float16" in caplog.text) == (advice != "bfloat16")
