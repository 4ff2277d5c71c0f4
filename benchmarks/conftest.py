import importlib.metadata
import os
from pathlib import Path

import pytest
import torch

from semicrf_kernels.common.library import cpu_library

from . import workloads


def pytest_addoption(parser):
    parser.addoption("--model", action="store_true", help="training and transcription as well")
    parser.addoption("--sweep", action="store_true", help="everything: shapes, dtypes, long files")
    parser.addoption("--audio", type=Path, help="a piano recording to take activations from")
    parser.addoption("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.addoption("--avx2", action="store_true", help="hold our kernel and torch to AVX2")
    parser.addoption(
        "--release", type=Path, help="a folder in which an earlier release is installed"
    )


def pytest_configure(config):
    if config.getoption("avx2"):  # the measuring processes inherit these
        os.environ.update(SEMICRF_CPU_ISA="avx2", ATEN_CPU_CAPABILITY="avx2")
        os.environ.update(MKL_ENABLE_INSTRUCTIONS="AVX2", ONEDNN_MAX_CPU_ISA="AVX2")


def pytest_ignore_collect(collection_path, config):
    if collection_path.name == "test_release.py" and not config.getoption("release"):
        return True
    wanted = config.getoption("model") or config.getoption("sweep")
    return True if collection_path.name == "test_model.py" and not wanted else None


def pytest_benchmark_update_machine_info(config, machine_info):
    device = config.getoption("device")
    del machine_info["node"]
    machine_info["setup"] = {
        "device": "cpu" if device == "cpu" else torch.cuda.get_device_name(device),
        "cpu_kernel": cpu_library().instruction_set(),
        "music": workloads.music(config.getoption("audio")).name,
        "versions": {
            p: importlib.metadata.version(p) for p in ("torch", "transkun", "semicrf-kernels")
        },
    }


@pytest.fixture(scope="session")
def device(pytestconfig):
    return pytestconfig.getoption("device")


@pytest.fixture(scope="session")
def audio(pytestconfig):
    return pytestconfig.getoption("audio")


@pytest.fixture(scope="session")
def real(audio, tmp_path_factory):
    """A file of the real activations, for the fresh processes to load."""
    path = tmp_path_factory.mktemp("activations") / "real.pt"
    torch.save(tuple(workloads.real_factors(audio)), path)
    return path


@pytest.fixture
def record(benchmark):
    """record(suite, name, function, *arguments) runs it once, and stores the figures it returns."""

    def run(suite, name, function, *arguments, **options):
        figures = benchmark.pedantic(function, arguments, options)
        benchmark.extra_info.update(suite=suite, name=str(name), **figures)

    return run
