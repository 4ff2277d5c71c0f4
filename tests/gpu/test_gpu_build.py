"""The GPU kernels, compiled ahead of time. Nothing here runs on a GPU."""

import os
import runpy
import shutil
import subprocess
import sys

import pytest

from benchmarks.gpu.build import CUDA_TARGETS, ROOT, TRITON_TARGETS, render
from benchmarks.gpu.machine_code import Kernel

STAGES = {"log_sweep", "max_sweep", "reverse_sweep", "gradients", "finish_frames", "trace"}


def without_interpreter(*arguments):
    pytest.importorskip("triton")
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=ROOT, env=environment, text=True
    )


def loops(kernel, role):
    return [loop for loop in kernel.loops if loop.role == role]


def build(*arguments):
    """The kernels, with what holds for both backends checked."""
    lines = without_interpreter("-m", "benchmarks.gpu.build", "--json", *arguments).splitlines()
    kernels = list(map(Kernel.from_json, lines))
    assert {kernel.name for kernel in kernels} >= STAGES
    for kernel in kernels:
        if kernel.target.startswith("gfx"):
            assert kernel.shared <= 64 << 10, kernel
            continue
        assert kernel.spilled == 0 or (kernel.backend, kernel.dtype) == ("triton", "float64"), (
            kernel
        )
        assert not any(loop.spills for loop in loops(kernel, "product")), kernel
        assert kernel.resident >= (1 if kernel.target == "sm_75" else 2), kernel
        if (kernel.backend, kernel.target) != ("triton", "sm_100"):  # whose products we cannot find
            assert bool(loops(kernel, "product")) == (kernel.source == "inner product"), kernel
        assert all(loop.wide_loads for loop in loops(kernel, "product")), kernel
        assert bool(loops(kernel, "diagonal")) >= kernel.name.endswith("sweep"), kernel
        for step in loops(kernel, "diagonal"):
            assert step.barriers == 0, kernel
            assert step.fp64 <= 2 or kernel.dtype == "float64", kernel
    return kernels


def builds(targets, usual):
    return [
        pytest.param(t, variants, marks=[pytest.mark.slow] * bool(variants or t not in usual))
        for t in targets
        for variants in ([], ["--all"])
    ]


def test_every_target_of_a_wheel_is_checked():
    built = runpy.run_path(ROOT / "csrc/building/cuda_targets.py")["CUDA_TARGETS"]
    assert {f"sm_{number}" for number in built} == set(CUDA_TARGETS) < set(TRITON_TARGETS)


@pytest.mark.parametrize(("target", "variants"), builds(CUDA_TARGETS, ["sm_89", "sm_120"]))
def test_cuda(target, variants):
    if shutil.which("nvcc") is None:
        pytest.skip("no nvcc")
    kernels = [kernel for kernel in build(f"cuda:{target}", *variants) if kernel.source]
    assert len(kernels) == 4 * 2 * (4 if variants else 1)
    for kernel in kernels:
        for loop in loops(kernel, "product") if kernel.dtype == "float32" else []:
            assert loop.ffma >= 0.7 * loop.instructions, kernel
    assert f"cuda {target} gradients inner product float32: product" in render(kernels)


@pytest.mark.parametrize(
    ("target", "variants"), builds(TRITON_TARGETS, ["sm_75", "sm_89", "gfx942"])
)
def test_triton(target, variants):
    kernels = build(f"triton:{target}", *variants)
    for kernel in kernels:
        has_tensor_cores = kernel.dtype != "float64" and target != "sm_75"
        for loop in loops(kernel, "product") if has_tensor_cores else []:
            assert loop.matrix >= 16 * max(loop.barriers, 1), kernel


def test_launchers_fit_one_compiled_signature_for_any_size():
    script = """
import torch
from benchmarks.gpu.build import example_source, record_launches, specialise
for dense in False, True:
    keys = {}
    for tracks, frames in (1, 1), (2, 16), (16, 17), (90, 691):
        source = example_source(dense, torch.bfloat16, tracks, frames)
        for name, launch in record_launches(source).items():
            keys.setdefault(name, set()).add(specialise(launch, "sm_89")[0].hash())
    print(sorted(map(len, keys.values())))
"""
    assert without_interpreter("-c", script).splitlines() == [str([1] * 8)] * 2
