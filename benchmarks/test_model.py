"""The whole transcriber beside Transkun's."""

import subprocess
import sys

import pytest

from . import model_tasks
from .worker import measure

# ru_maxrss would count the process that this one was forked from.
COMMAND = """
import re, sys
from semicrf_model.cli.main import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.parametrize("who", ["transkun patched", "transkun", "ours", "ours checkpointed"])
def test_training_step(benchmark, who, device, audio):
    benchmark.extra_info.update(suite="training", who=who)
    measure(benchmark, 2, device != "cpu", model_tasks.training_step, who, device, audio)


@pytest.mark.parametrize("who", ["transkun", "ours"])
def test_transcription(benchmark, who, device, audio):
    benchmark.extra_info.update(suite="transcription", who=who)
    measure(benchmark, 2, device != "cpu", model_tasks.transcription, who, device, audio)


@pytest.mark.parametrize(("rate", "augmented"), [(44100, False), (48000, False), (44100, True)])
def test_loader(benchmark, rate, augmented, audio, tmp_path):
    model_tasks.write_repeated(tmp_path / "a.wav", audio, 120, rate)
    benchmark.extra_info.update(
        suite="loader", who=f"{rate / 1000:g} kHz" + ", augmented" * augmented
    )
    measure(benchmark, 2, False, model_tasks.loader, tmp_path / "a.wav", 120, augmented, audio)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("minutes", [1, 10])
def test_command_memory(benchmark, minutes, device, audio, tmp_path, pytestconfig):
    if not pytestconfig.getoption("sweep"):
        pytest.skip("part of the sweep")
    model_tasks.write_repeated(tmp_path / "a.wav", audio, 60 * minutes, 48000)
    command = [sys.executable, "-c", COMMAND, "transcribe", "a.wav", "a.mid", "--device", device]
    peak = benchmark.pedantic(subprocess.check_output, (command,), {"cwd": tmp_path})
    benchmark.extra_info.update(suite="command", who=f"{minutes} min", peak_bytes=1024 * int(peak))
