"""What the build does about compilers, with a stand-in for nvcc."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")

ROOT = Path(__file__).parents[2]
NVCC = """#!/bin/sh
case "$1" in
  --list-gpu-arch) echo compute_70 compute_75 compute_80 compute_86 $LATER;;
  *) exit $STATUS;;
esac
"""


@pytest.mark.parametrize(
    ("variables", "succeeds", "message"),
    [
        ({}, True, "built the CUDA kernels for sm_75, sm_80, sm_86, compute_86"),
        ({"LATER": "compute_100 compute_120"}, True, "sm_120, compute_100, compute_120"),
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
        ({"CXX": "g++ -D__builtin_convertvector=absent"}, True),  # a stand-in for GCC 8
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


# Notes its arguments, compiles only the probes, and has an assembler that lacks what $LACKS names.
COMPILER = """#!/bin/sh
echo "$@" >> "$LOG"
for word; do
  case "$word" in *probe.cpp) ! grep -q "$LACKS" "$word" && exec g++ "$@"; exit 1;; esac
done
touch "$word"
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX-VNNI is for x86")
@pytest.mark.parametrize("lacks", ["vex", "nothing"])
def test_an_old_assembler_loses_one_build_and_fast_math_is_undone(tmp_path, lacks):
    """The compiler is a stand-in; `make check-compilers` runs the real old ones."""
    compiler = tmp_path / "c++"
    compiler.write_text(COMPILER)
    compiler.chmod(0o755)
    variables = {"CXX": str(compiler), "CXXFLAGS": "-ffast-math", "SEMICRF_BUILD_CUDA": "0"}
    variables |= {"LACKS": lacks, "LOG": str(tmp_path / "log")}
    command = [sys.executable, "setup.py", "build_ext", "-b", tmp_path, "-t", tmp_path]
    subprocess.run(command, cwd=ROOT, env=os.environ | variables, check=True)
    lines = [line for line in (tmp_path / "log").read_text().splitlines() if "csrc" in line]
    assert {"-DSEMICRF_HAS_AVX_VNNI" in line for line in lines} == {lacks == "nothing"}
    assert all("-ffast-math -fno-fast-math" in line for line in lines)


def test_the_demo_pins_no_torch():
    plan = subprocess.check_output(["make", "-n", "demo", "VENV=absent"], cwd=ROOT, text=True)
    assert "pip install" in plan
    assert "torch" not in plan


def test_the_workflow_names_no_retired_runner():
    text = (ROOT / ".github/workflows/wheels.yml").read_text()
    runners = set(re.findall(r"\b(?:ubuntu|macos|windows)-\d[\w.-]*", text))
    assert runners == {"ubuntu-24.04", "ubuntu-24.04-arm", "macos-15", "windows-2022"}
