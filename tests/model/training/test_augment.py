import random
import shutil

import audiomentations
import numpy as np
import pytest
import soundfile

from semicrf_model.training.augment import Augmenter
from semicrf_model.training.config import AugmentConfig
from semicrf_model.training.equaliser import Equaliser

RATE = 44100


@pytest.fixture
def folders(tmp_path):
    rng = np.random.default_rng(0)
    sounds = {
        "noise/short": rng.normal(0, 0.1, 9000),
        "noise/long": rng.normal(0, 0.1, (50_000, 2)),
        "room/small": 0.9 ** np.arange(200),
        "room/hall": (rng.normal(0, 0.002, 3000) + (np.arange(3000) == 0) / 2),
    }
    for name, sound in sounds.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        soundfile.write(tmp_path / f"{name}.wav", sound, RATE)
    return {"noise": f"{tmp_path}/noise", "impulse_responses": f"{tmp_path}/room"}


def burst():
    samples = np.zeros((30_000, 2), np.float32)
    samples[15_000:15_400] = np.sin(np.arange(400) / 5)[:, None] * [1, 0.5]
    return samples


def results(samples, count, **config):
    augment = Augmenter(AugmentConfig(enabled=True, **config), RATE)
    return [augment(samples, np.random.default_rng(seed)) for seed in range(count)]


@pytest.mark.parametrize("style", ["plain", "paper"])
def test_it_is_seeded_and_keeps_time(folders, style):
    found = results(burst(), 6, style=style, **folders)
    assert np.array_equal(found[0], results(burst(), 1, style=style, **folders)[0])
    assert len({result.tobytes() for result in found}) == 6
    for result in found:
        assert (result.shape, result.dtype) == ((30_000, 1), np.float32)
        assert 14_900 < np.abs(result).argmax() < 15_600


def test_the_papers_style_mixes_with_signs_and_hisses_without_a_folder():
    found = np.array(results(burst(), 100, style="paper"))[..., 0]
    assert 35 < np.count_nonzero(found @ burst()[:, 0] < 0) < 65
    hiss = found[:, :15_000].var(1)
    snr = 10 * np.log10(found.var(1)[hiss > 1e-20] / hiss[hiss > 1e-20] - 1)
    assert 35 < len(snr) < 65
    assert (snr.min(), snr.max()) == pytest.approx((4.5, 38.5), abs=2)


@pytest.mark.parametrize("rate", [16_000, RATE])
def test_the_equaliser_is_the_librarys(rate):
    sound = np.random.default_rng(0).uniform(-1, 1, 9000).astype(np.float32)
    for seed in range(20):
        found = []
        for kind in Equaliser, audiomentations.SevenBandParametricEQ:
            random.seed(seed)
            np.random.seed(seed)
            found.append(kind(-3, 3, p=1)(sound, rate))
        np.testing.assert_allclose(*found, atol=1e-6)
        assert np.abs(found[0] - sound).max() > 0.01


def test_recorded_noise_is_inverted_and_reversed(tmp_path):
    soundfile.write(tmp_path / "ramp.wav", np.linspace(0, 0.9, 30_000), RATE)
    found = np.array(results(burst(), 60, style="paper", noise=str(tmp_path)))[..., 0]
    ends = {
        (round(x[0] / x[7500] * 2), x[7500] > 0)
        for x in found
        if np.diff(x[:9000]).std() < 1e-5 < abs(x[7500])
    }
    assert ends == {(0, True), (0, False), (3, True), (3, False)}


def test_any_format_serves_and_faults_are_listed_at_once(data, tmp_path):
    shutil.copy(data / "formats/madmom_stereo_sample.m4a", tmp_path)
    found = results(burst(), 8, noise=str(tmp_path), impulse_responses=str(tmp_path))
    assert any(result[:5000].std() > 1e-4 for result in found)
    soundfile.write(tmp_path / "empty.wav", np.zeros(0), RATE)
    soundfile.write(tmp_path / "nan.wav", np.full(99, np.nan), RATE, "FLOAT")
    (tmp_path / "text.mp3").write_text("no sound")
    with pytest.raises(ValueError, match=r"(?s)empty\.wav.*nan\.wav.*text\.mp3"):
        results(burst(), 1, noise=str(tmp_path))


def test_silence_stays_finite(folders, tmp_path):
    for name in "noise/long", "room/hall":
        soundfile.write(tmp_path / f"{name}.wav", np.zeros(999), RATE)
    for samples in burst(), 0 * burst():
        assert np.isfinite(results(samples, 20, style="paper", **folders)).all()


@pytest.mark.slow  # librosa, through which the library reads, first compiles for most of a minute
def test_the_plain_style_is_version_1s(folders, tmp_path):
    colour = audiomentations.Compose(
        [audiomentations.PitchShift(-0.2, 0.2), audiomentations.SevenBandParametricEQ(-3, 3)]
    )
    rooms, noises = (sorted(map(str, tmp_path.glob(f"{kind}/*"))) for kind in ("room", "noise"))
    room = audiomentations.ApplyImpulseResponse(rooms)
    noise = audiomentations.AddBackgroundNoise(noises, 3, 40)
    for number, found in enumerate(results(burst(), 24, **folders)):
        rng = np.random.default_rng(number)
        random.seed(seed := int(rng.integers(2**32)))
        np.random.seed(seed)
        dry = colour((burst() * rng.dirichlet([1, 1]).astype(np.float32)).sum(1), RATE)
        wet, share = room(dry, RATE), float(rng.uniform())
        mixed = (1 - share) * dry + share * wet * np.linalg.norm(dry) / np.linalg.norm(wet)
        np.testing.assert_allclose(found[:, 0], noise(mixed, RATE), atol=1e-5)
