import csv
import json
import os
import shutil

import numpy as np
import pytest
import soundfile
import torch

from semicrf_model import Event, Performance
from semicrf_model.datasets.corpus import read_corpus, read_index
from semicrf_model.datasets.latencies import latencies_of
from semicrf_model.network.config import PRESETS
from semicrf_model.training.config import load_recipe
from semicrf_model.training.labels import Labelled, index_dataset
from semicrf_model.training.segments import SegmentStream
from semicrf_model.training.targets import segment_targets

TINY = PRESETS["tiny"]
FRAME = 1024 / 44100


def test_maestros_own_indexes(data, tmp_path):
    pieces = read_index(data / "midi/maestro-v3.0.0.csv")
    assert pieces == read_index(data / "midi/maestro-v3.0.0.json")
    assert [sum(p.split == s for p in pieces) for s in ("train", "validation", "test")] == [
        962,
        137,
        177,
    ]
    with open(data / "midi/maestro-v3.0.0.csv", encoding="utf-8") as file:
        (tmp_path / "maestro-v2.0.0.json").write_text(json.dumps(list(csv.DictReader(file))))
    assert [p.audio.name for p in read_corpus(tmp_path).pieces] == [p.audio.name for p in pieces]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_an_index_saved_by_a_spreadsheet(tmp_path, encoding, delimiter):
    with open(tmp_path / "MAESTRO-v3.CSV", "w", encoding=encoding, newline="") as file:
        rows = [["Title", "Split", "MIDI_Filename", "Audio_Filename"], [""] * 4]
        rows += [["Étude; op. 10,\nno. 3", "TRAIN ", "2004\\é.midi", "2004/é.wav"], []]
        csv.writer(file, delimiter=delimiter).writerows(rows)
    assert read_corpus(tmp_path).pieces == [
        (tmp_path / "2004/é.wav", tmp_path / "2004/é.midi", "train")
    ]


def test_all_unusable_files_are_listed(pieces, tmp_path):
    folder = shutil.copytree(pieces, tmp_path / "set")
    (folder / "0.mid").write_text("no MIDI")
    (folder / "0.wav").write_text("no sound")
    (folder / "1.mid").unlink()
    with pytest.raises(
        ValueError, match=r"(?s)3 files.*1\.wav has no MIDI.*0\.wav is not.*0\.mid is not"
    ):
        index_dataset(folder, tmp_path / "cache", True)
    rows = (
        "split,midi_filename,audio_filename",
        "train,1.mid,1.wav",
        "validation,2.mid,9.wav",
        "test,x,y",
    )
    (folder / "maestro.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match=r"(?s)2 files.*1\.mid is missing.*9\.wav is missing"):
        index_dataset(folder, tmp_path / "cache", True)


@pytest.fixture
def clicks(tmp_path):
    """5 s at 48 kHz with a click at 2 s, and labels that run on past the end."""
    samples = np.zeros((5 * 48000, 2))
    samples[2 * 48000] = 0.9
    (tmp_path / "set").mkdir()
    soundfile.write(tmp_path / "set/a.flac", samples, 48000)
    events = [Event(2, 2.1, 60, 80), Event(2.05, 9, -64, 127), Event(7, 8, 62, 80)]
    Performance.from_events(events).write(tmp_path / "set/a.csv")
    return tmp_path / "set"


def test_labels_are_extended_cut_and_cached(clicks, tmp_path, monkeypatch):
    def offsets(extension):
        return index_dataset(clicks, tmp_path / "cache", extension).train[0].events[:, 1].tolist()

    assert (offsets(True), offsets(False)) == ([5, 5], [2.1, 5])
    monkeypatch.setattr(
        "semicrf_model.training.labels.read_events", lambda *_, **__: [Event(0, 1, 60, 80)]
    )
    assert offsets(True) == [5, 5]
    os.utime(clicks / "a.csv", (0, 0))
    assert offsets(True) == [1]


def test_labels_are_shifted_by_their_recordings_latency(clicks, tmp_path):
    def times(table):
        (tmp_path / "a.csv").write_text(f"name,latency\n{table}")
        splits = index_dataset(clicks, tmp_path / "cache", False, str(tmp_path / "a.csv"))
        return splits.train[0].events[:, :2].round(6).tolist()

    assert times("A.flac,0.25") == [[1.75, 1.85], [1.8, 5]]
    assert times("a,0") == [[2, 2.1], [2.05, 5]]
    assert times("a,-0.5") == [[2.5, 2.6], [2.55, 5]]
    with pytest.raises(ValueError, match="no latency for a"):
        times("b,0.1")
    with pytest.raises(ValueError, match="a has another latency"):
        times("2004/a.wav,0.1\n2006/a.wav,0.2")


def test_an_aligned_evaluation_gives_the_latencies(semicrf, tmp_path):
    for folder, late in ("found", 0), ("labels", 0.125):
        (tmp_path / folder).mkdir()
        for name, onset in ("a", 1 + late), ("op.7", 1):
            Performance([Event(onset, 2, 60, 80)], []).write(tmp_path / folder / f"{name}.csv")
    labels, report = sorted((tmp_path / "labels").iterdir()), tmp_path / "a.json"
    command = "evaluate", tmp_path / "found", tmp_path / "labels", "--json", report
    semicrf(*command, "--align")
    assert latencies_of(labels, report) == pytest.approx([0.125, 0])
    semicrf(*command)
    for text in report.read_text(), "[]", '{"version": 1, "files": ["a"], "shifts": {"a": "1"}}':
        report.write_text(text)
        with pytest.raises(ValueError, match="holds no shifts"):
            latencies_of(labels, report)


def test_half_of_the_segments_are_detuned(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(60 * 8000) * np.pi / 2) / 2, 8000)
    piece = Labelled(tmp_path / "a.wav", 60, np.zeros((0, 4)))
    segments = SegmentStream([piece], TINY, seed=0, cents=20)
    peaks = [torch.fft.rfft(segments[number].audio[0]).abs().argmax() for number in range(60)]
    cents = 1200 * np.log2(np.array(peaks) / 4000)
    assert 20 < np.count_nonzero(cents) < 40
    assert (cents.min(), cents.max()) == pytest.approx((-18, 18), abs=2.5)


