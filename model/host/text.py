"""Text and JSON however their user saved them, and the versions of stored formats."""

from __future__ import annotations

import codecs
import json
import re
from pathlib import Path
from typing import Any

MAX_TEXT_BYTES = 64 << 20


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


def check_version(path: Path | str, found: object, known: int) -> None:
    if not is_version(found, known):
        raise ValueError(
            f"{path} has format version {found}; this release reads version {known}. "
            "A later release of semicrf-kernels may have written it."
        )


def readable(name: str) -> str:
    """A file's name with the bytes that are not UTF-8, which Python escapes, read as Latin-1."""
    return re.sub("[\udc80-\udcff]", lambda found: chr(ord(found[0]) - 0xDC00), name)
