"""`python -m benchmarks.report RESULTS.json... [--docs]` prints a run's tables.

With --docs it also writes them, and the chart, into docs/.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from .op_tasks import Case
from .results import Results, Timing

DOCS = Path(__file__).parents[1] / "docs"
MARKER = "<!-- Everything below is written by `make bench-docs`. -->"
_NAMES = {"log_partition": "log Z", "loss": "loss with backward", "dense": "drop-in"}


def name_of(case: Case) -> str:
    return f"{_NAMES.get(case.source, case.source)} {_NAMES.get(case.query, case.query)}"


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    rule = "|---" + "|--:" * (len(headings) - 1) + "|"
    head = [f"### {title}", "", f"| {' | '.join(headings)} |", rule]
    return "\n".join(head + lines) if lines else ""


def _time(timing: Timing | None) -> str:
    if timing is None:
        return ""
    seconds = timing.seconds
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _megabytes(timing: Timing | None, figure: str = "working_bytes") -> str:
    size = timing.figures[figure] / 1e6 if timing else 0
    return "" if timing is None else f"{size:.1f} MB" if size < 100 else f"{size:,.0f} MB"


def _ratio(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}x" if value < 10 else f"{value:.1f}x"


def _op_table(results: Results, title: str, cases: list[Case]) -> str:
    def row(case: Case) -> list[str]:
        changes = {k: v for k, v in case.changes().items() if k not in ("source", "query")}
        ours, theirs = results.timing(case), results.timing(case, "transkun")
        share = results.speed_up(case, "floor")
        return [
            ", ".join(f"{k} {v}" for k, v in changes.items()) or "activations small",
            name_of(case),
            _time(ours),
            _time(theirs),
            _ratio(results.speed_up(case, "transkun")),
            _ratio(results.speed_up(case, "reference")),
            "" if share is None else f"{share:.0%}",
            _megabytes(ours),
            _megabytes(theirs),
        ]

    headings = (
        "Case|Query|Ours|Transkun|Speed-up|On the reference|Of the floor|Our memory|Transkun's"
    )
    return table(title, headings.split("|"), map(row, cases))


def _scaling_rows(results: Results) -> Iterator[list[str]]:
    real = Case(query="log_partition", activations="real")
    long = Case(tracks=4, frames=10_000, features=64, band=256)
    for query, timing in results.suites.get("threads", {}).items():
        name = "`torch.mm` itself" if query == "floor" else f"Real {name_of(Case(query=query))}"
        yield [f"{name}: one thread over two", _ratio(timing.figures["one_over_two"])]
    pairs = {
        f"Real {q} over log Z": (real._replace(query=q), real) for q in ("marginals", "entropy")
    }
    pairs["Banded loss: T = 100,000 over T = 10,000"] = long._replace(frames=100_000), long
    for label, cases in pairs.items():
        top, bottom = map(results.timing, cases)
        if top and bottom:
            yield [label, _ratio(top.seconds / bottom.seconds)]
    top, bottom = results.timing(Case(frames=6910)), results.timing(Case())
    if top and bottom and bottom.figures["working_bytes"]:
        growth = top.figures["working_bytes"] / bottom.figures["working_bytes"]
        yield ["Working memory of the fused loss: T = 6,910 over T = 691", _ratio(growth)]
    if ratios := list(filter(None, (results.speed_up(case, "transkun") for case in results.ops))):
        yield [f"The least speed-up on Transkun, of {len(ratios)} cases", _ratio(min(ratios))]


def _turn_rows(timings: dict[str, Timing], ours_on_top: bool) -> Iterator[list[str]]:
    for who, timing in timings.items():
        ours, other = timing.figures["ours"], timing.figures["yardstick"]
        times = (_time(Timing(seconds, {})) for seconds in (ours, other))
        yield [who, *times, _ratio(ours / other if ours_on_top else other / ours)]


def _model_rows(timings: dict[str, Timing]) -> Iterator[list[str]]:
    peer = timings.get("transkun")
    for who, timing in timings.items():
        share = timing.figures["peak_bytes"] / (peer or timing).figures["peak_bytes"]
        agreement = timing.figures.get("agreement")
        yield [
            who.capitalize()
            + ("" if agreement is None else f" ({agreement:.1%} of expected events)"),
            _time(timing),
            _ratio(peer.seconds / timing.seconds if peer else None),
            _megabytes(timing, "peak_bytes"),
            f"{share:.0%}" if peer else "",
        ]


def render(results: Results) -> str:
    standard = [case for case in results.ops if case.standard]
    suite = results.suites.get
    headings = "", "Time", "Speed-up", "Peak memory", "Of Transkun's"
    loader = (
        [w, f"{t.figures['segments'] / t.seconds:.1f}"] for w, t in suite("loader", {}).items()
    )
    command = ([w, _megabytes(t, "peak_bytes")] for w, t in suite("command", {}).items())
    sections = [
        results.setup(),
        _op_table(results, "The op at the standard shape", standard),
        table("Scaling", ["", "Ratio"], _scaling_rows(results)),
        table(
            "Further scores and queries",
            ["", "Time", "Yardstick", "Ratio"],
            _turn_rows(suite("layer", {}), True),
        ),
        table(
            "Boundaries beside torch-struct",
            ["log Z with backward", "Ours", "torch-struct", "Speed-up"],
            _turn_rows(suite("boundaries", {}), False),
        ),
        table("One training step", headings, _model_rows(suite("training", {}))),
        table("Transcription", headings, _model_rows(suite("transcription", {}))),
        table("Memory of the whole command", ["Stereo WAV at 48 kHz", "Peak memory"], command),
        table("One loader worker", ["Stereo WAV", "Segments a second"], loader),
        _op_table(results, "Other shapes", [case for case in results.ops if not case.standard]),
    ]
    return "\n\n".join(filter(None, sections)) + "\n"


def draw_chart(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    cases = [Case(s, q, "real") for s in ("fused", "dense") for q in ("loss", "decode")]
    groups = {name_of(case): results.ops[case] for case in cases}
    suites = {"training step": "training", "transcription": "transcription"}
    groups |= {name: results.suites[s] for name, s in suites.items() if s in results.suites}
    ratios = [group["transkun"].seconds / group["ours"].seconds for group in groups.values()]
    labels = [
        f"{_ratio(ratio)}   {_time(group['transkun'])} \N{RIGHTWARDS ARROW} {_time(group['ours'])}"
        for ratio, group in zip(ratios, groups.values(), strict=True)
    ]
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(groups), ratios, color="#2a6f97"), labels, padding=5)
    axes.set(
        xlim=(0, 1.45 * max(ratios)), xlabel="times as fast as Transkun 2.0.1, in the same run"
    )
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+")
    parser.add_argument("--docs", action="store_true")
    arguments = parser.parse_args()
    results = Results(arguments.results)
    print(text := render(results))
    if arguments.docs:
        page = DOCS / "benchmarks.md"
        page.write_text(f"{page.read_text().partition(MARKER)[0]}{MARKER}\n\n{text}")
        draw_chart(results, DOCS / "speed.png")


if __name__ == "__main__":
    main()
