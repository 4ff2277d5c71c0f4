"""Delimited text as programs, people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..host.text import read_text

_DELIMITERS = "\t;|, "
_UNNAMED = 5
_SEARCHED_LINES = 50  # a title or comments may stand above the header


class Row(NamedTuple):
    place: str  # the file and line, for messages
    cells: dict[str, str]
    delimiter: str = ""  # of its table

    def number(self, column: str) -> float:
        """The cell as a finite number, with a decimal point or comma."""
        text = self.cells[column]
        try:
            value = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"{self.place}: {column} is {text!r}; expected a number")
        return value


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _plain(name: str) -> str:
    return re.sub(r"\(.*\)|[^a-z0-9]", "", name.lower())


def _is_numeric(line: str) -> bool:
    return bool(re.fullmatch(r"[-+.,;|\"\seE\d]*\d[-+.,;|\"\s]*", line))


def _find_header(
    lines: list[str], columns: Mapping[str, Sequence[str]], required: Sequence[str]
) -> tuple[int, list[str]] | None:
    """The line after the header, and the column that each of its cells names."""
    known = {_plain(alias): name for name in columns for alias in (name, *columns[name])}
    for number, line in enumerate(lines[:_SEARCHED_LINES]):
        for delimiter in _DELIMITERS:
            cells: list[str] = next(_reader(line.strip("# "), delimiter), [])
            names = [known.get(_plain(cell), "") for cell in cells]
            if all(name in names for name in required):
                return number + 1, names
    return None


def _is_blank(line: str) -> bool:
    """Empty, or a comment. A spreadsheet's #N/A is no comment."""
    return not line.strip(_DELIMITERS + '"#') or bool(re.match(r'[ "]*#+ ', line))


def read_table(
    path: Path,
    columns: Mapping[str, Sequence[str]],
    required: Sequence[str],
    ragged: str | None = None,
) -> list[Row]:
    """The rows of a table. `columns` gives each wanted column's other names.

    A table of numbers may lack its header; it then has the first five of `columns`, in order.
    If the header has the column `ragged`, rows may go on past its end.

    Raises:
        ValueError: a required column is missing, or a row does not fit the header.
    """
    lines = read_text(path).split("\n")
    try:
        header = _find_header(lines, columns, required)
        first, names = header or (0, list(columns)[:_UNNAMED])
        sample = next((line for line in lines[first:] if not _is_blank(line)), None)
        if sample is None:
            return []
        if header is None and not _is_numeric(sample):
            raise ValueError(f"{path} has no header with the columns {', '.join(required)}")
        # MAPS's lists have commas in the header and tabs below, so the rows decide.
        needed = 1 + max(names.index(name) for name in required)
        body = "\n".join("" if _is_blank(line) else line.strip(" ") for line in lines[first:])
        widths = {d: len(next(filter(None, _reader(body, d)))) for d in _DELIMITERS}
        delimiter = next((d for d in _DELIMITERS if widths[d] >= needed), ",")
        reader = _reader(body, delimiter)
        records = [(first + reader.line_num, cells) for cells in reader if cells]
    except csv.Error as error:
        raise ValueError(f"{path} is not a readable table: {error}") from None
    rows = []
    is_ragged = header is not None and ragged in names
    for number, cells in records:
        surplus = not is_ragged and any(cell.strip() for cell in cells[len(names) :])
        if len(cells) < needed or surplus:
            raise ValueError(f"{path}, line {number}: {len(cells)} values for {len(names)} columns")
        values = {name: cell.strip() for name, cell in zip(names, cells, strict=False) if name}
        rows.append(Row(f"{path}, line {number}", values, delimiter))
    return rows
