"""Delimited text as programs, people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..host.text import read_text

_DELIMITERS = "\t;|, "
_TIMES = "offset", "duration"  # a table that has one of these has it in every row
_SEARCHED_LINES = 50  # a title or comments may stand above the header


class Row(NamedTuple):
    place: str  # the file and line, for messages
    cells: dict[str, str]
    delimiter: str = ""  # of its table
    has_header: bool = True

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


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?\s*", cell))


def _is_numeric(line: str) -> bool:
    return bool(re.fullmatch(r"[-+.,;|\"\seE\d]*\d[-+.,;|\"\s]*", line))


def _first_cells(line: str) -> tuple[list[str], str]:
    """A row that begins with a number, without its empty cells at the end; and its delimiter."""
    for delimiter in _DELIMITERS:
        cells = next(_reader(line.strip(_DELIMITERS), delimiter))
        # A comma that is no delimiter may be a decimal mark, as in "0,5 snare" or "0,5 1,5 60".
        is_split_number = delimiter == "," and len(cells) > 1 and re.match(r"\d+ ", cells[1])
        if len(cells) > 1 and is_number(cells[0]) and not is_split_number:
            return cells, delimiter
    return [], ""


def _find_header(
    lines: list[str], columns: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]
) -> tuple[int, list[str]] | None:
    """The line after the header, and the column that each of its cells names."""
    known = {_plain(alias): name for name in columns for alias in (name, *columns[name])}
    for number, line in enumerate(lines[:_SEARCHED_LINES]):
        for delimiter in _DELIMITERS:
            cells: list[str] = next(_reader(line.strip("# "), delimiter), [])
            names = [known.get(_plain(cell), "") for cell in cells]
            if all(set(choices) & set(names) for choices in required):
                return number + 1, names
    return None


def _is_blank(line: str) -> bool:
    """Empty, a comment, or Audacity's line of a label's frequencies. #N/A is no comment."""
    return not line.strip(_DELIMITERS + '"#') or bool(re.match(r'[ "]*#+ |\\\t', line))


def read_table(
    path: Path,
    columns: Mapping[str, Sequence[str]],
    required: Sequence[str | Sequence[str]],
    ragged: str | None = None,
    unnamed: Callable[[list[str]], list[str] | None] | None = None,
) -> list[Row]:
    """The rows of a table.

    Args:
        columns: each wanted column's other names.
        required: columns, or lists of columns of which one will do.
        ragged: if the header has this column, rows may go on past its end.
        unnamed: gives the columns of a table without a header, from the cells of its first row.
            Without it, a table of numbers has `columns` in their order.

    Raises:
        ValueError: a required column is missing, or a row does not fit the header.
    """
    lines = read_text(path).split("\n")
    choices = [[names] if isinstance(names, str) else names for names in required]
    try:
        header = _find_header(lines, columns, choices)
        first, names = header or (0, None)
        sample = next((line for line in lines[first:] if not _is_blank(line)), None)
        if sample is None:
            return []
        delimiters = _DELIMITERS
        if header is None and unnamed is not None:
            cells, delimiter = _first_cells(sample)
            names = unnamed(cells) if cells else None
            delimiters = delimiter if names and "label" in names else delimiters
        elif header is None and _is_numeric(sample):
            names = list(columns)
        if names is None:
            wanted = ", ".join(" or ".join(names) for names in choices)
            raise ValueError(
                f"{path} has no header with the columns {wanted}, and without one it cannot "
                f"begin with {sample[:40]!r}"
            )
        # MAPS's lists have commas in the header and tabs below, so the rows decide.
        places = [min(names.index(name) for name in own if name in names) for own in choices]
        needed = 1 + max(places + [names.index(name) for name in _TIMES if name in names])
        body = "\n".join("" if _is_blank(line) else line.strip(" ") for line in lines[first:])
        widths = {d: len(next(filter(None, _reader(body, d)))) for d in delimiters}
        delimiter = next((d for d in delimiters if widths[d] >= needed), ",")
        reader = _reader(body, delimiter)
        records = [(first + reader.line_num, cells) for cells in reader if cells]
    except csv.Error as error:
        raise ValueError(f"{path} is not a readable table: {error}") from None
    rows = []
    is_ragged = header is not None and ragged in names
    for number, cells in records:
        if delimiter == " " and names[-1] == "label" and len(cells) > len(names):  # several words
            cells = [*cells[: len(names) - 1], " ".join(cells[len(names) - 1 :])]
        surplus = not is_ragged and any(cell.strip() for cell in cells[len(names) :])
        if len(cells) < needed or surplus:
            raise ValueError(f"{path}, line {number}: {len(cells)} values for {len(names)} columns")
        values = {name: cell.strip() for name, cell in zip(names, cells, strict=False) if name}
        rows.append(Row(f"{path}, line {number}", values, delimiter, header is not None))
    return rows
