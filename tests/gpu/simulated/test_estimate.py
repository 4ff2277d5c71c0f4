"""The estimated times rest on the simulator's counts."""

import pytest
import torch

from benchmarks import workloads
from benchmarks.gpu.simulator.backends import simulated

estimate = pytest.importorskip("benchmarks.gpu.estimate")  # it needs Triton


def test_the_kept_tiles_are_not_made_again():
    """Two blocks have three tiles. Each is made once, then multiplied for dq and for dk."""
    factors = workloads.random_factors("random", 1, 128, 256)
    backend = simulated("triton:sm_89")
    with backend.simulator.recording() as runs:
        estimate.Loss.of(factors, torch.bfloat16).run(backend)
    products = {run.kernel.name: estimate.count_work(run).matrix.sum() for run in runs}
    tile = 64 * 64 * 256 / (16 * 8 * 16)
    assert products["log_sweep"] == products["reverse_sweep"] == 3 * tile
    assert products["gradients"] == 6 * tile


@pytest.mark.slow
@pytest.mark.parametrize("build", estimate.BUILDS[:2], ids=lambda build: build.backend)
def test_an_estimate_lies_above_the_roofline(build):
    factors = estimate.typical_tracks(workloads.real_factors(), 1)
    *_, loss, roofline, _ = estimate.estimate(factors, build)
    assert float(loss) > float(roofline) > 0
