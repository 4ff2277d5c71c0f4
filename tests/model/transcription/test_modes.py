"""The three modes, streams and ranges."""

import itertools
import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr
import torch
from hypothesis import given
from hypothesis import strategies as st

from semicrf_kernels import SemiCRF
from semicrf_model import Event, Performance, Transcriber
from semicrf_model.datasets import synthesis
from semicrf_model.evaluation.metrics import Options, evaluate
from semicrf_model.network.config import PRESETS
from semicrf_model.network.tracks import TrackFeatures
from semicrf_model.notes.events import cut_from, cut_to, in_order
from semicrf_model.transcription.posterior.picking import Picker
from semicrf_model.transcription.segments import Segmentation
from semicrf_model.weights.loading import load_network
from tests.model.agreement import agreement

RATE, MODES = 44100, ["paper", "fast", "best"]


@pytest.fixture(scope="module")
def samples():
    return synthesis.render(synthesis.random_piece(0, 6))


def pick(starts, active, pieces=1, pitch=60):
    frames, picker = np.array([[starts], [active]], np.float32), Picker([pitch], 2)
    *early, last = np.array_split(frames, pieces, 2)
    picks = [found for part in early for found in picker.add(part)] + picker.add(last, True)
    return [(found.onset, found.best_offset(2.15)) for found in picks]


@pytest.mark.parametrize("pieces", [1, 7, 100])
def test_picking(pieces):
    starts, active = np.zeros((2, 100))
    starts[4:7], active[4:20] = [0.25, 0.3, 0.25], [0.25, 0.55, *[0.8] * 14]  # spread, but sure
    starts[24], active[24:28] = 0.2, 0.2  # unlikely
    starts[30] = 1  # a single frame
    starts[[40, 50]], active[40:] = 1, 1  # struck again, and held to the end
    assert pick(starts, active, pieces) == [(5, 20), (30, 30), (40, 50), (50, 99)]


def test_a_pedal_that_is_surely_down_needs_no_sure_onset():
    starts, active = np.zeros((2, 60))
    starts[10:30] = 0.05
    active[:50] = starts[:50].cumsum() * 0.99
    assert (pick(starts, active), pick(starts, active, pitch=-64)) == ([], [(20, 50)])


def test_the_offset_is_the_one_near_most_of_the_probability():
    starts, active = np.zeros((2, 200))
    starts[0], active[:20], active[20:100], active[100:120] = 1, 1, 0.6, 0.3
    ((_, offset),) = pick(starts, active)
    assert 100 < offset < 120  # though 20 is the likeliest single frame


@given(total=st.integers(0, 400_000), step=st.sampled_from([0.9375, 1.875, 2.0]))
def test_segments_cover_a_recording_with_none_to_spare(total, step):
    cut = Segmentation.of(PRESETS["tiny"], 2, step)
    samples = np.arange(1, total + 1, dtype=np.float32)[:, None]
    segments, covered = list(cut.cover(np.array_split(samples, 9), 1)), 0
    for segment in segments:
        first = segment.first * cut.hop
        held = samples[first : first + cut.length]
        assert first <= covered
        assert np.array_equal(segment.samples[: len(held)], held)
        assert len(segment.samples) == cut.length
        covered = first + cut.length
    assert [s.is_last for s in segments[::-1]] == [n == 0 for n in range(len(segments))]
    assert covered >= total or total < cut.hop
    if len(segments) > 2:  # one fewer would have left out more than a sliver
        assert total - segments[-2].first * cut.hop - cut.length > (cut.length - cut.step) // 2


@pytest.mark.parametrize(("rate", "tuning"), [(RATE, 440), (16000, 430)])
@pytest.mark.parametrize("mode", MODES)
def test_a_stream_gives_the_events_of_transcribe_in_time(untrained, samples, mode, rate, tuning):
    transcriber = Transcriber.from_pretrained(untrained, mode=mode, tuning=tuning)
    audio, heard = soxr.resample(samples, RATE, rate)[:, None] * [1, 0.5], 0

    def blocks():
        nonlocal heard
        for size in itertools.cycle([700, 0, 1, 2, 5000]):
            if heard >= len(audio):
                return
            block, heard = audio[heard : heard + size], heard + size
            yield torch.from_numpy(block.T) if size == 700 else block

    found = [(event, heard / rate) for event in transcriber.stream(blocks(), rate)]
    assert in_order(event for event, _ in found) == transcriber.transcribe(audio, rate).events
    assert np.median([time - event.offset for event, time in found]) < 2.2
    assert found[0][1] < 2.5
    assert torch.is_grad_enabled()


@pytest.mark.parametrize(
    ("blocks", "rate", "message"),
    [
        ([np.zeros(9)], 44.1, "sample_rate"),
        ([np.zeros(9)], 10, "sample rate of 10"),
        (np.zeros(9), RATE, "blocks is one array"),
        (3, RATE, "blocks must be an iterable"),
        ([np.zeros(9), np.zeros((9, 2))], RATE, "block 1 has 2 channels; expected 1"),
        ([np.zeros(9), np.full(9, np.nan)], RATE, "block 1 has a sample that is not finite"),
        ([np.zeros((2, 2, 2))], RATE, "block 0: audio has shape"),
        ([b"sound"], RATE, "block 0: audio must be"),
    ],
)
def test_a_wrong_block_is_named(untrained, blocks, rate, message):
    with pytest.raises((TypeError, ValueError), match=message):
        list(Transcriber.from_pretrained(untrained).stream(blocks, rate))


def test_a_wrong_mode_is_named(untrained):
    with pytest.raises(ValueError, match="mode is 'quick'"):
        Transcriber.from_pretrained(untrained, mode="quick")


