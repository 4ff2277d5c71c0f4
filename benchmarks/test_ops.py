"""The op beside its baselines. The sweep leaves the standard shape along one axis at a time."""

import os

import pytest
import torch

from semicrf_kernels.common.library import cpu_library
from semicrf_kernels.common.selection import UnavailableError
from semicrf_kernels.intervals import backends

from .op_tasks import Case, build, race, thread_scaling
from .peak import has_peak
from .turns import ROUNDS
from .worker import measure

QUERIES = "loss", "log_partition", "decode"
REAL = Case(activations="real")
LONG = Case(activations="real", frames=6910)
MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
AXES = {"frames": [173, 345, 1382, 2764], "features": [64, 128], "tracks": [1, 10, 450]}


def each_query(case):
    return [case._replace(source=s, query=q) for s in ("fused", "dense") for q in QUERIES]


def standard_cases(device):
    names = [None] if device == "cpu" else [None, "triton", "cuda"]
    return [case._replace(backend=name) for case in each_query(REAL) for name in names]


def other_cases(device):
    """Without Transkun."""
    cases = [LONG._replace(query=query) for query in QUERIES[1:]]
    cases += [REAL._replace(query=query) for query in ("marginals", "entropy")]
    cases += [Case(tracks=4, frames=frames, features=64, band=256) for frames in (10_000, 100_000)]
    cases += each_query(REAL._replace(dtype="bfloat16"))
    if device == "cpu":
        narrower = cpu_library().instruction_sets[:-1]
        cases += [case for isa in narrower for case in each_query(REAL._replace(isa=isa))]
    return cases


def sweep_cases():
    kinds = [Case(activations=kind) for kind in ("small", "random", "flat")]
    return kinds + [Case(**{axis: value}) for axis, values in AXES.items() for value in values]


def sides_of(case, device, with_peer=True):
    scores_once = case.source == "fused" and case.query in QUERIES[1:] and not case.band
    with_peak = scores_once and has_peak(device) and case.isa != "portable"
    # Transkun's time and memory grow with T², and a large case would take minutes a round.
    fits = case.dense_bytes <= min(4 * Case().dense_bytes, MEMORY / 7)
    return ["ours"] + ["transkun"] * (with_peer and fits) + ["peak"] * with_peak


def pytest_generate_tests(metafunc):
    device, sweep = map(metafunc.config.getoption, ("device", "sweep"))
    standard = standard_cases(device)
    swept = sweep_cases() if sweep else []
    cases = {
        test_standard: standard,
        test_other: other_cases(device) if sweep else other_cases(device)[:2],
        test_sweep: swept,
        test_memory: standard + swept,
    }
    if metafunc.function in cases:
        metafunc.parametrize("case", cases[metafunc.function], ids=str)


@pytest.fixture(autouse=True)
def backend_is_there(request, device):
    case = getattr(request.node, "callspec", None) and request.node.callspec.params.get("case")
    if case and case.backend:
        try:
            backends.load(case.backend, torch.device(device))
        except UnavailableError as error:
            pytest.skip(str(error))


def test_standard(record, case, device, real):
    task = race, case, sides_of(case, device), 9, device, real
    record("op", case, measure, device != "cpu", *task)


def test_other(record, case, device, real):
    rounds = ROUNDS if case.frames == LONG.frames else 9
    task = race, case, sides_of(case, device, with_peer=False), rounds, device, real
    record("op", case, measure, device != "cpu", *task)


def test_sweep(record, case, device):
    task = race, case, sides_of(case, device), ROUNDS, device, None
    record("op", case, measure, device != "cpu", *task)


def test_memory(record, case, device, real):
    def run():
        sides = (who for who in sides_of(case, device) if who != "peak")
        return {
            w: measure(device != "cpu", build, case, w, device, real)["working_bytes"]
            for w in sides
        }

    record("memory", case, run)


@pytest.mark.parametrize(
    ("name", "threaded", "who"),
    [
        ("The processor's peak", REAL, "peak"),
        ("Fused loss with backward", REAL, "ours"),
        ("The same on one track of T = 6,910", LONG._replace(tracks=1), "ours"),
    ],
    ids=["peak", "loss", "one track"],
)
def test_threads(record, name, threaded, who, device, real):
    if device != "cpu" or (who == "peak" and not has_peak(device)):
        pytest.skip("for the CPU kernel")
    record("threads", name, measure, False, thread_scaling, threaded, who, real)
