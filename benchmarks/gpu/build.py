"""Compiles the GPU kernels ahead of time, with no GPU, and reads their machine code.

`python -m benchmarks.gpu.build TARGET...` prints what each kernel and each hot loop holds. The
Triton kernels are compiled from the very arguments that their launchers pass.
"""

from __future__ import annotations

import argparse
import itertools
import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

from semicrf_kernels.intervals.backends import Problem
from semicrf_kernels.intervals.scores import Dense, InnerProduct, ScoreSource
from semicrf_kernels.segments.problem import Problem as SegmentProblem

from ..tables import table
from .machine_code import Kernel, Loop, disassemble, find_loops

ROOT = Path(__file__).parents[2]
CUDA_TARGETS = "sm_75", "sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120"  # as in a wheel
TRITON_TARGETS = *CUDA_TARGETS, "gfx942"
_DTYPES = {
    "float32": torch.float32,
    "tf32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
    "float64": torch.float64,
}
_MANGLED = {"f": "float32", "d": "float64", "13__nv_bfloat16": "bfloat16", "6__half": "float16"}
_FLOAT32_KERNELS = """
#include "dense.cuh"
#include "gradients.cuh"
#include "inner_product.cuh"
#include "log_sweep.cuh"
#include "max_sweep.cuh"
using namespace semicrf::gpu;
#define KERNELS(...) (void*)gradients<__VA_ARGS__>, (void*)sweep<__VA_ARGS__, LogPass<float>>, \\
  (void*)sweep<__VA_ARGS__, MaxPass<float>>, (void*)sweep<__VA_ARGS__, ReversePass<float>>
void* kernels[] = {KERNELS(Dense<float, float>), KERNELS(InnerProduct<float, float>),
                   (void*)finish_frames<float>};
"""
SWEEP_NAMES = {"Log": "log_sweep", "Max": "max_sweep", "Reverse": "reverse_sweep"}


def cuda_kernels(target: str, every_variant: bool) -> Iterator[Kernel]:
    """Without `every_variant`: those for float32."""
    with tempfile.TemporaryDirectory() as folder:
        source = ROOT / "csrc/intervals/cuda/api.cu" if every_variant else Path(folder, "api.cu")
        if not every_variant:
            source.write_text(_FLOAT32_KERNELS)
        command = ["nvcc", "-std=c++17", "-O3", f"-arch={target}", "-cubin", "-Xptxas=-v"]
        command += ["-Werror=all-warnings", "--keep", f"-I{ROOT}/csrc/intervals/cuda", str(source)]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if log.returncode:
            raise RuntimeError(log.stderr)
        bodies = Path(folder, "api.ptx").read_text().split(".entry ")
        code = disassemble(Path(folder, "api.cubin"))
    for entry in log.stderr.split("Compiling entry function '")[1:]:
        symbol = entry.partition("'")[0]
        body = next(body for body in bodies if body.startswith(symbol + "("))
        kind = re.search(rf"(Dense|InnerProduct)I({'|'.join(_MANGLED)})", symbol)
        name = re.findall(r"gradients|finish_frames|trace|Log|Max|Reverse", symbol)[0]
        yield Kernel(
            "cuda",
            target,
            SWEEP_NAMES.get(name, name),
            "" if kind is None else "dense" if kind[1] == "Dense" else "inner product",
            "" if kind is None else _MANGLED[kind[2]],
            _number(r"\.maxntid (\d+)", body),
            _number(r"Used (\d+) registers", entry),
            _number(r"(\d+) bytes stack frame", entry),
            _number(r"(\d+) bytes smem", entry + " 0 bytes smem"),
            find_loops(code[symbol]),
        )


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


class Launch(NamedTuple):
    kernel: Any
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return self.options.get("BODY", self.kernel).__name__


def capability_of(target: str) -> tuple[int, int] | None:
    """(8, 9) for "sm_89", and None for a target that is not NVIDIA's."""
    return divmod(int(target[3:]), 10) if target.startswith("sm_") else None


class _Recorder:
    """For a Triton backend of either kind, whose launches it keeps instead of making them."""

    def __init__(self, target: str) -> None:
        self.target = target
        self.launches: list[Launch] = []

    def capability(self, device: torch.device) -> tuple[int, int] | None:
        return capability_of(self.target)

    def launch(self, kernel: Any, on: torch.Tensor, grid: Any, *rest: Any, **options: Any) -> None:
        self.launches.append(Launch(kernel, rest, options))


def record_launches(source: ScoreSource, tf32: bool = False, target: str = "") -> dict[str, Launch]:
    """What the Triton backend would launch, by the name of each stage."""
    from semicrf_kernels.intervals.backends.triton.launch import TritonBackend

    backend = type("Recorder", (_Recorder, TritonBackend), {})(target)
    problem = Problem.build(source, tf32=tf32)
    backend.reverse_sweep(problem, backend.log_sweep(problem), problem.diag[:, 0].clone())
    for direction in False, True:
        backend.trace(problem, backend.max_sweep(problem, direction).links, problem.last, direction)
    return {launch.name: launch for launch in backend.launches}


def example_source(
    dense: bool, dtype: torch.dtype, tracks: int = 2, frames: int = 5
) -> ScoreSource:
    if dense:
        return Dense(torch.zeros(frames, frames, tracks, dtype=dtype).permute(2, 1, 0))
    q = torch.zeros(tracks, frames, 256, dtype=dtype)
    return InnerProduct(q, q.clone(), q[..., 0], None, "linear")


