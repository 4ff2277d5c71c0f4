"""One machine's figures: read from pytest-benchmark's JSON, and stored by processor."""

from __future__ import annotations

import json
import re
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

STORE = Path(__file__).with_name("measured")
VERSION = 1
_COMMIT = re.compile("[0-9a-f]{40}")  # outside a checkout there is none


@dataclass
class Results:
    machine: str  # the processor or the card, and the CPU kernel's instruction set
    setup: str
    suites: dict[str, dict[str, dict[str, Any]]]  # figures, by suite and name

    @classmethod
    def of_run(cls, path: Path) -> Results:
        run = json.loads(path.read_text())
        info = run["machine_info"]
        setup = run["machine_info"]["setup"]
        brand = re.sub(r"\((R|TM)\)| (CPU|Processor)\b| @", "", str(info["cpu"].get("brand_raw")))
        processor = f"{brand}, {setup['cpu_kernel'].upper().replace('512', '-512')}"
        commit = "".join(x[:7] for x in _COMMIT.findall(run["commit_info"]["id"]))
        versions = ", ".join(f"{name} {version}" for name, version in setup["versions"].items())
        results = cls(
            processor if setup["device"] == "cpu" else setup["device"],
            f"Python {info['python_version']}, {versions}; activations from {setup['music']}",
            {},
        )
        for entry in run["benchmarks"]:
            figures = dict(entry["extra_info"])
            if figures:  # a benchmark that failed has none
                figures["commit"] = commit  # since a later run may replace only some figures
                results.suites.setdefault(figures.pop("suite"), {})[figures.pop("name")] = figures
        return results

    @classmethod
    def stored(cls) -> list[Results]:
        files = (json.loads(path.read_text()) for path in sorted(STORE.glob("*.json")))
        return [cls(file["machine"], file["setup"], file["suites"]) for file in files]

    def store(self) -> None:
        """Replaces this machine's figures of the same names, and keeps its others."""
        suites = next((r.suites for r in self.stored() if r.machine == self.machine), {})
        for suite, figures in self.suites.items():
            suites.setdefault(suite, {}).update(figures)
        text = json.dumps({"version": VERSION, **vars(self), "suites": suites})
        text = re.sub(r"\d+\.\d{5,}(e-\d+)?", lambda number: f"{float(number[0]):.4g}", text)
        name = re.sub(r"\W+", "-", self.machine.lower()).strip("-")
        STORE.mkdir(exist_ok=True)
        (STORE / f"{name}.json").write_text(text.replace("}, ", "},\n") + "\n")

    def figures(self, suite: str, name: object) -> dict[str, Any]:
        return self.suites.get(suite, {}).get(str(name), {})

    def times(self, suite: str, name: object, who: str = "ours") -> list[float]:
        return self.figures(suite, name).get("times", {}).get(who, [])

    def ratios(self, suite: str, name: object, top: str, bottom: str) -> list[float]:
        """Round by round."""
        times = self.times(suite, name, top), self.times(suite, name, bottom)
        return [a / b for a, b in zip(*times, strict=False)]

    def median(self, suite: str, name: object, who: str = "ours") -> float | None:
        return statistics.median(times) if (times := self.times(suite, name, who)) else None
