"""The op beside its baselines. The sweep leaves the standard shape along one axis at a time."""

import itertools
import os

import pytest
import torch

from semicrf_kernels import backends

from .op_tasks import Case, build, thread_scaling
from .worker import measure

SOURCES, QUERIES = ("fused", "dense"), ("log_partition", "loss", "decode")
STANDARD_BYTES = Case().dense_bytes
MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def each_query(**changes):
    return [Case(source, query, **changes) for source in SOURCES for query in QUERIES]


def standard_cases(device):
    real = each_query(activations="real")
    cases = [Case(query=query, activations="real") for query in ("marginals", "entropy")]
    names = [None] if device == "cpu" else [None, "triton", "cuda"]
    cases += [case._replace(backend=name) for case in real for name in names]
    long = [Case(tracks=4, frames=frames, features=64, band=256) for frames in (10_000, 100_000)]
    return cases + each_query() + long


def sweep_cases(device):
    axes = {
        "activations": ["random", "flat"],
        "frames": [128, 256, 1382, 6910],
        "features": [64, 128],
        "dtype": ["bfloat16"],
    }
    if device == "cpu":
        axes["threads"] = [1]
        axes["isa"] = backends.load("cpu", torch.device("cpu")).instruction_sets[:-1]
    axes["tracks"] = [1, 3, 1080]
    cases = [c for axis, values in axes.items() for v in values for c in each_query(**{axis: v})]
    return [
        case
        for case in cases
        if case.source == "fused" or (case.features == 256 and 3 * case.dense_bytes < MEMORY)
    ]


def baselines(case):
    """Those that a change does not affect are taken from the unchanged case by the report."""
    ours_alone = case.isa or case.backend or case.dtype != "float32" or case.band
    if ours_alone or case.query not in QUERIES:
        return
    if case.dense_bytes <= STANDARD_BYTES and case.threads == 2:
        yield "reference"
    if 7 * case.dense_bytes < MEMORY:
        yield "transkun"
    if case[:2] == ("fused", "log_partition"):
        yield "floor"


def rounds(case, who):
    """Several seconds' worth, for us and for the baselines."""
    size = 1 if case.band else case.dense_bytes / STANDARD_BYTES
    usual = {"transkun": 5 if case.query == "decode" else 2, "reference": 1}.get(who, 25)
    return max(1, min(max(usual, 5), int(usual / size)))


def label(case, who):
    changes = (
        f"{key}_{value}" for key, value in case.changes().items() if key not in Case._fields[:2]
    )
    return "-".join([case.source, case.query, *changes, who])


def pytest_generate_tests(metafunc):
    if metafunc.function is not test_op:
        return
    device, sweep = map(metafunc.config.getoption, ("device", "sweep"))
    cases = itertools.chain(standard_cases(device), sweep_cases(device) if sweep else [])
    runs = [(case, who) for case in cases for who in (*baselines(case), "ours")]
    metafunc.parametrize(("case", "who"), runs, ids=list(itertools.starmap(label, runs)))


def test_op(benchmark, case, who, device, real):
    if case.backend:
        try:
            backends.load(case.backend, torch.device(device))
        except backends.UnavailableError as error:
            pytest.skip(str(error))
    benchmark.extra_info.update(suite="op", who=who, case=case._asdict())
    measure(benchmark, rounds(case, who), device != "cpu", build, case, who, device, real)


@pytest.mark.parametrize("query", [*QUERIES, "floor"])
def test_threads(benchmark, query, device, real):
    if device != "cpu":
        pytest.skip("for the CPU kernel")
    case, who = Case(query=query, activations="real"), "floor" if query == "floor" else "ours"
    benchmark.extra_info.update(suite="threads", who=query)
    measure(benchmark, 1, False, thread_scaling, case, who, real)
