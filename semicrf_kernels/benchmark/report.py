"""Checks each backend of both ops on one device, times it beside its peers, and writes a table."""

from __future__ import annotations

import os
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from ..common.selection import UnavailableError
from . import machine
from .cases import Case, Side, interval_case, segment_case

_ROUNDS = 5
_LARGEST_ERROR = 1e-3  # plain PyTorch reaches about this in float32
_FAILED = "FAILED"
_METHOD = (
    f"A time is the median of {_ROUNDS} rounds in float32, in which the sides take turns. An error "
    "is the largest difference from the reference backend in float64, over the result and each "
    "gradient, as a share of that tensor's largest entry."
)


def run(device_name: str | None, output: Path | None) -> int:
    """Prints the report, and writes it to `output` as it grows. Returns 1 if a backend is wrong.

    Raises:
        ValueError, OSError: the device or the output cannot be used.
    """
    device = machine.device_named(device_name)
    is_kept = machine.keep_freed_memory()
    facts = "\n".join(f"- {line}" for line in machine.describe(device))
    parts = []
    for part in _parts(device, facts, _METHOD + " All sides keep freed memory." * is_kept):
        parts.append(part)
        if output is not None:
            _replace(output, "\n\n".join(parts) + "\n")
        print(part, end="\n\n", flush=True)
    return int(any(_FAILED in part for part in parts))


def _parts(device: torch.device, facts: str, method: str) -> Iterator[str]:
    yield f"{facts}\n\n{method}"
    on_card = device.type == "cuda"
    yield table(interval_case(device), ["triton", "cuda"] if on_card else ["cpu"], device)
    yield table(segment_case(device), ["triton"] if on_card else ["cpu"], device)


def _replace(path: Path, text: str) -> None:
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise ValueError(f"{path} cannot be written: expected a file in a folder that exists")
    path = path.resolve()
    if path.exists() and not path.is_file():  # a device or a pipe
        raise ValueError(f"{path} is no ordinary file; the table is also printed")
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, encoding="utf-8")
    os.replace(partial, path)


def table(case: Case, backends: list[str], device: torch.device) -> str:
    _progress(f"{case.title}\n  the reference")
    exact = case.exact()
    ours = {f"Ours, `{backend}`": case.ours(backend) for backend in backends}
    checks = {}
    working = {}
    for name, side in (ours | case.peers).items():
        _progress(f"  checking {name}" + ", which has to be compiled" * ("triton" in name))
        try:
            error = _largest_error(side(), exact)
        except Exception as failure:  # compilers and drivers raise all kinds
            checks[name] = _describe(failure, is_ours=name in ours)
            continue
        is_wrong = name in ours and not error <= _LARGEST_ERROR
        checks[name] = f"{_FAILED}: {error:.1e}" if is_wrong else f"{error:.1e}"
        working[name] = side

    times = _by_turns(working, device)
    peers = [name for name in case.peers if name in times]
    headings = ["", "Error", "Milliseconds", *(f"Times as fast as {peer}" for peer in peers)]
    lines = [_row(headings), "|---" + "|--:" * (len(headings) - 1) + "|"]
    for name, check in checks.items():
        cells = [name, check]
        if name in times:
            cells.append(f"{1000 * statistics.median(times[name]):,.1f}")
        if name in times and name in ours:
            cells += [f"{_speed_up(times[peer], times[name]):.1f}" for peer in peers]
        lines.append(_row(cells + [""] * (len(headings) - len(cells))))
    return "\n".join([f"### {case.title}", "", *lines])


def _progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _largest_error(results: list[Tensor], exact: list[Tensor]) -> float:
    errors = [
        (result.cpu() - expected).abs().max() / expected.abs().max()
        for result, expected in zip(results, exact, strict=True)
    ]
    return float(torch.stack(errors).max())


def _describe(failure: Exception, is_ours: bool) -> str:
    cause = " ".join(str(failure).replace("|", "/").split())[:300]
    if isinstance(failure, UnavailableError) and "self-check" not in cause:
        return f"missing: {cause}"
    return f"{_FAILED if is_ours else 'did not run'}: {cause}"


def _by_turns(sides: dict[str, Side], device: torch.device) -> dict[str, list[float]]:
    """The first round is to warm up, and is left out."""
    times: dict[str, list[float]] = {name: [] for name in sides}
    for number in range(_ROUNDS + 1):
        _progress(f"  round {number} of {_ROUNDS}" if number else "  warming up")
        for name, side in sides.items():
            start = time.perf_counter()
            side()
            if device.type != "cpu":
                torch.accelerator.synchronize(device)
            times[name].append(time.perf_counter() - start)
    return {name: own[1:] for name, own in times.items()}


def _speed_up(theirs: list[float], ours: list[float]) -> float:
    return statistics.median(slow / quick for slow, quick in zip(theirs, ours, strict=True))
