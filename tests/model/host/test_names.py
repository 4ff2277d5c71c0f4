"""Links, dots and accents in the names of files, and numbers for versions."""

import json
import os
import shutil
import unicodedata

import pytest

from semicrf_model import Event, Performance
from semicrf_model.cli.arguments import build_parser
from semicrf_model.datasets.corpus import read_corpus
from semicrf_model.datasets.latencies import latencies_of
from semicrf_model.datasets.pairing import find_audio, pair_files
from semicrf_model.training.config import load_recipe

PLAYED = Performance([Event(0, 1, 60, 64)], [])
NFC, NFD = (unicodedata.normalize(form, "Dvořák étude") for form in ("NFC", "NFD"))


def link(name, target):
    try:
        name.symlink_to(target)
    except OSError as error:
        pytest.skip(f"no symbolic links: {error}")
    if not name.is_symlink():
        pytest.skip("no symbolic links")


@pytest.mark.parametrize("exists", [False, True])
def test_an_output_that_is_a_link_is_written_through(tmp_path, exists):
    (tmp_path / "store").mkdir()
    if exists:
        (tmp_path / "store/real.csv").write_text("old")
    link(tmp_path / "a.csv", "store/real.csv")
    PLAYED.write(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").is_symlink()
    assert Performance.read(tmp_path / "store/real.csv") == PLAYED
    assert os.listdir(tmp_path / "store") == ["real.csv"]


def test_a_link_to_the_input_or_to_itself_is_refused(semicrf, pieces, tmp_path):
    link(tmp_path / "a.mid", pieces / "0.wav")
    link(tmp_path / "b.mid", "b.mid")
    assert "would overwrite" in semicrf("transcribe", pieces / "0.wav", tmp_path / "a.mid")[1]
    assert "symbolic links" in semicrf("transcribe", pieces / "0.wav", tmp_path / "b.mid")[1]


def test_titles_that_begin_with_dots(semicrf, untrained, pieces, tmp_path):
    (tmp_path / "in/...and more").mkdir(parents=True)
    (tmp_path / "in/.cache").mkdir()
    titles = ["...Baby", ".38 Blues", "...and more/a"]
    for name in *titles, ".hidden", "._resources", ".cache/b":
        shutil.copy(pieces / "0.wav", tmp_path / f"in/{name}.wav")
    flags = "--weight", untrained, "--mode", "fast"
    status, output = semicrf("transcribe", tmp_path / "in", "-o", tmp_path / "out", *flags)
    assert status == 0
    assert set((tmp_path / "out").rglob("*.mid")) == {tmp_path / f"out/{x}.mid" for x in titles}
    assert ".hidden.wav" in output
    assert "._resources" not in output
    assert len(pair_files(tmp_path / "out", tmp_path / "out").pairs) == 3


@pytest.mark.parametrize("labels", ["data/audio", "data/midi"])
@pytest.mark.parametrize(("ours", "theirs"), [(NFC, NFD), (NFD, NFC)])
def test_one_name_in_two_unicode_forms(tmp_path, monkeypatch, labels, ours, theirs):
    monkeypatch.chdir(tmp_path)
    audio, reference = tmp_path / f"data/audio/{ours}.wav", tmp_path / labels / f"{theirs}.mid"
    for path in reference, tmp_path / f"found/{ours}.mid", audio.with_name("other.mid"):
        PLAYED.write(path)
    audio.with_name("other.mid").rename(audio)
    corpus = read_corpus(tmp_path / "data")
    assert (corpus.pieces, corpus.unpaired) == ([(audio, reference, None)], [])
    pairs, unpaired = pair_files(tmp_path / "found", tmp_path / "data")
    assert ([pair.reference for pair in pairs], unpaired) == ([reference], [])
    assert find_audio(pairs, reference) == [audio]
    (tmp_path / "late.csv").write_text(f"name,latency\n{ours},0.02", encoding="utf-8")
    assert latencies_of([reference], tmp_path / "late.csv") == [0.02]
    index = f"split,midi_filename,audio_filename\ntrain,{labels}/{ours}.mid,data/audio/{theirs}.wav"
    (tmp_path / "index.csv").write_text(index, encoding="utf-8")
    assert all(path.exists() for path in read_corpus(tmp_path / "index.csv").pieces[0][:2])


def test_a_version_written_as_a_decimal(tmp_path):
    path = tmp_path / "a.json"
    PLAYED.write(path)
    content = json.loads(path.read_text())
    path.write_text(json.dumps(content | {"version": 1.0}))
    assert Performance.read(path) == PLAYED
    path.write_text(json.dumps(content | {"version": 1.5}))
    with pytest.raises(ValueError, match=r"format version 1\.5"):
        Performance.read(path)
    recipes = []
    for version in 1, 1.0, 2, 2.0:
        path.write_text(json.dumps({"version": version}))
        recipes.append(load_recipe(str(path)))
    assert recipes[0] == recipes[1] != recipes[2] == recipes[3]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("1:30", 90), ("01:30.25", 90.25), ("75:00", 4500), ("1:02:03", 3723)],
)
def test_times(text, seconds):
    arguments = build_parser().parse_args(["transcribe", "a", "--from", text, "--end", text])
    assert arguments.start == arguments.end == seconds


@pytest.mark.parametrize("text", ["1:75", "1:3", "1:60:00", "1:", ":30", "1:2:3:4", "soon", "inf"])
def test_what_is_no_time(text, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["transcribe", "a", "--start", text])
    assert "a time such as 1:30" in capsys.readouterr().err
