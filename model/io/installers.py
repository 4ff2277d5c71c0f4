"""Fetches a wheel's file through pip or uv, so that the user's index and proxy settings hold."""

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
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_UV_VARIABLES = {  # and what pip calls them
    "UV_INDEX_URL": "PIP_INDEX_URL",
    "UV_DEFAULT_INDEX": "PIP_INDEX_URL",
    "UV_EXTRA_INDEX_URL": "PIP_EXTRA_INDEX_URL",
    "UV_INDEX": "PIP_EXTRA_INDEX_URL",
    "UV_FIND_LINKS": "PIP_FIND_LINKS",
    "UV_OFFLINE": "PIP_NO_INDEX",
}


def fetch_member(requirement: str, member: str) -> bytes:
    """Nothing is installed, and no code of the package runs. Raises OSError with the reason."""
    pip, uv = _pip(), shutil.which(os.environ.get("UV") or "uv")
    uv_settings = _uv_settings()
    with tempfile.TemporaryDirectory() as folder:
        options = ["--quiet", "--no-deps", "--only-binary=:all:", requirement]
        # One tool is asked: if its index lacks the wheel, the other's is none of our business.
        has_own_pip = pip is not None and pip[1] == "-m"
        if uv and not has_own_pip and (uv_settings or not pip):
            command = [uv, "pip", "install", "--no-cache", "--python", sys.executable]
            command += ["--target", folder, *options, *([] if uv_settings else _pip_flags())]
            environment = dict(os.environ)
        elif pip:
            command = [*pip, "download", "--no-input", "--retries=2", "--dest", folder, *options]
            environment = os.environ | ({} if has_own_pip else uv_settings)
        else:
            raise OSError("neither pip nor uv was found")
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
        for wheel in Path(folder).glob("*.whl"):
            with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(wheel) as archive:
                return archive.read(member)
        if Path(folder, member).is_file():
            return Path(folder, member).read_bytes()
    lines = done.stderr.strip().splitlines() or [f"the wheel holds no {member}"]
    raise OSError(" ".join(" ".join(lines if command[0] == uv else lines[-1:]).split()))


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


def _uv_settings() -> dict[str, str]:
    """Where uv is told to look for packages, as pip's variables."""
    config = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"))
    files = [Path("/etc/uv/uv.toml"), config / "uv/uv.toml"]
    for folder in reversed([Path.cwd(), *Path.cwd().parents]):
        files += [folder / "pyproject.toml", folder / "uv.toml"]
    settings: dict[str, str] = {}
    for path in [Path(os.environ["UV_CONFIG_FILE"])] if "UV_CONFIG_FILE" in os.environ else files:
        with suppress(OSError, ValueError, AttributeError, KeyError, TypeError):
            table = tomllib.loads(path.read_text())
            table = table["tool"]["uv"] if path.name == "pyproject.toml" else table
            settings |= _as_variables(table | table.get("pip", {}))
    for ours, theirs in _UV_VARIABLES.items():
        if value := os.environ.get(ours):
            # An index may have a name before it, and links have commas between them.
            words = value.replace(",", " ").split()
            settings[theirs] = " ".join(re.sub(r"^[\w-]+=", "", word) for word in words)
    return settings


def _as_variables(table: dict[str, Any]) -> dict[str, str]:
    indexes = [index for index in table.get("index", []) if not index.get("explicit")]
    default = [index["url"] for index in indexes if index.get("default")]
    extra = [index["url"] for index in indexes if not index.get("default")]
    values = {
        "PIP_INDEX_URL": default[0] if default else table.get("index-url", ""),
        "PIP_EXTRA_INDEX_URL": " ".join(extra + table.get("extra-index-url", [])),
        "PIP_FIND_LINKS": " ".join(table.get("find-links", [])),
        "PIP_NO_INDEX": "1" * bool(table.get("no-index") or table.get("offline")),
    }
    return {name: value for name, value in values.items() if value}


def _pip_flags() -> list[str]:
    """pip's variables, which uv ignores."""
    flags = ["--no-index"] * (os.environ.get("PIP_NO_INDEX", "").lower() in ("1", "true", "yes"))
    for name in "index-url", "extra-index-url", "find-links":
        values = os.environ.get(f"PIP_{name.upper().replace('-', '_')}", "").split()
        flags += [f"--{name}={value}" for value in values]
    return flags
