"""Builds the native libraries. They link neither torch nor Python, and are loaded with ctypes.

SEMICRF_BUILD_CPU=0    leaves the C++ kernel out; the slow reference backend then serves.
SEMICRF_BUILD_CUDA=0   leaves the CUDA kernels out; =1 insists on them. Unset: if nvcc is found.
TORCH_CUDA_ARCH_LIST   the CUDA targets, such as "8.6;8.9+PTX".
CXX                    the C++ compiler. Where none works, zig is fetched for the build.
SEMICRF_TARGET         another platform to build for, such as windows-x86_64.
"""

import os
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

sys.path.insert(0, str(Path(__file__).parent / "csrc" / "building"))

from cuda_targets import cuda_code, find_nvcc
from toolchains import Compiler, find_compiler, has_avx_vnni, is_windows, is_x86, named_target

CPU = "semicrf_kernels.common.libsemicrf_cpu"
CUDA = "semicrf_kernels.common.libsemicrf_cuda"
# These follow CXXFLAGS, and undo any -ffast-math there: the recursions need -inf and NaN.
CPU_FLAGS = ["-fno-fast-math", "-fno-finite-math-only"]
CPU_FLAGS += ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno"]
CPU_FLAGS += ["-fno-exceptions", "-fno-rtti", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"]
AVX2_FLAGS = ["-mavx2", "-mfma"]
AVX512_FLAGS = ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mfma"]
X86_FLAGS = {
    "isa_avx2.cpp": AVX2_FLAGS,
    "isa_avx_vnni.cpp": AVX2_FLAGS,
    "isa_avx512.cpp": AVX512_FLAGS,
    "isa_avx512_vnni.cpp": AVX512_FLAGS,
}


def say(message: str) -> None:
    print(f"semicrf-kernels: {message}", file=sys.stderr)


def switch(name: str) -> bool | None:
    value = os.environ.get(name, "")
    if value not in ("", "0", "1"):
        raise SystemExit(f"{name} must be 0 or 1, not {value!r}")
    return value == "1" if value else None


def flags_from(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ""))


def processor_definitions(compiler: Compiler) -> list[str]:
    if not is_x86():
        return []
    if has_avx_vnni(compiler):
        return ["-DSEMICRF_X86", "-DSEMICRF_HAS_AVX_VNNI"]
    say("the assembler lacks AVX-VNNI, so int16 will use plain AVX2 on processors without AVX-512")
    return ["-DSEMICRF_X86"]


class BuildNative(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + (".dll" if is_windows() else ".abi3.so")

    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        (self.build_cpu if ext.name == CPU else self.build_cuda)(ext, str(target))

    def build_cpu(self, ext: Extension, target: str) -> None:
        sources = [Path(source) for source in ext.sources]
        sources = [source for source in sources if is_x86() or source.name not in X86_FLAGS]
        folder = Path(self.build_temp)
        folder.mkdir(parents=True, exist_ok=True)

        def compile_one(source: Path) -> str:
            flags = [*flags_from("CXXFLAGS"), *CPU_FLAGS, *X86_FLAGS.get(source.name, [])]
            flags += definitions
            result = str(folder / f"{source.parent.name}_{source.stem}.o")
            subprocess.run([*compiler.compile, *flags, "-c", source, "-o", result], check=True)
            return result

        # A linker for Windows leaves other files beside the library.
        linked = folder / Path(target).name
        try:
            compiler = find_compiler()
            definitions = processor_definitions(compiler)
            with ThreadPoolExecutor() as pool:
                objects = list(pool.map(compile_one, sources))
            link = [*compiler.link, "-shared", *objects, *flags_from("LDFLAGS"), "-o", str(linked)]
            subprocess.run(link, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(
                f"the CPU kernel could not be built: {error}\nA CXX that does not work, as in "
                "CXX=none, makes pip fetch the compiler zig for this build. To install without the "
                "kernel and use the slow PyTorch reference instead, set SEMICRF_BUILD_CPU=0."
            ) from error
        shutil.copyfile(linked, target)
        say(f"built the CPU kernel with {compiler.name}")

    def build_cuda(self, ext: Extension, target: str) -> None:
        try:
            nvcc = find_nvcc()
            if nvcc is None:
                raise FileNotFoundError("nvcc was not found; put it on PATH or set CUDA_HOME")
            code = cuda_code(nvcc)
            command = [nvcc, "-std=c++17", "-O3", "--shared", "--threads=0", "-o", target]
            command += [] if is_windows() else ["-Xcompiler=-fPIC,-fvisibility=hidden"]
            command += map(str, ext.sources)
            command += [f"-gencode=arch=compute_{c.split('_')[1]},code={c}" for c in code]
            subprocess.run(command, check=True)
        except (OSError, ValueError, subprocess.CalledProcessError) as error:
            if not ext.optional:
                raise CompileError(f"SEMICRF_BUILD_CUDA=1, but that failed: {error}") from error
            say(f"did not build the CUDA kernels: {error}")
        else:
            say(f"built the CUDA kernels for {', '.join(code)}")


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        _, _, this_platform = super().get_tag()
        target = named_target()
        return "py3", "none", target.wheel_tag if target else this_platform


def extensions() -> list[Extension]:
    found = []
    if switch("SEMICRF_BUILD_CPU") is False:
        say("did not build the CPU kernel: SEMICRF_BUILD_CPU=0")
    else:
        found.append(Extension(CPU, sorted(glob("csrc/**/*.cpp", recursive=True))))
    cuda = switch("SEMICRF_BUILD_CUDA")
    if cuda is False:
        say("did not build the CUDA kernels: SEMICRF_BUILD_CUDA=0")
    else:
        found.append(Extension(CUDA, ["csrc/intervals/cuda/api.cu"], optional=not cuda))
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
        cmdclass={"build_ext": BuildNative, "bdist_wheel": AnyPythonWheel},
    )
