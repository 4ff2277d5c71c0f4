"""The GPU kernels, compiled ahead of time. Nothing here runs on a GPU."""

import os
import shutil
import subprocess
import sys

import pytest

from benchmarks.gpu_build import CUDA_TARGETS, ROOT, TRITON_TARGETS
from benchmarks.gpu_estimate import CARDS, render, roofline, seconds
from benchmarks.machine_code import Kernel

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
    lines = without_interpreter("-m", "benchmarks.gpu_build", "--json", *arguments).splitlines()
    kernels = list(map(Kernel.from_json, lines))
    assert {kernel.name for kernel in kernels} >= STAGES
    for kernel in kernels:
        if kernel.target.startswith("gfx"):
            assert kernel.shared <= 64 << 10, kernel
            continue
        assert kernel.spilled == 0, kernel
        assert kernel.resident >= (1 if kernel.target == "sm_75" else 2), kernel
        assert bool(loops(kernel, "product")) == (kernel.source == "inner product"), kernel
        assert all(loop.wide_loads for loop in loops(kernel, "product")), kernel
        assert bool(loops(kernel, "diagonal")) >= kernel.name.endswith("sweep"), kernel
        for step in loops(kernel, "diagonal"):
            assert step.barriers == 0, kernel
            assert step.fp64 <= 2 or kernel.dtype == "float64", kernel
    return kernels


def builds(targets, repeats):
    """`make test` leaves out the targets that take sm_89's path through the source."""
    return [
        pytest.param(t, variants, marks=[pytest.mark.slow] * bool(variants or t in repeats))
        for t in targets
        for variants in ([], ["--all"])
    ]


@pytest.mark.parametrize(("target", "variants"), builds(CUDA_TARGETS, ["sm_80", "sm_90"]))
def test_cuda(target, variants):
    if shutil.which("nvcc") is None:
        pytest.skip("no nvcc")
    kernels = [kernel for kernel in build(f"cuda:{target}", *variants) if kernel.source]
    assert len(kernels) == 4 * 2 * (4 if variants else 1)
    for kernel in kernels:
        for loop in loops(kernel, "product") if kernel.dtype == "float32" else []:
            assert loop.ffma >= 0.7 * loop.instructions, kernel
    if target in CARDS:
        passes = [
            k for k in kernels if k[3:5] == ("inner product", "float32") and "max" not in k[2]
        ]
        assert sum(seconds(k, 1080)[0] for k in passes) > roofline(CARDS[target], "float32", 1080)
        assert "estimates" in render(kernels)


@pytest.mark.parametrize(("target", "variants"), builds(TRITON_TARGETS, ["sm_80"]))
def test_triton(target, variants):
    for kernel in build(f"triton:{target}", *variants):
        for loop in loops(kernel, "product") if kernel.dtype != "float64" else []:
            assert loop.matrix >= 16 * max(loop.barriers, 1), kernel


def test_launchers_fit_one_compiled_signature_for_any_size():
    script = """
import torch
from benchmarks.gpu_build import example_source, record_launches, specialise
for dense in False, True:
    keys = {}
    for tracks, frames in (1, 1), (2, 16), (16, 17), (90, 691):
        source = example_source(dense, torch.bfloat16, tracks, frames)
        for name, launch in record_launches(source).items():
            keys.setdefault(name, set()).add(specialise(launch, "sm_89")[0].hash())
    print(sorted(map(len, keys.values())))
"""
    assert without_interpreter("-c", script).splitlines() == [str([1] * 8)] * 2
