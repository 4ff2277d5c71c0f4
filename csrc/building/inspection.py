"""Checks a built library by reading it, which is all that can be done for some platforms."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import lief

_SWEEPS = {"semicrf_log_sweep", "semicrf_max_sweep", "semicrf_reverse_sweep", "semicrf_trace"}
_CPU_ONLY = {f"semicrf_segment_{name}" for name in ("forward", "reverse", "trace", "score")}
_CPU_ONLY |= {"semicrf_tagging_log_prob", "semicrf_tagging_decode", "semicrf_layers_runs"}
_CPU_ONLY |= {f"semicrf_{name}_forward" for name in ("block", "convolution", "group_norm")}
_CPU_ONLY |= {f"semicrf_{name}_backward" for name in ("block", "convolution", "group_norm")}
# What each system has of itself. The CUDA runtime is linked in, and may use the C++ one.
_SYSTEM_LIBRARIES = {
    "linux": r"lib(c|m|dl|rt|pthread|gcc_s|stdc\+\+)\.so\.\d|ld-linux.*",
    "macos": r"/usr/lib/libSystem\.B\.dylib",
    "windows": r"KERNEL32\.dll|api-ms-win-crt-.*",
}


def check_library(path: Path, target: str) -> str:
    """Says what it needs. Raises SystemExit if that, or what it exports, is not as it should be."""
    lief.logging.disable()  # it remarks on parts of a file that we do not read
    binary: Any = lief.parse(path)
    system = target.partition("-")[0]
    if system == "macos":
        kind = lief.MachO.LoadCommand.TYPE.LOAD_DYLIB
        needed = [library.name for library in binary.libraries if library.command == kind]
        exported = {symbol.name.removeprefix("_") for symbol in binary.exported_symbols}
        exported -= {"_mh_dylib_header", "__dso_handle"}  # the linker's own
    else:
        needed = list(binary.libraries)
        exported = {function.name for function in binary.exported_functions}
    faults = [f"needs {x}" for x in needed if not re.fullmatch(_SYSTEM_LIBRARIES[system], x)]
    required = _SWEEPS | _CPU_ONLY if "cpu" in path.name else _SWEEPS
    faults += [f"lacks {name}" for name in required - exported]
    # A symbol such as operator new could take the place of torch's.
    faults += [f"exports {name}" for name in exported if not name.startswith("semicrf_")]
    if system == "macos" and not binary.has_code_signature:
        faults.append("has no signature, without which macOS refuses code for Arm")
    if faults:
        raise SystemExit(f"{path.name} for {target} {', '.join(faults)}")
    return f"{path.stat().st_size / 1e6:.1f} MB, needs {', '.join(needed)}"