@pytest.mark.parametrize("cents", [0, 20])
def test_audio_and_targets_line_up_at_another_rate(clicks, tmp_path, cents):
    pieces = index_dataset(clicks, tmp_path / "cache", False).train
    segments = SegmentStream(pieces, TINY, seed=0, cents=cents)
    examples = [segments[number] for number in range(15)]
    heard = [example for example in examples if example.audio.max() > 0.3]
    assert len(heard) >= 3
    for audio, intervals, attributes, *_ in heard:
        onset = (intervals[-1, 1] + attributes.shift[-1, 0]) * 1024
        assert abs(audio[0].argmax() - onset) <= 1
    assert torch.equal(segments[3].audio, examples[3].audio)


def test_targets_are_cut_rounded_and_merged():
    frames = [(-5, 3.2, 21, 10), (9.8, 9.9, 22, 20), (10.1, 10.3, 22, 30), (10.4, 99, 22, 40)]
    events = np.array(frames) * [FRAME, FRAME, 1, 1]
    intervals, attributes = segment_targets(events, 0, 20 * FRAME, TINY)
    assert intervals.tolist() == [[2, 0, 3], [3, 10, 10], [3, 10, 20]]
    assert attributes.velocity.tolist() == [10, 20, 40]
    assert attributes.present.tolist() == [[False, True], [True, True], [True, False]]
    torch.testing.assert_close(attributes.shift, torch.tensor([[0, 0.2], [-0.2, 0.3], [0.4, 0]]))
    assert segment_targets(events, 500, 1, TINY)[0].shape == (0, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[training]\nstep = 5", "training.step: unknown key"),
        ("[optimiser]\nsteps = 5", "optimiser: unknown key"),
        ('[training]\nsteps = "5"', "training.steps = '5': Input should be a valid integer"),
        ("[network]\nheads = 7", "heads = 7 must divide"),
        ('preset = "huge"', "preset is 'huge'"),
        ("version = 4", "format version 4"),
        ("[training", "not valid TOML"),
    ],
)
def test_bad_configurations(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_recipe(str(tmp_path / "a.toml"))


def test_a_configuration_changes_its_preset(tmp_path):
    text = 'version = 2\npreset = "tiny"\n[network]\nscorer = "mlp"'
    (tmp_path / "a.toml").write_text(text, "utf-8-sig")
    changes = load_recipe("tiny").differences(load_recipe(str(tmp_path / "a.toml")))
    assert changes == {"network.scorer": ("linear", "mlp")}


@pytest.mark.parametrize("text", ["[training]", "version = 1", 'version = 1\npreset = "paper"'])
def test_version_1_keeps_its_meaning(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    assert load_recipe(str(tmp_path / "a.toml")).differences(load_recipe("paper")) == {
        "training.gradient_scale": (1, 2),
        "training.first_steps": ("debiased", "paper"),
        "training.warm_up_shape": ("linear", "cosine"),
        "training.best_by": ("loss", "f1"),
        "augment.style": ("plain", "paper"),
    }
