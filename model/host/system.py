"""All that the transcriber does differently on Windows and macOS."""

from __future__ import annotations

import os
import signal
import stat
import sys
import time
from pathlib import Path
from typing import BinaryIO

IS_WINDOWS = sys.platform == "win32"

# What asks a program to stop, beside Ctrl-C. Windows has Ctrl-Break, and delivers no SIGTERM.
STOP_SIGNALS = [getattr(signal, x) for x in ("SIGTERM", "SIGBREAK") if hasattr(signal, x)]
MOST_POOL_PROCESSES = 61 if IS_WINDOWS else 256
# In seconds. On Windows, Ctrl-C does not end a wait, so a long one is made of short ones.
LONGEST_WAIT = 0.2 if IS_WINDOWS else None

_REPLACE_PATIENCE = 5.0  # seconds
_LONGEST_NAME = 255


def replace_file(source: Path, target: Path) -> None:
    """Windows refuses while another program has either open, as a virus scanner briefly does."""
    deadline = time.monotonic() + _REPLACE_PATIENCE
    while True:
        try:
            os.replace(source, target)
            return
        except PermissionError as error:
            if not IS_WINDOWS:
                raise
            if time.monotonic() > deadline:
                reason = "it is open in another program, or is read-only"
                raise PermissionError(error.errno, reason, str(target)) from None
        time.sleep(0.1)


def name_fault(name: str, folder: Path) -> str | None:
    """Why nothing in this folder could have this name, if that is so."""
    if sys.platform == "win32" or sys.platform == "darwin":
        # Their file systems count UTF-16 units, whatever pathconf says.
        length = len(name.encode("utf-16-le", "surrogatepass")) // 2
        limit = _LONGEST_NAME
    else:
        length = len(os.fsencode(name))
        limit = os.pathconf(folder, "PC_NAME_MAX")
    if length > limit:
        return "File name too long"
    if IS_WINDOWS and set(name) & set('<>:"|?*'):
        return 'Windows allows none of < > : " | ? * in a name'
    return None


def can_seek(file: BinaryIO) -> bool:
    """On Windows a pipe claims that it can."""
    try:
        if stat.S_ISFIFO(os.fstat(file.fileno()).st_mode):
            return False
    except (AttributeError, OSError):
        pass  # it is no file of the system's
    return hasattr(file, "seekable") and file.seekable()


def path_for_libsndfile(path: str) -> str | bytes:
    """soundfile cannot encode a name that is not valid text, but on Windows takes no bytes."""
    return path if IS_WINDOWS else os.fsencode(path)


def settings_folders() -> list[Path]:
    """Where a tool such as uv keeps the user's settings, and then the system's."""
    if IS_WINDOWS:
        folders = [os.environ.get("APPDATA"), os.environ.get("PROGRAMDATA")]
    else:
        folders = [os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "/etc"]
    return [Path(folder) for folder in folders if folder]
