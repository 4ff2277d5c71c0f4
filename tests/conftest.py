import os
import signal

import pytest
import torch
from hypothesis import HealthCheck, settings

# Triton reads this when it is imported.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

# A shell's background job ignores Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest come first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.path.name.startswith("test_gpu_"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no GPU")


@pytest.fixture(scope="session")
def data():
    from benchmarks.workloads import DATA

    if not (DATA / "recordings").is_dir():
        pytest.skip(f"no test data in {DATA}; set SEMICRF_TEST_DATA")
    return DATA


@pytest.fixture(scope="session")
def peer():
    pytest.importorskip("transkun", reason="Transkun is not installed; see the Makefile")
    from benchmarks import peer

    return peer


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
