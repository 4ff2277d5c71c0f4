"""The shared examples of awkward input give the results that their README states."""

import json

import numpy as np
import pytest

from semicrf_model import Performance
from semicrf_model.audio.recording import open_recording
from semicrf_model.evaluation.metrics import Options, evaluate
from semicrf_model.weights.transkun import read_checkpoint


def sound(path, **options):
    with open_recording(path, **options) as recording:
        return np.concatenate(list(recording.stream(8000)))[:, 0]


@pytest.mark.parametrize(
    ("name", "seconds", "warns"),
    [
        ("latin1_tag.mp3", 6.03, False),
        ("id3v1_tag.flac", 2.0, False),
        ("joined.mp3", 4.08, False),
        ("joined_rates.mp3", 4.08, False),
        ("joined_channels.aac", 4.09, False),
        ("chained.ogg", 4.0, False),
        ("cut_short.flac", 1.76, True),
        ("cut_short.aac", 1.83, True),
        ("stale_length.wav", 2.0, False),
        ("gap.webm", 2.0, True),
        ("jpeg2000.mov", 4.01, False),
    ],
)
def test_lengths(data, caplog, name, seconds, warns):
    assert len(sound(data / "awkward" / name)) / 8000 == pytest.approx(seconds, abs=0.01)
    assert bool(caplog.messages) == warns


def test_clocks_and_tracks(data):
    gap = np.abs(sound(data / "awkward/gap.webm"))
    assert gap[5100:8700].max() < 1e-3
    assert 1.7 + np.argmax(gap[13_600:] > 0.05) / 8000 == pytest.approx(1.75, abs=0.01)
    late = np.abs(sound(data / "awkward/audio_starts_1s_late.mp4"))
    assert late[:7600].max() < 1e-6
    assert late[8000:14_000].max() > 0.01
    path = data / "awkward/default_track_second.mkv"
    assert np.array_equal(sound(path), sound(path, audio_track=1))
    assert not np.array_equal(sound(path), sound(path, audio_track=0))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("key_8_sharps.mid unknown_chunk.mid riff_wrapped.mid type2_single.mid", [(60, 0, 0.5)]),
        ("status_after_sysex.mid", [(60, 0, 0.5), (62, 0.5, 1)]),
        ("all_off.mid", [(60, 0, 0.5), (62, 4.5, 5)]),
        ("reset_cc.mid", [(-64, 0, 0.5), (60, 0, 0.5), (62, 4.5, 5)]),
        ("ch_pedal.mid", [(48, 0, 0.5), (-64, 0, 2.5), (60, 0, 2.5)]),
        ("ch10.mid", [(60, 0.0, 0.0)]),
        (
            "basic_pitch_style.csv pitch_in_hertz.txt musicnet_style.csv",
            [(60, 0.5, 1), (69, 1, 1.5)],
        ),
    ],
)
def test_labels(data, names, expected):
    for name in names.split():
        events = Performance.read(data / "awkward" / name).sounding().events
        assert [(e.pitch, round(e.onset, 6), round(e.offset, 6)) for e in events] == expected


def test_late_labels(data, semicrf, tmp_path):
    files = data / "awkward/bach_60ms_late.csv", data / "recordings/bach.mid"
    semicrf("evaluate", *files, "--align", "--no-pedal-extension", "--json", tmp_path / "a.json")
    report = json.loads((tmp_path / "a.json").read_text())
    assert report["shifts"]["bach_60ms_late.csv"] == pytest.approx(0.060, abs=5e-4)
    assert report["mean"]["note"]["onset"]["f1"] == pytest.approx(0.9994, abs=5e-5)


def test_an_old_checkpoint(data, semicrf, tmp_path):
    assert list(read_checkpoint(data / "awkward/old_scheduler.pt").tensors) == ["weight", "bias"]
    output = semicrf("export", data / "awkward/old_scheduler.pt", tmp_path / "a.safetensors")[1]
    assert "do not fit the configuration" in output


@pytest.mark.slow
def test_a_flat_piano(data, quick):
    control, flat = (quick.transcribe(data / f"awkward/tuning_{a}.flac").notes for a in (440, 428))
    flat = [type(e)(e.onset * 428 / 440, e.offset * 428 / 440, e.pitch, e.velocity) for e in flat]
    assert evaluate(flat, control, Options(onset_tolerance=0.01)).scores["note", "onset"].f1 > 0.98
