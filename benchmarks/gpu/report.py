"""`python -m benchmarks.gpu.report FILE.md`: what we would like to know from a machine with a card.

Each section runs in a process of its own, since a fault on a GPU spoils its whole process. One that
fails is reported with its output, and the rest go on.
"""

from __future__ import annotations

import argparse
import itertools
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any
from unittest import mock

import torch

from semicrf_kernels.intervals import backends
from semicrf_kernels.intervals.backends import selfcheck
from semicrf_model.host.devices import quick_precision
from semicrf_model.host.files import atomic_write, refuse_unwritable

from .. import op_tasks
from ..model_tasks import training_step, transcription
from ..op_tasks import Case
from ..tables import name_of, table
from ..turns import medians
from ..worker import Task

ROOT = Path(__file__).parents[2]
_LIMIT = 1800  # seconds for one section
_LINES = 40  # of a section's output that are kept
_SEGMENTS = 3  # Transkun needs about 4 GB for each, and a T4 has 15


def _case(options: argparse.Namespace, **changes: Any) -> Case:
    small: Any = {"tracks": 1, "frames": 40, "features": 32} if options.small else {}
    return Case(**small, **changes)


def compare(options: argparse.Namespace, backend: str) -> str:
    def row(source: str, query: str, dtype: str) -> list[str]:
        case = _case(options, source=source, query=query, dtype=dtype, backend=backend)
        tasks = {w: op_tasks.build(case, w, options.device, None).run for w in ("ours", "transkun")}
        ours, theirs = medians(tasks, 1 if options.small else 7).values()
        times = f"{1000 * ours:.3g}", f"{1000 * theirs:.3g}", f"{theirs / ours:.1f}x"
        return [f"{name_of(case)}, {dtype}", *times]

    cases = itertools.product(("fused", "dense"), ("loss", "decode"), _precisions(options))
    rows = itertools.starmap(row, itertools.islice(cases, 1 if options.small else None))
    return table("Median milliseconds, by turns", ["", "Ours", "Transkun", "Speed-up"], rows)


def search(options: argparse.Namespace, backend: str) -> str:
    """Triton's tile, the features in a step of a product, and those of a gradient kept on chip."""
    loaded: Any = backends.load(backend, torch.device(options.device))
    chosen = type(loaded).shape

    def row(dtype: str, sizes: dict[str, int]) -> list[str]:
        def shape(self: Any, problem: backends.Problem) -> Any:
            return chosen(self, problem)._replace(**sizes)

        case = _case(options, dtype=dtype, backend=backend)
        label = [dtype, ", ".join(f"{k.lower()} {n}" for k, n in sizes.items()) or "as it comes"]
        variant = selfcheck.Variant(torch.device(options.device), getattr(torch, dtype), 256)
        try:
            with mock.patch.object(type(loaded), "shape", shape):
                if not options.small:
                    selfcheck.verify(loaded, variant)
                task = op_tasks.build(case, "ours", options.device, None)
                (seconds,) = medians({"": task.run}, 1 if options.small else 20).values()
        except Exception as error:  # such as too little shared memory
            return [*label, f"failed: {' '.join(str(error).split())[:100]}"]
        return [*label, f"{1000 * seconds:.3g}"]

    changes: list[dict[str, int]] = [{"TILE": 32}, {}, {"CHUNK": 16}, {"CHUNK": 32}, {"CHUNK": 64}]
    trials = itertools.product(
        _precisions(options), changes + [{"SLAB": n} for n in (64, 128, 256)]
    )
    rows = itertools.starmap(row, itertools.islice(trials, 1 if options.small else None))
    return table("The fused loss with backward", ["", "Sizes", "Median milliseconds"], rows)


def _precisions(options: argparse.Namespace) -> list[str]:
    """float32, and the 16-bit precision that the card has."""
    quick = None if options.device == "cpu" else quick_precision(torch.device(options.device))
    return ["float32"] if quick is None else ["float32", quick]


def _beside_transkun(
    title: str, options: argparse.Namespace, sides: list[str], task: Callable[[str], Task]
) -> str:
    """Each row is printed as it comes. A failure, such as a lack of memory, spoils one row."""
    print(f"### {title}\n\n| | Ours | Transkun in float32 | Speed-up |\n|---|--:|--:|--:|")
    for who in sides[: 1 if options.small else None]:
        try:
            calls = {side: task(side).run for side in (who, "transkun")}
            ours, theirs = medians(calls, 1 if options.small else 5).values()
        except Exception as error:
            print(f"| {who} | failed: {' '.join(str(error).split())[:100]} | | |")
        else:
            print(f"| {who} | {ours:.3g} | {theirs:.3g} | {theirs / ours:.1f}x |")
    return ""


