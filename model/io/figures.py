"""Saving matplotlib figures."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from .files import atomic_write

_SUFFIXES = ".png", ".svg", ".pdf"


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path}: expected a picture's name ending in {', '.join(_SUFFIXES)}")


def save_figure(figure: Figure, path: Path) -> None:
    check_figure_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
