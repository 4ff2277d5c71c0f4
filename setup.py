"""Builds the native libraries. They link neither torch nor Python, and are loaded with ctypes.

SEMICRF_BUILD_CPU=0    leaves the C++ kernel out; the slow reference backend then serves.
SEMICRF_BUILD_CUDA=0   leaves the CUDA kernels out; =1 insists on them. Unset: if nvcc is found.
TORCH_CUDA_ARCH_LIST   the CUDA targets, such as "8.6;8.9+PTX".
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, CompileError, ExecError

CPU = "semicrf_kernels.backends.libsemicrf_cpu"
CUDA = "semicrf_kernels.backends.libsemicrf_cuda"
# No -ffast-math: the recursions need -inf and NaN.
CPU_FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno"]
CPU_FLAGS += ["-fvisibility=hidden", "-Wall", "-Wextra"]
X86_FLAGS = {
    "csrc/cpu/isa_avx2.cpp": ["-mavx2", "-mfma"],
    "csrc/cpu/isa_avx512.cpp": ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mfma"],
}
# A binary also runs on later minor versions of its major version.
CUDA_TARGETS = ["75", "80", "86", "89", "90", "100", "120"]
CUDA_FAMILIES = {
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}


def say(message: str) -> None:
    print(f"semicrf-kernels: {message}", file=sys.stderr)


def switch(name: str) -> bool | None:
    value = os.environ.get(name, "")
    if value not in ("", "0", "1"):
        raise SystemExit(f"{name} must be 0 or 1, not {value!r}")
    return value == "1" if value else None


def find_nvcc() -> str | None:
    if home := os.environ.get("CUDA_HOME"):
        return shutil.which("nvcc", path=os.path.join(home, "bin"))
    return shutil.which("nvcc") or shutil.which("nvcc", path="/usr/local/cuda/bin")


def cuda_code(nvcc: str) -> list[str]:
    """What to generate: sm_XY for a binary, compute_XY for PTX."""
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST", "")
    if not wanted.strip():
        known = subprocess.check_output([nvcc, "--list-gpu-arch"], text=True).split()
        targets = [target for target in CUDA_TARGETS if f"compute_{target}" in known]
        if not targets:
            raise ValueError(f"{nvcc} knows no target from sm_75 to sm_120")
        return [f"sm_{target}" for target in targets] + [f"compute_{targets[-1]}"]
    for family, versions in CUDA_FAMILIES.items():
        wanted = wanted.replace(family, versions)
    code = []
    for entry in re.findall(r"[^;,\s]+", wanted):
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)
        if not match:
            raise ValueError(f"TORCH_CUDA_ARCH_LIST holds {entry!r}; expected the like of 8.9+PTX")
        code += [f"sm_{match[1]}{match[2]}"] + [f"compute_{match[1]}{match[2]}"] * bool(match[3])
    return code


class BuildNative(build_ext):
    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        (self.build_cpu if ext.name == CPU else self.build_cuda)(ext, str(target))

    def build_cpu(self, ext: Extension, target: str) -> None:
        x86 = sysconfig.get_platform().endswith("x86_64")

        def compile_one(source: str) -> str:
            flags = CPU_FLAGS + X86_FLAGS.get(source, []) + ["-DSEMICRF_X86"] * x86
            return self.compiler.compile([source], self.build_temp, extra_postargs=flags)[0]

        sources = [str(source) for source in ext.sources if x86 or source not in X86_FLAGS]
        try:
            with ThreadPoolExecutor() as pool:
                objects = list(pool.map(compile_one, sources))
            self.compiler.link_shared_object(objects, target, target_lang="c++")
        except (CCompilerError, ExecError, OSError) as error:
            raise CompileError(
                f"the CPU kernel could not be built: {error}\nIt needs GCC or Clang with C++17 "
                "(Debian: apt install g++). To install without it and use the slow PyTorch "
                "reference instead, set SEMICRF_BUILD_CPU=0."
            ) from error
        say("built the CPU kernel")

    def build_cuda(self, ext: Extension, target: str) -> None:
        try:
            nvcc = find_nvcc()
            if nvcc is None:
                raise FileNotFoundError("nvcc was not found; put it on PATH or set CUDA_HOME")
            code = cuda_code(nvcc)
            command = [nvcc, "-std=c++17", "-O3", "--shared", "--threads=0", "-o", target]
            command += ["-Xcompiler=-fPIC,-fvisibility=hidden", *map(str, ext.sources)]
            command += [f"-gencode=arch=compute_{c.split('_')[1]},code={c}" for c in code]
            subprocess.run(command, check=True)
        except (OSError, ValueError, subprocess.CalledProcessError) as error:
            if not ext.optional:
                raise CompileError(f"SEMICRF_BUILD_CUDA=1, but that failed: {error}") from error
            say(f"did not build the CUDA kernels: {error}")
        else:
            say(f"built the CUDA kernels for {', '.join(code)}")


def extensions() -> list[Extension]:
    found = []
    if switch("SEMICRF_BUILD_CPU") is False:
        say("did not build the CPU kernel: SEMICRF_BUILD_CPU=0")
    else:
        found.append(Extension(CPU, sorted(glob("csrc/cpu/*.cpp")), py_limited_api=True))
    cuda = switch("SEMICRF_BUILD_CUDA")
    if cuda is False:
        say("did not build the CUDA kernels: SEMICRF_BUILD_CUDA=0")
    else:
        found.append(Extension(CUDA, ["csrc/cuda/api.cu"], py_limited_api=True, optional=not cuda))
    return found


if __name__ == "__main__":
    setup(
        packages=[
            *find_packages(include=["semicrf_kernels*"]),
            "semicrf_model",
            *(f"semicrf_model.{name}" for name in find_packages("model")),
        ],
        package_dir={"semicrf_model": "model"},
        package_data={"": ["py.typed"]},
        ext_modules=extensions(),
        cmdclass={"build_ext": BuildNative},
        options={"bdist_wheel": {"py_limited_api": "cp311"}},
    )
