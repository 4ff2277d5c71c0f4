"""The simulator must notice a missing barrier, wait, acquire or release in the real kernels."""

import pytest
import torch

from benchmarks.gpu.simulator.backends import simulated
from benchmarks.gpu.simulator.launching import SCHEDULES
from semicrf_kernels.intervals.backends import selfcheck
from tests.intervals.cases import Case

from .mutations import Mutator, unnoticed


def exercise(name, dtype, features, mutator, simulate):
    variant = selfcheck.Variant(torch.device("cpu"), dtype, features)
    # With no tiles beside the diagonal, a block's last wait is its only one.
    source = "inner_product" if features else "dense"
    case = Case(source, 1, 70, features=features, dtype=dtype, band=0)
    # Whether a block has to wait decides which of two copies of an acquire it depends on.
    for schedule in "shuffled", "in_order", "latest_first":
        mutator.schedule = SCHEDULES[schedule]
        selfcheck.verify(simulated(name, mutator), variant, ["sums", "best"])
        crf = case.crf(simulate(name, mutator))
        crf.log_prob(crf.decode()).sum().backward()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "sources"),
    [("cuda:sm_89", torch.float32, (256, None)), ("triton:sm_89", torch.bfloat16, (256,))],
    ids=["cuda", "triton"],
)
def test_each_removal_is_noticed(name, dtype, sources, simulate):
    mutator = Mutator()
    for features in sources:
        exercise(name, dtype, features, mutator, simulate)
    sites = list(mutator.sites.values())
    operations = {site.statement.operation for site in sites}
    assert operations >= {"barrier", "load"}
    assert not unnoticed(sites)
    print(f"{sum(site.is_noticed for site in sites)} of {len(sites)} removals were noticed")
