"""Markdown tables of the machines' figures."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence

from .op_tasks import Case
from .results import Results

Rows = Iterator[list[str]]
PLAIN = "as it comes"
_NAMES = {"log_partition": "log Z", "loss": "loss with backward", "dense": "drop-in"}
_SIDES = {
    "transkun": "Transkun",
    "transkun patched": "Transkun, patched",
    "ours": "Ours",
    "ours checkpointed": "Ours, checkpointed",
}


def name_of(case: Case) -> str:
    return f"{_NAMES.get(case.source, case.source)} {_NAMES.get(case.query, case.query)}"


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    head = [f"| {' | '.join(headings)} |", "|---" + "|--:" * (len(headings) - 1) + "|"]
    return "\n".join([f"### {title}", ""] * bool(title) + head + lines) if lines else ""


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _megabytes(size: float | None) -> str:
    return "" if size is None else f"{size / 1e6:,.{int(size < 1e8)}f} MB"


def _ratio(ratios: list[float]) -> str:
    """The median, with the least and the greatest."""
    if not ratios:
        return ""
    middle = statistics.median(ratios)
    digits = 2 if middle < 3 else 1 if middle < 10 else 0
    spread = f" ({min(ratios):.{digits}f} to {max(ratios):.{digits}f})" * (len(ratios) > 1)
    return f"{middle:.{digits}f}\N{MULTIPLICATION SIGN}{spread}"


def _op_rows(results: Results) -> Rows:
    for name in results.suites.get(PLAIN, {}):
        source, query, activations, *changes = name.split()
        is_standard = activations == "real" and all("backend" in x for x in changes)
        has_baseline = len(results.figures(PLAIN, name)["times"]) > 1
        if has_baseline and (
            is_standard or not changes or (activations, changes) == ("real", ["frames=6910"])
        ):
            memory = results.figures("memory", name)
            label = name_of(Case(source, query)), *[activations] * (activations != "real"), *changes
            yield [
                ", ".join(label).capitalize().replace("log z", "log Z").replace("frames=", "T = "),
                *(_time(results.median(PLAIN, name, who)) for who in ("ours", "transkun")),
                *(_ratio(results.ratios(s, name, "transkun", "ours")) for s in (PLAIN, "kept")),
                _ratio(results.ratios(PLAIN, name, "ours", "floor")),
                *(_megabytes(memory.get(who)) for who in ("ours", "transkun")),
            ]


def _model_rows(name: str) -> Callable[[Results], Rows]:
    def rows(results: Results) -> Rows:
        for who, figures in results.figures("model", name).get("figures", {}).items():
            yield [
                _SIDES.get(who, f"`{who}`"),
                _time(results.median("model", name, who)),
                "" if who == "transkun" else _ratio(results.ratios("model", name, "transkun", who)),
                _megabytes(figures["peak_bytes"]),
            ]
        if name == "transcription" and (seconds := results.median("model", "tuning")):
            yield ["Of each mode's time, the tuning estimate", _time(seconds), "", ""]

    return rows


def _turn_rows(suite: str, top: str, bottom: str) -> Callable[[Results], Rows]:
    def rows(results: Results) -> Rows:
        for name in results.suites.get(suite, {}):
            times = (_time(results.median(suite, name, who)) for who in ("ours", "yardstick"))
            yield [name, *times, _ratio(results.ratios(suite, name, top, bottom))]

    return rows


def _band_rows(results: Results) -> Rows:
    for name, *times in _turn_rows("band", "ours", "yardstick")(results):
        memory = results.figures("band", name)["memory"]
        growth = _ratio([memory["ours"] / max(memory["yardstick"], 1)])
        yield [name, *times, _megabytes(memory["ours"]), growth]


def _loader_rows(results: Results) -> Rows:
    for name, figures in results.suites.get("loader", {}).items():
        yield [name, f"{figures['segments'] / statistics.median(figures['times']['ours']):.1f}"]


def _command_rows(results: Results) -> Rows:
    for name, figures in results.suites.get("command", {}).items():
        yield [name, _megabytes(figures["peak_bytes"])]


# By the name under which a page of the manual asks for one: its headings, and its rows.
TABLES: dict[str, tuple[str, Callable[[Results], Rows]]] = {
    "op": (
        "Ours|Transkun|Speed-up|With memory kept|Of the floor's time|Our memory|Transkun's",
        _op_rows,
    ),
    "threads": ("Two threads|One|Speed-up", _turn_rows("threads", "yardstick", "ours")),
    "layer": ("Time|Yardstick|Ratio", _turn_rows("layer", "ours", "yardstick")),
    "boundaries": ("Ours|torch-struct|Speed-up", _turn_rows("boundaries", "yardstick", "ours")),
    "path": ("Ours|Transkun|Speed-up", _turn_rows("path", "yardstick", "ours")),
    "band": ("Time|At a tenth of T|Ratio|Memory|Its ratio", _band_rows),
    "reading": ("Ours|soundfile alone|Ratio", _turn_rows("reading", "ours", "yardstick")),
    "training": ("One step|Speed-up|Peak memory", _model_rows("training")),
    "transcription": ("Two minutes of music|Speed-up|Peak memory", _model_rows("transcription")),
    "loader": ("Segments a second", _loader_rows),
    "command": ("Peak memory of the command", _command_rows),
}


def render(name: str, machines: list[Results]) -> str:
    """One table, in which each machine's rows follow its name."""
    headings, rows_of = TABLES[name]
    rows = []
    for results in machines:
        if own := list(rows_of(results)):
            rows += [[f"**{results.machine}**"] + [""] * (len(own[0]) - 1), *own]
    return table("", ["", *headings.split("|")], rows)
