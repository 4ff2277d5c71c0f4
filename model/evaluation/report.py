"""Results as a table and as JSON."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .metrics import (
    KINDS,
    METRICS,
    Result,
    Score,
    Scores,
    mean_overlaps,
    mean_scores,
    mean_track_scores,
)

JSON_VERSION = 1
_HEADINGS = "Activation", "Onset", "With offset", "With offset, velocity", "Onset, velocity"


def as_table(results: Mapping[str, Result], per_file: bool) -> str:
    """The paper's table: precision, recall and F1, and then the overlap ratio, in per cent."""
    sections = {name: [result] for name, result in results.items()} if per_file else {}
    count = len(results)
    sections[f"Mean of {count} recording{'s' * (count != 1)}"] = list(results.values())
    lines = [" " * 9 + "".join(f"{heading:>23}" for heading in _HEADINGS) + "  Overlap"]
    lines += [" " * 9 + f"{'P':>9}{'R':>7}{'F1':>7}" * len(METRICS)]
    for title, own in sections.items():
        auroc = results[title].auroc if title in results else None
        lines.append(title if auroc is None else f"{title} (confidence AUROC {auroc:.3f})")
        scores = mean_scores(own)
        overlaps = mean_overlaps(own)
        for kind in (kind for kind in KINDS if (kind, "onset") in scores):
            overlap = 100 * overlaps[kind, "onset"]
            has_lengths = (kind, "activation") in scores
            lines.append(_line(kind, scores) + f"{overlap:9.2f}" * has_lengths)
        by_track = mean_track_scores(own)
        lines += [_line(track, by_track) for track in dict.fromkeys(key[0] for key in by_track)]
    return "\n".join(line.rstrip() for line in lines)


def _line(name: str, scores: Scores) -> str:
    cells = ("".join(f"{100 * x:7.2f}" for x in scores.get((name, m), ())) for m in METRICS)
    figures = "  ".join(f"{cell:21}" for cell in cells)
    return f"  {name:<9}{figures}" if len(name) <= 9 else f"  {name}\n{'':11}{figures}"


def _nested(figures: Mapping[tuple[str, str], Score | float]) -> dict[str, dict[str, Any]]:
    nested: dict[str, dict[str, Any]] = {}
    for (kind, metric), x in figures.items():
        nested.setdefault(kind, {})[metric] = x._asdict() if isinstance(x, Score) else x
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
        "overlap": {
            "mean": _nested(mean_overlaps(results.values())),
            "files": {name: _nested(result.overlaps) for name, result in results.items()},
        },
    }
    if by_track := mean_track_scores(results.values()):
        files = {name: _nested(result.tracks) for name, result in results.items()}
        report["tracks"] = {"mean": _nested(by_track), "files": files}
    if deviations:
        report["deviations"] = {name: r.deviations.tolist() for name, r in results.items()}
    return report
