"""The trainer's steps, its best weights and its logs."""

import json
import math
import os
import re
import subprocess
import sys

import pytest
import soundfile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from semicrf_kernels.common.triton import allows_tf32
from semicrf_model import Event, Performance
from semicrf_model.cli.main import main
from semicrf_model.datasets import synthesis
from semicrf_model.training import reporting, trainer
from semicrf_model.training.likelihood import TERMS, NegativeLogLikelihood
from semicrf_model.training.optimiser import Optimiser
from semicrf_model.training.segments import SegmentStream
from semicrf_model.training.targets import Example, segment_targets
from semicrf_model.training.validation import Validation
from semicrf_model.weights.loading import read_tensors

from .runs import MICRO, assert_same_but_for_rounding

# The files of this group share one unbroken run.
pytestmark = [pytest.mark.xdist_group("trainer"), pytest.mark.usefixtures("threads")]


def test_a_run_logs_and_keeps_its_best_weights(unbroken):
    board = EventAccumulator(str(unbroken / "logs")).Reload()
    assert [scalar.step for scalar in board.Scalars("train/loss")] == list(range(1, 25))
    best = min(board.Scalars("validation/loss"), key=lambda scalar: scalar.value)
    assert read_tensors(unbroken / "best.safetensors")[1]["progress"]["step"] == best.step
    assert json.loads((unbroken / "config.json").read_text())["version"] == 2


@pytest.mark.parametrize(
    "flags", [[], pytest.param(["--compile"], marks=pytest.mark.slow)], ids=str
)
def test_two_processes_give_the_weights_of_one(command, unbroken, tmp_path, flags):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    arguments = command(tmp_path, "--accumulate", 2, "--activation-checkpointing", *flags)
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [*launcher, "-m", "semicrf_model", *arguments], check=True, env=environment, timeout=900
    )
    assert_same_but_for_rounding(tmp_path, unbroken)


def test_the_command_ends_without_a_report_of_leaks(command, tmp_path):
    """torch imports Triton where it is installed, and Triton reports what was never collected."""
    pytest.importorskip("triton")
    program = [sys.executable, "-m", "semicrf_model", *command(tmp_path, "--steps", 1)]
    result = subprocess.run(program, capture_output=True, text=True, check=True)
    assert "Step 1" in result.stderr
    assert "leaked" not in result.stderr


def test_a_step_that_is_not_finite_is_skipped_and_reported(command, semicrf, tmp_path, monkeypatch):
    factors, forward = iter([1, math.nan, 1]), NegativeLogLikelihood.forward
    monkeypatch.setattr(NegativeLogLikelihood, "forward", lambda *a: forward(*a) * next(factors))
    status, output = semicrf(*command(tmp_path, "--steps", 3))
    assert status == 0
    assert "Step 2: skipped" in output
    assert "1 steps were skipped" in output
    assert read_tensors(tmp_path / "latest.safetensors")[0]["optimiser/updates"] == 2


def test_reading_each_step_one_later_changes_nothing(command, unbroken, tmp_path, monkeypatch):
    """As on a GPU."""
    monkeypatch.setattr(Optimiser, "would_wait", True)
    (tmp_path / "a.toml").write_text(MICRO.replace("save_every = 1", "save_every = 5"))
    assert main(command(tmp_path / "run", "--config", tmp_path / "a.toml")) == 0
    found, expected = (
        read_tensors(run / "latest.safetensors") for run in (tmp_path / "run", unbroken)
    )
    torch.testing.assert_close(found[0], expected[0], rtol=0, atol=0)
    assert found[1] == expected[1]


def test_gradients_are_scaled_as_configured(command, unbroken, tmp_path):
    (tmp_path / "a.toml").write_text(MICRO.replace("scale = 2.0", "scale = 0.5"))
    assert main(command(tmp_path / "run", "--config", tmp_path / "a.toml", "--steps", 1)) == 0
    norms = [
        read_tensors(run / "latest.safetensors")[0]["optimiser/norms"][1]
        for run in (unbroken, tmp_path / "run")
    ]
    assert norms[0] == pytest.approx(4 * norms[1])


