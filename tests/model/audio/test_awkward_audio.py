"""Every file holds a tone of its own pitch in each second, which shows where its sound ends up."""

import functools
import io
import re
import struct
import tracemalloc
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from semicrf_model.audio.containers.scan import MAX_GAP
from semicrf_model.audio.recording import open_recording

RATE, SECONDS = 48000, 8
FFMPEG = {  # container, codec, options
    "mp3": ("mp3", "mp3", {}),
    "bare mp3": ("mp3", "mp3", {"write_xing": "0"}),
    "aac": ("adts", "aac", {}),
    "m4a": ("mp4", "aac", {"movflags": "faststart"}),
    "fragmented": ("mp4", "aac", {"movflags": "empty_moov", "frag_duration": "500000"}),
    "webm": ("webm", "libopus", {"cluster_time_limit": "500"}),
    "mkv": ("matroska", "aac", {"cluster_time_limit": "500"}),
    "opus": ("ogg", "libopus", {"page_duration": "300000"}),
}
COMPRESSED = [*FFMPEG, "FLAC", "OGG"]
PLAIN = ["WAV", "AIFF", "RF64", "W64", "CAF", "AU"]


def tones(rate=RATE, base=400):
    samples = np.random.default_rng(0).normal(0, 0.01, SECONDS * rate)
    time = np.arange(rate // 5) / rate
    for second in range(SECONDS):
        tone = 0.5 * np.sin(2 * np.pi * (base + 100 * second) * time)
        samples[second * rate + rate // 2 :][: len(time)] += tone
    return samples.astype(np.float32)


def add_track(file, codec, rate=RATE, layout="mono"):
    return file.add_stream(codec, rate=rate, layout=layout)


def write_track(file, stream, samples, delay=lambda seconds: 0):
    rate, layout = stream.codec_context.sample_rate, stream.codec_context.layout.name
    planes = np.tile(samples, (1 + (layout != "mono"), 1))
    frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout=layout)
    frame.sample_rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
    for packet in [*stream.encode(frame), *stream.encode()]:
        packet.pts += round(delay(packet.pts * packet.time_base) / packet.time_base)
        packet.dts = packet.pts
        file.mux(packet)


@pytest.fixture(scope="module")
def encode(tmp_path_factory):
    path = tmp_path_factory.mktemp("encoded") / "sound"

    @functools.cache
    def encoded(kind, rate=RATE, layout="mono", delay=lambda seconds: 0, video=False):
        if kind not in FFMPEG:
            soundfile.write(
                path, np.tile(tones(rate), (1 + (layout != "mono"), 1)).T, rate, format=kind
            )
            return path.read_bytes()
        container, codec, options = FFMPEG[kind]
        with av.open(str(path), "w", format=container, options=options) as file:
            stream = add_track(file, codec, rate, layout)
            if video:
                picture = file.add_stream("mpeg4", rate=1, width=16, height=16)
                file.mux([*picture.encode(av.VideoFrame(16, 16, "yuv420p")), *picture.encode()])
            write_track(file, stream, tones(rate), delay)
        return path.read_bytes()

    return encoded


def read(content, **options):
    """The first channel. Lengths and seeks, which the trainer uses, must agree with it."""
    with open_recording(io.BytesIO(content), **options) as recording:
        whole = np.concatenate(list(recording.stream(RATE)))
        assert recording.seconds == pytest.approx(len(whole) / RATE, abs=0.025)
        for start in np.linspace(len(whole) - 9600, 0, 6).astype(int).tolist():
            span = recording.span(start, 9600, RATE)
            np.testing.assert_allclose(span, whole[start:][:9600], atol=0.08)  # AAC invents noise
    return whole[:, 0]


def time_of(samples, second, base=400, after=0):
    """When that second's tone starts."""
    samples = samples[round(after * RATE) :]
    turns = (base + 100 * second) * np.arange(len(samples)) / RATE
    sums = np.cumsum(samples * np.exp(-2j * np.pi * turns))
    level = np.abs(sums[RATE // 5 :] - sums[: -RATE // 5])
    assert level.max() > 0.2 * RATE / 5, "the tone is not there"
    return after + level.argmax() / RATE


def loss_in(caplog):
    """(place, length) of the one warning."""
    (message,) = caplog.messages
    length = re.search(r"([\d.]+) s of sound is lost", message)
    return float(re.search(r"at ([\d.]+) s", message)[1]), length and float(length[1])


@pytest.mark.parametrize("kind", COMPRESSED + PLAIN)
@pytest.mark.parametrize(
    "trailer",
    [b"", b"TAG" + b"x" * 125, bytes(30_000), b"APETAGEX" + bytes(range(256)) * 20],
    ids=["nothing", "ID3v1", "padding", "APE"],
)
def test_what_follows_the_sound_changes_nothing(encode, caplog, kind, trailer):
    samples = read(encode(kind) + trailer)
    assert len(samples) / RATE == pytest.approx(SECONDS, abs=0.06)
    assert time_of(samples, 7) == pytest.approx(7.5, abs=0.03)
    assert not caplog.messages


@pytest.mark.parametrize("kind", COMPRESSED)
@pytest.mark.parametrize("zeros", [False, True])
def test_sound_after_damage_keeps_its_time(encode, caplog, kind, zeros):
    content = encode(kind)
    half, size = len(content) // 2, len(content) // 40
    junk = bytes(size) if zeros else np.random.default_rng(0).bytes(size)
    samples = read(content[:half] + junk + content[half + size :])
    place, length = loss_in(caplog)
    assert 3 < place < 4.3
    assert 0.1 < length < 2.2
    assert not samples[round((place + 0.01) * RATE) : round((place + length - 0.01) * RATE)].any()
    for second in 0, 7:
        assert time_of(samples, second) == pytest.approx(time_of(read(content), second), abs=0.025)


@pytest.mark.parametrize("kind", COMPRESSED + PLAIN)
def test_a_file_cut_short(encode, caplog, kind):
    content = encode(kind)
    seconds = len(read(content[: len(content) * 5 // 9 - 7])) / RATE
    place, length = loss_in(caplog)
    assert 3.3 < seconds < 4.7
    assert place == pytest.approx(seconds, abs=0.01)
    if kind in ("mp3", "m4a", "webm", "mkv", "FLAC", *PLAIN):  # these state their length
        assert place + length == pytest.approx(SECONDS, abs=0.06)


@pytest.mark.parametrize("kind", COMPRESSED + PLAIN)
@pytest.mark.parametrize(("rate", "layout"), [(RATE, "mono"), (24000, "stereo")])
def test_joined_files(encode, caplog, kind, rate, layout):
    samples = read(encode(kind) + encode(kind, rate, layout))
    assert len(samples) / RATE == pytest.approx(2 * SECONDS, abs=0.2)
    assert time_of(samples, 7, after=SECONDS) == pytest.approx(SECONDS + 7.5, abs=0.16)
    assert not caplog.messages


@pytest.mark.parametrize("stated", [0, 9600, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_stale_length_in_a_wav(encode, caplog, stated):
    content = bytearray(encode("WAV"))
    content[4:8], content[40:44] = (struct.pack("<I", n % 2**32) for n in (stated + 36, stated))
    assert np.array_equal(read(content), read(encode("WAV")))
    assert not caplog.messages


@pytest.mark.parametrize("stated", [0, 9600])
def test_a_stale_length_in_a_flac(encode, caplog, stated):
    content = encode("FLAC")
    assert np.array_equal(read(content[:22] + stated.to_bytes(4) + content[26:]), read(content))
    assert not caplog.messages


def test_a_wav_past_4_gb(encode, tmp_path):
    with open(tmp_path / "long.wav", "wb") as file:
        file.write(encode("WAV"))
        file.seek(44 + 2**32)  # the size in the header has wrapped round
        file.write(encode("WAV")[44:])
    with open_recording(tmp_path / "long.wav") as recording:
        assert recording.seconds == pytest.approx(2**31 / RATE + SECONDS)
        assert time_of(recording.span(2**31, RATE, RATE)[:, 0], 0) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("kind", ["webm", "mkv", "m4a"])
def test_a_gap_on_the_clock_is_silence(encode, caplog, kind):
    samples = read(encode(kind, delay=lambda seconds: 1.5 * (seconds > 3)))
    assert time_of(samples, 7) == pytest.approx(9, abs=0.03)
    assert loss_in(caplog) == pytest.approx((3, 1.5), abs=0.06)


def test_timestamps_that_only_stray_make_no_gap(encode, caplog):
    rng = np.random.default_rng(0)
    strayed = read(
        encode("webm", delay=lambda seconds: rng.uniform(0, 0.019) * (0.1 < seconds < 7))
    )
    assert np.array_equal(strayed, read(encode("webm")))
    assert not caplog.messages


def test_a_gap_is_filled_up_to_a_limit_in_little_memory(encode, caplog):
    content = encode("webm", delay=lambda seconds: 36_000 * (seconds > 3))
    tracemalloc.start()
    with open_recording(io.BytesIO(content)) as recording:
        seconds = sum(map(len, recording.stream(RATE))) / RATE
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert seconds == pytest.approx(SECONDS + MAX_GAP, abs=0.05)
    assert peak < 5e6
    assert "later times are 35400.00 s early" in caplog.text


@pytest.mark.parametrize(("kind", "video"), [("m4a", True), ("mkv", True), ("webm", False)])
def test_a_late_start_is_kept(encode, caplog, kind, video):
    samples = read(encode(kind, delay=lambda seconds: 1, video=video))
    assert time_of(samples, 0) == pytest.approx(1.5, abs=0.01)
    assert not caplog.messages


def test_the_default_track_or_the_one_asked_for():
    content = io.BytesIO()
    with av.open(content, "w", format="matroska") as file:
        streams = [add_track(file, "flac") for _ in range(2)]
        streams[1].disposition = av.stream.Disposition.default.value
        for stream, base in zip(streams, (400, 2000), strict=True):
            write_track(file, stream, tones(base=base))
    for track, base in (None, 2000), (0, 400), (1, 2000):
        samples = read(content.getvalue(), audio_track=track)
        assert time_of(samples, 3, base) == pytest.approx(3.5, abs=0.01)
    with pytest.raises(ValueError, match="has no audio track 2; it has tracks 0 to 1"):
        read(content.getvalue(), audio_track=2)


@pytest.mark.parametrize("kind", ["mp3", "m4a"])
def test_a_tag_that_is_not_utf8(encode, kind):
    content = encode(kind).replace(b"Lavf", b"L\xe4\xfff", 1)
    assert len(read(content)) == len(read(encode(kind)))


@pytest.mark.parametrize(
    ("kind", "kept"), [("FLAC", 200), ("m4a", 2400), ("OGG", 3000), ("WAV", 44)]
)
def test_nothing_readable_is_an_error(encode, kind, kept):
    with pytest.raises(ValueError, match="is not readable audio"):
        read(encode(kind)[:kept])


def test_many_losses_are_summed_up(encode, caplog):
    read(encode("webm", delay=lambda seconds: 0.1 * int(max(seconds, 0) * 2)))
    assert len(caplog.messages) == 6
    assert re.search(r"another 1\.\d+ s of sound is lost in 1\d places", caplog.messages[-1])


def test_a_file_that_changes_is_surveyed_again(encode, tmp_path):
    for count in 1, 2:
        (tmp_path / "a.flac").write_bytes(encode("FLAC") * count)
        with open_recording(tmp_path / "a.flac") as recording:
            assert recording.seconds == count * SECONDS


@pytest.mark.parametrize("kind", COMPRESSED + PLAIN)
def test_random_damage_gives_sound_or_a_named_error(encode, kind):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(6):
        content = np.frombuffer(encode(kind)[:60_000], np.uint8).copy()
        places = (len(content) * rng.random(12) ** 4).astype(int)  # mostly in the header
        content[places] = rng.integers(256, size=12)
        try:
            with open_recording(io.BytesIO(content.tobytes())) as recording:
                outcomes.append(sum(map(len, recording.stream(recording.rate))) > 0)
        except ValueError as error:
            outcomes.append(str(error).startswith("the audio file"))
    assert all(outcomes)


def write_misread(path, kind):
    """A file that libsndfile reads wrongly or cannot seek in. Returns its rate."""
    if kind in ("GSM610", "G721_32"):
        soundfile.write(path, tones(8000), 8000, kind, format="WAV")
        return 8000
    container, codec, rate, options = {
        "MP3 in WAV": ("wav", "libmp3lame", RATE, {"flags": "+qscale", "global_quality": "472"}),
        "float Wave64": ("w64", "pcm_f32le", 96000, {}),
    }[kind]
    samples = tones(rate)
    samples[2000:] *= np.abs(samples[2000:]) > 0.04  # so that the first frame is among the largest
    with av.open(str(path), "w", container) as file:
        write_track(
            file, file.add_stream(codec, options=options, rate=rate, layout="mono"), samples
        )
    return rate


@pytest.mark.parametrize("kind", ["MP3 in WAV", "float Wave64", "GSM610", "G721_32"])
def test_what_libsndfile_misreads(tmp_path, caplog, kind):
    rate = write_misread(tmp_path / "sound", kind)
    with open_recording(tmp_path / "sound") as recording:
        assert recording.seconds == pytest.approx(SECONDS, abs=0.1)
        for second in 6, 0, 3:
            tone = recording.span(round((second + 0.56) * rate), rate // 10, rate)[:, 0]
            assert 10 * np.abs(np.fft.rfft(tone)).argmax() == 400 + 100 * second
            assert tone.std() == pytest.approx(0.35, abs=0.04)
    assert not caplog.messages
