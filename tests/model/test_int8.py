"""Transcription with 8-bit products."""

import math

import numpy as np
import pytest
import soundfile
import torch

from benchmarks import int8_agreement
from semicrf_kernels import backends
from semicrf_kernels.backends import selection
from semicrf_model import Performance, Transcriber
from semicrf_model.cli.arguments import build_parser
from semicrf_model.network.config import PRESETS
from semicrf_model.network.int8 import quantised
from semicrf_model.network.network import Network

ODD = {"base_width": 6, "heads": 3, "hidden_factor": 3, "mels": 41, "initialisation": "paper"}


@pytest.mark.parametrize("changes", [{}, ODD], ids=["tiny", "odd widths"])
@torch.no_grad()
def test_any_network_stays_near_float32_and_is_left_as_it_was(changes, threads):
    torch.manual_seed(0)
    network = Network(PRESETS["tiny"].model_copy(update=changes)).eval()
    for name, parameter in network.named_parameters():
        if name.endswith("_scale"):
            parameter.fill_(1)  # or the blocks would hardly count
    audio = [torch.randn(2, 30000), torch.randn(1, 30000)]
    expected = network(audio).rows
    small = quantised(network)
    threads(1)
    found = small(audio).rows
    # A layer errs by up to 2%, and the four convolutions have no residual path around them.
    assert 0 < (found - expected).norm() < math.sqrt(4) * 0.02 * expected.norm()
    assert torch.equal(network(audio).rows, expected)
    tokens = torch.randn(2, 7, 11, network.config.width)
    alone = small.layers[0](tokens)
    assert (alone - network.layers[0](tokens)).norm() < 0.015 * alone.norm()
    threads(3)
    assert torch.equal(small.layers[0](tokens), alone)


def test_its_notes_are_float32s(released, data):
    samples, rate = soundfile.read(data / "recordings/brahms.wav", dtype="float32")
    found = [
        Transcriber(released, device="cpu", mode="fast", precision=precision).transcribe(
            samples, rate
        )
        for precision in ("float32", "int8")
    ]
    assert len(found[0].notes) > 400
    assert int8_agreement.agreement(*found)[0] >= 0.993


@pytest.mark.parametrize("mode", ["paper", "fast"])
@pytest.mark.parametrize("level", [0, 1e-30, 1e30])
def test_silence_and_very_loud_sound_give_finite_events(untrained, mode, level):
    samples = np.random.default_rng(0).normal(size=60000).astype(np.float32) * np.float32(level)
    samples[30000:] = level
    transcriber = Transcriber.from_pretrained(untrained, mode=mode, precision="int8", tuning=440)
    events = transcriber.transcribe(samples, 44100).events
    assert np.isfinite([(x.onset, x.offset, x.confidence) for x in events]).all()
    assert level or not events


def test_both_commands_take_it(semicrf, untrained, pieces, tmp_path):
    flags = "--weight", untrained, "--precision", "int8", "--mode", "fast"
    assert semicrf("transcribe", pieces / "0.wav", tmp_path / "a.csv", *flags)[0] == 0
    expected = Transcriber.from_pretrained(untrained, mode="fast", precision="int8")
    count = len(expected.transcribe(pieces / "0.wav").events)
    assert len(Performance.read(tmp_path / "a.csv").events) == count > 0
    assert semicrf("evaluate", tmp_path / "found", pieces, *flags)[0] == 0
    with pytest.raises(SystemExit):
        build_parser().parse_args(["train", "data", "--out", "run", "--precision", "int8"])


def test_the_slow_build_is_not_taken_in_silence(untrained, monkeypatch, caplog):
    monkeypatch.setenv("SEMICRF_CPU_ISA", "portable")
    Transcriber.from_pretrained(untrained, precision="int8")
    assert "int8 may be slower than float32" in caplog.text


def test_where_it_cannot_run_the_error_says_why(untrained, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert Transcriber.from_pretrained(untrained, precision="int8").device.type == "cpu"
    for device in "cuda", "cuda:1", torch.device("mps"):
        with pytest.raises(ValueError, match="int8 has kernels for CPUs alone, and device is"):
            Transcriber.from_pretrained(untrained, precision="int8", device=device)

    def absent(device):
        raise backends.UnavailableError("the C++ kernel was not built")

    monkeypatch.setitem(selection.LOADERS, "cpu", absent)
    with pytest.raises(ValueError, match=r"needs the native library: the C\+\+ kernel was not"):
        Transcriber.from_pretrained(untrained, precision="int8")