def train(options: argparse.Namespace, segments: str) -> str:
    length: Any = {"seconds": 0.5} if options.small else {}
    sides = [f"cheap {x}{y}" for y in ("", " compiled") for x in _precisions(options)]
    task = partial(
        training_step, device=options.device, audio=None, segments=int(segments), **length
    )
    return _beside_transkun("Median seconds for a step, by turns", options, sides, task)


def transcribe(options: argparse.Namespace, _: str) -> str:
    length: Any = {"seconds": 1} if options.small else {}
    sides = [f"{mode} {x}" for mode in ("fast", "paper") for x in _precisions(options)]
    task = partial(transcription, device=options.device, audio=None, **length)
    return _beside_transkun("Median seconds for a minute, by turns", options, sides, task)


_TIMED = {"compare": compare, "search": search, "train": train, "transcribe": transcribe}


def _sections(options: argparse.Namespace) -> Iterator[tuple[str, list[str]]]:
    """Titles, and the arguments for Python."""
    own = ["-m", "benchmarks.gpu.report", "-", "--device", options.device]
    own += ["--small"] * options.small + ["--section"]
    benchmark = ["-m", "semicrf_kernels", "benchmark", "--device", options.device]
    yield "Both ops", ["-m", "semicrf_kernels"] if options.small else benchmark
    for backend in options.backends:
        marks = "gpu" if options.device != "cpu" else "not gpu"
        tests = ["tests/common", "tests/intervals", "tests/segments", "tests/gpu/test_on_gpu.py"]
        tests.append("tests/gpu/simulated/test_tensor_cores.py")
        if options.small:
            tests = ["tests/intervals/conformance/test_drop_in.py::test_loss"]
        selection = [*tests, "-m", f"{marks} and not slow", "-k", backend]
        yield f"Conformance: {backend}", ["-m", "pytest", "-q", "--tb=line", "-rfE", *selection]
        yield f"Beside Transkun: {backend}", [*own, "compare", backend]
    if "triton" in options.backends:
        yield "Tile sizes: triton", [*own, "search", "triton"]
    yield "A training step of one segment", [*own, "train", "1"]
    if not options.small:
        yield f"A training step of {_SEGMENTS} segments", [*own, "train", str(_SEGMENTS)]
        yield "Transcription", [*own, "transcribe", "any"]


def _run(title: str, arguments: list[str]) -> str:
    """A section that runs out of time keeps what it has printed."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        command = [sys.executable, "-u", *arguments]
        ending = ""
        try:
            done = subprocess.run(command, cwd=ROOT, stdout=output, stderr=errors, timeout=_LIMIT)
            has_failed = done.returncode != 0
        except subprocess.TimeoutExpired:
            has_failed = True
            ending = f"\nIt took more than {_LIMIT} s."
        text = _text_of(output) + (_text_of(errors) if has_failed else "") + ending
    is_markdown = "--section" in arguments or "benchmark" in arguments
    if is_markdown and not has_failed:
        return f"## {title}\n\n{text.strip()}"
    kept = "\n".join(text.strip().splitlines()[-_LINES:])
    return f"## {title}{': FAILED' * has_failed}\n\n```text\n{kept}\n```"


def _text_of(file: IO[bytes]) -> str:
    file.seek(0)
    text = file.read().decode(errors="replace")
    return text.replace(str(ROOT), ".").replace(str(Path.home()), "~")


def _machine(device: str) -> str:
    if device == "cpu":
        return "Run on the CPU: nothing here is from a GPU."
    card = torch.cuda.get_device_properties(device)
    return (
        f"{card.name}, capability {card.major}.{card.minor}, {card.total_memory >> 20} MB. "
        f"torch {torch.__version__}, Python {platform.python_version()}, {platform.system()}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the Markdown file to write")
    parser.add_argument("--device", default="cuda", help="cuda, or cpu to try the report itself")
    parser.add_argument("--backends", nargs="+", default=["triton", "cuda"], help="to report on")
    parser.add_argument("--small", action="store_true", help="tiny inputs and few cases")
    parser.add_argument("--section", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} finds no GPU")
    if options.section:
        print(_TIMED[options.section[0]](options, options.section[1]))
        return
    refuse_unwritable([options.output])
    parts = ["# semicrf-kernels on a GPU", _machine(options.device)]
    for title, arguments in _sections(options):
        print(time.strftime("%X"), title, file=sys.stderr)
        parts.append(_run(title, arguments))
        with atomic_write(options.output) as file:  # so that an interrupted run leaves its part
            file.write("\n\n".join(parts).encode() + b"\n")
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
