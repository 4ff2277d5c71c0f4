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
_HIT_INCHES = 0.03


def _draw_bars(axes: Axes, events: list[Event], rows: list[int], hit: float = 0) -> PolyCollection:
    """`hit` is the width of an event that has no length."""
    corners = []
    for event, row in zip(events, rows, strict=True):
        left = event.onset
        right = event.onset + hit if event.is_hit else event.offset
        low = row - 0.42
        high = row + 0.42
        corners.append([(left, low), (right, low), (right, high), (left, high)])
    bars = PolyCollection(corners, cmap="viridis_r", edgecolors="0.15", linewidths=0.3, zorder=2)
    bars.set_array([1.0 if event.confidence is None else event.confidence for event in events])
    bars.set_clim(0, 1)
    axes.add_collection(bars)
    return bars


def draw_piano_roll(path: Path, notes: list[Event], pedals: list[Event], title: str) -> None:
    end = max((event.offset for event in notes + pedals), default=1.0) or 1.0
    inches = min(max(9, end / 4), 60)
    hit = _HIT_INCHES * end / inches
    figure = Figure(figsize=(inches, 4.5), layout="constrained")
    if any(note.label is not None for note in notes):
        panels = [figure.subplots()]
        bars = _draw_names(panels[0], notes + pedals, hit)
    else:
        panels = list(figure.subplots(2, sharex=True, height_ratios=[8, 1]))
        bars = _draw_keys(panels[0], notes, hit)
        _draw_bars(panels[1], pedals, [_PEDAL_ROWS[pedal.pitch] for pedal in pedals])
        panels[1].set_yticks([0, 1], ["soft", "sustain"])
        panels[1].set(ylim=(-0.6, 1.6))
    title, families = drawable(title)
    panels[0].set_title(title, parse_math=False, family=families)
    panels[0].set(xlim=(0, end * 1.01))
    panels[-1].set(xlabel="seconds")
    figure.colorbar(bars, ax=panels, label="confidence", pad=0.01, fraction=0.03, aspect=30)
    save_figure(figure, path)


def _draw_keys(axes: Axes, notes: list[Event], hit: float) -> PolyCollection:
    pitches = [note.pitch for note in notes]
    low = min(pitches, default=48) - 2
    high = max(pitches, default=72) + 2
    for pitch in range(low, high + 1):
        if pitch % 12 in _BLACK_KEYS:
            axes.axhspan(pitch - 0.5, pitch + 0.5, color="0.94", linewidth=0)
    bars = _draw_bars(axes, notes, pitches, hit)
    octaves = range(-(-low // 12) * 12, high + 1, 12)
    axes.set_yticks(octaves, [f"C{pitch // 12 - 1}" for pitch in octaves])
    axes.set(ylim=(low - 0.5, high + 0.5))
    return bars


def _draw_names(axes: Axes, events: list[Event], hit: float) -> PolyCollection:
    """A row for each track that has any events."""
    by_pitch = sorted(events, key=lambda event: (event.pitch, event.label or ""))
    tracks = list(dict.fromkeys(event.track for event in by_pitch))
    bars = _draw_bars(axes, events, [tracks.index(event.track) for event in events], hit)
    _, families = drawable(" ".join(map(str, tracks)))
    names = [drawable(str(track))[0] for track in tracks]
    axes.set_yticks(range(len(tracks)), names, parse_math=False, family=families)
    axes.set(ylim=(-0.6, len(tracks) - 0.4))
    return bars
