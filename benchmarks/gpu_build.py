"""Compiles the GPU kernels ahead of time, with no GPU, and reads off what each one uses.

`python -m benchmarks.gpu_build TARGET...` prints a JSON line per kernel. The Triton kernels are
compiled from the very arguments that their launchers pass.
"""

from __future__ import annotations

import itertools
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

from semicrf_kernels.backends import Problem
from semicrf_kernels.scores import Dense, InnerProduct, Source

ROOT = Path(__file__).parents[1]
CUDA_TARGETS = "sm_75", "sm_89", "sm_90"
TRITON_TARGETS = "sm_80", "sm_89", "sm_90", "gfx942"
# The bytes that one block may have; NVIDIA's compute capability tables, and AMD's LDS size.
SHARED_LIMITS = {"sm_75": 65536, "sm_80": 166912, "sm_89": 101376, "sm_90": 232448, "gfx942": 65536}
_DTYPES = {
    "float32": torch.float32,
    "tf32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
    "float64": torch.float64,
}
_MANGLED = {"f": "float32", "d": "float64", "13__nv_bfloat16": "bfloat16", "6__half": "float16"}


class Kernel(NamedTuple):
    backend: str
    target: str
    name: str
    source: str  # "inner product", "dense" or ""
    dtype: str
    threads: int
    registers: int
    spilled: int  # bytes of local memory
    shared: int
    barriers: int
    matrix_instructions: int


def cuda_kernels(target: str) -> Iterator[Kernel]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["nvcc", "-std=c++17", "-O3", f"-arch={target}", "-cubin", "-Xptxas=-v"]
        command += ["-Werror=all-warnings", "--keep", str(ROOT / "csrc/cuda/api.cu")]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if log.returncode:
            raise RuntimeError(log.stderr)
        bodies = Path(folder, "api.ptx").read_text().split(".entry ")
    for entry in log.stderr.split("Compiling entry function '")[1:]:
        symbol = entry.partition("'")[0]
        body = next(body for body in bodies if body.startswith(symbol + "("))
        kind = re.search(rf"(Dense|InnerProduct)I({'|'.join(_MANGLED)})", symbol)
        yield Kernel(
            "cuda",
            target,
            re.findall(r"(?:log|max|reverse)_sweep|trace", symbol)[0],
            "" if kind is None else "dense" if kind[1] == "Dense" else "inner product",
            "" if kind is None else _MANGLED[kind[2]],
            _number(r"\.maxntid (\d+)", body),
            _number(r"Used (\d+) registers", entry),
            _number(r"(\d+) bytes stack frame", entry)
            + _number(r"(\d+) bytes spill stores", entry),
            _number(r"(\d+) bytes smem", entry + " 0 bytes smem"),
            body.count("bar.sync"),
            0,
        )


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


class Launch(NamedTuple):
    kernel: Any
    arguments: tuple[Any, ...]
    options: dict[str, Any]


def record_launches(source: Source, tf32: bool = False) -> dict[str, Launch]:
    """What the Triton backend would launch for each primitive."""
    from semicrf_kernels.backends.triton.launch import TritonBackend

    launches = []

    class Recorder(TritonBackend):
        def launch(self, kernel: Any, problem: Problem, *arguments: Any, **options: Any) -> None:
            launches.append(Launch(kernel, arguments, options))

    backend, problem = Recorder(), Problem.build(source, None, None, None)
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32" if tf32 else "ieee"
    try:
        forward = backend.log_sweep(problem)
        stay = problem.stay(forward.alpha)
        backend.reverse_sweep(problem, forward, stay, seed=problem.gain[:, 0].clone())
        backend.reverse_sweep(problem, forward, stay)
        for direction in False, True:
            links = backend.max_sweep(problem, direction)
            backend.trace(problem, links, problem.lengths, direction)
    finally:
        torch.backends.cuda.matmul.fp32_precision = before
    names = "log_sweep reverse_sweep marginals max_sweep trace forward_max_sweep forward_trace"
    return dict(zip(names.split(), launches, strict=True))


def example_source(dense: bool, dtype: torch.dtype, tracks: int = 2, frames: int = 5) -> Source:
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
    backend, kernel = make_backend(gpu), launch.kernel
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
        registers = _number(r"\.vgpr_count:\s+(\d+)", code)
        spilled = _number(r"\.private_segment_fixed_size:\s+(\d+)", code)
    else:
        code = compiled.asm["ptx"]
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(compiled.asm["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
            usage = subprocess.check_output(command, text=True)
        registers = _number(r"REG:(\d+)", usage)
        spilled = _number(r"STACK:(\d+)", usage) + _number(r"LOCAL:(\d+)", usage)
    return Kernel(
        "triton",
        target,
        name,
        source,
        dtype,
        options.num_warps * gpu.warp_size,
        registers,
        spilled,
        compiled.metadata.shared,
        # Reductions bring barriers too; before lowering there are only those that we asked for.
        len(re.findall(r"^\s*\w+\.barrier", compiled.asm["ttgir"], re.MULTILINE)),
        len(re.findall(r"mma\.sync|wgmma\.mma_async|v_mfma", code)),
    )


def triton_kernels(target: str, every_variant: bool) -> Iterator[Kernel]:
    """Without `every_variant`: the four primitives, in the dtypes that a training run uses."""
    for dense, dtype in itertools.product((False, True), _DTYPES):
        common = dtype == "float32" or (dtype == "bfloat16" and not dense)
        if (dense and dtype == "tf32") or not (every_variant or common):
            continue
        with mock.patch("torch.version.hip", "any" if target.startswith("gfx") else None):
            launches = record_launches(example_source(dense, _DTYPES[dtype]), dtype == "tf32")
        for name, launch in list(launches.items())[: None if every_variant else 5]:
            if "trace" in name and (dense or dtype != "float32"):
                continue
            if name != "marginals" or every_variant:
                kind = "" if "trace" in name else "dense" if dense else "inner product"
                yield triton_kernel(launch, target, name, kind, dtype if kind else "")


def main(arguments: list[str]) -> None:
    """Arguments are like cuda:sm_89 or triton:gfx942, and perhaps --all."""
    for backend, target in (a.split(":") for a in arguments if a != "--all"):
        fused = triton_kernels(target, "--all" in arguments)
        for kernel in cuda_kernels(target) if backend == "cuda" else fused:
            print(json.dumps(kernel._asdict()), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
