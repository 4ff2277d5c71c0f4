"""In `fast` and `best`, a press meets a note, and a pedal takes time to go up and down."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from semicrf_kernels import SemiCRF
from semicrf_model import Event, Transcriber
from semicrf_model.datasets import synthesis
from semicrf_model.notes.events import by_track, cut_at_restrike, in_order
from semicrf_model.transcription.posterior.pedals import LEAST_LIFT, LONGEST_LEAD, PedalRules
from semicrf_model.weights.loading import load_network


def press(onset, offset, pitch=-64):
    return Event(onset, offset, pitch, 127)


def test_the_rules():
    notes = [Event(10, 11, 60, 64), Event(12, 13, 62, 64)]
    presses = [press(1, 4), press(5, 10.5), press(10.5, 12.5), press(12.6, 14), press(15, 16, -67)]
    found = PedalRules().add(notes + presses, {}, math.inf)
    assert found == [*notes, press(8, 10.5 - LEAST_LIFT), press(10.5, 12.5), press(12.6, 14)]


@given(
    st.lists(
        st.tuples(st.integers(0, 60), st.integers(1, 20), st.sampled_from([-64, -67, 60, 61]))
    ),
    st.sampled_from([0.26, 1.1, 7.0]),
)
def test_a_stream_gives_what_the_whole_would(rows, step):
    events = cut_at_restrike(Event(a / 2, (a + n) / 2, pitch, 64) for a, n, pitch in rows)
    rules, found = PedalRules(), []
    for before, now in pairwise([*np.arange(0, 41, step), math.inf]):
        ended = [event for event in events if before < event.offset <= now]
        sounding = {
            event.pitch: event.onset for event in events if event.onset <= now < event.offset
        }
        found += rules.add(ended, sounding, now)
    assert in_order(found) == in_order(PedalRules().add(events, {}, math.inf))
    notes = [event for event in found if event.pitch >= 0]
    assert len(notes) == sum(event.pitch >= 0 for event in events)
    for track in by_track(event for event in found if event.pitch < 0).values():
        assert all(b.onset - a.offset > 0.99 * LEAST_LIFT for a, b in pairwise(track))
        for own in track:
            met = [
                note.onset for note in notes if note.onset < own.offset and note.offset > own.onset
            ]
            assert min(met) - own.onset <= LONGEST_LEAD


def test_room_noise_alone_gives_no_press(released):
    white = np.fft.rfft(np.random.default_rng(0).standard_normal(16 * synthesis.RATE))
    pink = np.fft.irfft(white / np.sqrt(np.maximum(np.arange(len(white)) / 16, 20)))
    noise = 1e-3 * pink / pink.std()
    assert Transcriber(released, mode="fast").transcribe(noise, synthesis.RATE).events == []


@pytest.mark.parametrize("mode", ["fast", "best"])
def test_a_change_of_pedal_on_one_frame(untrained, monkeypatch, mode):
    """The network is sure of a note, and of presses that touch, whatever it hears."""
    network = load_network(untrained)

    def score(tracks):
        scores = torch.full((len(tracks.rows), 90, tracks.frames, tracks.frames), -30.0)
        scores[:, 0, 10, 40] = scores[:, 0, 40, 70] = scores[:, 40, 5, 75] = 30
        return SemiCRF.from_scores(scores)

    monkeypatch.setattr(network.scorer, "forward", score)
    first, second = Transcriber(network, mode=mode).transcribe(np.ones(80_000), 44100).pedals
    assert second.onset - first.offset == pytest.approx(LEAST_LIFT)
