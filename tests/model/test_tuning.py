import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr

from semicrf_model import Performance, Transcriber, synthesis
from semicrf_model.evaluation.metrics import Options, evaluate
from semicrf_model.io.audio import open_recording
from semicrf_model.io.events import cut_to
from semicrf_model.transcription.tuning import choose_tuning
from tests.model.agreement import agreement

RATE = synthesis.RATE
TIME = np.arange(20 * RATE) / RATE


@pytest.fixture(scope="module")
def piece():
    return synthesis.render(synthesis.random_piece(5, 5))


def detuned(samples, cents):
    return soxr.resample(samples, RATE * 2 ** (cents / 1200), RATE)


def tuning_of(samples):
    with open_recording(samples, RATE) as recording:
        return choose_tuning(recording)


@pytest.mark.parametrize("cents", [-48, -40, -25, 25, 40, 47])
def test_the_estimate_and_its_one_line(piece, caplog, cents):
    opposed = np.stack([detuned(piece, cents), -detuned(piece, cents)], 1)
    assert 1200 * np.log2(tuning_of(opposed) / 440) == pytest.approx(cents, abs=2)
    (message,) = caplog.messages
    assert ("ambiguous" in message) == (abs(cents) > 45)


def voice(pitch):
    """Syllables of a buzz at this pitch in Hz."""
    phase = 2 * np.pi * np.cumsum(pitch) / RATE
    return sum(np.sin(n * phase) / n for n in range(1, 9)) * np.maximum(np.sin(19 * TIME), 0)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda piece, noise: detuned(piece, 15), id="nearly in tune"),
        pytest.param(lambda piece, noise: 0 * noise, id="silence"),
        pytest.param(lambda piece, noise: noise, id="white noise"),
        pytest.param(
            lambda piece, noise: scipy.signal.lfilter([1], [1, -0.99], noise), id="rumble"
        ),
        pytest.param(lambda piece, noise: noise + scipy.signal.square(377 * TIME), id="hum"),
        pytest.param(lambda piece, noise: voice(120 + 25 * np.sin(5.1 * TIME)), id="speech"),
        pytest.param(lambda piece, noise: voice(120 + 0 * TIME), id="a flat voice"),
    ],
)
def test_what_is_never_retuned(piece, caplog, make):
    assert tuning_of(make(piece, np.random.default_rng(0).normal(0, 0.1, len(TIME)))) == 440
    assert not caplog.messages


def test_a_recording_in_tune_is_left_alone_and_440_turns_it_off(untrained, piece, caplog):
    auto, off = (Transcriber.from_pretrained(untrained, tuning=t) for t in ("auto", 440))
    assert auto.transcribe(piece, RATE) == off.transcribe(piece, RATE)
    off.transcribe(detuned(piece, 35), RATE)
    assert not caplog.messages


@pytest.mark.parametrize("tuning", ["high", 0, float("nan"), 4400, None])
def test_a_wrong_tuning_is_named(untrained, tuning):
    with pytest.raises(ValueError, match="tuning is"):
        Transcriber.from_pretrained(untrained, tuning=tuning)


def test_baroque_pitch_gives_the_same_notes_on_the_recordings_clock(
    quick, semicrf, piece, tmp_path
):
    soundfile.write(tmp_path / "a.wav", soxr.resample(piece, RATE * 415 / 440, RATE), RATE, "FLOAT")
    flags = "--tuning 415 --segment-seconds 16 --step-seconds 16"
    assert semicrf("transcribe", tmp_path / "a.wav", tmp_path / "a.csv", *flags.split())[0] == 0
    found = Performance.read(tmp_path / "a.csv").notes
    found = [type(e)(e.onset * 415 / 440, e.offset * 415 / 440, e.pitch, e.velocity) for e in found]
    assert len(found) > 30
    assert agreement(found, quick.transcribe(piece, RATE).notes, 0.002, 1) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("cents", [-42, -30, 30, 42])
def test_brahms_out_of_tune(data, released, cents):
    samples = detuned(soundfile.read(data / "recordings/brahms.wav", dtype="float32")[0], cents)
    speed = 2 ** (cents / 1200)
    found = Transcriber(released).transcribe(samples, RATE).notes
    found = [type(e)(e.onset * speed, e.offset * speed, e.pitch, e.velocity) for e in found]
    labels = cut_to(Performance.read(data / "recordings/brahms.mid").notes, 30)
    f1 = evaluate(found, labels, Options(extend_reference=False)).scores["note", "onset"].f1
    print(f"onset F1 {100 * f1:.2f}")
    assert f1 > 0.9798 - 0.01
