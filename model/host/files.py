"""Files that appear whole or not at all, and the files that a folder holds."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import re
import secrets
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from .system import name_fault, replace_file

PathLike = str | os.PathLike[str]
_PARTIAL = ".partial"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path` once the block has ended without an error.

    A symbolic link stays, and the file that it points to is replaced.
    """
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; expected the name of a file to write")
    if _is_device(path):
        with open(path, "wb") as file:
            yield file
        return
    target = _link_target(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial_in(target.parent)
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(partial, target)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _partial_in(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(8)}{_PARTIAL}"


def _link_target(path: Path) -> Path:
    """The file that a path leads to through any links. The file need not exist yet."""
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))
    return target


def remove_partial_files(folder: Path) -> None:
    """Clears away what a killed writer left behind."""
    for path in folder.rglob(f".*{_PARTIAL}"):
        path.unlink()


def file_digest(path: Path) -> str:
    """The file's SHA-256, in hexadecimal."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode() + b"\n"


def write_json(path: PathLike, value: Any) -> None:
    with atomic_write(path) as file:
        file.write(json_bytes(value))


def refuse_unwritable(outputs: Iterable[Path]) -> None:
    """Raises the OSError that writing one of them would end in, and leaves nothing behind."""
    probed = set()
    for path in outputs:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; expected the name of a file to write")
        if _is_device(path):
            continue
        target = _link_target(path)
        folder = next((x for x in target.parents if os.path.lexists(x)), Path(target.anchor))
        try:
            if folder not in probed:
                probed.add(folder)
                # Not by tempfile, which on Windows tries name after name where it may not write.
                probe = _partial_in(folder)
                probe.touch(exist_ok=False)
                probe.unlink(missing_ok=True)
            for name in target.relative_to(folder).parts:
                if fault := name_fault(name, folder):
                    raise OSError(errno.EINVAL, fault)
        except OSError as error:
            raise type(error)(f"{path} cannot be written in {folder}: {error.strerror}") from None


def _is_device(path: Path) -> bool:
    """Such as /dev/null or a named pipe, which is written to and never replaced."""
    return path.is_char_device() or path.is_fifo()


def refuse_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises ValueError if an output is one of the inputs, under whatever name."""

    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    taken = {identity(path): path for path in inputs if path.exists()}
    for output in outputs:
        if output.exists() and identity(output) in taken:
            raise ValueError(f"{output} would overwrite the input {taken[identity(output)]}")


def is_hidden(name: str) -> bool:
    """As .git and ._a.wav are. A title may begin with dots, as "...And Then" and ".38 Blues" do."""
    return re.match(r"\.[^.\d\s]", name) is not None or name.endswith(_PARTIAL)


def visible_files(folder: Path) -> list[Path]:
    return [path for path in all_files(folder) if not is_hidden(path.name)]


def all_files(folder: Path) -> list[Path]:
    """The sorted files below a folder, outside hidden folders. A linked folder is entered once."""
    found = []
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not is_hidden(name))
        found += [Path(parent, name) for name in names]
    return sorted(found)


def composed(name: PathLike) -> str:
    """For comparing names. A Mac may store an accented letter as the letter and then the accent."""
    return unicodedata.normalize("NFC", os.fspath(name))
