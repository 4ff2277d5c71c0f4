"""The released weights (Yujia Yan, MIT licence), taken from the `transkun` wheel and cached."""

from __future__ import annotations

import hashlib
import importlib.metadata
import logging
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import platformdirs

from .files import atomic_write

REQUIREMENT = "transkun==2.0.1"
MEMBER = "transkun/pretrained/2.0.pt"
SHA256 = "50a80010effc2a59ffcd068a95cd2b29bd7f23a27a3515bc3ccd209c89a3d44c"

log = logging.getLogger(__name__)


def released_weights() -> Path:
    """The checked file in the cache, which the first call fills.

    Raises:
        OSError: the weights could not be had. The message says how to supply them.
    """
    folder = os.environ.get("SEMICRF_CACHE") or platformdirs.user_cache_dir("semicrf-kernels")
    cached = Path(folder, "transkun-2.0.pt")
    if not _is_genuine(_read(cached)):
        data = _installed()
        if not _is_genuine(data):
            data = _downloaded(cached)
        with atomic_write(cached) as file:
            file.write(data)
    return cached


def _is_genuine(data: bytes) -> bool:
    return hashlib.sha256(data).hexdigest() == SHA256


def _read(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _installed() -> bytes:
    try:
        return _read(Path(str(importlib.metadata.distribution("transkun").locate_file(MEMBER))))
    except importlib.metadata.PackageNotFoundError:
        return b""


def _downloaded(cached: Path) -> bytes:
    """Goes through pip, so that the user's index, proxy and certificate settings hold."""
    log.info("Fetching the released weights (50 MB) from the %s wheel", REQUIREMENT)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:"]
        command += ["--quiet", "--no-input", "--retries=2", "--dest", folder, REQUIREMENT]
        pip = subprocess.run(command, capture_output=True, text=True, check=False)
        reason = (pip.stderr.strip().splitlines() or ["pip saved no wheel"])[-1]
        for wheel in Path(folder).glob("*.whl"):
            with zipfile.ZipFile(wheel) as archive:
                data = archive.read(MEMBER) if MEMBER in archive.namelist() else b""
            if _is_genuine(data):
                return data
            reason = f"the weights in {wheel.name} do not have the SHA-256 {SHA256}"
    raise OSError(
        f"the released weights could not be fetched ({reason}).\n"
        f"On a connected machine run `pip download --no-deps {REQUIREMENT}`, and bring the wheel "
        f"here. Install it with `pip install --no-deps`, or unzip {MEMBER} from it and either "
        f"save that as {cached} or pass it with --weight."
    )
