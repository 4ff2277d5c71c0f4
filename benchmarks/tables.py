"""Markdown tables of the machines' figures."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from .op_tasks import Case
from .results import Results

Rows = Iterator[list[str]]
_NAMES = {"log_partition": "log Z", "loss": "loss with backward", "dense": "drop-in"}
_GROWTH = "Time|At a tenth of T|Growth of the time|Memory|Growth of the memory"
_PEAKS = "Of float32's peak|Of int16's"
_SIDES = {
    "transkun": "Transkun",
    "transkun patched": "Transkun, [patched](transkun.md)",
    "nothing": "Ours",
    "nothing int16": "Ours in int16",
    "fast int16": "`fast` in int16",
    "openvino": "OpenVINO in float32",
    "float32": "Ours",
    "int16": "Ours in int16",
}
# The README's figures: a suite, a benchmark's name, the slower side and ours.
HEADLINES = {
    "The op: loss with backward": ("op", Case("fused", "loss", "real"), "transkun", "ours"),
    "The op: log Z": ("op", Case("fused", "log_partition", "real"), "transkun", "ours"),
    "The op: decoding": ("op", Case("fused", "decode", "real"), "transkun", "ours"),
    "A training step": ("model", "training", "transkun", "nothing"),
    "A training step in int16": ("model", "training", "transkun", "nothing int16"),
    "Transcription in fast mode": ("model", "transcription", "transkun", "fast"),
    "Transcription in fast mode and int16": ("model", "transcription", "transkun", "fast int16"),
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
    median = f"{middle:,.{digits}f}\N{MULTIPLICATION SIGN}"
    if len(ratios) == 1:
        return median
    return f"{median} ({min(ratios):,.{digits}f} to {max(ratios):,.{digits}f})"


def _share(shares: list[float]) -> str:
    return f"{statistics.median(shares):.0%}" if shares else ""


def _headline_rows(results: Results) -> Rows:
    for label, benchmark in HEADLINES.items():
        if ratios := results.ratios(*benchmark):
            music = "60 s" if benchmark[1] == "transcription" else "16 s"
            basis = f"{len(ratios)} rounds on {music} of one recording"
            yield [label, _ratio(ratios), basis]


def _op_rows(results: Results) -> Rows:
    """The standard shape on real activations, a long track, and our worst case."""
    for name in results.suites.get("op", {}):
        source, query, activations, *changes = name.split()
        is_standard = activations == "real" and all("backend" in x for x in changes)
        is_long = (query, activations, changes) == ("log_partition", "real", ["frames=6910"])
        is_worst = (activations, changes) == ("flat", [])
        has_baseline = len(results.figures("op", name)["times"]) > 1
        if has_baseline and (is_standard or is_long or is_worst):
            memory = results.figures("memory", name)
            label = name_of(Case(source, query)), *[activations] * is_worst, *changes
            yield [
                ", ".join(label).capitalize().replace("log z", "log Z").replace("frames=", "T = "),
                _time(results.median("op", name)),
                _ratio(results.ratios("op", name, "transkun", "ours")),
                _share(results.ratios("op", name, "peak", "ours")),
                *(_megabytes(memory.get(who)) for who in ("ours", "transkun")),
            ]


def _sides(results: Results, name: str) -> Iterator[tuple[str, str, str]]:
    """Each side of a benchmark of the model, with its time and its peak memory."""
    for who, figures in results.figures("model", name).get("figures", {}).items():
        if not who.startswith("peak"):
            yield who, _time(results.median("model", name, who)), _megabytes(figures["peak_bytes"])


def _shares_of_peaks(results: Results, name: str, who: str, operations: float | None) -> list[str]:
    """The side's rate of operations over float32's peak, and over int16's if it uses int16."""
    shares = []
    for precision in "float32", "int16":
        peak = f"peak {precision}"
        figures = results.figures("model", name)["figures"].get(peak)
        if figures and operations and (precision == "float32" or precision in who):
            work = operations / figures["operations"]
            shares.append(_share([work * x for x in results.ratios("model", name, peak, who)]))
        else:
            shares.append("")
    return shares


def _speed_up(results: Results, name: str, baseline: str, who: str) -> str:
    return "" if who == baseline else _ratio(results.ratios("model", name, baseline, who))


def _level_rows(results: Results) -> Rows:
    for who, _, memory in _sides(results, "levels"):
        if who != "nothing":
            ratio = _ratio(results.ratios("model", "levels", who, "nothing"))
            yield [f"`--recompute {who}`", ratio, memory]


def _training_rows(results: Results) -> Rows:
    operations = results.figures("operations", "step").get("count")
    for who, time, memory in _sides(results, "training"):
        speed_up = _speed_up(results, "training", "transkun", who)
        shares = _shares_of_peaks(results, "training", who, operations)
        yield [_SIDES[who], time, speed_up, *shares, memory]


def _transcription_rows(results: Results) -> Rows:
    for who, time, memory in _sides(results, "transcription"):
        operations = results.figures("operations", who.split()[0]).get("count")
        speed_up = _speed_up(results, "transcription", "transkun", who)
        shares = _shares_of_peaks(results, "transcription", who, operations)
        yield [_SIDES.get(who, f"`{who}`"), time, speed_up, *shares, memory]
    if seconds := results.median("model", "tuning"):
        yield ["Estimating the tuning, which each of our modes includes", _time(seconds), *[""] * 4]


def _encoder_rows(results: Results) -> Rows:
    for who, time, _ in _sides(results, "encoder"):
        operations = results.figures("model", "encoder")["figures"]["peak float32"]["operations"]
        speed_up = _speed_up(results, "encoder", "openvino", who)
        yield [_SIDES[who], time, speed_up, *_shares_of_peaks(results, "encoder", who, operations)]


