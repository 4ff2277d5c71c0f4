"""An intact file goes straight to its library, and no signal or failed read is ever swallowed."""

import errno
import gc
import io
import random
import signal
import time

import av
import numpy as np
import pytest
import soundfile

from semicrf_model.audio import intact, repair
from semicrf_model.audio.containers.view import FileView
from semicrf_model.audio.recording import open_recording, stated_seconds

from .test_awkward_audio import RATE, SECONDS, add_track, encode, read, tones, write_track

INTACT = ["WAV", "AIFF", "W64", "FLAC", "OGG", "opus", "mp3", "m4a", "webm", "mkv"]
__all__ = ["encode"]  # a fixture


def whole(source):
    with open_recording(source) as recording:
        return np.concatenate(list(recording.stream(RATE)))[:, 0]


def damaged(content):
    half = len(content) // 2
    return content[:half] + bytes(len(content) // 40) + content[half + len(content) // 40 :]


@pytest.mark.parametrize("kind", INTACT)
def test_an_intact_file_meets_no_repair_and_no_callback(encode, tmp_path, monkeypatch, kind):
    path = tmp_path / "50%d of a sound, \u00e9"
    path.write_bytes(encode(kind))
    with monkeypatch.context() as patch:
        patch.setattr(repair, "find_layout", lambda *_: pytest.fail("it was scanned"))
        patch.setattr(FileView, "buffered", lambda _: pytest.fail("a library read through Python"))
        samples = whole(path)
        assert stated_seconds(path) == pytest.approx(SECONDS, abs=0.1)
        with open_recording(path) as recording:
            recording.check_samples()
            if kind not in ("webm", "mkv"):
                span = recording.span(5 * RATE, RATE, RATE)[:, 0]
                np.testing.assert_allclose(span, samples[5 * RATE : 6 * RATE], atol=0.08)
    monkeypatch.setattr(intact, "_open", lambda *_: None)
    assert np.array_equal(samples, whole(path))  # repair would have given the same


def test_a_flac_cut_within_its_last_frame(encode, caplog):
    assert len(whole(io.BytesIO(encode("FLAC")[:-20]))) > (SECONDS - 0.1) * RATE
    assert "breaks off" in caplog.text


def test_a_flac_is_not_decoded_before_it_is_asked_for(encode, tmp_path, monkeypatch):
    (tmp_path / "a.flac").write_bytes(encode("FLAC"))
    counts, original = [], soundfile.SoundFile.read
    monkeypatch.setattr(
        soundfile.SoundFile, "read", lambda *a, **k: counts.append(a[1]) or original(*a, **k)
    )
    with open_recording(tmp_path / "a.flac") as recording:
        recording.check_samples(everywhere=False)
        assert not counts
        recording.span(4 * RATE, RATE // 2, RATE)
    assert 0 < sum(counts) < 2 * RATE


@pytest.mark.parametrize("kind", ["FLAC", "m4a", "mkv", "mp3"])
def test_damage_that_shows_late_is_mended_and_reported(encode, tmp_path, monkeypatch, caplog, kind):
    (tmp_path / "a").write_bytes(damaged(encode(kind)))
    samples = whole(tmp_path / "a")
    with open_recording(tmp_path / "a") as recording:
        recording.check_samples()
    assert len(caplog.messages) == 2
    monkeypatch.setattr(intact, "_open", lambda *_: None)
    np.testing.assert_allclose(samples, whole(tmp_path / "a"), atol=0.08)


@pytest.mark.parametrize("quiet_first", [False, True])
def test_joined_flacs_of_one_length_and_very_different_sizes(encode, quiet_first):
    quiet = io.BytesIO()
    soundfile.write(quiet, np.zeros(SECONDS * RATE), RATE, format="FLAC")
    parts = [encode("FLAC"), quiet.getvalue()]
    assert len(read(b"".join(parts[::-1] if quiet_first else parts))) == 2 * SECONDS * RATE


@pytest.mark.parametrize("container", ["mov", "matroska"])
@pytest.mark.parametrize("copies", [1, 2])
def test_a_payload_that_looks_like_the_start_of_a_file(encode, caplog, container, copies):
    content = io.BytesIO()
    with av.open(content, "w", format=container) as file:
        stream = add_track(file, "pcm_s16le")
        inner = encode("m4a" if container == "mov" else "mkv")[:200]
        samples = tones()
        samples[1000:1100] = np.frombuffer(inner, "<i2") / 2**15
        write_track(file, stream, samples)
    assert inner in content.getvalue()
    assert len(read(content.getvalue() * copies)) == copies * SECONDS * RATE
    assert not caplog.messages


def test_a_playlist_opens_no_other_file(encode, tmp_path):
    (tmp_path / "a.mp3").write_bytes(encode("mp3"))
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.mp3\nduration 8\n")
    assert stated_seconds(tmp_path / "list.mp4") < 1
    with pytest.raises(ValueError, match="is not readable audio"):
        whole(tmp_path / "list.mp4")


class Flaky(io.BytesIO):
    """Its nth read raises."""

    def __init__(self, content, nth=None, error=None):
        super().__init__(content)
        self.reads, self.nth, self.error = 0, nth, error

    def read(self, count=-1):
        self.reads += 1
        if self.reads == self.nth:
            raise self.error
        return super().read(count)


@pytest.mark.parametrize("error", [OSError(errno.EIO, "Input/output error"), KeyboardInterrupt()])
@pytest.mark.parametrize("is_damaged", [False, True])
@pytest.mark.parametrize("kind", ["WAV", "FLAC", "mp3", "m4a"])
def test_a_failed_read_gets_through(encode, caplog, kind, is_damaged, error):
    content = damaged(encode(kind)) if is_damaged else encode(kind)
    sound = Flaky(content)
    whole(sound)
    late = range(sound.reads - 3, sound.reads + 1)  # these are the library's
    for nth in {*range(1, sound.reads, sound.reads // 8 + 1), *late}:
        with pytest.raises(type(error)) as raised:
            whole(Flaky(content, nth, error))
        assert raised.value is error


def test_a_file_object_that_gives_little_at_a_time(encode):
    class Trickle(io.BytesIO):
        def read(self, count=-1):
            return super().read(min(count, 1000))

    assert np.array_equal(whole(Trickle(encode("FLAC"))), read(encode("FLAC")))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends a signal")
@pytest.mark.parametrize("kind", ["WAV", "FLAC", "mp3", "m4a", "damaged", "file object"])
def test_no_interrupt_is_lost(encode, tmp_path, kind):
    path = tmp_path / "sound"
    content = encode({"damaged": "m4a", "file object": "FLAC"}.get(kind, kind))
    path.write_bytes(damaged(content) if kind == "damaged" else content)

    def listen():
        repair._layouts.clear()
        whole(io.BytesIO(content) if kind == "file object" else path)

    def listen_until_fired(delay):
        """It listens again and again, so the signal finds it at work however fast that goes."""
        signal.setitimer(signal.ITIMER_REAL, delay)
        while not fired:
            listen()

    def interrupted_while_listening(delay):
        fired.clear()
        try:
            listen_until_fired(delay)  # Python 3.13.0 would leave a loop's jump out of this `try`
        except KeyboardInterrupt:
            return True
        return False

    def ctrl_c(*_):
        fired.append(True)
        raise KeyboardInterrupt

    fired = []
    began = time.perf_counter()
    listen()
    seconds = time.perf_counter() - began
    rng = random.Random(0)
    previous = signal.signal(signal.SIGALRM, ctrl_c)
    gc.disable()  # Python drops an interrupt that lands in the finaliser of another test's garbage
    try:
        caught = [interrupted_while_listening(rng.uniform(0.01, 1) * seconds) for _ in range(60)]
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        gc.enable()
    assert all(caught)
