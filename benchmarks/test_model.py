"""The whole transcriber beside Transkun's."""

import subprocess
import sys

import pytest

from . import encoder_tasks, model_tasks
from .peak import has_peak
from .turns import ROUNDS
from .worker import measure, measure_sides

# ru_maxrss would count the process that this one was forked from.
COMMAND = """
import re, sys
from semicrf_model.cli.main import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""


PEAKS = ["peak float32", "peak int16"]


@pytest.mark.parametrize("work", ["step", "paper", "fast", "best"])
def test_operations(record, work, audio):
    record("operations", work, measure, False, model_tasks.operations, work, audio)


def test_levels_of_recomputation(record, device, audio):
    sides = ["nothing", "cheap", "blocks"]
    task = model_tasks.training_step, device, audio
    record("model", "levels", measure_sides, sides, ROUNDS, device != "cpu", *task, warm=1)


def test_training_step_beside_transkun(record, device, audio):
    sides = ["transkun", "transkun patched", "nothing"]
    if has_peak(device):
        sides += ["nothing int16", *PEAKS]
    task = model_tasks.training_step, device, audio
    record("model", "training", measure_sides, sides, ROUNDS, device != "cpu", *task, warm=1)


def test_transcription(record, device, audio):
    sides = ["transkun", "paper", "best", "fast"]
    if has_peak(device):
        sides += ["fast int16", *PEAKS]
    task = model_tasks.transcription, device, audio
    record("model", "transcription", measure_sides, sides, ROUNDS, device != "cpu", *task, warm=1)


def test_encoder_beside_openvino(record, device):
    if not has_peak(device):
        pytest.skip("for an x86-64 CPU")
    sides = ["openvino", "float32", "int16", *PEAKS]
    record("model", "encoder", measure_sides, sides, 7, False, encoder_tasks.encoder, warm=1)


def test_tuning(record, audio):
    record("model", "tuning", measure, False, model_tasks.tuning, audio)


@pytest.mark.parametrize(("rate", "augmented"), [(44100, False), (48000, False), (44100, True)])
def test_loader(record, rate, augmented, audio, tmp_path):
    model_tasks.write_repeated(tmp_path / "a.wav", audio, 120, rate)
    name = f"{rate / 1000:g} kHz" + ", augmented" * augmented
    task = model_tasks.loader
    record("loader", name, measure, False, task, tmp_path / "a.wav", 120, augmented, audio)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("minutes", [1, 10])
def test_command_memory(record, minutes, device, audio, tmp_path, pytestconfig):
    if not pytestconfig.getoption("sweep"):
        pytest.skip("part of the sweep")
    model_tasks.write_repeated(tmp_path / "a.wav", audio, 60 * minutes, 48000)
    command = [sys.executable, "-c", COMMAND, "transcribe", "a.wav", "a.mid", "--mode", "fast"]

    def run():
        peak = subprocess.check_output([*command, "--device", device], cwd=tmp_path)
        return {"peak_bytes": 1024 * int(peak)}

    record("command", f"{minutes} min", run)


def test_reading(record, audio, tmp_path):
    model_tasks.write_repeated(tmp_path / "long.flac", audio, 600, 44100)
    record("reading", "FLAC", measure, False, model_tasks.reading, tmp_path / "long.flac", 44100)