@pytest.mark.parametrize("mode", ["paper", "fast"])
def test_a_range_is_that_part_on_the_files_clock(untrained, samples, tmp_path, mode):
    transcriber = Transcriber.from_pretrained(untrained, mode=mode)
    spoilt = samples.copy()
    spoilt[[0, RATE, -1]] = np.nan  # two that seeking never meets, and one in the context
    soundfile.write(tmp_path / "a.wav", spoilt, RATE, "FLOAT")
    shown = []
    found = transcriber.transcribe(
        tmp_path / "a.wav", start=2, end=3.5, progress=lambda *seconds: shown.append(seconds)
    )
    heard = transcriber.transcribe(np.nan_to_num(spoilt[RATE : int(4.5 * RATE)]), RATE).events
    moved = [Event(e.onset + 1, e.offset + 1, e.pitch, e.velocity) for e in heard]
    assert agreement(found.events, cut_to(cut_from(moved, 2), 3.5), 1e-9, 0) == 1
    assert all(2 <= event.onset < event.offset <= 3.5 for event in found.events)
    assert shown[-1] == (1.5, 1.5)


def test_a_range_invents_no_strike_for_notes_that_still_ring(released):
    chord = [Event(0.3, 4, pitch, 100) for pitch in (48, 55, 64)]
    played = [*chord, Event(0.2, 4.2, -64, 127), Event(2.5, 3, 72, 90), Event(3.7, 4, 76, 90)]
    transcriber = Transcriber(released, mode="fast")
    found = transcriber.transcribe(synthesis.render(played), RATE, start=1.6, end=3.5)
    assert [(note.pitch, round(note.onset, 1)) for note in found.notes] == [(72, 2.5)]


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        (-1, None, "start is -1"),
        ("1", None, "start is '1'"),
        (None, np.nan, "end is nan"),
        (2, 2, "end is 2 s; expected a time after the start"),
        (9, None, "start is 9 s, but the audio array ends at 1.00 s"),
    ],
)
def test_a_wrong_range_is_named(untrained, start, end, message):
    with pytest.raises(ValueError, match=message):
        Transcriber.from_pretrained(untrained).transcribe(np.ones(RATE), RATE, start=start, end=end)


@pytest.mark.parametrize("mode", ["fast", "best"])
def test_batches_and_silence_change_nothing(untrained, samples, mode):
    audio = np.concatenate([samples[: 2 * RATE], np.zeros(5 * RATE, np.float32), samples[:RATE]])
    one, three = (
        Transcriber.from_pretrained(untrained, mode=mode, batch_size=size).transcribe(audio, RATE)
        for size in (1, 3)
    )
    assert agreement(one.events, three.events) > 0.99


def listener(untrained, monkeypatch, incomplete=True):
    """A network that is sure of one note wherever the samples are high, and of nothing else."""
    network = load_network(untrained)
    network.config = network.config.model_copy(update={"incomplete_events": incomplete})

    def forward(segments, positions):
        rows = torch.zeros(len(segments), 90, 11, network.config.width)
        rows[:, 40].view(len(segments), -1)[:, :87] = torch.stack(segments)[:, 0, ::1024]
        return TrackFeatures(
            rows, network.upsample.weight.permute(2, 1, 0), network.upsample.bias, 88
        )

    def score(tracks):

        high = tracks.rows.flatten(2)[..., :87] > 0.5
        if not incomplete:
            high = high & ~high.cummin(2)[0] & ~high.flip(2).cummin(2)[0].flip(2)
        ends = torch.full((*high.shape[:2], 88), -10.0)
        return SemiCRF.from_boundaries(ends, ends, ends * 3, torch.where(high, -30.0, 30.0))

    monkeypatch.setattr(network, "forward", forward)
    monkeypatch.setattr(network.scorer, "forward", score)
    return network


@pytest.mark.parametrize("mode", ["fast", "best"])
@pytest.mark.parametrize(("incomplete", "end"), [(True, 9.0), (False, 2.2)])
def test_an_event_outlasts_its_segments(untrained, monkeypatch, mode, incomplete, end):
    audio = np.full(11 * RATE, 0.1)
    audio[int(1.5 * RATE) : int(end * RATE)] = 1
    transcriber = Transcriber(listener(untrained, monkeypatch, incomplete), mode=mode, tuning=440)
    (event,) = transcriber.transcribe(audio, RATE).events
    assert (event.onset, event.offset) == pytest.approx((1.5, end), abs=0.04)


def test_a_stream_takes_constant_memory(untrained, monkeypatch):
    transcriber = Transcriber(listener(untrained, monkeypatch), mode="fast")

    def peak(seconds):
        tracemalloc.start()
        blocks = (np.full(RATE, 1.0 if n % 3 else 0.1) for n in range(seconds))
        assert sum(1 for _ in transcriber.stream(blocks, RATE)) == seconds // 3
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(90) < 1.1 * peak(12)


@pytest.mark.parametrize("mode", ["fast", pytest.param("best", marks=pytest.mark.slow)])
def test_posterior_offsets_beat_the_papers_under_the_pedal(released, data, mode):
    labels = Performance.read(data / "recordings/chopin.mid").events
    found = Transcriber(released, mode=mode).transcribe(data / "recordings/chopin.mp3").events
    new, old = (
        evaluate(events, labels, Options(extend_reference=False), seconds=30).scores
        for events in (found, Performance.read(data / "expected/chopin.csv").events)
    )
    assert new["note", "onset"].f1 > 0.99
    assert new["note", "onset_offset"].f1 > old["note", "onset_offset"].f1 + 0.03
