"""Which compiler builds the CPU kernel, and for which platform."""

from __future__ import annotations

import functools
import importlib.metadata
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

ZIG = "ziglang~=0.16.0"  # Clang with every system's headers, as a Python package

# What the kernels need of a compiler. GCC 8 lacks the builtin.
_PROBE = """
#include <math.h>
namespace a::b {
typedef float Floats __attribute__((vector_size(16)));
typedef int Ints __attribute__((vector_size(16)));
Ints rounded(Floats x) { return __builtin_convertvector(x > 0 ? x : -x, Ints); }
}
"""
# On x86 they also need its assembler to know AVX-512 with VNNI, as binutils do from 2.30 on.
_X86_PROBE = """
__attribute__((target("avx512f,avx512vnni"))) void dot() { asm("vpdpbusd %zmm2, %zmm1, %zmm0"); }
"""
# One build of the integer layer needs the 256-bit form of VNNI, which came with binutils 2.36.
_AVX_VNNI_PROBE = 'void dot() { asm("%{vex%} vpdpbusd %%ymm2, %%ymm1, %%ymm0" : :); }'


class Target(NamedTuple):
    wheel_tag: str
    zig_name: str

    @property
    def is_x86(self) -> bool:
        return self.zig_name.startswith("x86_64")

    @property
    def is_windows(self) -> bool:
        return "windows" in self.zig_name


TARGETS = {
    "linux-x86_64": Target("manylinux_2_28_x86_64", "x86_64-linux-gnu.2.28"),
    "linux-aarch64": Target("manylinux_2_28_aarch64", "aarch64-linux-gnu.2.28"),
    "macos-arm64": Target("macosx_11_0_arm64", "aarch64-macos.11.0"),
    "windows-x86_64": Target("win_amd64", "x86_64-windows-gnu"),
}


class Compiler(NamedTuple):
    name: str  # as the user is told it
    compile: list[str]
    link: list[str]


def named_target() -> Target | None:
    """The one that SEMICRF_TARGET names. Without it, the build is for this machine."""
    name = os.environ.get("SEMICRF_TARGET")
    if name and name not in TARGETS:
        raise SystemExit(f"SEMICRF_TARGET is {name!r}; expected one of {', '.join(TARGETS)}")
    return TARGETS[name] if name else None


def is_x86() -> bool:
    target = named_target()
    return target.is_x86 if target else _machine() == "x86_64"


def is_windows() -> bool:
    target = named_target()
    return target.is_windows if target else sys.platform == "win32"


def _machine() -> str:
    """This Python's, which on Windows for Arm may be an emulated x86."""
    if sysconfig.get_platform() == "win-amd64":
        return "x86_64"
    machine = platform.machine().lower()
    return "aarch64" if machine == "arm64" else machine


@functools.cache
def system_compiler() -> Compiler | None:
    """CXX or else the system's, if it works. For a named target, only CXX can be meant."""
    if os.environ.get("CXX"):
        candidates = [os.environ["CXX"]]
    elif named_target() or sys.platform == "win32":  # MSVC lacks the vector types that we use
        candidates = []
    else:
        candidates = [sysconfig.get_config_var("CXX") or "c++", "c++", "g++", "clang++"]
    for candidate in candidates:
        command = shlex.split(candidate, posix=sys.platform != "win32")
        if _builds(command, _PROBE + _X86_PROBE if is_x86() else _PROBE):
            return Compiler(candidate, command, command)
    return None


def has_avx_vnni(compiler: Compiler) -> bool:
    return is_x86() and _builds(compiler.compile, _AVX_VNNI_PROBE, link=False)


def _builds(command: list[str], code: str, link: bool = True) -> bool:
    """A Mac has a c++ even without its developer tools, and a Linux may have gcc without g++."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.cpp")
        source.write_text(code)
        output = source.with_suffix(".so" if link else ".o")
        flags = ["-std=c++17", "-fPIC", "-shared" if link else "-c"]
        try:
            probe = [*command, *flags, str(source), "-o", str(output)]
            subprocess.run(probe, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            return False
        return output.exists()


def needs_zig() -> bool:
    return os.environ.get("SEMICRF_BUILD_CPU") != "0" and system_compiler() is None


def find_compiler() -> Compiler:
    """Raises FileNotFoundError if there is none."""
    if compiler := system_compiler():
        return compiler
    try:
        version = importlib.metadata.version("ziglang")
    except importlib.metadata.PackageNotFoundError:
        raise FileNotFoundError(
            f'it needs GCC 9 or later or Clang, and "{ZIG}" is not installed to stand in'
        ) from None
    zig = [sys.executable, "-m", "ziglang"]
    # Left to itself, zig would use every instruction of the processor that it runs on.
    options = ["-target", _zig_target(), "-mcpu=baseline"]
    # Linking as C leaves out the C++ runtime, which the kernel does not use.
    return Compiler(f"zig {version}", [*zig, "c++", *options], [*zig, "cc", *options, "-s"])


def _zig_target() -> str:
    if target := named_target():
        return target.zig_name
    if sys.platform == "win32":
        return f"{_machine()}-windows-gnu"
    if sys.platform == "darwin":
        return f"{_machine()}-macos.11.0"
    library, version = platform.libc_ver()
    is_recent = library == "glibc" and tuple(map(int, version.split(".")[:2])) >= (2, 28)
    return f"{_machine()}-linux-gnu.2.28" if is_recent else "native"
