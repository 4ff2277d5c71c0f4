"""The whole network on the kernels: in float32, and with 16-bit products."""

import pickle

import numpy as np
import pytest
import soundfile
import torch

from benchmarks import workloads
from benchmarks.agreement import agreement
from semicrf_kernels.common.selection import UnavailableError
from semicrf_kernels.layers import choice
from semicrf_model import Performance, Transcriber
from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.network.recompute import Recompute
from semicrf_model.training.likelihood import NegativeLogLikelihood

from .batches import batch_of, toy

pytestmark = pytest.mark.skipif(choice.chosen_build() is None, reason="it needs AVX2")

ODD = {"base_width": 6, "heads": 3, "hidden_factor": 3, "mels": 41, "initialisation": "paper"}


def lively(changes):
    torch.manual_seed(0)
    network = Network(PRESETS["tiny"].model_copy(update=changes)).eval()
    for name, parameter in network.named_parameters():
        if name.endswith("_scale"):
            parameter.data.fill_(1)  # or the blocks would hardly count
    return network


def gradient(network, batch, precision="float32"):
    loss = NegativeLogLikelihood(network, precision=precision).eval()(batch)
    parts = torch.autograd.grad(loss, list(network.parameters()))
    return torch.cat([part.flatten() for part in parts]).double()


def relative_error(found, expected):
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize(
    "changes", [{}, ODD, {"layers": 1, "scorer": "mlp"}], ids=["tiny", "odd widths", "one layer"]
)
def test_any_network_has_plain_pytorchs_gradient(changes, monkeypatch):
    network = lively(changes)
    _, batch = toy()
    in_float32 = gradient(network, batch)
    in_int16 = gradient(network, batch, "int16")
    monkeypatch.setattr(choice, "chosen_build", lambda: None)
    expected = gradient(network, batch)
    assert 0 < relative_error(in_float32, expected) < 1e-4
    assert 1e-5 < relative_error(in_int16, expected) < 5e-3


@pytest.mark.parametrize("seconds", [4, pytest.param(16, marks=pytest.mark.slow)])
def test_a_real_steps_gradient_is_within_half_a_per_cent(released, data, seconds):
    music = workloads.music()
    batch = batch_of(music.segment()[:, : seconds * 44100], music.events, released.config)
    assert relative_error(gradient(released, batch, "int16"), gradient(released, batch)) < 5e-3


def test_no_level_of_recomputation_changes_a_bit():
    network, batch = toy()
    gradients = [gradient(network, batch, "int16") for network.recompute in Recompute]
    assert all(torch.equal(found, gradients[0]) for found in gradients)


def test_the_objective_refuses_to_run_in_float32_in_silence():
    network, batch = toy()
    objective = NegativeLogLikelihood(network, precision="int16")
    with pytest.raises(ValueError, match="cannot be compiled"):
        objective.compile()
    with pytest.raises(ValueError, match="under autocast"), torch.autocast("cpu"):
        objective(batch)
    with pytest.raises(ValueError, match="for CPUs alone, and device is meta"):
        objective.to("meta")(batch)
    with pytest.raises(ValueError, match="precision is 'int4'"):
        NegativeLogLikelihood(network, precision="int4")


def test_its_notes_are_float32s(released, data):
    samples, rate = soundfile.read(data / "recordings/brahms.wav", dtype="float32")
    found = [
        Transcriber(released, device="cpu", mode="fast", precision=precision).transcribe(
            samples, rate
        )
        for precision in ("float32", "int16")
    ]
    assert len(found[0].notes) > 400
    assert min(agreement(*found)) >= 0.995


@pytest.mark.parametrize("mode", ["paper", "fast"])
@pytest.mark.parametrize("level", [0, 1e-30, 1e30])
def test_silence_and_very_loud_sound_give_finite_events(untrained, mode, level):
    samples = np.random.default_rng(0).normal(size=60000).astype(np.float32) * np.float32(level)
    samples[30000:] = level
    transcriber = Transcriber.from_pretrained(untrained, mode=mode, precision="int16", tuning=440)
    events = transcriber.transcribe(samples, 44100).events
    assert np.isfinite([(x.onset, x.offset, x.confidence) for x in events]).all()
    assert level or not events


def test_int8_is_the_older_name(untrained, pieces):
    expected = Transcriber.from_pretrained(untrained, precision="int16")
    older = Transcriber.from_pretrained(untrained, precision="int8")
    stored = pickle.loads(pickle.dumps(older))
    stored._precision = "int8"  # as a release before int16 stored it
    events = expected.transcribe(pieces / "0.wav").events
    assert older.transcribe(pieces / "0.wav").events == events
    assert stored.transcribe(pieces / "0.wav").events == events
    assert Transcriber.from_pretrained(untrained).transcribe(pieces / "0.wav").events != events


@pytest.mark.parametrize("name", ["int16", "int8"])
def test_both_commands_take_it(semicrf, untrained, pieces, tmp_path, name, caplog):
    flags = "--weight", untrained, "--precision", name, "--mode", "fast"
    assert semicrf("transcribe", pieces / "0.wav", tmp_path / "a.csv", *flags)[0] == 0
    assert f"in int16, with the encoder's {choice.chosen_build()} kernels" in caplog.text
    expected = Transcriber.from_pretrained(untrained, mode="fast", precision="int16")
    count = len(expected.transcribe(pieces / "0.wav").events)
    assert len(Performance.read(tmp_path / "a.csv").events) == count > 0
    assert semicrf("evaluate", tmp_path / "found", pieces, *flags)[0] == 0


@pytest.mark.parametrize(
    ("build", "warning"), [("portable", "may be slower than float32"), (None, "runs in float32")]
)
def test_a_slow_path_is_not_taken_in_silence(untrained, monkeypatch, caplog, build, warning):
    monkeypatch.setattr(choice, "chosen_build", lambda: build)
    Transcriber.from_pretrained(untrained, precision="int16")
    assert warning in caplog.text


def test_where_it_cannot_run_the_error_says_why(untrained, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert Transcriber.from_pretrained(untrained, precision="int16").device.type == "cpu"
    for device in "cuda", "cuda:1", torch.device("mps"):
        with pytest.raises(ValueError, match="int16 has kernels for CPUs alone, and device is"):
            Transcriber.from_pretrained(untrained, precision="int16", device=device)

    def absent():
        raise UnavailableError("the C++ kernel was not built")

    monkeypatch.setattr(choice, "cpu_library", absent)
    with pytest.raises(ValueError, match=r"needs the native library: the C\+\+ kernel was not"):
        Transcriber.from_pretrained(untrained, precision="int16")
