"""A command reuses a transcription only if it would have made the same one."""

import shutil

import pytest

from semicrf_model.weights.loading import load_network, save_network


@pytest.fixture
def data(pieces, untrained, tmp_path, monkeypatch):
    """The working folder, with one recording and two sets of weights."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    for suffix in ".wav", ".mid":
        shutil.copy(pieces / f"0{suffix}", tmp_path / "data")
    shutil.copy(untrained, "first.safetensors")
    network = load_network(untrained)
    network.scorer.diag.bias.data -= 1
    save_network(tmp_path / "second.safetensors", network)
    return tmp_path


TRANSCRIBE = "transcribe data -o out --weight first.safetensors"
SKIP = f"{TRANSCRIBE} --skip-existing"
EVALUATE = "evaluate out data --weight first.safetensors"


@pytest.mark.parametrize(("fill", "reuse"), [(EVALUATE,) * 2, (TRANSCRIBE, EVALUATE), (SKIP,) * 2])
def test_results_of_other_settings_are_refused_and_kept(data, semicrf, fill, reuse):
    assert semicrf(*fill.split())[0] == 0
    before = (data / "out/0.mid").stat().st_mtime_ns
    for flags, cause in [
        ("--weight second.safetensors", "other weights"),
        ("--mode fast", "--mode paper"),
        ("--precision int16", "--precision float32"),
        ("--tuning 415", "--tuning auto"),
    ]:
        status, output = semicrf(*reuse.split(), *flags.split())
        assert (status, f"0.mid was made with {cause}" in output) == (1, True), output
    status, output = semicrf(*reuse.split(), "--threads", 1)
    assert (status, "no record" in output) == (0, False)
    assert (data / "out/0.mid").stat().st_mtime_ns == before


def test_a_filtered_result_is_not_scored_as_the_models(data, semicrf):
    assert semicrf(*TRANSCRIBE.split(), "--min-velocity", 90)[0] == 0
    assert "made with --min-velocity 90" in semicrf(*EVALUATE.split())[1]


def test_a_copied_folder_is_reused_but_not_for_another_recording(data, semicrf, pieces):
    assert semicrf(*TRANSCRIBE.split())[0] == 0
    shutil.copytree(data / "out", data / "copy")
    shutil.copy(pieces / "0.wav", data / "data/0.wav")
    status, output = semicrf(*SKIP.split(), "-o", "copy")
    assert (status, "1 of 1 outputs" in output, "no record" in output) == (0, True, False)
    shutil.copy(pieces / "1.wav", data / "data/0.wav")
    assert "another recording" in semicrf(*SKIP.split())[1]


@pytest.mark.parametrize("change", ["no record", "damaged record", "edited"])
@pytest.mark.parametrize("reuse", [SKIP, EVALUATE])
def test_a_result_without_a_record_is_used_with_a_warning(data, semicrf, reuse, change):
    assert semicrf(*TRANSCRIBE.split(), "--mode", "fast")[0] == 0
    if change == "edited":
        shutil.copy(data / "data/0.mid", data / "out")
    elif change == "damaged record":
        next(data.glob("out/.semicrf/*")).write_text("{")
    else:
        shutil.rmtree(data / "out/.semicrf")
    status, output = semicrf(*reuse.split())
    assert (status, "have no record" in output) == (0, True)


def test_labels_beside_a_recording_are_not_lost(data, semicrf):
    labels = (data / "data/0.mid").read_bytes()
    for _ in range(2):
        assert semicrf(*TRANSCRIBE.split(), "-o", "data")[0] == 0
    assert [path.read_bytes() for path in data.glob("data/*.bak")] == [labels]
    assert "a folder of their own" in semicrf(*EVALUATE.replace("out", "data").split())[1]
