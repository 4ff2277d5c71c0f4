"""The two promises: programs written against a release run, and what it stored opens."""

import argparse
import inspect
import json
import pkgutil
import shutil

import pytest

from benchmarks.workloads import DATA
from semicrf_model import Performance, Transcriber
from semicrf_model.cli.arguments import build_parser
from semicrf_model.cli.main import main
from semicrf_model.training import labels
from semicrf_model.weights.loading import read_tensors

RELEASES = sorted(path.parent for path in (DATA.parent / "released").glob("*/interface.json"))
ABSENT = pytest.param(None, marks=pytest.mark.skip(f"no released files beside {DATA}"))


@pytest.fixture(params=RELEASES or [ABSENT], ids=lambda path: path and path.name)
def release(request, tmp_path, monkeypatch):
    """What its interface.json says. The working folder is a copy of its files."""
    shutil.copytree(request.param, tmp_path / "release", copy_function=shutil.copyfile)
    for path in tmp_path.rglob("*"):
        path.chmod(0o700)
    monkeypatch.chdir(tmp_path / "release")
    return json.loads((request.param / "interface.json").read_text())


def test_names_parameters_and_defaults(release):
    for name, released in release["python"].items():
        found = pkgutil.resolve_name(name)
        if released is None:
            continue
        parameters = inspect.signature(found).parameters.values()
        written = {
            p: p.name if p.default is p.empty else f"{p.name}={p.default!r}" for p in parameters
        }
        positional = [written[p] for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert positional[: len(released["positional"])] == released["positional"], name
        assert set(released["keyword"]) <= set(written.values()), name
        added = set(written.values()) - {*released["positional"], *released["keyword"]}
        assert all("=" in parameter for parameter in added), name


def test_flags(release):
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, flags in release["flags"].items():
        assert set(flags) <= commands.choices[command]._option_string_actions.keys()


def test_the_run_transcribes_and_resumes(release, threads):
    assert Transcriber.from_pretrained("run").offsets in ("release", "sounding")
    assert main(["transcribe", "pieces/piece-0000.wav", "a.mid", "--weight", "run"]) == 0
    assert main(["train", "pieces", "--out", "run", "--steps", "6", "--threads", "1"]) == 0
    progress = read_tensors("run/latest.safetensors")[1]["progress"]
    assert progress["step"] == 6
    assert progress["best_loss"] == pytest.approx(release["loss_at_step_6"], abs=0.01)


def test_the_label_cache_is_what_would_be_read_today(release, tmp_path, monkeypatch):
    cache, pieces = (tmp_path / "release" / name for name in ("run/labels", "pieces"))
    extended = json.loads((cache.parent / "config.json").read_text())["network"]["pedal_extension"]

    def contents():
        splits = labels.index_dataset(pieces, tmp_path / "cache", extended)
        return sorted((p.seconds, p.events.tolist()) for split in splits for p in split)

    fresh, stored = contents(), iter(sorted(cache.iterdir()))
    monkeypatch.setattr(labels, "_entry", lambda *_: next(stored))  # names hold paths and times
    monkeypatch.setattr(Performance, "read", lambda _: pytest.fail("the cache was not read"))
    assert contents() == fresh


@pytest.mark.parametrize("name", ["notes.json", "notes.csv", "notes.mid"])
def test_transcriptions(release, name):
    performance = Performance.read(name)
    assert (len(performance.notes), len(performance.pedals)) == (50, 1)


def keys(value, path=()):
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(keys(inner, (*path, key)) for key, inner in value.items()))


def test_the_json_formats_keep_their_keys(release, tmp_path):
    def load(name):
        return json.loads((tmp_path / "release" / name).read_text())

    Performance.read("notes.json").write("again.json")
    assert load("again.json") == load("notes.json")
    played = Performance.read("notes.json")
    Performance(played.notes[1:], played.pedals).write("labels.mid")
    assert main(["evaluate", "notes.json", "labels.mid", "--json", "today.json"]) == 0
    assert keys(load("scores.json")) <= keys(load("today.json"))


OLD_PATHS = [
    "semicrf_kernels.compat:NeuralSemiCRFInterval",
    "semicrf_kernels.distribution:SemiCRF",
    "semicrf_kernels.intervals:Intervals",
    "semicrf_kernels.ops:Inputs",
    "semicrf_kernels.scorer:InnerProductScorer",
    "semicrf_kernels.segments.distribution:SegmentCRF",
    "semicrf_kernels.segments.tilings:Segments",
    "semicrf_model.cli.arguments:build_parser",
    "semicrf_model.io.audio:open_recording",
    "semicrf_model.io.events:Event",
    "semicrf_model.io.performance:Performance",
    "semicrf_model.io.weights:load_network",
    "semicrf_model.io.weights:save_network",
    "semicrf_model.memory:keep_freed_memory",
    "semicrf_model.network.config:PRESETS",
    "semicrf_model.network.network:Network",
    "semicrf_model.training.labels:index_dataset",
    "semicrf_model.training.likelihood:NegativeLogLikelihood",
    "semicrf_model.training.segments:Segments",
    "semicrf_model.training.targets:Batch",
    "semicrf_model.training.targets:Example",
    "semicrf_model.training.targets:segment_targets",
]


@pytest.mark.parametrize("path", OLD_PATHS)
def test_an_old_path_gives_the_object_of_today(path):
    found = pkgutil.resolve_name(path)
    assert found
    if callable(found):  # and no second copy of its module was loaded
        assert pkgutil.resolve_name(f"{found.__module__}:{found.__name__}") is found
