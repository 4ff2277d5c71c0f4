"""A benchmark run, read from pytest-benchmark's JSON."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

from .op_tasks import Case


class Timing(NamedTuple):
    seconds: float  # of the fastest round
    figures: dict[str, Any]


class Results:
    def __init__(self, paths: list[Path]) -> None:
        runs = [json.loads(path.read_text()) for path in paths]
        self.machine = runs[0]["machine_info"]
        self.ops: dict[Case, dict[str, Timing]] = {}
        self.suites: dict[str, dict[str, Timing]] = {}
        for entry in (entry for run in runs for entry in run["benchmarks"]):
            info = entry["extra_info"]
            if info["suite"] == "op":
                group = self.ops.setdefault(Case(**info["case"]), {})
            else:
                group = self.suites.setdefault(info["suite"], {})
            group[info["who"]] = Timing(entry["stats"]["min"], info)

    def timing(self, case: Case, who: str = "ours") -> Timing | None:
        """A baseline does not depend on our instruction set, backend or dtype."""
        if who != "ours":
            case = case._replace(isa="", backend=None, dtype="float32")
        return self.ops.get(case, {}).get(who)

    def speed_up(self, case: Case, baseline: str) -> float | None:
        ours, theirs = self.timing(case), self.timing(case, baseline)
        return theirs.seconds / ours.seconds if ours and theirs else None

    def setup(self) -> str:
        setup = self.machine["setup"]
        hardware = f"{self.machine['cpu'].get('brand_raw')}; CPU kernel {setup['cpu_kernel']}"
        versions = ", ".join(f"{name} {version}" for name, version in setup["versions"].items())
        return (
            f"Measured on {hardware if setup['device'] == 'cpu' else setup['device']}. "
            f"Python {self.machine['python_version']}, {versions}. Music: {setup['music']}."
        )