@pytest.mark.parametrize(("best_by", "step"), [("loss", 4), ("f1", 3)])
def test_the_best_weights_by_either_figure(command, tmp_path, monkeypatch, best_by, step):
    figures = iter([(math.nan, 0.9), (5, 0.6), (4, 0.6), (3, 0.5), (6, 0.6)])
    made = (Validation(loss, 0, f1) for loss, f1 in figures)
    monkeypatch.setattr(Validation, "of", lambda *_: next(made))
    (tmp_path / "a.toml").write_text(MICRO.replace("validate_every = 8", "validate_every = 1"))
    flags = "--config", tmp_path / "a.toml", "--best-by", best_by, "--steps"
    for steps in 3, 5:  # the figures to beat outlast a resumption
        assert main(command(tmp_path / "run", *flags, steps)) == 0
    assert read_tensors(tmp_path / "run/best.safetensors")[1]["progress"]["step"] == step


def test_tf32_reaches_the_op():
    trainer._allow_tf32(torch.device("cuda"))
    is_allowed = allows_tf32()
    torch.backends.cuda.matmul.allow_tf32 = False
    assert (is_allowed, allows_tf32()) == (True, False)


@pytest.mark.slow
def test_the_compiled_network_gives_the_same_weights(command, unbroken, tmp_path):
    assert main(command(tmp_path, "--compile")) == 0
    assert_same_but_for_rounding(tmp_path, unbroken)


def test_it_overfits_one_segment_and_decodes_it(semicrf, tmp_path, monkeypatch):
    """At random shifts, so small a network would end up a frame or two out, by chance."""
    played = [Event(0.1, 0.25, 60, 90), Event(0.3, 0.45, 76, 60)]
    synthesis.write_piece(tmp_path / "set/clip.wav", played)

    def first_segment(segments, number):
        (piece,), config = segments._pieces, segments._config
        samples = soundfile.read(piece.audio, 22050, dtype="float32", always_2d=True)[0]
        targets = segment_targets(piece.events, 0, 0.5, config)
        return Example(torch.from_numpy(samples.T.copy()), *targets, number)

    monkeypatch.setattr(SegmentStream, "__getitem__", first_segment)
    config = MICRO.split("[training]")[0].replace("base_width = 4", "base_width = 8")
    config = config.replace('"paper"', '"quick"') + 'length_scaling = "linear"\n'
    config += "[training]\nsteps = 250\nbatch_size = 1\nlearning_rate = 1e-2"
    (tmp_path / "a.toml").write_text(config)
    monkeypatch.chdir(tmp_path)
    status, output = semicrf("train", "set", "--out", "run", "--config", "a.toml")
    assert (status, "note F1 1.000" in output) == (0, True)
    flags = "--weight run --mode fast --end 0.5"
    assert semicrf("transcribe", "set/clip.wav", "a.csv", *flags.split())[0] == 0
    notes = Performance.read(tmp_path / "a.csv").notes
    assert [(note.pitch, note.velocity) for note in notes] == [(60, 90), (76, 60)]
    assert [t for n in notes for t in (n.onset, n.offset)] == pytest.approx(
        [0.1, 0.25, 0.3, 0.45], abs=0.01
    )


def test_a_log_without_a_terminal_has_loss_and_speed(command, semicrf, tmp_path, monkeypatch):
    line = r"Step (\d+): loss \d+\.\d\d, [\d.]+ s a step, [\d:]+ left"
    assert re.findall(line, semicrf(*command(tmp_path, "--steps", 3))[1]) == ["1", "3"]
    monkeypatch.setattr(reporting, "_SECONDS_BETWEEN_LINES", 0)
    assert re.findall(line, semicrf(*command(tmp_path, "--steps", 6))[1]) == ["4", "5", "6"]


def test_the_board_has_each_term_and_the_onset_f1(unbroken):
    board = EventAccumulator(str(unbroken / "logs")).Reload()
    for group in "train", "validation":
        terms = [board.Scalars(f"{group}/loss_{name}")[-1].value for name in TERMS]
        assert len(set(terms)) == len(TERMS)
        assert sum(terms) == pytest.approx(board.Scalars(f"{group}/loss")[-1].value, rel=1e-5)
    onset_f1, note_f1 = (board.Scalars(f"validation/{x}_f1")[-1].value for x in ("onset", "note"))
    assert note_f1 <= onset_f1 <= 1
