"""`python -m benchmarks.report RESULTS.json... [--docs]` prints the tables of these runs.

With --docs it stores them as their processor's, and writes all machines' figures into the manual.
"""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from .results import Results
from .tables import TABLES, render

DOCS = Path(__file__).parents[1] / "docs"
_BLOCK = re.compile(r"(<!-- make bench-docs: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _setup(results: Results) -> str:
    return f"- {results.machine}: {results.setup}."


def with_figures(page: str, machines: list[Results]) -> str:
    def block(found: re.Match[str]) -> str:
        setups = "\n".join(map(_setup, machines))
        text = setups if found[2] == "machines" else render(found[2], machines)
        return f"{found[1]}\n{text}\n\n{found[3]}"

    return _BLOCK.sub(block, page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="*", help="from `make bench`")
    parser.add_argument("--docs", action="store_true", help="store them, and rewrite the manual")
    arguments = parser.parse_args()
    for results in map(Results.of_run, arguments.results):
        print("\n\n".join(filter(None, (render(name, [results]) for name in TABLES))))
        if arguments.docs:
            results.store()
    if arguments.docs:
        from .charts import draw_speed_ups, draw_sweep

        machines = Results.stored()
        for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
            page.write_text(with_figures(page.read_text(), machines))
        draw_speed_ups(machines, DOCS / "speed.png")
        draw_sweep(machines, DOCS / "sweep.png")


if __name__ == "__main__":
    main()