def _peak_rows(results: Results) -> Rows:
    for who, figures in results.figures("model", "training").get("figures", {}).items():
        if who.startswith("peak"):
            rate = figures["operations"] / statistics.median(
                results.times("model", "training", who)
            )
            yield [who.split()[1], f"{rate / 1e9:.0f}"]


def _operation_rows(results: Results) -> Rows:
    for work, figures in results.suites.get("operations", {}).items():
        label = "A training step" if work == "step" else f"A minute of music in `{work}` mode"
        yield [label, f"{figures['count'] / 1e9:,.0f}"]


def _release_rows(results: Results) -> Rows:
    for name, *times in _turn_rows("release", "ours", "yardstick")(results):
        memory = results.figures("release", name).get("memory", {})
        yield [name, times[-1], *(_megabytes(memory.get(who)) for who in ("ours", "yardstick"))]


def _turn_rows(suite: str, top: str, bottom: str) -> Callable[[Results], Rows]:
    def rows(results: Results) -> Rows:
        for name in results.suites.get(suite, {}):
            times = (_time(results.median(suite, name, who)) for who in ("ours", "yardstick"))
            yield [name, *times, _ratio(results.ratios(suite, name, top, bottom))]

    return rows


def _ratio_rows(suite: str, top: str, bottom: str) -> Callable[[Results], Rows]:
    """Without the times, for a suite whose yardstick has its time in another table."""

    def rows(results: Results) -> Rows:
        for name in results.suites.get(suite, {}):
            yield [name, _ratio(results.ratios(suite, name, top, bottom))]

    return rows


def _growth_rows(suite: str) -> Callable[[Results], Rows]:
    def rows(results: Results) -> Rows:
        for name, *times in _turn_rows(suite, "ours", "yardstick")(results):
            memory = results.figures(suite, name)["memory"]
            growth = _ratio([memory["ours"] / max(memory["yardstick"], 1)])
            yield [name, *times, _megabytes(memory["ours"]), growth]

    return rows


def _segment_memory_rows(results: Results) -> Rows:
    for name, figures in results.suites.get("segment memory", {}).items():
        yield [name, _megabytes(figures["working_bytes"])]


def _loader_rows(results: Results) -> Rows:
    for name, figures in results.suites.get("loader", {}).items():
        yield [name, f"{figures['segments'] / statistics.median(figures['times']['ours']):.1f}"]


def _command_rows(results: Results) -> Rows:
    for name, figures in results.suites.get("command", {}).items():
        yield [name, _megabytes(figures["peak_bytes"])]


class Table(NamedTuple):
    headings: str  # of the columns after the first, with "|" between them
    rows: Callable[[Results], Rows]
    per_machine: bool = True  # False if the figures are the same on every machine


# By the name under which a page of the manual asks for one.
TABLES: dict[str, Table] = {
    "headline": Table("Times as fast as Transkun|Rests on", _headline_rows),
    "op": Table("Our time|Speed-up|Of the peak|Our memory|Transkun's", _op_rows),
    "threads": Table("Two threads, over one", _ratio_rows("threads", "yardstick", "ours")),
    "layer": Table("Ratio of the times", _ratio_rows("layer", "ours", "yardstick")),
    "boundaries": Table(
        "Ours|torch-struct|Speed-up", _turn_rows("boundaries", "yardstick", "ours")
    ),
    "path": Table("Ours|Transkun|Speed-up", _turn_rows("path", "yardstick", "ours")),
    "band": Table(_GROWTH, _growth_rows("band")),
    "segments": Table("Ours|Theirs|Speed-up", _turn_rows("segments", "yardstick", "ours")),
    "segment_layer": Table(
        "Ours|Theirs|Speed-up", _turn_rows("segment layer", "yardstick", "ours")
    ),
    "alignment_growth": Table(
        "4,000 places|400 places|Growth of the time",
        _turn_rows("alignment growth", "ours", "yardstick"),
    ),
    "segment_memory": Table("Memory beside the inputs", _segment_memory_rows),
    "segment_growth": Table(_GROWTH, _growth_rows("segment growth")),
    "reading": Table("Ours|soundfile alone|Ratio", _turn_rows("reading", "ours", "yardstick")),
    "levels": Table("Time, relative to `nothing`|Peak memory", _level_rows),
    "training": Table(f"One step|Speed-up|{_PEAKS}|Peak memory", _training_rows),
    "transcription": Table(f"A minute of music|Speed-up|{_PEAKS}|Peak memory", _transcription_rows),
    "encoder": Table(f"One segment|Speed-up|{_PEAKS}", _encoder_rows),
    "peak": Table("Billions of operations a second", _peak_rows),
    "operations": Table("Billions of operations", _operation_rows, per_machine=False),
    "release": Table("Our time, over the release's|Our peak memory|The release's", _release_rows),
    "loader": Table("Segments a second", _loader_rows),
    "command": Table("Peak memory of the command", _command_rows),
}


def render(name: str, machines: list[Results]) -> str:
    """One table. Where the figures depend on the machine, each machine's rows follow its name."""
    chosen = TABLES[name]
    headings = ["", *chosen.headings.split("|")]
    if not chosen.per_machine:
        by_label = {row[0]: row for results in machines for row in chosen.rows(results)}
        return table("", headings, by_label.values())

    rows = []
    for results in machines:
        if own := list(chosen.rows(results)):
            empty_cells = [""] * (len(headings) - 1)
            rows.append([f"**{results.machine}**", *empty_cells])
            rows.extend(own)
    return table("", headings, rows)
