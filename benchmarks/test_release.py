"""This checkout beside an earlier release, which `--release FOLDER` names."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile

from . import workloads
from .turns import by_turns

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

SIDE = Path(__file__).with_name("release_side.py")
CLIP_SECONDS = 30
# "int8" is the name that every release takes for transcription in integers.
WORK = {
    "A step at `nothing`": ("nothing", "float32"),
    "A step at `cheap`": ("cheap", "float32"),
    "A step at `blocks`": ("blocks", "float32"),
    "`paper`": ("paper", "float32"),
    "`fast`": ("fast", "float32"),
    "`fast` in integers": ("fast", "int8"),
}


@pytest.fixture
def environments(pytestconfig):
    folder = pytestconfig.getoption("release").resolve()
    assert (folder / "semicrf_model").is_dir(), f"{folder} holds no installed release"
    return {"ours": os.environ, "yardstick": os.environ | {"PYTHONPATH": str(folder)}}


@pytest.mark.parametrize("name", WORK, ids=["-".join(work) for work in WORK.values()])
def test_warm(record, name, environments, audio, tmp_path):
    music = workloads.music(audio, CLIP_SECONDS)
    path = tmp_path / "music.npz"
    np.savez(path, samples=music.samples, segment=music.segment(), events=music.events)
    command = [sys.executable, "-P", SIDE, *WORK[name], path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    memory = {}

    def call(who, process):
        print(file=process.stdin, flush=True)
        memory[who] = json.loads(process.stdout.readline())["peak_bytes"]

    def run():
        with ExitStack() as stack:
            calls = {}
            for who, environment in environments.items():
                process = stack.enter_context(subprocess.Popen(command, env=environment, **pipes))
                process.stdout.readline()
                calls[who] = partial(call, who, process)
            return {"times": by_turns(calls), "memory": memory}

    record("release", name, run)


def test_cold_start(record, environments, audio, tmp_path):
    soundfile.write(tmp_path / "a.wav", workloads.music(audio, CLIP_SECONDS).samples, 44100)
    command = [sys.executable, "-m", "semicrf_model", "transcribe", "a.wav", "a.mid"]
    command += ["--mode", "fast", "--precision", "int8", "--device", "cpu"]
    calls = {
        who: partial(subprocess.run, command, env=environment, cwd=tmp_path, check=True)
        for who, environment in environments.items()
    }
    record("release", "The command, from a cold start", lambda: {"times": by_turns(calls, 7)})
