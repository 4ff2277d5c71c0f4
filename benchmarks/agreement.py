"""`python -m benchmarks.agreement FLOAT32 INT16`: how far two folders of results agree."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from semicrf_model import Performance
from semicrf_model.evaluation.matching import match

from .tables import table

_ONSET_TOLERANCE = 0.05


def agreement(expected: Performance, found: Performance) -> tuple[float, float]:
    """The F1 of one's notes against the other's: of their onsets, and with their offsets."""
    sides = [
        np.array([(note.onset, note.offset, note.pitch) for note in side.notes]).reshape(-1, 3)
        for side in (expected, found)
    ]
    total = max(len(sides[0]) + len(sides[1]), 1)
    onsets = match(sides[0], sides[1], _ONSET_TOLERANCE, with_offsets=False)
    with_offsets = match(sides[0], sides[1], _ONSET_TOLERANCE, with_offsets=True)
    return 2 * len(onsets) / total, 2 * len(with_offsets) / total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("float32", type=Path, help="a folder of CSV files")
    parser.add_argument("int16", type=Path, help="another, with the same names")
    folders = parser.parse_args()
    scores = {
        path.stem: agreement(Performance.read(path), Performance.read(folders.int16 / path.name))
        for path in sorted(folders.float32.glob("*.csv"))
    }
    scores["Mean"] = tuple(np.mean(list(scores.values()), 0))
    rows = ([name, *(f"{100 * x:.2f}" for x in pair)] for name, pair in scores.items())
    print(table("", ["", "Onset F1", "With offsets"], rows))


if __name__ == "__main__":
    main()
