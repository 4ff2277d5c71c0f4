"""Saving matplotlib figures."""

from __future__ import annotations

import unicodedata
from contextlib import suppress
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure

from ..host.files import atomic_write
from ..host.text import readable

_SUFFIXES = ".png", ".svg", ".pdf"


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path}: expected a picture's name ending in {', '.join(_SUFFIXES)}")


def save_figure(figure: Figure, path: Path) -> None:
    check_figure_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def drawable(text: str) -> tuple[str, list[str]]:
    """The text, with a mark for each character that no installed font has, and its fonts."""
    text = unicodedata.normalize("NFC", " ".join(readable(text).split()))
    missing = set(text)
    families: list[str] = []
    default = font_manager.FontProperties()
    installed = sorted(
        {font.name for font in font_manager.fontManager.ttflist if font.weight == 400}
    )
    for family in (default.get_name(), *(name for name in installed if "Last Resort" not in name)):
        with suppress(OSError, RuntimeError, ValueError):  # a font that cannot be loaded
            path = font_manager.findfont(
                font_manager.FontProperties(family=[family]), fallback_to_default=False
            )
            found = {c for c in missing if font_manager.get_font(path).get_char_index(ord(c))}
            families += [family] * bool(found or not families)
            missing -= found
        if not missing:
            break
    return "".join("?" if character in missing else character for character in text), families
