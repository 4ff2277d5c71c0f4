"""The manual's two pictures."""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .op_tasks import Case
from .results import Results
from .tables import HEADLINES

_COLOURS = {"ours": "#2a6f97", "transkun": "#c8553d"}
_AXES = {"frames": "T", "features": "D", "tracks": "tracks"}
_GROUP_HEIGHT = 0.8  # the share of a row that the bars of all machines fill together


def draw_speed_ups(machines: list[Results], path: Path) -> None:
    """The README's medians, with a bar for each machine."""
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    height = _GROUP_HEIGHT / len(machines)
    for number, results in enumerate(machines):
        offset = (number + 0.5) * height - _GROUP_HEIGHT / 2  # of the bar from its row's middle
        medians = {}  # by the bar's position
        for row, benchmark in enumerate(HEADLINES.values()):
            if ratios := results.ratios(*benchmark):
                medians[row + offset] = statistics.median(ratios)
        bars = axes.barh(
            list(medians),
            list(medians.values()),
            height,
            color=_COLOURS["ours"],
            alpha=1 / (1 + number),
            label=results.machine,
        )
        axes.bar_label(bars, fmt="%.1f\N{MULTIPLICATION SIGN}", padding=5)
    axes.set_yticks(range(len(HEADLINES)), list(HEADLINES))
    axes.set(xlabel="times as fast as Transkun 2.0.1, taking turns", xmargin=0.1)
    axes.invert_yaxis()
    axes.legend(loc="lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def _along(results: Results, axis: str) -> dict[int, Case]:
    """The sweep's cases that differ from the standard shape in this field alone."""
    changes = (name.removeprefix(f"{Case()} {axis}=") for name in results.suites.get("op", {}))
    values = {getattr(Case(), axis), *(int(change) for change in changes if change.isdigit())}
    return {value: Case()._replace(**{axis: value}) for value in sorted(values)}  # type: ignore[arg-type]


def _draw_line(axes: Any, points: dict[int, float | None], **style: Any) -> None:
    if known := {x: y for x, y in points.items() if y}:
        axes.loglog(list(known), list(known.values()), marker="o", markersize=4, **style)


def draw_sweep(machines: list[Results], path: Path) -> None:
    figure = Figure(figsize=(9, 5), layout="constrained")
    grid = figure.subplots(2, len(_AXES), sharex="col", sharey="row")
    machines = [results for results in machines if len(_along(results, "frames")) > 1]
    for (axis, label), (time, memory) in zip(_AXES.items(), grid.T, strict=True):
        for results, dashes in zip(machines, ["-", "--", ":", "-."], strict=False):
            cases = _along(results, axis)
            for who, colour in _COLOURS.items():
                name = f"{who.capitalize()} ({results.machine})"
                style = {"color": colour, "linestyle": dashes, "label": name}
                _draw_line(
                    time, {x: results.median("op", c, who) for x, c in cases.items()}, **style
                )
                sizes = {
                    x: results.figures("memory", c).get(who, 0) / 1e6 for x, c in cases.items()
                }
                _draw_line(memory, {**sizes}, **style)
            memory.set_xticks(list(cases), list(map(str, cases)))
        memory.set_xticks([], minor=True)
        memory.set_xlabel(label)
    grid[0, 0].set_ylabel("seconds")
    grid[1, 0].set_ylabel("working memory, MB")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=110)
