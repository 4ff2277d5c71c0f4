import io
import os
import threading

import av
import numpy as np
import pytest
import soundfile
import soxr
import torch

from semicrf_model.audio.recording import open_recording

RATE = 44100


def chirp(seconds=2.0, rate=RATE):
    time = np.arange(round(seconds * rate)) / rate
    return (0.5 * np.sin(2 * np.pi * (200 + 150 * time) * time)).astype(np.float32)[:, None]


def read(source, rate=None):
    with open_recording(source, rate) as recording:
        return np.concatenate(list(recording.stream(RATE)))


def encode(path, codec, samples, container=None, video=False, options=None):
    with av.open(str(path), "w", format=container, options=options) as file:
        picture = file.add_stream("mpeg4", rate=1, width=16, height=16) if video else None
        stream = file.add_stream(codec, rate=RATE, layout="mono")
        if picture:
            file.mux([*picture.encode(av.VideoFrame(16, 16, "yuv420p")), *picture.encode()])
        frame = av.AudioFrame.from_ndarray(samples.T.copy(), format="flt", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode()])


def assert_same_sound(found, expected, share):
    assert abs(len(found) - len(expected)) < 2400  # a codec's padding
    count = min(len(found), len(expected))
    assert np.linalg.norm(found[:count] - expected[:count]) < share * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("kind", "subtype", "rate", "share"),
    [
        ("WAV", "PCM_U8", 8000, 0.03),
        ("WAV", "PCM_24", 96000, 0.01),
        ("WAV", "PCM_32", 192000, 0.01),
        ("WAV", "DOUBLE", RATE, 1e-7),
        ("FLAC", "PCM_16", 48000, 0.01),
        ("AIFF", "PCM_16", 22050, 0.01),
        ("OGG", "VORBIS", RATE, 0.1),
        ("OGG", "OPUS", 48000, 0.1),
        ("MP3", "MPEG_LAYER_III", RATE, 0.1),
    ],
)
@pytest.mark.parametrize("name", ["sound.mp3", "sound.raw"])
def test_files_are_read_by_content(tmp_path, name, kind, subtype, rate, share):
    soundfile.write(tmp_path / name, chirp(rate=rate), rate, subtype, format=kind)
    assert_same_sound(read(tmp_path / name), chirp(), share)


@pytest.mark.parametrize(("codec", "video"), [("aac", False), ("alac", False), ("aac", True)])
def test_phone_formats_need_no_ffmpeg(tmp_path, monkeypatch, codec, video):
    monkeypatch.setenv("PATH", "")
    encode(tmp_path / "sound.wav", codec, chirp(4), "mp4", video)
    whole = read(tmp_path / "sound.wav")
    assert_same_sound(whole, chirp(4), 0.1)
    with open_recording(tmp_path / "sound.wav") as recording:
        assert_same_sound(recording.span(100_000, 20_000, RATE), whole[100_000:120_000], 0.02)


def test_an_mp3_streams_as_it_reads_whole(tmp_path):
    soundfile.write(tmp_path / "a.mp3", chirp(5), RATE)
    expected = soundfile.read(tmp_path / "a.mp3", dtype="float32", always_2d=True)[0]
    np.testing.assert_allclose(read(tmp_path / "a.mp3"), expected, atol=1e-6)


def test_an_mp3_longer_than_its_header_says_is_read_whole(tmp_path):
    soundfile.write(tmp_path / "a.mp3", chirp(), RATE)
    encode(tmp_path / "b.mp3", "mp3", chirp(), options={"write_xing": "0", "id3v2_version": "0"})
    joined = (tmp_path / "a.mp3").read_bytes() + (tmp_path / "b.mp3").read_bytes()
    assert len(read(io.BytesIO(joined))) >= 4 * RATE


def test_the_other_decoder_is_tried_when_one_finds_nothing(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.mp3", chirp(), RATE)
    monkeypatch.setattr(soundfile.SoundFile, "read", lambda *_, **__: np.zeros((0, 1)))
    assert_same_sound(read(tmp_path / "a.mp3"), chirp(), 0.1)


def test_every_shared_format_is_read(data):
    lengths = {path.name: len(read(path)) for path in (data / "formats").iterdir()}
    assert len(lengths) == 7
    assert sum(length > RATE for length in lengths.values()) == 6
    clip = data / "formats/madmom_stereo_sample"
    assert np.array_equal(read(clip.with_suffix(".wav")), read(clip.with_suffix(".flac")))


def test_arrays_tensors_file_objects_and_pipes():
    stereo = np.hstack([chirp(), -chirp()])
    for source in (
        stereo,
        stereo.T,
        torch.from_numpy(stereo.T).requires_grad_(),
        stereo.astype(float),
    ):
        assert np.array_equal(read(source, RATE), stereo)
    np.testing.assert_allclose(read((stereo * 32768).astype(np.int16), RATE), stereo, atol=1e-4)
    file = io.BytesIO()
    soundfile.write(file, stereo, RATE, "FLOAT", format="WAV")
    assert np.array_equal(read(file), stereo)
    reader, writer = (
        os.fdopen(end, mode) for end, mode in zip(os.pipe(), ("rb", "wb"), strict=True)
    )
    threading.Thread(target=lambda: (writer.write(file.getvalue()), writer.close())).start()
    with reader:
        assert np.array_equal(read(reader), stereo)


@pytest.mark.parametrize("rate", [RATE, 48000])
@pytest.mark.parametrize("start", [-50_000, -700, 33_333, 80_000, 200_000])
def test_a_span_is_a_slice_of_the_whole(tmp_path, rate, start):
    soundfile.write(tmp_path / "a.wav", chirp(rate=rate), rate, "FLOAT")
    whole = np.pad(soxr.resample(chirp(rate=rate), rate, RATE), ((50_000, 200_000), (0, 0)))
    with open_recording(tmp_path / "a.wav") as recording:
        span = recording.span(start, 20_000, RATE)
    np.testing.assert_allclose(span, whole[50_000 + start :][:20_000], atol=1e-4)


@pytest.mark.parametrize(
    ("source", "rate", "message"),
    [
        (io.BytesIO(b""), None, "it is empty"),
        (io.BytesIO(b"not sound" * 99), None, "is not readable audio"),
        (np.zeros(9), None, "needs its sample_rate"),
        (np.zeros(9), 1, "sample rate of 1 Hz; expected 4000 to 384000"),
        (np.zeros((99, 33)), RATE, "33 channels; expected 1 to 32"),
        (np.zeros((2, 2, 2)), RATE, "has shape"),
        (np.r_[np.zeros(RATE), np.inf], RATE, "not finite at 1.000 s"),
    ],
)
def test_bad_audio_is_refused_before_any_work(source, rate, message):
    with pytest.raises(ValueError, match=message), open_recording(source, rate) as recording:
        recording.check_samples()
