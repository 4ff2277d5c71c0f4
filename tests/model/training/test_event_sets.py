"""Other events than a piano's, from their labels through training to their scores."""

import json
import shutil

import numpy as np
import pytest
import safetensors
import soundfile
import torch

from semicrf_model import (
    Batch,
    NegativeLogLikelihood,
    Network,
    Performance,
    SegmentDataset,
    Transcriber,
    load_network,
)

RATE = 44100
SECONDS = 12


def write_set(folder, tones):
    """Each tone is (its label, its frequency, whether it is a hit)."""
    rng = np.random.default_rng(0)
    for name in "train/a", "train/b", "train/c", "validation/d", "test/e":
        samples = 0.003 * rng.standard_normal(SECONDS * RATE)
        lines = []
        for label, hertz, is_hit in tones:
            onset = rng.uniform(0.1, 0.6)
            while onset < SECONDS - 1:
                length = 0.1 if is_hit else rng.uniform(0.2, 0.5)
                time = np.arange(int(length * RATE)) / RATE
                tone = 0.2 * np.sin(2 * np.pi * hertz * time) * np.exp(-40 * time * is_hit)
                samples[int(onset * RATE) :][: len(tone)] += tone
                lines.append(f"{onset:.4f}\t{onset + length * (not is_hit):.4f}\t{label}\n")
                onset += length + rng.uniform(0.2, 0.8)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{name}.wav", samples, RATE)
        (folder / f"{name}.txt").write_text("".join(lines))
    return folder


NAMES = [("door bell", 440, False), ("whistle", 1800, False), ("kick", 90, True)]
PITCHES = [(57, 220, False), (64, 329.6, False), (69, 440, False)]


@pytest.mark.parametrize(("tones", "tracks"), [(NAMES, "labels"), (PITCHES, "57-69")], ids=str)
def test_it_learns_from_scratch(tones, tracks, semicrf, tmp_path):
    data = write_set(tmp_path / "data", tones)
    run = tmp_path / "run"
    train = ["train", data, "--out", run, "--config", "tiny", "--steps", 200, "--threads", 1]
    assert semicrf(*train, "--tracks", tracks)[0] == 0
    assert semicrf(*train)[0] == 0, "it is resumed without the flag"
    assert json.loads((run / "config.json").read_text())["version"] == 3
    with safetensors.safe_open(run / "best.safetensors", "pt") as file:
        assert file.metadata()["version"] == "2"

    for mode in "paper", "fast", "best":
        flags = ["--split", "test", "--weight", run, "--mode", mode, "--by-track"]
        status, said = semicrf("evaluate", tmp_path / mode, data, *flags, "--json", tmp_path / "s")
        assert status == 0
        assert "doubtful" not in said
        scores = json.loads((tmp_path / "s").read_text())["tracks"]["mean"]
        for label, _, is_hit in tones:
            assert scores[str(label)]["onset"]["f1"] > 0.8, (mode, scores)
            assert ("onset_offset" in scores[str(label)]) != is_hit
            assert is_hit or scores[str(label)]["onset_offset"]["f1"] > 0.7, (mode, scores)

    outputs = [tmp_path / "a.csv", "--plot", tmp_path / "a.png"]
    assert semicrf("transcribe", data / "test/e.wav", *outputs, "--weight", run)[0] == 0
    notes = Performance.read(tmp_path / "a.csv").notes
    assert {(x.track, x.is_hit) for x in notes} >= {(label, hit) for label, _, hit in tones}
    assert (tmp_path / "a.png").stat().st_size > 5000


def test_labels_that_fit_no_track_are_counted_and_none_at_all_is_refused(semicrf, tmp_path):
    data = write_set(tmp_path / "data", NAMES[:1] + PITCHES[:1])
    count = (data / "train/a.txt").read_text().count("door bell")
    (data / "train/a.txt").write_text("".join(f"{n} door bell\n" for n in range(count)))
    for name in "b", "c":
        (data / f"train/{name}.txt").write_text("1 2 20\n")
    status, said = semicrf("train", data, "--out", tmp_path / "run", "--config", "tiny")
    assert status == 1
    assert f"a.txt: {count} labels fit no track, and are left out: door bell" in said
    assert "--tracks labels" in said
    assert not list((tmp_path / "run").glob("*.safetensors"))


def test_other_tracks_keep_every_weight(untrained):
    piano = load_network(untrained)
    drums = load_network(untrained, tracks=["kick", "snare"])
    torch.testing.assert_close(drums.state_dict(), piano.state_dict(), rtol=0, atol=0)
    assert [track.onset_only for track in drums.config.event_set] == [True, True]
    assert "tracks" not in piano.config.model_dump()
    assert Transcriber(drums)._tuning == 440


def test_each_recording_says_whether_it_labels_the_pedals(pieces, tmp_path):
    for name, extra in ("a", ""), ("b", "0.1 0.2 -67\n"), ("c", ""):
        shutil.copy(pieces / "0.wav", tmp_path / f"{name}.wav")
        (tmp_path / f"{name}.txt").write_text("0.5 1 60\n" + extra)
    network = Network("tiny")
    data = SegmentDataset(tmp_path, network.config)
    examples = [data[0], data[-1]]
    assert [example.labels_pedals for example in examples] == [False, True]

    def loss(examples, **options):
        return NegativeLogLikelihood(network, **options).eval()(Batch.of(examples))

    known = [example._replace(labels_pedals=True) for example in examples]
    torch.testing.assert_close(loss(examples), loss(known[:1], pedals=False) + loss(known[1:]))
    assert loss(examples) < loss(known)
