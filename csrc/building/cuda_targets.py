"""Where nvcc is, and which GPUs it builds for."""

from __future__ import annotations

import os
import re
import shutil
import subprocess

# A binary also runs on later minor versions of its major version.
CUDA_TARGETS = ["75", "80", "86", "89", "90", "100", "120"]
CUDA_FAMILIES = {
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}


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
        # PTX serves later cards. sm_110 can load neither the binary for sm_100 nor newer PTX.
        with_ptx = [target for target in targets if target in ("100", targets[-1])]
        return [f"sm_{target}" for target in targets] + [f"compute_{t}" for t in with_ptx]
    for family, versions in CUDA_FAMILIES.items():
        wanted = wanted.replace(family, versions)
    code = []
    for entry in re.findall(r"[^;,\s]+", wanted):
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)
        if not match:
            raise ValueError(f"TORCH_CUDA_ARCH_LIST holds {entry!r}; expected the like of 8.9+PTX")
        code += [f"sm_{match[1]}{match[2]}"] + [f"compute_{match[1]}{match[2]}"] * bool(match[3])
    return code
