"""Choosing a device, and running out of memory. Every GPU here is a stand-in."""

import logging
import pkgutil
import sys
from unittest import mock

import numpy as np
import pytest
import torch

from semicrf_model import Transcriber
from semicrf_model.host import devices
from semicrf_model.host.torchrun import Processes
from semicrf_model.network import tracks, trial
from semicrf_model.network.network import Network
from semicrf_model.network.recompute import Recompute
from semicrf_model.training import targets
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.transcription import transcriber as transcriber_module
from semicrf_model.transcription.posterior import joining
from semicrf_model.transcription.viterbi import decoding
from semicrf_model.weights.loading import load_network
from tests.common.elsewhere import DEVICE, StandIn
from tests.model.agreement import agreement

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the stand-ins need no real card")
NO_CODE = RuntimeError("CUDA error: no kernel image is available for execution on the device\n...")


@pytest.fixture(autouse=True)
def fresh(threads):
    trial._try.cache_clear()


@pytest.fixture
def old_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "_lazy_init", mock.Mock(side_effect=NO_CODE))


def commands(pieces, weights, folder):
    yield "transcribe", pieces / "0.wav", folder / "a.mid", "--weight", weights
    yield "evaluate", folder / "found", pieces, "--weight", weights
    yield "train", pieces, "--out", folder / "run", "--config", "tiny", "--steps", 1


def test_auto_leaves_a_card_that_torch_has_no_code_for(old_card, untrained, caplog):
    assert Transcriber.from_pretrained(untrained).device.type == "cpu"
    (line,) = caplog.messages
    assert "Using the CPU, since cuda does not work: CUDA error: no kernel image" in line
    assert "\n" not in line
    with pytest.raises(ValueError, match=r"device cuda does not work: .*no kernel image"):
        Transcriber.from_pretrained(untrained, device="cuda")


def test_each_command_falls_back_and_logs_its_device(
    old_card, semicrf, pieces, untrained, tmp_path
):
    for command in commands(pieces, untrained, tmp_path):
        status, output = semicrf(*command, "--device", "cuda")
        assert (status, "does not work" in output) == (1, True)
        with mock.patch("torch.accelerator.is_available", return_value=False):
            status, output = semicrf(*command, "--threads", 1)
        assert (status, output.count("Using the CPU")) == (0, 1), output
        assert output.count("Running on cpu (1 thread) in float32") == 1


@pytest.mark.parametrize(
    "operation",
    ["fft.rfft", "nn.functional.group_norm", "nn.functional.scaled_dot_product_attention"],
)
def test_a_device_has_to_agree_with_the_cpu(like_a_mac, monkeypatch, caplog, operation):
    right = pkgutil.resolve_name(f"torch:{operation}")

    def wrong_elsewhere(x, *others, **options):
        return right(x, *others, **options) * (1 if x.is_cpu else 0)

    state = torch.get_rng_state()
    with StandIn():
        assert trial.proven(DEVICE, fall_back=False) == DEVICE
        trial._try.cache_clear()
        monkeypatch.setattr(f"torch.{operation}", wrong_elsewhere)
        assert trial.proven(DEVICE, fall_back=True).type == "cpu"
    assert "its results differ from the CPU's" in caplog.text
    assert torch.equal(torch.get_rng_state(), state)


@pytest.fixture
def like_a_mac(monkeypatch):
    """The stand-in, with its events on the CPU. It has no autocast."""
    assert tracks.event_device(torch.device("mps")).type == "cpu"
    for module in targets, joining, decoding:
        monkeypatch.setattr(module, "event_device", lambda device: torch.device("cpu"))
    autocast, is_enabled = torch.autocast, torch.is_autocast_enabled
    monkeypatch.setattr(torch, "autocast", lambda _, *a, **k: autocast("cpu", *a, **k))
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda *_: is_enabled("cpu"))
    monkeypatch.setattr(transcriber_module, "resolve_device", torch.device)
    monkeypatch.setenv("SEMICRF_BACKEND", "cpu")


@pytest.mark.parametrize("mode", ["fast", "paper"])
def test_a_mac_transcribes_as_the_cpu_does(like_a_mac, untrained, pieces, monkeypatch, mode):
    monkeypatch.setattr(torch, "inference_mode", torch.no_grad)  # the stand-in's views need it
    expected = Transcriber(load_network(untrained), device="cpu", mode=mode)
    with StandIn() as device:
        found = Transcriber(load_network(untrained), device=DEVICE, mode=mode)
        events = found.transcribe(pieces / "0.wav").events
    assert agreement(events, expected.transcribe(pieces / "0.wav").events) > 0.99
    padded = [shapes[0] for name, shapes in device.seen if "pad" in str(name)]
    assert max(map(max, padded)) <= 65_536


