"""`python -m tests.checks.installed`: does an installed wheel do its main jobs on this system?

It runs the command as a user would, in a new folder, and fetches the weights if need be.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import semicrf_kernels
from benchmarks.workloads import DATA
from semicrf_kernels.__main__ import main as check_backends
from semicrf_kernels.common.library import cpu_library
from semicrf_kernels.common.torch_internals import parallel_for
from semicrf_model import Performance
from semicrf_model.weights.loading import read_tensors
from tests.model.agreement import agreement

COMMAND = sys.executable, "-W", "error:semicrf_kernels", "-m", "semicrf_model"
RECIPE = """
preset = "tiny"
[training]
steps = 12
batch_size = 2
save_every = 1
validate_every = 6
validation_segments = 2
"""


def semicrf(line, *paths, **options):
    return subprocess.run([*COMMAND, *line.split(), *paths], check=True, **options)


def check_the_op(isa):
    assert "site-packages" in semicrf_kernels.__file__, semicrf_kernels.__file__
    assert check_backends() == 0
    assert parallel_for() is not None
    found = cpu_library().instruction_set()
    assert isa in (None, found), f"it picks {found}, and not {isa}"


def check_transcription():
    semicrf("synthesise piece.wav")
    piped = Path("piece.wav").read_bytes()
    for precision in "int16", "float32":  # on a Mac, the second tries mps
        line = f"transcribe - - --mode fast --precision {precision}"
        Path("fast.mid").write_bytes(semicrf(line, input=piped, stdout=subprocess.PIPE).stdout)
        semicrf("evaluate fast.mid piece.mid --json scores.json", stdout=subprocess.DEVNULL)
        f1 = json.loads(Path("scores.json").read_text())["mean"]["note"]["onset"]["f1"]
        assert f1 > 0.9, (precision, f1)
    recording = DATA / "recordings" / "chopin.mp3"
    is_shared = recording.exists()
    semicrf("transcribe -o paper.csv --device cpu", recording if is_shared else "piece.wav")
    found = Performance.read("paper.csv").events
    if is_shared:
        assert agreement(found, Performance.read(DATA / "expected" / "chopin.csv").events) == 1
        print(f"paper gives all {len(found)} of Transkun's events")
    else:
        assert agreement(found, Performance.read("fast.mid").events, seconds=1, velocity=9) > 0.8


def check_training():
    """A run that is killed and resumed, with a loader process, ends as one that is not."""
    semicrf("synthesise pieces --pieces 2 --seconds 3")
    Path("recipe.toml").write_text(RECIPE)
    train = "train pieces --config recipe.toml --device cpu --threads 2 --out"
    semicrf(f"{train} whole")
    process = subprocess.Popen([*COMMAND, *train.split(), "stopped"])
    while not Path("stopped/latest.safetensors").exists() and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    step = read_tensors(Path("stopped/latest.safetensors"))[1]["progress"]["step"]
    assert 0 < step < 12, step
    semicrf(f"{train} stopped --workers 1")
    whole, resumed = (read_tensors(Path(run, "latest.safetensors")) for run in ("whole", "stopped"))
    torch.testing.assert_close(resumed[0], whole[0], rtol=0, atol=0)
    print(f"A run killed at step {step} resumes to the same weights")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--isa", help="the instruction set that the kernel should pick")
    check_the_op(parser.parse_args().isa)
    start = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            check_transcription()
            check_training()
        finally:
            os.chdir(start)
