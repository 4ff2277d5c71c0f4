"""Numbers with thousands separators, such as 22,050, which could also be 22.05."""

from __future__ import annotations

import re
import statistics
from collections.abc import Sequence

from .tables import Row

_SEPARATORS = ",. '\N{RIGHT SINGLE QUOTATION MARK}\N{NARROW NO-BREAK SPACE}"
_OTHER_MARK = {",": ".", ".": ","}
# A table's delimiters show which of the two marks is its decimal mark.
_DECIMAL_BESIDE = {",": (";",), ".": (",", "\t", " ", "|")}
_LONG_NOTES = 3.0  # seconds; thousands of samples, taken for seconds, give longer ones


def without_grouping(rows: list[Row], times: Sequence[str], are_samples: bool) -> list[Row]:
    """The rows without thousands separators. `times` names the columns of onset and offset.

    Raises:
        ValueError: a mark could be either kind of separator, and the times suggest thousands.
    """
    if are_samples:  # MusicNet's other columns hold beats and names
        columns: Sequence[str] = times
    else:
        columns = [column for column in rows[0].cells if column not in ("label", "file")]
    texts = [row.cells.get(column, "") for row in rows for column in columns]
    for mark in _SEPARATORS:
        grouped = re.compile(rf"[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d+)?")
        marked = [text for text in texts if mark in text]
        if not marked or not all(map(grouped.fullmatch, marked)):
            continue
        could_be_decimal = mark in _OTHER_MARK and not any(
            text.count(mark) > 1 or _OTHER_MARK[mark] in text for text in texts
        )
        looks_decimal = rows[0].delimiter in _DECIMAL_BESIDE.get(mark, ())
        if not could_be_decimal or (are_samples and not looks_decimal):
            return [_without(row, columns, mark) for row in rows]
        is_quoted = mark == rows[0].delimiter
        if not looks_decimal and (is_quoted or _is_mixed_or_long(rows, times, mark)):
            _refuse(rows, times, mark)
    return rows


def _is_mixed_or_long(rows: list[Row], times: Sequence[str], mark: str) -> bool:
    """Whether times in the hundreds lack the mark, or a decimal mark would make notes long."""
    for row in rows:
        if any(mark not in row.cells[column] and row.number(column) >= 100 for column in times):
            return True
    onset, offset = times
    return statistics.median(row.number(offset) - row.number(onset) for row in rows) >= _LONG_NOTES


def _without(row: Row, columns: Sequence[str], mark: str) -> Row:
    plain = {name: text.replace(mark, "") for name, text in row.cells.items() if name in columns}
    return row._replace(cells=row.cells | plain)


def _refuse(rows: list[Row], times: Sequence[str], mark: str) -> None:
    for row in rows:
        for column in times:
            if mark in (text := row.cells[column]):
                raise ValueError(
                    f"{row.place}: {column} is {text!r}, which could mean {row.number(column):g} "
                    f"or {text.replace(mark, '')}. Save the times in seconds, with a decimal point "
                    "and no thousands separator"
                )
