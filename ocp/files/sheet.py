"""A table's columns by name, as text, numbers or dates, and the rows that `where` keeps."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from ocp.errors import InputError, suggest
from ocp.files.cells import as_date, as_number, decimal_marks, is_blank, is_number, plain_numbers
from ocp.files.periods import numbered, year_in
from ocp.files.rows import HEAD, Page, Rows, Unsaved, read_pages
from ocp.files.selection import EVERY, WHOLE, Selection, key
from ocp.files.text import read_bytes

ACROSS = "the header"  # the name of a wide table's dates, once it is made long


@dataclass(frozen=True)
class Sheet:
    """`rows` are what the `selection` keeps of `total`. Its reader reports the `warnings`."""

    path: Path
    name: str
    header: list[str]
    rows: Rows
    total: int
    separator: str
    selection: Selection
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str, line: int | None = None) -> None:
        place = f"{self.path.name}:{line}" if line else self.path.name
        if (text := f"{place}: {message}") not in self.warnings:
            self.warnings.append(text)

    def summary(self) -> dict[str, Any]:
        chosen = {name: list(values) for name, values in self.selection.where}
        return {
            "file": str(self.path),
            "sheet": self.name or None,
            "where": chosen,
            "rows": len(self.rows),
            "of": self.total,
        }

    def error(self, row: int | None, message: str, fix: str) -> InputError:
        line = "" if row is None else f":{self.rows[row][0]}"
        return InputError(f"{self.path}{line}: {message}\n    {fix}")

    @cached_property
    def _spellings(self) -> list[dict[str, list[int]]]:
        """The columns by their titles: as written, in any case, and without a unit in brackets."""
        tables = []
        for spelling in (str, key, lambda title: key(re.sub(r"\(.*\)\s*$", "", title))):
            table: dict[str, list[int]] = {}
            for i, title in enumerate(self.header):
                table.setdefault(spelling(title), []).append(i)
            tables.append(table)
        return tables

    def find(self, name: str) -> int | None:
        """The column with this name; failing that, in any case, or with a unit in brackets."""
        for table, wanted in zip(self._spellings, (name, key(name), key(name)), strict=True):
            found = table.get(wanted, [])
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

    def cells(self, column: int, first: int | None = None) -> list[object]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows[:first]]

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(cell for _, cells in self.rows[:2000] for cell in cells)

    def numbers(self, column: int, blanks: bool = False) -> list[float]:
        """With `blanks`, an empty cell is NaN."""
        cells = self.cells(column)
        if plain := plain_numbers(cells):
            return plain
        title = self.header[column]
        if unsaved := [row for row, cell in enumerate(cells) if isinstance(cell, Unsaved)]:
            raise self.error(
                unsaved[0],
                f"in column '{title}', {len(unsaved)} formulas have no saved value",
                "open the workbook in a spreadsheet program, and save it again",
            )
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
        """For a cell like 1,234 when no other shows the decimal mark, and no separator does."""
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
        ordered = [dates for dates in whole if _in_order(list(dict.fromkeys(dates)))] or whole
        if ordered[0] != ordered[-1] and self.header[column] == ACROSS:
            # Nobody can edit a thousand headers, and those of a wide table are days or weeks apart.
            ordered = [min(ordered, key=lambda dates: max(dates) - min(dates))]
            self.warn(
                f"the day or the month could come first: {cells[0]} is read as "
                f"{ordered[0][0]:%d %b %Y}."
            )
        if ordered[0] != ordered[-1]:
            row = next(i for i, (a, b) in enumerate(zip(*ordered, strict=True)) if a != b)
            raise self.error(
                row,
                f"the date {cells[row]!r} is ambiguous: the day or the month could come first",
                "write dates as 2021-02-28",
            )
        return ordered[0]

    @cached_property
    def _dates_across(self) -> list[int]:
        dated = [i for i, title in enumerate(self.header) if _is_date(title)]
        years = [i for i, title in enumerate(self.header) if year_in(title)]
        return dated or (years if _are_years([self.header[i] for i in years]) else [])

    @property
    def is_wide(self) -> bool:
        """Whether dates run across the header."""
        return len(self._dates_across) > 1

    def melted(self) -> Sheet:
        """A wide table as a long one: its labels, then a date and a value."""
        labels = sorted(set(range(len(self.header))) - set(self._dates_across))
        rows: Rows = []
        for line, cells in self.rows:
            padded = [*cells, *[""] * (len(self.header) - len(cells))]
            own = [padded[i] for i in labels]
            rows += [(line, [*own, self.header[i], padded[i]]) for i in self._dates_across]
        header = [*(self.header[i] for i in labels), ACROSS, "value"]
        total = self.total * len(self._dates_across)
        selection = replace(self.selection, time=ACROSS)
        return replace(self, header=header, rows=rows, total=total, selection=selection)


def _in_order(dates: list[datetime]) -> bool:
    return sorted(dates) in (dates, dates[::-1])


def _is_date(cell: object) -> bool:
    if is_number(cell):
        return False
    period = numbered(cell)
    is_period = period is not None and (period.unit is not None or period.number <= 12)
    return is_period or any(as_date(cell, first) for first in ("day", "month"))


def _are_years(cells: Sequence[object]) -> bool:
    """Whether they are three or more calendar years, evenly spaced."""
    years = [year_in(cell) or 0 for cell in cells]
    steps = {later - earlier for earlier, later in itertools.pairwise(years)}
    return len(years) > 2 and min(years) >= 1800 and max(years) <= 2200 and steps in ({1}, {5})


def _has_digit(cell: object) -> bool:
    return any(sign.isdigit() for sign in str(cell))


def _is_note(cells: list[object]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return len(filled) == 1 and bool(
        re.match(r"[#*]|(source|note)s?\b", str(filled[0]), re.IGNORECASE)
    )


def _is_units(cells: list[object], below: list[object]) -> bool:
    """Dashes may stand for no unit, but a label and blanks are a row whose values are missing."""
    if any(map(_has_digit, cells)) or not any(map(_has_digit, below)):
        return False
    if len(cells) == len(below) == 1 and not is_number(below[0]):  # a list of names
        return False
    return not all(map(is_blank, cells[1:])) or is_blank(cells[0]) or _has_digit(below[0])


def from_rows(
    path: Path, page: Page, header: Sequence[object], rows: Rows, selection: Selection
) -> Sheet:
    titles = [str(cell) for cell in header]
    sheet = Sheet(path, page.name, titles, rows, 0, page.separator, selection)
    # A lone cell of text below the table is a note, such as its source.
    while len(rows) > 1 and sum(map(bool, titles)) > 1 and _is_note(rows[-1][1]):
        rows = rows[:-1]
    totals = len(rows) > 2 and re.fullmatch(r"(?i)(grand )?(totals?|sum):?", str(rows[-1][1][0]))
    if totals and (not selection.where or selection.summed):
        sheet.warn("the row of totals is left out.", rows[-1][0])
        rows = rows[:-1]
    if len(rows) > 1 and _is_units(rows[0][1], rows[1][1]):
        sheet.warn("this row holds no number, and is taken for units.", rows[0][0])
        rows = rows[1:]
    sheet = replace(sheet, rows=rows, total=page.total - len(page.rows) + len(rows))
    for row, (_, cells) in enumerate(rows):
        if page.separator and any(cell != "" for cell in cells[len(titles) :]):
            raise sheet.error(
                row,
                f"this row has {len(cells)} cells, and the header has {len(titles)}",
                f"put quotes around a number or a name that holds {page.separator!r}",
            )
    if not rows:
        raise sheet.error(None, "the table has no rows of data", "add them under the header")
    return sheet


def _kept(sheet: Sheet) -> Sheet:
    """With the rows that `where` keeps. Every value that it names must occur."""
    for name, values in sheet.selection.where:
        cells = sheet.cells(sheet.column(name))
        if EVERY in values:
            continue
        keys = {cell: key(cell) for cell in dict.fromkeys(cells)}
        present = set(keys.values())
        if missing := [value for value in values if key(value) not in present]:
            raise sheet.error(
                None,
                f"no row has '{missing[0]}' in column '{name}'",
                suggest(missing[0], map(str, keys)),
            )
        wanted = set(map(key, values))
        rows = [row for row, cell in zip(sheet.rows, cells, strict=True) if keys[cell] in wanted]
        sheet = replace(sheet, rows=rows)
    return sheet


def warn_of_rivals(sheet: Sheet, pages: list[Page]) -> None:
    if others := [page.name for page in pages if page.name != sheet.name]:
        listed = ", ".join(others[:10]) + ", …" * (len(others) > 10)
        sheet.warn(f"the sheet {sheet.name} is read, and not {listed}. Choose one with `sheet`.")


def read_sheet(
    path: Path, expected: Sequence[str], content: bytes | None = None, selection: Selection = WHOLE
) -> Sheet:
    """The table whose header is the first row that holds the most of the `expected` names."""
    pages = read_pages(path, read_bytes(path) if content is None else content, selection)
    keys = {*map(key, expected), *(key(name) for name, _ in selection.where), key(selection.time)}
    initials = {name[:1] for name in keys}
    # Most cells are numbers, and a glance shows that those are none of the names.
    passed_over = set("0123456789") - initials

    def score(cells: list[object]) -> tuple[int, bool]:
        """As a header: the names that it holds, with one more for dates across; then its width."""
        ends_in_dates = len(cells) >= 3 and all(map(_is_date, cells[-3:]))
        words = (c for c in cells if not (isinstance(c, str) and c[:1] in passed_over))
        names = len(keys & set(map(key, words))) + ends_in_dates
        return names, len(cells) - cells.count("") > 1

    found = []  # each page's best score, and the first row that has it
    for page in pages:
        if scores := [score(cells) for _, cells in page.rows[:HEAD]]:
            found.append((max(scores), scores.index(max(scores)), page))
    if not found:
        raise InputError(f"{path}: the file is empty\n    add a header row, then the data")
    best, i, page = max(found, key=lambda one: one[0])
    (_, header), *rows = page.rows[i:]
    sheet = from_rows(path, page, header, rows, selection)
    warn_of_rivals(sheet, [page for marks, _, page in found if marks == best])
    return _kept(sheet)


def read_names(path: Path, column: str, content: bytes, selection: Selection) -> Sheet:
    """A table with a `column` of names. If that is its only one, a space separates nothing."""
    for page in read_pages(path, content, selection):
        if page.separator == " ":
            lines: Rows = [(line, [" ".join(map(str, cells))]) for line, cells in page.rows]
            if key(lines[0][1][0]) == key(column):
                return _kept(from_rows(path, page, lines[0][1], lines[1:], selection))
    return read_sheet(path, [column], content, selection)


@dataclass(frozen=True)
class Attached:
    """A file that has been read already, with the problem that names it."""

    path: Path
    content: bytes

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


def source_of(table: Any) -> tuple[Path, bytes | None]:
    """A file's path; or a name for a data frame, and the CSV file that it would make."""
    if isinstance(table, Attached):
        return table.path, table.content
    if not hasattr(table, "to_csv"):
        return Path(table), None
    labelled = table.index.name or table.index.dtype.kind not in "iu"
    label = table.index.name or ("date" if table.index.dtype.kind == "M" else "name")
    named = {"index_label": label} if table.index.nlevels == 1 else {}
    return Path("the data frame"), table.to_csv(index=bool(labelled), **named).encode()
