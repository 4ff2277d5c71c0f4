import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr

from semicrf_model import Performance, Transcriber
from semicrf_model.audio.recording import AUDIO_SUFFIXES, open_recording
from semicrf_model.audio.tuning.estimation import choose_tuning
from semicrf_model.audio.tuning.varispeed import OVERSAMPLING, Varispeed
from semicrf_model.datasets import synthesis
from semicrf_model.evaluation.metrics import Options, evaluate
from semicrf_model.notes.events import cut_to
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


@pytest.fixture(scope="module")
def long_piece():
    events = synthesis.random_piece(3, 24)
    return synthesis.render(events), [event for event in events if event.pitch >= 0]


def warped(samples, cents):
    """Played at a speed that is off by cents(time), and each new sample's time before that."""
    speed = 2 ** (cents(np.arange(2 * len(samples)) / RATE) / 1200)
    places = np.cumsum(speed) - speed[0]
    places = places[places < len(samples) - 1]
    fine = soxr.resample(samples, RATE, 4 * RATE)
    return np.interp(4 * places, np.arange(len(fine)), fine), places / RATE


MOVES = {
    "slows past a quarter tone": lambda time: -70 * time / 24,
    "starts flat and recovers": lambda time: -65 + 65 * np.minimum(time / 18, 1),
    "jumps": lambda time: np.where(time < 12, 0, -40),
    "jumps there and back": lambda time: np.where(np.abs(time - 12) < 4, 35, -5),
}


@pytest.mark.parametrize("move", MOVES)
def test_a_tuning_that_moves_is_undone(long_piece, caplog, move):
    samples, original_times = warped(long_piece[0], MOVES[move])
    varispeed = tuning_of(samples)
    (message,) = caplog.messages
    assert "followed a tuning" in message
    heard = np.arange(1, 22, 0.1)
    recorded = np.array([varispeed.recorded_time(time) for time in heard])
    original = np.interp(recorded, np.arange(len(samples)) / RATE, original_times)
    cents_left = np.abs(1200 * np.log2(np.diff(original) / 0.1))
    assert np.median(cents_left) < 4
    assert (cents_left > 15).sum() <= 8  # of tenths of a second, beside the jumps


@pytest.mark.parametrize("size", [1, 7, 5000])
def test_varispeed_plays_each_sample_at_its_time(size):
    varispeed = Varispeed(np.array([0, 0.3, 0.6]), np.array([-60.0, 0, 90]))
    clock = (np.arange(4000 * OVERSAMPLING) / (4000 * OVERSAMPLING)).astype(np.float32)[:, None]
    blocks = np.split(clock, range(size, len(clock), size))
    played = np.concatenate(list(varispeed.play(blocks, 4000)))[:, 0]
    expected = [varispeed.recorded_time(n / 4000) for n in range(len(played))]
    np.testing.assert_allclose(played, expected, atol=1e-6)
    assert played[-1] > 0.999


def test_a_drifting_tape_gives_the_notes_on_its_own_clock(released):
    piece = synthesis.render(synthesis.demo_piece())
    samples, original_times = warped(piece, lambda time: -70 * time / 12)
    times = np.arange(len(samples)) / RATE
    transcriber = Transcriber(released, mode="fast")
    expected = [
        type(e)(*np.interp([e.onset, e.offset], original_times, times), e.pitch, e.velocity)
        for e in transcriber.transcribe(piece, RATE).notes
    ]
    found = transcriber.transcribe(samples, RATE).notes
    assert (
        evaluate(found, expected, Options(onset_tolerance=0.01)).scores["note", "onset"].f1 > 0.97
    )


def test_a_flat_tape_that_wavers(long_piece):
    samples, _ = warped(long_piece[0], lambda time: -38 + 15 * np.sin(2 * np.pi * 1.3 * time))
    assert 1200 * np.log2(tuning_of(samples) / 440) == pytest.approx(-38, abs=4)


def test_notes_of_no_one_tuning_get_one_line(caplog):
    rng = np.random.default_rng(0)
    events = synthesis.random_piece(1, 15)
    scattered = [replace(e, pitch=e.pitch + rng.random()) for e in events if e.pitch >= 0]
    assert tuning_of(synthesis.render(scattered)) == 440
    (message,) = caplog.messages
    assert "no tuning could be settled" in message


def test_following_takes_no_more_memory_for_a_longer_recording(long_piece, tmp_path):
    low = soxr.resample(warped(long_piece[0], MOVES["jumps"])[0], RATE, 4000)

    def peak(copies):
        soundfile.write(tmp_path / "a.wav", np.tile(low, copies), 4000)
        tracemalloc.start()
        with open_recording(tmp_path / "a.wav") as recording:
            varispeed = choose_tuning(recording)
            assert sum(map(len, varispeed.play(recording.stream(4 * 4000), 4000))) > len(low)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(50) < 1.1 * peak(8)


def test_no_shared_recording_is_retuned(data, caplog):
    folders = data / "recordings", data / "maps"
    paths = [path for folder in folders for path in folder.iterdir()]
    paths = [path for path in paths if path.suffix in AUDIO_SUFFIXES]
    assert len(paths) == 16
    for path in paths:
        with open_recording(path) as recording:
            assert choose_tuning(recording) == 440, path.name
    assert not caplog.messages


def test_a_recording_in_tune_is_left_alone_and_440_turns_it_off(untrained, piece, caplog):
    auto, off = (Transcriber.from_pretrained(untrained, tuning=t) for t in ("auto", 440))
    assert auto.transcribe(piece, RATE) == off.transcribe(piece, RATE)
    off.transcribe(detuned(piece, 35), RATE)
    assert "tuning" not in caplog.text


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


@pytest.mark.parametrize(("lowest", "is_ambiguous"), [(-90, True), (-38, False)])
def test_a_drift_past_a_quarter_tone_warns_of_the_semitone(
    long_piece, caplog, lowest, is_ambiguous
):
    samples, _ = warped(long_piece[0], lambda time: lowest * (time / 24) ** 0.6)
    tuning_of(samples)
    (message,) = caplog.messages
    assert "followed a tuning" in message
    assert ("semitone" in message) == is_ambiguous
