"""Results as a table and as JSON."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .metrics import KINDS, METRICS, Result, Scores, mean_scores

JSON_VERSION = 1
_HEADINGS = "Activation", "Onset", "With offset", "With offset, velocity"


def as_table(results: Mapping[str, Result], per_file: bool) -> str:
    """The paper's table: precision, recall and F1 in per cent."""
    sections = {name: result.scores for name, result in results.items()} if per_file else {}
    count = len(results)
    sections[f"Mean of {count} recording{'s' * (count != 1)}"] = mean_scores(results.values())
    lines = [" " * 9 + "".join(f"{heading:>23}" for heading in _HEADINGS)]
    lines += [" " * 9 + f"{'P':>9}{'R':>7}{'F1':>7}" * len(METRICS)]
    for title, scores in sections.items():
        auroc = results[title].auroc if title in results else None
        lines.append(title if auroc is None else f"{title} (confidence AUROC {auroc:.3f})")
        for kind in KINDS:
            cells = [scores[kind, metric] for metric in METRICS if (kind, metric) in scores]
            figures = "  ".join("".join(f"{100 * x:7.2f}" for x in cell) for cell in cells)
            lines += [f"  {kind:<9}{figures}"] * bool(cells)
    return "\n".join(lines)


def _nested(scores: Scores) -> dict[str, dict[str, dict[str, float]]]:
    nested: dict[str, dict[str, dict[str, float]]] = {}
    for (kind, metric), score in scores.items():
        nested.setdefault(kind, {})[metric] = score._asdict()
    return nested


def as_json(
    results: Mapping[str, Result],
    unpaired: list[Path],
    failed: Mapping[str, str],
    deviations: bool,
) -> dict[str, Any]:
    report = {
        "version": JSON_VERSION,
        "mean": _nested(mean_scores(results.values())),
        "files": {name: _nested(result.scores) for name, result in results.items()},
        "unpaired": list(map(str, unpaired)),
        "failed": dict(failed),
        "shifts": {name: result.shift for name, result in results.items() if result.shift},
        "confidence_auroc": {n: r.auroc for n, r in results.items() if r.auroc is not None},
    }
    if deviations:
        report["deviations"] = {name: r.deviations.tolist() for name, r in results.items()}
    return report
