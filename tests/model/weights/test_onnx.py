"""The exported files give the events of `Transcriber`, through the example."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import soundfile

from semicrf_model import Network, Transcriber, load_network, save_network

pytest.importorskip("onnxruntime")
EXAMPLE = Path(__file__).parents[3] / "examples/onnx_notes.py"


def assert_same_events(weights, audio, semicrf, tmp_path):
    assert semicrf("export", weights, tmp_path / "a.onnx")[0] == 0
    assert str(EXAMPLE.parents[1]).encode() not in (tmp_path / "a.onnx").read_bytes()
    network = load_network(weights)
    seconds = network.config.segment_seconds
    options = {"segment_seconds": seconds, "step_seconds": seconds, "tuning": 440}
    transcriber = Transcriber(network, device="cpu", **options)
    transcribe = runpy.run_path(str(EXAMPLE))["transcribe"]
    for channels in audio[None], np.stack([audio, np.roll(audio, 50) / 2]):
        events = transcriber.transcribe(channels, 44100).events
        expected = sorted((x.track, x.onset, x.offset, x.velocity) for x in events)
        notes = transcribe(tmp_path / "a.onnx", channels)
        found = sorted((track, on, off, velocity) for on, off, track, velocity in notes)
        assert len(expected) > 5
        assert [(x[0], x[3]) for x in found] == [(x[0], x[3]) for x in expected]
        np.testing.assert_allclose([x[1] for x in found], [x[1] for x in expected], atol=1e-3)
        np.testing.assert_allclose([x[2] for x in found], [x[2] for x in expected], atol=1e-3)


def test_a_small_network(untrained, pieces, semicrf, tmp_path):
    audio, _ = soundfile.read(pieces / "0.wav", 80_000, dtype="float32", always_2d=True)
    assert_same_events(untrained, audio[:, 0], semicrf, tmp_path)


@pytest.mark.slow
def test_the_released_network(released, data, semicrf, tmp_path):
    audio, _ = soundfile.read(
        data / "recordings/brahms.wav", 690_000, dtype="float32", always_2d=True
    )
    assert_same_events("released", audio[:, 0], semicrf, tmp_path)


def test_the_pairwise_scorer_is_refused(semicrf, tmp_path):
    config = Network("tiny").config.model_copy(update={"scorer": "pairwise"})
    save_network(tmp_path / "a.safetensors", Network(config))
    status, said = semicrf("export", tmp_path / "a.safetensors", tmp_path / "a.onnx")
    assert (status, "has no q and k" in said) == (1, True)
    assert not list(tmp_path.glob("*.onnx"))
