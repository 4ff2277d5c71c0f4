"""A picture of a transcription."""

from __future__ import annotations

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from .events import SOFT, SUSTAIN, Event
from .figures import drawable, save_figure

_BLACK_KEYS = 1, 3, 6, 8, 10
_PEDAL_ROWS = {SOFT: 0, SUSTAIN: 1}


def _draw_bars(axes: Axes, events: list[Event], rows: list[int]) -> PolyCollection:
    corners = [
        [(e.onset, y - 0.42), (e.offset, y - 0.42), (e.offset, y + 0.42), (e.onset, y + 0.42)]
        for e, y in zip(events, rows, strict=True)
    ]
    bars = PolyCollection(corners, cmap="viridis_r", edgecolors="0.15", linewidths=0.3, zorder=2)
    bars.set_array([1.0 if event.confidence is None else event.confidence for event in events])
    bars.set_clim(0, 1)
    axes.add_collection(bars)
    return bars


def draw_piano_roll(path: Path, notes: list[Event], pedals: list[Event], title: str) -> None:
    end = max((event.offset for event in notes + pedals), default=1.0)
    pitches = [note.pitch for note in notes]
    low = min(pitches, default=48) - 2
    high = max(pitches, default=72) + 2
    figure = Figure(figsize=(min(max(9, end / 4), 60), 4.5), layout="constrained")
    keys, feet = figure.subplots(2, sharex=True, height_ratios=[8, 1])
    for pitch in range(low, high + 1):
        if pitch % 12 in _BLACK_KEYS:
            keys.axhspan(pitch - 0.5, pitch + 0.5, color="0.94", linewidth=0)
    bars = _draw_bars(keys, notes, pitches)
    _draw_bars(feet, pedals, [_PEDAL_ROWS[pedal.pitch] for pedal in pedals])
    octaves = range(-(-low // 12) * 12, high + 1, 12)
    keys.set_yticks(octaves, [f"C{pitch // 12 - 1}" for pitch in octaves])
    keys.set(xlim=(0, end * 1.01), ylim=(low - 0.5, high + 0.5))
    title, families = drawable(title)
    keys.set_title(title, parse_math=False, family=families)
    feet.set_yticks([0, 1], ["soft", "sustain"])
    feet.set(ylim=(-0.6, 1.6), xlabel="seconds")
    figure.colorbar(bars, ax=[keys, feet], label="confidence", pad=0.01, fraction=0.03, aspect=30)
    save_figure(figure, path)
