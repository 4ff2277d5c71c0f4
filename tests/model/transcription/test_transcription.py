import tracemalloc
import warnings

import numpy as np
import pytest
import soundfile
import soxr

from benchmarks import workloads
from semicrf_model import Performance, Transcriber
from semicrf_model.audio.recording import open_recording
from semicrf_model.datasets import synthesis
from semicrf_model.network.config import PRESETS
from semicrf_model.transcription.segments import Segmentation
from semicrf_model.transcription.viterbi.decoding import Fragment
from semicrf_model.transcription.viterbi.stitching import Stitcher
from tests.model.agreement import agreement

pytestmark = pytest.mark.xdist_group("transcription")  # they share one clip

OTHERS = [
    "bach.mp3",
    "beethoven.mp3",
    "chopin.mp3",
    "schubert.mp3",
    "MAPS_MUS-chpn-p19_ENSTDkCl.flac",
]


@pytest.mark.parametrize(
    "name", ["brahms.wav", *(pytest.param(n, marks=pytest.mark.slow) for n in OTHERS)]
)
def test_real_recordings_give_transkuns_events(released, data, semicrf, tmp_path, name):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):  # no slow backend
        assert semicrf("transcribe", data / "recordings" / name, "-o", tmp_path / "a.csv")[0] == 0
    expected = Performance.read((data / "expected" / name).with_suffix(".csv"))
    assert agreement(Performance.read(tmp_path / "a.csv").events, expected.events) >= 0.995


@pytest.fixture(scope="module")
def clip(quick, data):
    samples = workloads.music().samples[: round(3.9 * 44100)]
    played = Performance.read(data / "recordings/brahms.mid").notes
    return [note for note in played if note.onset < 3.9], samples, quick.transcribe(samples, 44100)


def test_confident_notes_are_right(clip):
    played, _, found = clip
    sure = found.filter(min_confidence=0.9).notes
    assert len(sure) > 0.7 * len(played)
    assert all(
        any(n.pitch == p.pitch and abs(n.onset - p.onset) < 0.05 for p in played) for n in sure
    )
    assert all(0 <= event.confidence <= 1 for event in found.events)


@pytest.fixture(scope="module")
def brief(released, clip):
    """A transcriber with segments of the clip's length, and what it finds in the clip."""
    transcriber = Transcriber(released, segment_seconds=4, step_seconds=4)
    found = transcriber.transcribe(clip[1], 44100)
    assert len(found.notes) > 10
    return transcriber, found


@pytest.mark.parametrize("form", ["24-bit 96 kHz", "six float channels", "opposite phase"])
def test_the_form_of_a_file_changes_no_note(brief, clip, tmp_path, form):
    (transcriber, plain), samples = brief, clip[1]
    saved = {
        "24-bit 96 kHz": (soxr.resample(samples, 44100, 96000), 96000, "PCM_24"),
        "six float channels": (samples * [1, 0.8, 0.5, 0, 0.2, 0.1], 44100, "FLOAT"),
        "opposite phase": (samples * [1, -1], 44100, "PCM_16"),
    }
    soundfile.write(tmp_path / "a.wav", *saved[form])
    assert agreement(transcriber.transcribe(tmp_path / "a.wav").notes, plain.notes) == 1


def test_bfloat16_finds_nearly_the_same_notes(released, brief, clip):
    transcriber = Transcriber(released, precision="bfloat16", segment_seconds=4, step_seconds=4)
    reduced = transcriber.transcribe(clip[1], 44100)
    assert agreement(reduced.notes, brief[1].notes, 0.03, 3) >= 0.8
    assert reduced != brief[1]


def test_a_note_at_the_very_end_is_kept(quick, clip):
    played, samples, _ = clip
    onset = max(note.onset for note in played if note.onset < 3.7)
    struck = {note.pitch for note in played if abs(note.onset - onset) < 0.05}
    notes = quick.transcribe(samples[: round((onset + 0.1) * 44100)], 44100).notes
    assert struck & {note.pitch for note in notes if abs(note.onset - onset) < 0.03}


def test_batches_and_progress(untrained):
    samples = synthesis.render(synthesis.random_piece(0, 3))
    samples = np.concatenate([samples, np.zeros(4 * 44100, np.float32), samples])
    calls = []
    one, three = (
        Transcriber.from_pretrained(untrained, batch_size=size).transcribe(
            samples, 44100, progress=lambda *call: calls.append(call)
        )
        for size in (1, 3)
    )
    assert agreement(one.events, three.events) > 0.99
    first = calls[: len(calls) // 2]
    assert first == sorted(first)
    assert first[-1] == (len(samples) / 44100,) * 2


def test_an_event_longer_than_a_segment_is_kept_whole():
    cut = Segmentation.of(PRESETS["released"])
    stitcher = Stitcher(cut, PRESETS["released"].pitches)
    stitcher.add([Fragment(0, 400, 690, 690, 127, 0.9, True, False)])
    stitcher.add([Fragment(0, 55, 690, 690, 127, 0.8, True, False)])
    stitcher.add([Fragment(0, 0, 690, 690, 100, 0.1, False, False)])
    assert stitcher.start[0] == 0
    stitcher.add(
        [Fragment(0, 0, 500, 500, 100, 0.1, False, True), Fragment(1, 0, 9, 9, 9, 1, False, True)]
    )
    assert stitcher.start[:2] == [155, 0]
    (event,) = stitcher.events()
    assert (event.onset, event.offset) == pytest.approx(
        (400 * 1024 / 44100 - 8, 1535 * 1024 / 44100 - 8)
    )
    assert (event.velocity, event.confidence) == (127, 0.8)


def test_one_of_length_and_step_gives_the_other():
    config = PRESETS["released"]
    assert (
        Segmentation.of(config, 10)
        == Segmentation.of(config, None, 5)
        == Segmentation.of(config, 10, 5)
    )
    assert Segmentation.of(config) == Segmentation(44100, 1024, 705_600, 345 * 1024, 352_800)
    with pytest.raises(ValueError, match="step is 9 s"):
        Segmentation.of(config, 8, 9)


def test_reading_a_long_file_takes_constant_memory(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(8000 * 1200, np.int16), 8000)
    cut = Segmentation.of(PRESETS["released"])
    tracemalloc.start()
    with open_recording(tmp_path / "a.wav") as recording:
        count = sum(1 for _ in cut.cut(recording.stream(44100), 1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 151
    assert peak < 20e6  # the whole would be 212 MB
