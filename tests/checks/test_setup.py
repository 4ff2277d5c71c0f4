"""What the build does about compilers, with a stand-in for nvcc."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")

ROOT = Path(__file__).parents[2]
NVCC = """#!/bin/sh
case "$1" in
  --list-gpu-arch) echo compute_70 compute_75 compute_80 compute_86;;
  *) exit $STATUS;;
esac
"""


@pytest.mark.parametrize(
    ("variables", "succeeds", "message"),
    [
        ({}, True, "built the CUDA kernels for sm_75, sm_80, sm_86, compute_86"),
        ({"TORCH_CUDA_ARCH_LIST": "8.0;Ada"}, True, "for sm_80, sm_89, compute_89"),
        ({"TORCH_CUDA_ARCH_LIST": "fast"}, True, "TORCH_CUDA_ARCH_LIST holds 'fast'"),
        ({"SEMICRF_BUILD_CUDA": "0"}, True, "did not build the CUDA kernels: SEMICRF_BUILD_CUDA=0"),
        ({"CUDA_HOME": "absent"}, True, "did not build the CUDA kernels: nvcc was not found"),
        ({"STATUS": "1"}, True, "did not build the CUDA kernels: Command"),
        (
            {"STATUS": "1", "SEMICRF_BUILD_CUDA": "1"},
            False,
            "SEMICRF_BUILD_CUDA=1, but that failed",
        ),
        (
            {"SEMICRF_BUILD_CPU": "", "CC": "absent", "CXX": "absent"},
            False,
            "set SEMICRF_BUILD_CPU=0",
        ),
    ],
)
def test_build(tmp_path, variables, succeeds, message):
    nvcc = tmp_path / "bin/nvcc"
    nvcc.parent.mkdir()
    nvcc.write_text(NVCC)
    nvcc.chmod(0o755)
    unset = dict.fromkeys(["SEMICRF_BUILD_CUDA", "TORCH_CUDA_ARCH_LIST"], "")
    base = {"CUDA_HOME": str(tmp_path), "SEMICRF_BUILD_CPU": "0", "STATUS": "0"}
    command = [sys.executable, "setup.py", "build_ext", "-b", tmp_path, "-t", tmp_path]
    environment = {**os.environ, **unset, **base, **variables}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (result.returncode == 0, message in result.stderr) == (succeeds, True), result.stderr


@pytest.mark.parametrize(
    ("variables", "needs_zig"),
    [
        ({}, False),
        ({"PATH": ""}, True),
        ({"CXX": "true"}, True),  # it runs, but compiles nothing
        ({"SEMICRF_TARGET": "windows-x86_64"}, True),
        ({"PATH": "", "SEMICRF_BUILD_CPU": "0"}, False),
    ],
)
def test_zig_is_required_only_where_no_compiler_works(variables, needs_zig):
    script = (
        "import backend; backend.build_meta.get_requires_for_build_wheel = lambda _: []; "
        "print(*backend.get_requires_for_build_wheel())"
    )
    command, folder = [sys.executable, "-c", script], ROOT / "csrc/building"
    required = subprocess.check_output(command, cwd=folder, env=os.environ | variables, text=True)
    assert required.startswith("ziglang") == needs_zig
