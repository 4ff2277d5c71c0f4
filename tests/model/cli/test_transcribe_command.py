import argparse
import io
import os
import shutil
import subprocess
import sys
import warnings

import mido
import numpy as np
import pytest
import soundfile
import torch

from semicrf_model import Event, Performance, Transcriber
from semicrf_model.cli.arguments import build_parser


@pytest.fixture
def transcribe(semicrf, untrained, pieces, tmp_path, monkeypatch):
    """The command on tiny weights, in a folder that holds in/a.wav and in/deep/b.wav."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in/deep").mkdir(parents=True)
    shutil.copy(pieces / "0.wav", "in/a.wav")
    shutil.copy(pieces / "1.wav", "in/deep/b.wav")
    return lambda *arguments: semicrf("transcribe", "--weight", untrained, *arguments)


def written(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".record")
    return sorted(str(path.relative_to(folder)) for path in files)


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "semicrf_model", "transcribe", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--segmentHopSize" in result.stdout
    assert " torch" not in result.stderr


def test_transkuns_form(transcribe, semicrf, untrained, tmp_path):
    semicrf("export", untrained, "model.pt")
    (tmp_path / "model.conf").rename("other.conf")
    flags = "--weight model.pt --conf other.conf --device cpu --segmentHopSize 1 --segmentSize 2"
    assert transcribe("in/a.wav", "a.mid", *flags.split())[0] == 0
    assert transcribe("in/a.wav", "-o", "b.mid")[0] == 0
    assert Performance.read("a.mid").notes
    assert Performance.read("a.mid") == Performance.read("b.mid")


def test_a_bad_file_is_named_and_the_rest_go_on(transcribe, tmp_path):
    (tmp_path / "in/bad.mp3").write_text("not sound")
    status, output = transcribe(
        "in", "absent.wav", "-o", "out", "--format", "json", "--plot", "out"
    )
    assert status == 1
    assert "in/bad.mp3 is not readable audio" in output
    assert "absent.wav: No such file" in output
    assert written(tmp_path / "out") == ["a.json", "a.png", "deep/b.json", "deep/b.png"]


def test_finished_outputs_are_skipped_on_request(transcribe, tmp_path):
    (tmp_path / "in/a.mid").write_text("done")
    assert transcribe("in", "-o", "in", "--skip-existing")[0] == 0
    assert (tmp_path / "in/a.mid").read_text() == "done"
    assert (tmp_path / "in/deep/b.mid").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in/a.wav A.flac -o out", "would both be written to"),
        ("in -o out.mid", "would both be written to"),
        ("in/a.wav link.mid", "would overwrite the input in/a.wav"),
        ("in/deep/b.wav link.mid --weight in/a.wav", "would overwrite the input in/a.wav"),
        ("in/a.wav in/deep/b.wav", "no output is given"),
        ("in/a.wav -o in/deep/b.wav", "cannot be the output"),
        ("in/a.wav -o a.mid --plot a.doc", "expected a picture's name"),
        ("- in/a.wav -o out", "standard input has no name"),
        ("in -o -", "standard output takes one recording"),
        ("in/a.wav a.mid --audio-track 1", "has no audio track 1; it has only track 0"),
        ("in/a.wav -o a.mid --device tpu", "expected auto, cpu, cuda"),
        ("in/a.wav -o a.mid --device cuda:99", "device cuda:99 is not available"),
        ("in/a.wav -o a.mid --segmentSize 1e9", "segment length is 1000000000.0 s"),
    ],
)
def test_refusals_touch_nothing(transcribe, tmp_path, arguments, message):
    (tmp_path / "link.mid").symlink_to("in/a.wav")
    before = written(tmp_path), (tmp_path / "link.mid").read_bytes()
    status, output = transcribe(*arguments.split())
    assert (status, message in output) == (1, True), output
    assert (written(tmp_path), (tmp_path / "link.mid").read_bytes()) == before


@pytest.mark.parametrize(
    "samples", [np.zeros(99_000), np.array([0.5, -0.5, 0.3, 0.1]), np.zeros(0)], ids=len
)
def test_silence_and_a_few_frames_give_an_empty_file_and_say_so(transcribe, samples):
    soundfile.write("quiet.wav", samples, 44100)
    status, output = transcribe("quiet.wav", "quiet.mid")
    assert (status, "no notes were found" in output) == (0, True)
    assert Performance.read("quiet.mid").events == []


def test_options_shape_the_result(transcribe, threads, monkeypatch):
    notes = [Event(1, 2, 60, 50, 0.9), Event(1, 2, 61, 50, 0.4), Event(1, 2, 62, 9, 0.9)]
    played = Performance([*notes, Event(3, 3.01, 63, 50, 0.9)], [Event(0, 5, -64, 127, 1.0)])
    monkeypatch.setattr(Transcriber, "transcribe", lambda *_, **__: played)
    flags = "--min-confidence 0.5 --min-velocity 10 --min-duration 0.02 --offsets sounding"
    transcribe("in/a.wav", "a.mid", *flags.split(), "--tempo", 60, "--threads", 1)
    assert Performance.read("a.mid").notes == [Event(1, 5, 60, 50)]
    assert mido.MidiFile("a.mid").tracks[0][0].tempo == 1_000_000
    assert torch.get_num_threads() == 1


def test_ctrl_c_leaves_no_file(transcribe, tmp_path, monkeypatch):
    def interrupt(file, *_):
        file.write(b"MThd")
        raise KeyboardInterrupt

    monkeypatch.setattr("semicrf_model.notes.performance.write_midi", interrupt)
    assert transcribe("in", "-o", "out")[0] == 130
    assert written(tmp_path / "out") == []


def test_the_model_is_loaded_once(transcribe, monkeypatch):
    loads, load = [], Transcriber.from_pretrained
    monkeypatch.setattr(
        Transcriber, "from_pretrained", lambda *a, **k: loads.append(a) or load(*a, **k)
    )
    assert (transcribe("in", "-o", "out")[0], len(loads)) == (0, 1)


def test_a_missing_extra_gives_the_install_command(transcribe, monkeypatch):
    monkeypatch.delitem(sys.modules, "semicrf_model.notes.figures", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, output = transcribe("in/a.wav", "a.mid", "--plot", "a.png")
    assert (status, 'pip install "semicrf-kernels[model]"' in output) == (1, True)


def test_every_flag_has_help():
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    actions = [action for parser in commands.choices.values() for action in parser._actions]
    assert len(actions) > 60
    assert [action.dest for action in actions if not action.help] == []


def test_a_pipe_in_and_out(transcribe, untrained, tmp_path):
    transcribe("in/a.wav", "a.mid")
    command = [sys.executable, "-m", "semicrf_model", "transcribe", "--weight", untrained, "-", "-"]
    piped = subprocess.run(command, input=(tmp_path / "in/a.wav").read_bytes(), capture_output=True)
    assert (piped.returncode, piped.stdout) == (0, (tmp_path / "a.mid").read_bytes())
    assert "-" not in os.listdir()


def test_text_to_standard_output_and_a_file_called_dash(transcribe, monkeypatch):
    shutil.copy("in/a.wav", "-")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO()))
    status, output = transcribe("./-", "-o", "-", "--format", "csv")
    assert (status, output.startswith("onset,offset,pitch")) == (0, True)


@pytest.mark.parametrize(
    "arguments",
    [
        "transcribe in/a.wav in/a.wav/a.mid",
        "transcribe in/a.wav /proc/a.mid",
        "transcribe in/a.wav a.mid --plot in/a.wav/a.png",
        pytest.param(f"transcribe in/a.wav new/{'a' * 300}.mid", id="a long name"),
        "evaluate out in --weight released --json in/a.wav/a.json",
        "train in --out in/a.wav/run",
    ],
)
def test_an_unwritable_output_is_refused_before_the_work(
    transcribe, semicrf, monkeypatch, arguments
):
    monkeypatch.setattr(Transcriber, "from_pretrained", lambda *_, **__: pytest.fail("work began"))
    status, output = semicrf(*arguments.split())
    assert (status, "cannot be written" in output) == (1, True), output


@pytest.mark.parametrize("name", [b"F\xfcr Elise", "月光 $x_{\n🎹".encode()])
def test_any_name_can_be_plotted(transcribe, tmp_path, name):
    shutil.copy("in/a.wav", audio := os.fsdecode(name + b".wav"))
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert transcribe(audio, "a.mid", "--plot", "a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "warns"), [("--segmentSize 1", True), ("--segmentSize 3", False)]
)
def test_segments_shorter_than_the_models_give_a_warning(transcribe, flags, warns):
    assert ("expect to lose notes" in transcribe("in/a.wav", "a.mid", *flags.split())[1]) == warns