def test_on_a_mac_the_number_of_notes_changes_no_shape(like_a_mac, untrained):
    def step(notes, device):
        network = load_network(untrained).to(device)
        network.recompute = Recompute.NOTHING  # torch's checkpoints do not know the stand-in
        events = np.array([[0.1, 0.2, 40 + n, 64] for n in range(notes)]).reshape(-1, 4)
        labels = targets.segment_targets(events, 0, 0.5, network.config)
        audio = torch.randn(1, 22050, generator=torch.Generator().manual_seed(0))
        batch = targets.Batch.of([targets.Example(audio, *labels, seed=0)]).to(device)
        NegativeLogLikelihood(network).train()(batch).backward()
        return [parameter.grad.cpu() for parameter in network.parameters()]

    seen = []
    for notes in 0, 7:
        with StandIn() as device:
            gradients = step(notes, DEVICE)
        seen.append(device.seen)
    assert seen[0] == seen[1]
    for found, expected in zip(gradients, step(7, torch.device("cpu")), strict=True):
        assert (found - expected).norm() <= 1e-2 * expected.norm()


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")
@pytest.mark.parametrize(
    ("cuda", "advice"), [(None, "a CUDA build"), ("13.0", "Update the driver")]
)
def test_a_card_that_torch_does_not_see(monkeypatch, tmp_path, caplog, cuda, advice):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: GeForce RTX 3060 (UUID: 1)'")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    for precision, was_auto in ("int16", True), ("float32", False), ("float32", True):
        devices.log_device(torch.device("cpu"), precision, was_auto)
    (line,) = (x.message for x in caplog.records if x.levelno == logging.WARNING)
    assert ("finds a GeForce RTX 3060," in line, advice in line) == (True, True)
    with pytest.raises(ValueError, match=advice):
        devices.resolve_device("cuda")


def test_one_process_makes_its_card_the_current_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with mock.patch("torch.cuda.set_device") as set_device, Processes().joined("cuda:1"):
        set_device.assert_called_once_with(torch.device("cuda:1"))


LACKS = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 520.00 MiB"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes."),
    MemoryError(),
]


@pytest.mark.parametrize("lack", LACKS, ids=["card", "host", "Python"])
@pytest.mark.parametrize("mode", ["fast", "paper"])
def test_lack_of_memory_halves_the_batch(untrained, monkeypatch, caplog, lack, mode):
    samples = np.random.default_rng(0).normal(0, 0.1, 44100 * 9)
    expected = Transcriber.from_pretrained(untrained, mode=mode).transcribe(samples, 44100)
    forward = Network.forward

    def with_room_for_one(network, segments, *others):
        if len(segments) > 1:
            raise lack
        return forward(network, segments, *others)

    monkeypatch.setattr(Network, "forward", with_room_for_one)
    transcriber = Transcriber.from_pretrained(untrained, mode=mode, batch_size=4)
    for _ in range(2):
        assert transcriber.transcribe(samples, 44100) == expected
    assert [x[-1] for x in caplog.messages if "batch size is now" in x] == ["2", "1"]


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        *((lack, ["--segment-seconds", "--device", "--accumulate"]) for lack in LACKS),
        (RuntimeError("CUDA error: misaligned address\nmore"), ["SEMICRF_BACKEND"] * 3),
    ],
    ids=["card", "host", "Python", "fatal"],
)
def test_a_fault_ends_in_one_line(semicrf, pieces, untrained, tmp_path, monkeypatch, fault, advice):
    monkeypatch.setattr(torch.fft, "rfft", mock.Mock(side_effect=fault))
    for command, flag in zip(commands(pieces, untrained, tmp_path), advice, strict=True):
        status, output = semicrf(*command)
        (line,) = (line for line in output.splitlines() if "error" in line)
        assert (status, flag in line) == (1, True), output


def test_compile_without_a_compiler_is_one_line(semicrf, pieces, tmp_path, monkeypatch):
    fault = RuntimeError("InvalidCxxCompiler: No working C++ compiler found\nmore")
    monkeypatch.setattr(torch, "compile", mock.Mock(side_effect=fault))
    status, output = semicrf("train", pieces, "--out", tmp_path, "--config", "tiny", "--compile")
    assert (status, "--compile needs a C++ compiler" in output) == (1, True)
    assert not (tmp_path / "labels").exists()
