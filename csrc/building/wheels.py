"""`make wheels`: the sdist and, from it, a wheel for each platform. It runs on Linux x86-64.

zig builds for the other platforms. This one is built by GCC, which nvcc needs for the CUDA
kernels, against glibc 2.28.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from inspection import check_library
from toolchains import TARGETS, ZIG

ROOT = Path(__file__).parents[2]
DIST = ROOT / "dist"
# A zig in one place keeps the system libraries that it builds, which take minutes.
BUILD = sys.executable, "-m", "build", "--quiet", "--no-isolation"
GLIBC_MINOR = 28
GCC = ROOT / "build" / "toolchains" / "gcc"
# A library from nvcc 13 would refuse CUDA 12's drivers. 12.9 is the last of 12, and knows sm_120.
GCC_PACKAGES = [
    "gxx_linux-64=12",
    f"sysroot_linux-64=2.{GLIBC_MINOR}",
    "cuda-nvcc-impl=12.9",
    "cuda-cudart-dev=12.9",
    "cuda-cudart-static=12.9",
    "cuda-version=12.9",
]


def run(*command: object, **variables: str) -> None:
    """With this Python's programs first on PATH."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path} | variables
    subprocess.run(list(map(str, command)), env=environment, check=True)


def gcc_variables() -> dict[str, str]:
    """Installs GCC and nvcc from conda-forge if need be, and returns what points setup.py there."""
    compiler = GCC / "bin" / "x86_64-conda-linux-gnu-g++"
    if not (compiler.exists() and (GCC / "bin" / "nvcc").exists()):
        if shutil.which("micromamba") is None:
            raise SystemExit("micromamba is missing; it installs GCC and nvcc for the Linux wheel")
        channel = "--channel", "conda-forge", "--override-channels"
        run("micromamba", "create", "--quiet", "--yes", "--prefix", GCC, *channel, *GCC_PACKAGES)
    return {
        "CXX": str(compiler),
        "CUDA_HOME": str(GCC),
        "NVCC_CCBIN": str(compiler),
        "SEMICRF_BUILD_CUDA": "1",
        "TORCH_CUDA_ARCH_LIST": "",
    }


def build_wheel(sdist: Path, name: str, folder: Path) -> Path:
    with tarfile.open(sdist) as archive:
        archive.extractall(folder, filter="data")
    (source,) = folder.iterdir()
    variables = {"CXX": "", "CXXFLAGS": "", "LDFLAGS": "", "SEMICRF_BUILD_CUDA": "0"}
    variables |= {"SEMICRF_BUILD_CPU": "1", "SEMICRF_TARGET": name}
    if name == "linux-x86_64":
        variables |= gcc_variables()
    run(*BUILD, "--wheel", "--outdir", folder, source, **variables)
    (wheel,) = folder.glob("*.whl")
    if name == "linux-x86_64":
        remove_search_paths(wheel)
    if name.startswith("linux"):
        audit(wheel)
    return wheel


def remove_search_paths(wheel: Path) -> None:
    """conda-forge's GCC writes its own folder into a library."""
    folder = wheel.parent
    run(sys.executable, "-m", "wheel", "unpack", "--dest", folder / "unpacked", wheel)
    (unpacked,) = (folder / "unpacked").iterdir()
    for library in unpacked.rglob("*.so"):
        run("patchelf", "--remove-rpath", library)
    run(sys.executable, "-m", "wheel", "pack", "--dest-dir", folder, unpacked)


def audit(wheel: Path) -> None:
    """Stops unless auditwheel finds that the libraries keep to what the wheel's tag promises."""
    report = subprocess.check_output([sys.executable, "-m", "auditwheel", "show", wheel], text=True)
    found = re.search(r'platform\s+tag:\s+"manylinux_2_(\d+)_', report)
    if found is None or int(found[1]) > GLIBC_MINOR:
        raise SystemExit(f"{wheel.name} needs more than glibc 2.{GLIBC_MINOR}:{report}")
    print(f"auditwheel: {wheel.name} needs glibc 2.{found[1]}")


def describe(wheel: Path, name: str) -> None:
    print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.2f} MB")
    with zipfile.ZipFile(wheel) as archive, tempfile.TemporaryDirectory() as folder:
        for member in archive.namelist():
            if member.endswith((".so", ".dll")):
                library = Path(archive.extract(member, folder))
                print(f"    {library.name}: {check_library(library, name)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"some of {', '.join(TARGETS)} (default: all)")
    names = parser.parse_args().targets or list(TARGETS)
    if unknown := set(names) - set(TARGETS):
        parser.error(f"there is no target {', '.join(unknown)}")
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        parser.error("the wheels are built on Linux x86-64; elsewhere, use `pip wheel .`")
    if "linux-x86_64" in names:
        gcc_variables()  # so that a missing tool shows before the work
    run(sys.executable, "-m", "pip", "install", "--quiet", "setuptools>=77", ZIG)
    wheels = {}
    with tempfile.TemporaryDirectory() as work:
        run(*BUILD, "--sdist", "--outdir", work, ROOT)
        (sdist,) = Path(work).glob("*.tar.gz")
        DIST.mkdir(exist_ok=True)
        shutil.copy(sdist, DIST)
        for name in names:
            wheels[name] = Path(shutil.copy(build_wheel(sdist, name, Path(work, name)), DIST))
    print(f"{sdist.name}: {(DIST / sdist.name).stat().st_size / 1e6:.2f} MB")
    for name, wheel in wheels.items():
        describe(wheel, name)


if __name__ == "__main__":
    main()
