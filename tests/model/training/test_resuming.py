"""Runs that are stopped, and run folders that are used again."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
import torch

from semicrf_model.cli.main import main
from semicrf_model.training.run import RunFolder
from semicrf_model.weights.loading import read_tensors, write_tensors

from .runs import MICRO, assert_same_but_for_rounding, step_of, weights

# The files of this group share one unbroken run.
pytestmark = [pytest.mark.xdist_group("trainer"), pytest.mark.usefixtures("threads")]


@pytest.mark.parametrize("kills", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_a_killed_run_resumes_to_the_same_weights(command, unbroken, tmp_path, kills):
    rng, mid_save = random.Random(0), 0
    for kill in range(kills):
        reached = step_of(tmp_path)
        process = subprocess.Popen([sys.executable, "-m", "semicrf_model", *command(tmp_path)])
        while step_of(tmp_path) == reached and process.poll() is None:
            time.sleep(0.02)
        if kill % 2:
            time.sleep(rng.uniform(0, 0.1))
        else:
            while not any(tmp_path.glob(".*.partial")) and process.poll() is None:
                pass
        process.kill()
        process.wait()
        mid_save += any(tmp_path.glob(".*.partial"))
    print(f"{mid_save} of {kills} kills fell inside a save")
    assert 0 < step_of(tmp_path) < 24
    assert main(command(tmp_path, "--workers", 1)) == 0
    for name in "latest.safetensors", "best.safetensors":
        (tensors, details), expected = read_tensors(tmp_path / name), read_tensors(unbroken / name)
        torch.testing.assert_close(tensors, expected[0], rtol=0, atol=0)
        assert details == expected[1]
    assert not any(tmp_path.glob(".*.partial"))


def test_a_version_1_run_resumes_under_its_presets_name(semicrf, pieces, tmp_path):
    (tmp_path / "old.toml").write_text('preset = "tiny"\n[training]\nsteps = 1')
    flags = "train", pieces, "--out", tmp_path / "run", "--config"
    assert semicrf(*flags, tmp_path / "old.toml")[0] == 0
    for steps in 2, 3:
        assert semicrf(*flags, "tiny", "--steps", steps)[0] == 0
    stored = json.loads((tmp_path / "run/config.json").read_text())
    assert (stored["version"], "style" in stored["augment"]) == (1, False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seed", 5], "training.seed was 0, now 5"),
        (["--steps", 3], "is at step 24, past 3"),
        (["--accumulate", 3], "does not divide"),
    ],
)
def test_a_run_is_not_resumed_as_something_else(command, semicrf, unbroken, flags, message):
    before = (unbroken / "config.json").read_bytes()
    status, output = semicrf(*command(unbroken, *flags))
    assert (status, message in output) == (1, True), output
    assert (unbroken / "config.json").read_bytes() == before


def test_a_run_without_its_checkpoint_keeps_its_best_weights(command, semicrf, unbroken, tmp_path):
    run = shutil.copytree(unbroken, tmp_path / "run")
    (run / "latest.safetensors").unlink()
    status, output = semicrf(*command(run))
    assert (status, f"--init {run}" in output) == (1, True)
    assert (run / "best.safetensors").read_bytes() == (unbroken / "best.safetensors").read_bytes()


def test_a_run_killed_before_its_first_best_weights_writes_them(command, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "save_best", lambda *_: signal.raise_signal(signal.SIGINT))
        assert main(command(tmp_path, "--steps", 1)) == 130
    assert main(command(tmp_path, "--steps", 1)) == 0
    assert read_tensors(tmp_path / "best.safetensors")[1]["progress"]["step"] == 1


def test_a_run_is_not_resumed_for_other_first_weights(command, semicrf, unbroken, tmp_path):
    def resume(init, steps):
        return semicrf(*command(tmp_path, "--steps", steps, "--init", unbroken / init))

    assert resume("latest.safetensors", 1)[0] == resume("latest.safetensors", 2)[0] == 0
    status, output = resume("best.safetensors", 3)
    assert (status, "began with other weights" in output) == (1, True)

    tensors, details = read_tensors(tmp_path / "latest.safetensors")
    del details["progress"]["init"]  # as in earlier releases
    details["progress"]["validation_data"] = "other"
    write_tensors(tmp_path / "latest.safetensors", tensors, details)
    status, output = resume("best.safetensors", 3)
    assert (status, "no record of its first weights" in output) == (0, True)
    assert "validation recordings have changed" in output


@pytest.mark.skipif(sys.platform == "win32", reason="Windows delivers no SIGTERM")
@pytest.mark.parametrize("processes", [1, 2])
def test_sigterm_leaves_a_checkpoint_that_resumes_exactly(command, unbroken, tmp_path, processes):
    """As a scheduler does, this signals every process of the job, the loader's workers too."""
    config = tmp_path / "rare.toml"
    config.write_text(
        MICRO.replace("save_every = 1", "save_every = 99").replace("= 8\nv", "= 99\nv")
    )
    run = tmp_path / "run"
    launcher = [sys.executable]
    if processes > 1:
        launcher += ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
        launcher += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    arguments = command(run, "--config", config, "--workers", 1)
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    with subprocess.Popen(
        [*launcher, "-m", "semicrf_model", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    ) as job:
        assert any("Step 1: loss" in line for line in job.stderr)
        for process in [psutil.Process(job.pid), *psutil.Process(job.pid).children(True)]:
            process.terminate()
        assert "told to stop" in job.stderr.read()
    assert 0 < step_of(run) < 24
    assert main(arguments) == 0
    if processes == 1:
        torch.testing.assert_close(weights(run), weights(unbroken), rtol=0, atol=0)
    assert_same_but_for_rounding(run, unbroken)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize(("limit", "name"), [(1500, "events.out.tfevents"), (50_000, "latest")])
def test_a_full_disk_is_one_line_that_names_the_file(command, tmp_path, limit, name):
    """A limit on the size of files stands in for a full disk."""
    (tmp_path / "a.toml").write_text(MICRO.replace("save_every = 1", "save_every = 99"))
    script = f"""if True:
        import resource, sys
        from semicrf_model.cli.main import main
        resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
        sys.exit(main(sys.argv[1:]))"""
    arguments = command(tmp_path / "run", "--config", tmp_path / "a.toml")
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, *arguments], capture_output=True, text=True
    )
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert re.fullmatch(f"semicrf: error: .*{name}.*: File too large", done.stderr.splitlines()[-1])
