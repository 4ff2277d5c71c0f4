"""A doubtful result gets one warning."""

import numpy as np
import pytest

from benchmarks.doubt import SECONDS, SPOILERS
from semicrf_model import Event, Performance, Transcriber
from semicrf_model.datasets import synthesis
from semicrf_model.transcription.doubt import warn_if_doubtful


@pytest.mark.parametrize(
    ("unsure", "notes", "warns"), [(2, 4, False), (6, 200, False), (40, 200, True)]
)
@pytest.mark.parametrize("mode", ["paper", "fast"])
def test_it_takes_a_share_of_unsure_notes_and_more_than_a_few(caplog, mode, unsure, notes, warns):
    events = [Event(n, n + 1, 60, 64, 0.6 if n < unsure else 0.995) for n in range(notes)]
    warn_if_doubtful(Performance(events, []), mode, "a.wav", notes)
    assert len(caplog.messages) == warns
    assert ("--min-confidence" in caplog.text) == warns


def test_another_instrument_makes_a_result_doubtful(released, caplog):
    piano = synthesis.render(synthesis.demo_piece())
    piano = np.pad(piano, (0, SECONDS * synthesis.RATE - len(piano)))
    transcriber = Transcriber(released, mode="fast", tuning=440)
    transcriber.transcribe(piano, synthesis.RATE)
    assert not caplog.messages
    transcriber.transcribe(SPOILERS["plucking"](piano, np.random.default_rng(0)), synthesis.RATE)
    (message,) = caplog.messages
    assert "doubtful" in message
