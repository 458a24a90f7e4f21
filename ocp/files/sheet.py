"""A table's columns by name, as text, numbers or times."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

from ocp.errors import InputError, suggest
from ocp.files.cells import as_date, as_number, decimal_marks, is_blank
from ocp.files.rows import Rows, read_rows

log = logging.getLogger("ocp")

TIME_COLUMNS = ("t", "day", "time", "date")


def _key(name: object) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())


def _is_number(cell: object) -> bool:
    return any(as_number(cell, mark) is not None for mark in ".,")


@dataclass(frozen=True)
class Sheet:
    path: Path
    header: list[str]
    rows: Rows
    separator: str

    def error(self, row: int | None, message: str, fix: str) -> InputError:
        line = "" if row is None else f":{self.rows[row][0]}"
        return InputError(f"{self.path}{line}: {message}\n    {fix}")

    def find(self, name: str) -> int | None:
        """The column with this name; failing that, in any case, or with a unit in brackets."""
        for spelling in (str, _key, lambda title: _key(re.sub(r"\(.*\)\s*$", "", title))):
            wanted = name if spelling is str else _key(name)
            found = [i for i, title in enumerate(self.header) if spelling(title) == wanted]
            if len(found) > 1:
                raise self.error(None, f"two columns are named '{name}'", "rename one of them")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            raise self.error(
                None, f"there is no column '{name}'", suggest(name, filter(None, self.header))
            )
        return index

    def cells(self, column: int) -> list[object]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(cell for _, cells in self.rows for cell in cells)

    def numbers(self, column: int, blanks: bool = False) -> list[float]:
        """With `blanks`, an empty cell is NaN."""
        cells, title = self.cells(column), self.header[column]
        marks = decimal_marks(cells)
        if len(marks) > 1:
            raise self.error(
                None, f"column '{title}' mixes decimal points and decimal commas", "use one of them"
            )
        marks = marks or self._marks
        mark = next(iter(marks)) if len(marks) == 1 else "."
        values = []
        for row, cell in enumerate(cells):
            value = math.nan if blanks and is_blank(cell) else as_number(cell, mark)
            if value is None:
                found = "is empty" if cell == "" else f"holds {str(cell)[:40]!r}"
                raise self.error(row, f"column '{title}' {found}", "write a number there")
            if len(marks) != 1 and self._ambiguous(cell):
                raise self.error(
                    row,
                    f"in {cell!r}, the mark could be a decimal mark or a thousands mark",
                    "save the table without thousands marks, or as .xlsx",
                )
            values.append(value)
        return values

    def _ambiguous(self, cell: object) -> bool:
        """For a cell like 1,234 when no other shows the decimal mark. Commas between cells do."""
        if self.separator == "," or not isinstance(cell, str):
            return False
        suspect = "," in cell or ("." in cell and self.separator == ";")
        return suspect and as_number(cell, ",") not in (None, as_number(cell, "."))

    def dates(self, column: int) -> list[datetime]:
        cells = self.cells(column)
        readings = [[as_date(cell, first) for cell in cells] for first in ("day", "month")]
        whole = [[date for date in dates if date] for dates in readings if all(dates)]
        if not whole:
            row = max(dates.index(None) for dates in readings)
            raise self.error(
                row, f"{str(cells[row])[:40]!r} is not a date", "write it as 2021-02-28"
            )
        ordered = [dates for dates in whole if sorted(dates) in (dates, dates[::-1])] or whole
        if ordered[0] != ordered[-1]:
            row = next(i for i, (a, b) in enumerate(zip(*ordered, strict=True)) if a != b)
            raise self.error(
                row,
                f"the date {cells[row]!r} is ambiguous: the day or the month could come first",
                "write dates as 2021-02-28",
            )
        return ordered[0]

    def _time_column(self) -> tuple[str, int]:
        found = [(name, i) for name in TIME_COLUMNS if (i := self.find(name)) is not None]
        if not found:
            raise self.error(None, "there is no time column", "name one t, day, time or date")
        return found[0]

    def is_dated(self) -> bool:
        name, column = self._time_column()
        first = self.cells(column)[0]
        return name == "date" or (not _is_number(first) and as_date(first, "day") is not None)

    def times(self, start: float, date: datetime | None) -> list[float]:
        """The time column. Dates count days from `start`, which is `date` or the first row."""
        column = self._time_column()[1]
        if not self.is_dated():
            return self.numbers(column)
        dates = self.dates(column)
        origin = date or min(dates)
        return [start + (day - origin).total_seconds() / 86400 for day in dates]


def _sheet(path: Path, header: list[object], rows: Rows, separator: str) -> Sheet:
    titles = [str(cell) for cell in header]
    # A lone cell of text below the table is a note, such as its source.
    while len(rows) > 1 and sum(map(bool, titles)) > 1 and _is_note(rows[-1][1]):
        rows = rows[:-1]
    if len(rows) > 2 and re.fullmatch(
        r"(grand )?(totals?|sum):?", str(rows[-1][1][0]), re.IGNORECASE
    ):
        log.warning("warning: %s:%d: the row of totals is left out.", path, rows[-1][0])
        rows = rows[:-1]
    if (
        len(rows) > 1
        and not any(map(_has_digit, rows[0][1]))
        and not all(map(is_blank, rows[0][1][1:]))
        and any(map(_has_digit, rows[1][1]))
    ):
        log.warning(
            "warning: %s:%d: this row holds no number, and is taken for units.", path, rows[0][0]
        )
        rows = rows[1:]
    sheet = Sheet(path, titles, rows, separator)
    for row, (_, cells) in enumerate(rows):
        if separator and any(cell != "" for cell in cells[len(titles) :]):
            raise sheet.error(
                row,
                f"this row has {len(cells)} cells, and the header has {len(titles)}",
                f"put quotes around a number or a name that holds {separator!r}",
            )
    if not rows:
        raise sheet.error(None, "the table has no rows of data", "add them under the header")
    return sheet


def _has_digit(cell: object) -> bool:
    return any(sign.isdigit() for sign in str(cell))


def _is_note(cells: list[object]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return len(filled) == 1 and bool(
        re.match(r"[#*]|(source|note)s?\b", str(filled[0]), re.IGNORECASE)
    )


def read_sheet(path: Path, expected: Sequence[str], content: bytes | None = None) -> Sheet:
    """The table whose header is the first row that holds the most of the `expected` names."""
    sheets, separator = read_rows(path, content)
    keys = set(map(_key, expected))
    candidates = [
        (len(keys & set(map(_key, cells))), sum(cell != "" for cell in cells) > 1, -number, -i)
        for number, rows in enumerate(sheets)
        for i, (_, cells) in enumerate(rows[:100])
    ]
    if not candidates:
        raise InputError(f"{path}: the file is empty\n    add a header row, then the data")
    _, _, number, i = max(candidates)
    rows = sheets[-number]
    return _sheet(path, rows[-i][1], rows[1 - i :], separator)


def read_matrix(path: Path, content: bytes) -> tuple[list[list[float]], list[str], list[str]]:
    """A block of numbers, with the labels of its rows and of its columns where it has them."""
    sheets, separator = read_rows(path, content)
    rows = next((rows for rows in sheets if rows), [])
    first = next((i for i, (_, cells) in enumerate(rows) if any(map(_is_number, cells))), None)
    if first is None:
        raise InputError(f"{path}: the file holds no numbers\n    give one row for each group")
    if rows[first][1][0] == "" and rows[-1][1][0] != "":  # a header of numbers, with a corner
        first += 1
    width = max(len(cells) for _, cells in rows[first:])
    body = _sheet(path, [str(i + 1) for i in range(width)], rows[first:], separator)
    above = [str(cell) for cell in rows[first - 1][1]] if first else []
    labelled = not all(map(_is_number, body.cells(0))) or (len(above) == width and above[0] == "")
    columns = [body.numbers(i) for i in range(int(labelled and width > 1), width)]
    labels = [str(cell) for cell in body.cells(0)] if labelled else []
    titles = above[-len(columns) :] if sum(map(bool, above)) >= len(columns) else []
    return [list(row) for row in zip(*columns, strict=True)], labels, titles
