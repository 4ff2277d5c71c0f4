"""The CUDA backend with its kernels compiled for the host; see cuda_runtime.h."""

import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

from semicrf_kernels.backends import abi
from semicrf_kernels.backends.cuda import CudaBackend

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


class HostBackend(CudaBackend):
    def context(self, device):
        return abi.Context()


@functools.cache
def host_backend():
    """Built once for each state of the sources. `make sanitize` adds flags in CXXFLAGS."""
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the host build of the CUDA kernels needs Linux and g++")
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fvisibility=hidden", "-U_FORTIFY_SOURCE"]
    flags += ["-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas", "-fcf-protection=none"]
    flags += ["-fno-strict-aliasing"]
    flags += shlex.split(os.environ.get("CXXFLAGS", ""))
    sources = sorted([*ROOT.glob("csrc/*.h"), *ROOT.glob("csrc/cuda/*"), *HERE.glob("*.[ch]*")])
    digest = hashlib.sha256(repr(flags).encode() + b"".join(map(Path.read_bytes, sources)))
    library = ROOT / "build" / f"shim-{digest.hexdigest()[:16]}.so"
    library.parent.mkdir(exist_ok=True)
    with filelock.FileLock(library.with_name("shim.lock")):
        if not library.exists():
            partial = library.with_suffix(".partial")
            inputs = ["-x", "c++", ROOT / "csrc/cuda/api.cu", HERE / "fibres.cpp"]
            environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
            command = ["g++", *flags, f"-I{HERE}", *inputs, "-o", partial]
            subprocess.run(command, check=True, env=environment)
            partial.rename(library)
    return HostBackend(abi.open_library(library))
