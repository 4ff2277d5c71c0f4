"""Fetches a wheel's file through pip or uv, which read their own index and proxy settings."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..host.system import settings_folders


def fetch_member(requirement: str, member: str) -> bytes:
    """Nothing is installed, and no code of the package runs. Raises OSError with the reason."""
    with tempfile.TemporaryDirectory() as folder:
        done = _run([*_command(folder), "--quiet", "--no-deps", "--only-binary=:all:", requirement])
        for wheel in Path(folder).glob("*.whl"):
            with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(wheel) as archive:
                return archive.read(member)
        if Path(folder, member).is_file():
            return Path(folder, member).read_bytes()
    raise OSError(_cause(done.stderr) or f"the wheel holds no {member}")


def _cause(complaint: str) -> str:
    """pip always ends with "No matching distribution". A fault of the network comes before that."""
    last_error = " ".join(complaint.split()).rpartition("ERROR: ")[2]
    faults = re.findall(r"after connection broken by '?(.*)|(Could not fetch URL .*)", complaint)
    return f"{''.join(faults[-1]).strip()}; {last_error}" if faults else last_error


def _command(folder: str) -> list[str]:
    """One tool is asked: if its index lacks the wheel, the other's is none of our business."""
    pip = _pip()
    download = ["download", "--no-input", "--retries=2", "--dest", folder]
    if pip and find_spec("pip"):
        return [*pip, *download]
    uv = shutil.which(os.environ.get("UV") or "uv")
    uv_index = _uv_index()
    if uv and (uv_index or not pip or not _has_settings(pip)):
        return [uv, "pip", "install", "--no-cache", "--python", sys.executable, "--target", folder]
    if not pip:
        raise OSError("neither pip nor uv was found")
    return [*pip, *download, *(["--index-url", uv_index] if uv_index else [])]


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", check=False
    )


def _pip() -> list[str] | None:
    """This environment's, else the one that Python brings for making environments, else any."""
    if find_spec("pip"):
        return [sys.executable, "-m", "pip"]
    folders = sysconfig.get_config_var("WHEEL_PKG_DIR"), f"{sysconfig.get_path('stdlib')}/ensurepip"
    for folder in filter(None, folders):
        for wheel in Path(folder).rglob("pip-*.whl"):
            return [sys.executable, str(wheel / "pip")]
    program = shutil.which("pip3") or shutil.which("pip")
    return [program, "--disable-pip-version-check"] if program else None


def _has_settings(pip: list[str]) -> bool:
    return bool(_run([*pip, "config", "list"]).stdout.strip())


def _uv_index() -> str | None:
    """The index that uv would ask first, if the user has named one."""
    for variable in "UV_INDEX", "UV_DEFAULT_INDEX", "UV_INDEX_URL":
        if indexes := os.environ.get(variable, "").split():
            name, _, url = indexes[0].partition("=")
            return url if url and ":" not in name else indexes[0]
    for settings in _uv_settings():
        with suppress(AttributeError, KeyError, TypeError):  # uv would complain of it
            usable = [index for index in settings.get("index", []) if not index.get("explicit")]
            if usable:
                return min(usable, key=lambda index: bool(index.get("default")))["url"]
            if named := settings.get("pip", {}).get("index-url") or settings.get("index-url"):
                return named
    return None


def _uv_settings() -> Iterator[dict[str, Any]]:
    """The nearest project's, the user's, and the system's."""
    if named := os.environ.get("UV_CONFIG_FILE"):
        yield _toml(Path(named))
        return
    if os.environ.get("UV_NO_CONFIG", "").lower() in ("1", "true", "yes", "on"):
        return
    for folder in Path.cwd(), *Path.cwd().parents:
        project = _toml(folder / "pyproject.toml").get("tool", {}).get("uv")
        if (folder / "uv.toml").is_file():
            project = _toml(folder / "uv.toml")
        if project is not None:
            yield project
            break
    for folder in settings_folders():
        yield _toml(folder / "uv" / "uv.toml")


def _toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError):
        return {}
