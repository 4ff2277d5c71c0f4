"""Builds the simulator's native parts into build/ptx, once for each state of their sources."""

import hashlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from unittest import SkipTest

import filelock

HERE = Path(__file__).parent
ROOT = HERE.parents[2]


class UnavailableError(SkipTest):
    """The simulator cannot run here. A test that needs it is then skipped, with the reason."""


def build(name: str, sources: Iterable[Path], *commands: Sequence[str | Path]) -> Path:
    """Runs the commands in a new folder, and returns that."""
    digest = hashlib.sha256(repr(commands).encode())
    for compiler, *_ in commands:
        if sys.platform != "linux" or shutil.which(compiler) is None:
            raise UnavailableError(f"the PTX simulator needs Linux and {compiler}")
        digest.update(subprocess.check_output([compiler, "--version"]))
    for source in sorted(sources):
        digest.update(source.read_bytes())
    folder = ROOT / "build" / "ptx" / f"{name}-{digest.hexdigest()[:16]}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.with_name(f"{name}.lock")):
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=folder.parent) as parent:
                partial = Path(parent, name)
                partial.mkdir()
                for command in commands:
                    subprocess.run(command, cwd=partial, check=True)
                partial.rename(folder)
    return folder
