"""A picture of how far matched notes lie from their references."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..notes.figures import save_figure
from .metrics import Result


def draw_deviations(path: Path, results: Iterable[Result], tolerance: float) -> None:
    milliseconds = 1000 * np.concatenate([result.deviations[:, 1:] for result in results]).T
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = ("Onsets", max(100, 2000 * tolerance)), ("Offsets", max(200, 1000 * tolerance))
    for axes, values, (title, span) in zip(
        figure.subplots(1, 2), milliseconds, panels, strict=True
    ):
        span = max(span, 1.5 * abs(np.median(values))) if len(values) else span
        axes.hist(values, bins=np.linspace(-span, span, 81))
        axes.axvline(0, color="0.2", linewidth=0.8)
        if len(values):
            outside = (np.abs(values) > span).mean()
            title += f": median {np.median(values):+.1f} ms, {outside:.0%} out of view"
        axes.set(title=title, xlabel="estimate minus reference (ms)", ylabel="notes")
    save_figure(figure, path)
