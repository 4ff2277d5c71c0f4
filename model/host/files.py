"""Files that appear whole or not at all, and text however it was saved."""

from __future__ import annotations

import codecs
import errno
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
MAX_TEXT_BYTES = 64 << 20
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
    """It need not exist yet."""
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))
    return target


def remove_partial_files(folder: Path) -> None:
    """Clears away what a killed writer left behind."""
    for path in folder.rglob(f".*{_PARTIAL}"):
        path.unlink()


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
    """Those below a folder, sorted, but none in hidden folders. Linked folders are entered once."""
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


def read_text(path: Path) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, else Windows-1252.

    Line ends become newlines, and no-break spaces become spaces.
    """
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MB for text")
    data = path.read_bytes()
    encoding = json.detect_encoding(data)  # by its mark, or by where the zero bytes are
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise ValueError(f"{path} is not valid {encoding} text: {error.reason}") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is not a text file")
    if not text.strip():
        raise ValueError(f"{path} is empty")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\xa0", " ").replace("\ufeff", "").rstrip("\0\x1a")


def read_json(path: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = dict(pairs)
        if len(values) < len(pairs):
            keys = [key for key, _ in pairs]
            raise ValueError(f"{path}: the key {max(keys, key=keys.count)!r} is given twice")
        return values

    try:
        return json.loads(read_text(path), object_pairs_hook=unique)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None


def is_version(found: object, known: int) -> bool:
    """Some programs write every number as 1.0, and some formats hold only text."""
    return re.fullmatch(rf"{known}(\.0*)?", str(found).strip()) is not None


def check_version(path: Path, found: object, known: int) -> None:
    if not is_version(found, known):
        raise ValueError(
            f"{path} has format version {found}; this release reads version {known}. "
            "A later release of semicrf-kernels may have written it."
        )


def readable(name: str) -> str:
    """A file's name with the bytes that are not UTF-8, which Python escapes, read as Latin-1."""
    return re.sub("[\udc80-\udcff]", lambda found: chr(ord(found[0]) - 0xDC00), name)
