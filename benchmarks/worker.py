"""Runs one benchmark in a fresh process, so that its memory is its own and no cache is shared."""

from __future__ import annotations

import gc
import multiprocessing
import re
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import torch

from semicrf_model.memory import release_freed_memory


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
        figures: dict[str, Any] = {}
        before = _reset_peak(on_gpu)
        pipe.send(figures)
        while pipe.recv():
            result = task.run()
            if on_gpu:
                torch.cuda.synchronize()
            if not figures:  # memory is that of the first call
                peak = torch.cuda.max_memory_allocated() if on_gpu else _status("VmHWM")
                working = max(peak - before - task.result_bytes, 0)
                figures = {"peak_bytes": peak, "working_bytes": working}
                figures |= result if isinstance(result, dict) else {}
            del result
            pipe.send(figures)
    except Exception:
        pipe.send(traceback.format_exc())


def measure(
    benchmark: Any, rounds: int, on_gpu: bool, build: Callable[..., Task], *arguments: Any
) -> None:
    """Times `build(*arguments).run` with pytest-benchmark, and records its memory."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "benchmarks.op_tasks", "benchmarks.peer"])
    pipe, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, on_gpu, build, *arguments))
    process.start()
    theirs.close()

    def receive() -> None:
        answer = pipe.recv()
        if isinstance(answer, str):
            raise RuntimeError(answer)
        benchmark.extra_info.update(answer)

    def call() -> None:
        pipe.send(True)
        receive()

    try:
        receive()
        benchmark.pedantic(call, rounds=rounds)
    finally:
        process.kill()
        process.join()
