"""Training in int16."""

import json
import math
import signal

import pytest
import torch

from semicrf_model.cli.main import main
from semicrf_model.network.network import Network
from semicrf_model.training.optimiser import Optimiser
from semicrf_model.weights.loading import read_tensors

from .runs import step_of, weights

# The files of this group share one unbroken run.
pytestmark = [pytest.mark.xdist_group("trainer"), pytest.mark.usefixtures("threads")]


def test_a_run_in_int16_learns_as_float32_does_and_resumes_to_the_same_bits(
    command, unbroken, tmp_path, monkeypatch
):
    flags = "--precision", "int16", "--threads", 2
    assert main(command(tmp_path / "whole", *flags)) == 0
    assert json.loads((tmp_path / "whole/config.json").read_text())["version"] == 3
    losses = [
        read_tensors(run / "latest.safetensors")[1]["progress"]["best_loss"]
        for run in (tmp_path / "whole", unbroken)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.01)

    def stop_at_step_5(self, step, *arguments):
        if step == 5:
            signal.raise_signal(signal.SIGINT)
        start(self, step, *arguments)

    start = Optimiser.start
    monkeypatch.setattr(Optimiser, "start", stop_at_step_5)
    assert main(command(tmp_path / "resumed", *flags)) == 130
    assert 0 < step_of(tmp_path / "resumed") < 24
    monkeypatch.undo()
    assert main(command(tmp_path / "resumed", *flags)) == 0
    found = weights(tmp_path / "resumed")
    torch.testing.assert_close(found, weights(tmp_path / "whole"), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--compile"], "cannot be compiled"), (["--device", "cuda"], "for CPUs alone")],
)
def test_int16_is_refused_before_the_run_begins(command, semicrf, tmp_path, flags, message):
    status, output = semicrf(*command(tmp_path / "run", "--precision", "int16", *flags))
    assert (status, (tmp_path / "run").exists()) == (1, False)
    assert message in output


def test_a_token_that_is_not_finite_skips_the_step_in_int16(
    command, semicrf, tmp_path, monkeypatch
):
    def spoil_one_token(_, __, patches):
        factor = torch.ones_like(patches)
        factor[0, 1, 1, 1] = next(values, 1)
        return patches * factor

    def with_hook(self, config):
        build(self, config)
        self.patches.register_forward_hook(spoil_one_token)

    values = iter([1, math.nan, math.inf])
    build = Network.__init__
    monkeypatch.setattr(Network, "__init__", with_hook)
    status, output = semicrf(*command(tmp_path, "--steps", 4, "--precision", "int16"))
    assert status == 0
    assert "2 steps were skipped" in output
