"""Runs that start from trained weights."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from semicrf_model import Event
from semicrf_model.datasets import synthesis
from semicrf_model.weights.loading import load_network

from .runs import weights

# The files of this group share one unbroken run.
pytestmark = [pytest.mark.xdist_group("trainer"), pytest.mark.usefixtures("threads")]


def test_fine_tuning_needs_no_optimiser_state(semicrf, pieces, unbroken, untrained, tmp_path):
    assert "needs length_scaling = 'linear'" in semicrf("export", unbroken, tmp_path / "a.pt")[1]
    semicrf("export", untrained, tmp_path / "start.pt")
    flags = "--steps", 2, "--batch-size", 2, "--precision", "bfloat16"
    run = tmp_path / "run"
    assert semicrf("train", pieces, "--out", run, "--init", tmp_path / "start.pt", *flags)[0] == 0
    start, end = load_network(untrained).upsample.weight, weights(run)["upsample.weight"]
    assert 0 < (start - end).abs().max() < 1e-2


def test_fine_tuning_keeps_the_start_if_nothing_beats_it(semicrf, pieces, unbroken, tmp_path):
    flags = "train", pieces, "--out", tmp_path, "--config", "finetune", "--best-by", "loss"
    assert "give --init" in semicrf(*flags)[1]
    flags += "--init", unbroken, "--learning-rate", 3000, "--allow-tf32", "--device", "cpu"
    status, output = semicrf(*flags, "--steps", 2)
    assert (status, "Step 0: validation" in output, "changes nothing" in output) == (0, True, True)
    status, output = semicrf(*flags, "--steps", 3)
    assert (status, "Step 0" in output, "Step 2: validation" in output) == (0, False, False)
    best, start = (load_network(run).state_dict() for run in (tmp_path, unbroken))
    torch.testing.assert_close(best, start, rtol=0, atol=0)


@pytest.mark.parametrize("labelled", [False, True])
def test_fine_tuning_learns_pedals_only_from_labels(semicrf, unbroken, tmp_path, labelled):
    events = [Event(0.1, 0.4, 60, 80), *[Event(0.2, 0.3, -64, 127)] * labelled]
    synthesis.write_piece(tmp_path / "data/a.wav", events, 0)
    losses = []
    for pedals in "unknown", "up":
        config, run = tmp_path / f"{pedals}.toml", tmp_path / pedals
        config.write_text(
            f'preset = "finetune"\n[training]\nsteps = 1\nunlabelled_pedals = "{pedals}"'
        )
        flags = "--out", run, "--config", config, "--init", unbroken
        assert semicrf("train", tmp_path / "data", *flags)[0] == 0
        losses.append(EventAccumulator(str(run / "logs")).Reload().Scalars("train/loss")[0].value)
    assert losses[0] == losses[1] if labelled else losses[0] < losses[1]
