"""Many files, in one process and in several."""

import argparse
import glob
import shutil
import subprocess
import sys
import threading

import pytest
import torch
from torch.distributed.run import get_args_parser

from semicrf_model import Transcriber
from semicrf_model.audio.recording import stated_seconds
from semicrf_model.cli.arguments import build_parser
from semicrf_model.cli.collection import JobBar
from semicrf_model.cli.jobs import divide
from semicrf_model.host.files import visible_files
from semicrf_model.host.torchrun import current_processes
from semicrf_model.transcription import transcriber


@pytest.fixture
def command(untrained, pieces, tmp_path, monkeypatch, threads):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(pieces, "in")
    flags = "--mode fast --format csv --threads 1"
    return ["transcribe", "in", "--weight", str(untrained), *flags.split(), "-o"]


def contents(folder):
    return {path.name: path.read_bytes() for path in visible_files(folder)}


def test_files_are_divided_by_length():
    assert divide([10, 70, 30, 20, 10], 2) == [1, 0, 1, 1, 1]


def test_two_processes_give_the_files_of_one_despite_a_bad_file(command, semicrf, tmp_path):
    (tmp_path / "in/bad.wav").write_text("not sound")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [*launcher, "-m", "semicrf_model", *command, "two"], capture_output=True, timeout=300
    )
    assert (done.returncode, done.stderr.count(b"pedal presses")) == (1, 3), done.stderr.decode()
    assert semicrf(*command, "one")[0] == 1
    assert contents(tmp_path / "two") == contents(tmp_path / "one")


def test_machines_that_start_at_different_times_resume_their_own_shares(
    command, semicrf, monkeypatch
):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "a run")
    monkeypatch.setenv("WORLD_SIZE", "2")
    counts = []
    for rank in 1, 0, 1:
        store = torch.distributed.HashStore()
        store.add("0/finished", 1)  # the other machine
        monkeypatch.setattr(torch.distributed, "rendezvous", lambda _, s=store: iter([(s,)]))
        monkeypatch.setenv("RANK", str(rank))
        counts.append(semicrf(*command, "out", "--skip-existing")[1].count("pedal presses"))
    assert counts == [1, 2, 0]
    assert sorted(glob.glob("*", root_dir="out")) == ["0.csv", "1.csv", "2.csv"]


def test_ranks_inherited_without_torchrun_skip_no_file(command, semicrf, monkeypatch):
    inherited = {"RANK": "5", "WORLD_SIZE": "8", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1"}
    for name, value in inherited.items():
        monkeypatch.setenv(name, value)
    status, output = semicrf(*command, "out")
    assert (status, sorted(glob.glob("*", root_dir="out"))) == (0, ["0.csv", "1.csv", "2.csv"])
    assert "torchrun did not start this process" in output
    assert current_processes() == (0, 1, 0)


def test_every_flag_has_a_spelling_that_torchrun_lets_through():
    launcher = get_args_parser()
    launcher.error = lambda message: pytest.fail(message)
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name in "transcribe", "train":
        for action in commands.choices[name]._actions:
            words = [name, *action.option_strings[-1:], "1"]
            assert (
                launcher.parse_args(["-m", "semicrf_model", *words]).training_script_args == words
            )


def test_the_next_file_opens_while_the_network_runs(command, semicrf, monkeypatch):
    opened, hear, transcribe = threading.Semaphore(0), transcriber.hear, Transcriber.transcribe
    waits = iter([2, 1, 0])

    def once_the_next_is_open(*arguments, **options):
        assert all(opened.acquire(timeout=60) for _ in range(next(waits)))
        return transcribe(*arguments, **options)

    monkeypatch.setattr(transcriber, "hear", lambda *given: opened.release() or hear(*given))
    monkeypatch.setattr(Transcriber, "transcribe", once_the_next_is_open)
    assert semicrf(*command, "out")[0] == 0


def test_the_bar_shows_the_whole_job(command, semicrf, monkeypatch, tmp_path):
    shown = []
    monkeypatch.setattr(JobBar, "show", lambda _, done, total, title: shown.append((done, total)))
    assert semicrf(*command, "out", "--start", 1)[0] == 0
    whole = sum(stated_seconds(path) - 1 for path in (tmp_path / "in").glob("*.wav"))
    assert [total for _, total in shown] == pytest.approx([whole] * len(shown), abs=0.01)
    assert shown[-1][0] == pytest.approx(whole, abs=0.01)
    assert [done for done, _ in shown] == sorted(done for done, _ in shown)