def specialise(launch: Launch, target: str) -> tuple[Any, Any, Any]:
    """Binds a launch's arguments as Triton's own launcher does: (source, target, options)."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource, make_backend
    from triton.runtime.jit import create_function_from_signature

    amd = target.startswith("gfx")
    gpu = GPUTarget("hip", target, 64) if amd else GPUTarget("cuda", int(target[3:]), 32)
    backend = make_backend(gpu)
    kernel = launch.kernel
    binder = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound = binder(*launch.arguments, **launch.options)
    options, signature, constants, attributes = kernel._pack_args(backend, launch.options, *bound)
    return ASTSource(kernel, signature, constants, attributes), gpu, options


def triton_kernel(launch: Launch, target: str, name: str, source: str, dtype: str) -> Kernel:
    import triton

    program, gpu, options = specialise(launch, target)
    compiled = triton.compile(program, target=gpu, options=vars(options))
    if gpu.backend == "hip":
        code = compiled.asm["amdgcn"]
        loops = []
        registers = _number(r"\.vgpr_count:\s+(\d+)", code)
        spilled = _number(r"\.private_segment_fixed_size:\s+(\d+)", code)
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(compiled.asm["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
            usage = subprocess.check_output(command, text=True)
            (loops,) = map(find_loops, disassemble(Path(file.name)).values())
        registers = _number(r"REG:(\d+)", usage)
        spilled = _number(r"STACK:(\d+)", usage) + _number(r"LOCAL:(\d+)", usage)
    threads = options.num_warps * gpu.warp_size
    shared = compiled.metadata.shared
    return Kernel("triton", target, name, source, dtype, threads, registers, spilled, shared, loops)


def triton_kernels(target: str, every_variant: bool) -> Iterator[Kernel]:
    """Without `every_variant`: the fused loss and decoding, in the dtypes that training uses."""
    for dense, dtype in itertools.product((False, True), _DTYPES):
        # float32 takes long to compile, so only two targets have it.
        usual = ("bfloat16", "float32") if target in ("sm_80", "sm_89") else ("bfloat16",)
        common = not dense and dtype in usual
        if (dense and dtype == "tf32") or not (every_variant or common):
            continue
        with mock.patch("torch.version.hip", "any" if target.startswith("gfx") else None):
            source = example_source(dense, _DTYPES[dtype])
            launches = record_launches(source, dtype == "tf32", target)
        for name, launch in launches.items():
            is_small = name == "trace" or name.endswith("frames")
            if is_small and (dense or dtype != "bfloat16"):
                continue
            is_repeat = name == "forward_max_sweep" or (name, dtype) == ("max_sweep", "float32")
            if every_variant or not is_repeat:
                kind = "" if is_small else "dense" if dense else "inner product"
                yield triton_kernel(launch, target, name, kind, dtype if kind else "")


def resident_kernels(problem: SegmentProblem, target: str) -> Iterator[Kernel]:
    """The resident sweeps for this problem of labelled segments: Viterbi, forward and reverse."""
    from semicrf_kernels.segments.backends.triton import TritonBackend

    recorder = type("Recorder", (_Recorder, TritonBackend), {})(target)
    with mock.patch("torch.version.hip", "any" if target.startswith("gfx") else None):
        recorder.forward(problem, best=True)
        recorder.counts(problem, recorder.forward(problem, for_counts=True), ["emission"])
    shape = f"K = {problem.durations}, C = {problem.labels}"
    for launch in recorder.launches:
        if launch.name.startswith("resident"):
            yield triton_kernel(launch, target, launch.name, shape, "float32")


def render(kernels: list[Kernel]) -> str:
    uses = []
    loops = []
    for kernel in kernels:
        name = " ".join(filter(None, kernel[:5]))
        if kernel.loops:  # which AMD's have not been searched for
            sizes = kernel.threads, kernel.registers, kernel.spilled, kernel.shared, kernel.resident
            uses.append([name, *map(str, sizes)])
        loops += [[f"{name}: {x.role}", *map(str, x[2:])] for x in kernel.loops if x.role]
    usage = ["Kernel", "Threads", "Registers", "Spilled", "Shared bytes", "Resident blocks"]
    counts = ["Loop", *(name.replace("_", " ") for name in Loop._fields[2:])]
    loop_title = "Instructions of a warp in one round of each hot loop"
    return f"{table('Kernels', usage, uses)}\n\n{table(loop_title, counts, loops)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = [f"{backend}:{t}" for backend in ("cuda", "triton") for t in ("sm_89", "sm_80")]
    parser.add_argument(
        "targets", nargs="*", default=default, help="like cuda:sm_89, triton:gfx942"
    )
    parser.add_argument("--all", action="store_true", help="every dtype and variant")
    parser.add_argument("--json", action="store_true", help="a line for each kernel, and no tables")
    arguments = parser.parse_args()
    kernels = [
        kernel
        for backend, target in (name.split(":") for name in arguments.targets)
        for kernel in (
            (cuda_kernels if backend == "cuda" else triton_kernels)(target, arguments.all)
        )
    ]
    print("\n".join(map(json.dumps, kernels)) if arguments.json else render(kernels))


if __name__ == "__main__":
    main()
