"""The op beside its baselines. The sweep leaves the standard shape along one axis at a time."""

import itertools
import os

import pytest
import torch

from semicrf_kernels import backends

from .op_tasks import Case, build
from .worker import measure

SOURCES, QUERIES = ("fused", "dense"), ("log_partition", "loss", "decode")
STANDARD_BYTES = Case().dense_bytes
MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def each_query(**changes):
    return [Case(source, query, **changes) for source in SOURCES for query in QUERIES]


def standard_cases(device):
    cases = each_query(activations="real") + each_query()
    cases += [Case(query=query, activations="real") for query in ("marginals", "entropy")]
    cases += [Case(tracks=4, frames=frames, features=64, band=256) for frames in (10_000, 100_000)]
    if device != "cpu":
        return cases + [c._replace(backend=name) for c in cases[:6] for name in ("triton", "cuda")]
    return cases + [Case(query=query, activations="real", threads=1) for query in QUERIES]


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


def contenders(case):
    """A baseline that a change does not affect is taken from the unchanged case by the report."""
    yield "ours"
    if (
        case.isa
        or case.backend
        or case.dtype != "float32"
        or case.band
        or case.query not in QUERIES
    ):
        return
    if 7 * case.dense_bytes < MEMORY and (case.threads == 2 or case.activations != "real"):
        yield "transkun"
    if case.dense_bytes <= STANDARD_BYTES and case.threads == 2:
        yield "reference"
    if case[:2] == ("fused", "log_partition"):
        yield "floor"


def pytest_generate_tests(metafunc):
    device, sweep = map(metafunc.config.getoption, ("device", "sweep"))
    cases = itertools.chain(standard_cases(device), sweep_cases(device) if sweep else [])
    runs = [(case, who) for case in cases for who in contenders(case)]
    names = [
        "-".join(
            [
                *case[:2],
                *(f"{k}={v}" for k, v in case.changes().items() if k not in Case._fields[:2]),
                who,
            ]
        )
        for case, who in runs
    ]
    metafunc.parametrize(("case", "who"), runs, ids=[name.replace("=", "_") for name in names])


def test_op(benchmark, case, who, device, real):
    if case.backend:
        try:
            backends.load(case.backend, torch.device(device))
        except backends.UnavailableError as error:
            pytest.skip(str(error))
    size = 1 if case.band else case.dense_bytes / STANDARD_BYTES
    most, work = {"transkun": (5, 2), "reference": (3, 1)}.get(who, (15, 20))
    rounds = max(1, min(most, int(work / size)))
    benchmark.extra_info.update(suite="op", who=who, case=case._asdict())
    measure(benchmark, rounds, device != "cpu", build, case, who, device, real)
