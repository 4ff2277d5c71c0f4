"""Transcription with integer products."""

import numpy as np
import pytest
import soundfile
import torch

from benchmarks import int8_agreement
from semicrf_kernels.common.selection import UnavailableError
from semicrf_model import Performance, Transcriber
from semicrf_model.cli.arguments import build_parser
from semicrf_model.network import int8
from semicrf_model.network.config import PRESETS
from semicrf_model.network.int8 import Int8Patches, quantised
from semicrf_model.network.network import Network
from semicrf_model.network.patches import PatchEmbedding

ODD = {"base_width": 6, "heads": 3, "hidden_factor": 3, "mels": 41, "initialisation": "paper"}


def lively(changes):
    torch.manual_seed(0)
    network = Network(PRESETS["tiny"].model_copy(update=changes)).eval()
    for name, parameter in network.named_parameters():
        if name.endswith("_scale"):
            parameter.fill_(1)  # or the blocks would hardly count
    return network


@pytest.mark.parametrize(
    "changes", [{}, ODD, {"layers": 1, "scorer": "mlp"}], ids=["tiny", "odd widths", "one layer"]
)
@pytest.mark.parametrize("held_to", ["", "portable"])
@torch.no_grad()
def test_any_network_stays_near_float32_and_is_left_as_it_was(changes, held_to, monkeypatch):
    if held_to:
        monkeypatch.setenv("SEMICRF_CPU_ISA", held_to)
    network = lively(changes)
    audio = [torch.randn(2, 30000), torch.randn(1, 30000)]
    tracks = network(audio)
    small = quantised(network)
    error = (small(audio).rows - tracks.rows).norm()
    assert 0 < error < 0.02 * tracks.rows.norm()  # what one 8-bit layer may err by
    assert torch.equal(network(audio).rows, tracks.rows)
    expected, found = (side.scorer(tracks).marginals().active for side in (network, small))
    assert (found - expected).norm() < 0.02 * expected.norm()


@torch.no_grad()
def test_which_tokens_take_8_bits_for_any_threads(threads):
    network = lively({"layers": 4})
    small = quantised(network)
    tokens = torch.randn(2, 7, 11 + 90, network.config.width)
    coarse = []
    for layer, plain in zip(small.layers, network.layers, strict=True):
        threads(1)
        found = layer(tokens)
        errors = (found - plain(tokens)).norm(dim=3) / found.norm(dim=3)
        assert errors.max() < 0.03
        coarse.append([bool(side.mean() > 1e-3) for side in errors.split([11, 90], 2)])
        if int8.has_quick_16_bits():  # the float32 layers are torch's
            threads(3)
            assert torch.equal(layer(tokens), found)
    assert coarse == [[False, True], [False, False], [True, False], [False, False]]


@pytest.mark.parametrize(("frames", "mels"), [(1, 1), (2, 6), (7, 5), (30, 41), (31, 40)])
@torch.no_grad()
def test_the_merged_convolutions_are_the_plain_ones_up_to_every_edge(frames, mels):
    torch.manual_seed(0)
    patches = PatchEmbedding(PRESETS["tiny"]).eval()
    log_mel = torch.rand(1, frames, patches.stem.in_channels, mels)
    expected = patches.linear_part(log_mel)[0].permute(1, 2, 0)
    _, found = Int8Patches(patches, mels)._linear_part(log_mel)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3 * expected.abs().max())


@torch.no_grad()
def test_the_released_networks_patches_are_the_same_for_any_threads(released, threads):
    if not int8.has_quick_16_bits():
        pytest.skip("the float32 layers are torch's")
    patches = Int8Patches(released.patches, released.config.mels)
    log_mel = torch.rand(1, 40, released.patches.stem.in_channels, released.config.mels)
    threads(1)
    expected = patches(log_mel)
    threads(2)
    assert torch.equal(patches(log_mel), expected)


def test_its_notes_are_float32s(released, data):
    samples, rate = soundfile.read(data / "recordings/brahms.wav", dtype="float32")
    found = [
        Transcriber(released, device="cpu", mode="fast", precision=precision).transcribe(
            samples, rate
        )
        for precision in ("float32", "int8")
    ]
    assert len(found[0].notes) > 400
    assert min(int8_agreement.agreement(*found)) >= 0.993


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

    def absent():
        raise UnavailableError("the C++ kernel was not built")

    monkeypatch.setattr("semicrf_kernels.layers.integer.cpu_library", absent)
    with pytest.raises(ValueError, match=r"needs the native library: the C\+\+ kernel was not"):
        Transcriber.from_pretrained(untrained, precision="int8")
