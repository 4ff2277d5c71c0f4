"""The GPU kernels, compiled ahead of time. Nothing here runs on a GPU."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from benchmarks.gpu_build import CUDA_TARGETS, ROOT, SHARED_LIMITS, TRITON_TARGETS, Kernel

PRIMITIVES = {"log_sweep", "max_sweep", "reverse_sweep", "trace"}


def without_interpreter(*arguments):
    pytest.importorskip("triton")
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=ROOT, env=environment, text=True
    )


def build(*arguments):
    lines = without_interpreter("-m", "benchmarks.gpu_build", *arguments).splitlines()
    kernels = [Kernel(**json.loads(line)) for line in lines]
    assert {kernel.name for kernel in kernels} >= PRIMITIVES
    for kernel in kernels:
        assert kernel.spilled == 0 or kernel.target.startswith("gfx"), kernel
        assert kernel.shared <= SHARED_LIMITS[kernel.target], kernel
    return kernels


@pytest.mark.parametrize("target", CUDA_TARGETS)
def test_cuda(target):
    if shutil.which("nvcc") is None:
        pytest.skip("no nvcc")
    sweeps = [kernel for kernel in build(f"cuda:{target}") if kernel.name != "trace"]
    assert len(sweeps) == 3 * 2 * 4
    for kernel in sweeps:
        assert kernel.barriers >= (5 if kernel.name == "reverse_sweep" else 4), kernel


@pytest.mark.parametrize("variants", [(), pytest.param(("--all",), marks=pytest.mark.slow)])
@pytest.mark.parametrize("target", TRITON_TARGETS)
def test_triton(target, variants):
    for kernel in build(f"triton:{target}", *variants):
        fused = kernel.source == "inner product"
        barriers = {"reverse_sweep": 5 if fused else 3, "marginals": 3}
        assert kernel.barriers >= barriers.get(kernel.name, "sweep" in kernel.name), kernel
        if fused and kernel.dtype in ("bfloat16", "float16", "tf32"):
            assert kernel.matrix_instructions, kernel
        elif kernel.dtype == "float32" and kernel.target.startswith("sm"):
            assert not kernel.matrix_instructions, kernel


def test_launchers_fit_one_compiled_signature_for_any_size():
    script = """
import torch
from benchmarks.gpu_build import example_source, record_launches, specialise
for dense in False, True:
    keys = {}
    for tracks, frames in (1, 1), (2, 16), (16, 17), (90, 691):
        source = example_source(dense, torch.bfloat16, tracks, frames)
        for name, launch in record_launches(source).items():
            program = specialise(launch, "sm_89")[0]
            for value, (parameter, kind) in zip(launch.arguments, program.signature.items()):
                assert kind.startswith("*") == isinstance(value, torch.Tensor), (name, parameter)
                assert kind != "constexpr", (name, parameter)
            keys.setdefault(name, set()).add(program.hash())
    print(sorted(map(len, keys.values())))
"""
    assert without_interpreter("-c", script).splitlines() == [str([1] * 7)] * 2
