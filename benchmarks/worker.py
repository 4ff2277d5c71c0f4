"""Runs a benchmark in a fresh process, so that its memory is its own and no cache is shared."""

from __future__ import annotations

import gc
import multiprocessing
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import torch

from semicrf_model.host.memory import release_freed_memory

from .turns import Call, by_turns


class Task(NamedTuple):
    run: Callable[[], Any]  # may return a dict of figures to record
    result_bytes: int = 0  # of gradients, which do not count as working memory


def _status(field: str) -> int:
    """Linux's VmRSS or VmHWM in bytes; 0 elsewhere."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s+(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else 0


def _reset_peak(on_gpu: bool) -> int:
    """Returns the memory in use."""
    gc.collect()
    if on_gpu:
        torch.cuda.reset_peak_memory_stats()
        return torch.cuda.memory_allocated()
    release_freed_memory()  # or it would be reused unseen
    if _status("VmRSS"):
        Path("/proc/self/clear_refs").write_text("5")
    return _status("VmRSS")


def _serve(pipe: Connection, on_gpu: bool, build: Callable[..., Task], *arguments: Any) -> None:
    try:
        task = build(*arguments)
        before = _reset_peak(on_gpu)
        pipe.send({})
        while pipe.recv():
            result = task.run()
            if on_gpu:
                torch.cuda.synchronize()
            peak = torch.cuda.max_memory_allocated() if on_gpu else _status("VmHWM")
            figures = result if isinstance(result, dict) else {}
            del result
            working = max(peak - before - task.result_bytes, 0)
            pipe.send({"peak_bytes": peak, "working_bytes": working, **figures})
    except Exception:
        pipe.send(traceback.format_exc())


@contextmanager
def _worker(on_gpu: bool, build: Callable[..., Task], *arguments: Any) -> Iterator[Call]:
    """A call that runs the task once, and returns its figures with the peak of all runs."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "benchmarks.op_tasks", "benchmarks.peer"])
    pipe, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, on_gpu, build, *arguments))
    process.start()
    theirs.close()

    def receive() -> dict[str, Any]:
        if isinstance(answer := pipe.recv(), str):
            raise RuntimeError(answer)
        return answer

    def call() -> dict[str, Any]:
        pipe.send(True)
        return receive()

    try:
        receive()
        yield call
    finally:
        process.kill()
        process.join()


def measure(on_gpu: bool, build: Callable[..., Task], *arguments: Any) -> dict[str, Any]:
    """The figures of one `build(*arguments).run()`, with its memory."""
    with _worker(on_gpu, build, *arguments) as call:
        return call()


def measure_sides(
    sides: list[str],
    rounds: int,
    on_gpu: bool,
    build: Callable[..., Task],
    *arguments: Any,
    warm: int = 0,
) -> dict[str, Any]:
    """`build(side, *arguments)`, each in a process of its own, take turns after `warm` rounds."""
    figures: dict[str, Any] = {}
    with ExitStack() as stack:
        workers = {
            who: stack.enter_context(_worker(on_gpu, build, who, *arguments)) for who in sides
        }
        calls = {who: partial(lambda w: figures.update({w: workers[w]()}), who) for who in sides}
        return {"times": by_turns(calls, rounds, warm), "figures": figures}
