"""The rows of a CSV file or of a workbook's sheets, with their line numbers."""

from __future__ import annotations

import csv
import functools
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ocp.errors import InputError, suggest
from ocp.files.comments import has_marked_lines, unmarked, without_comments
from ocp.files.selection import EVERY, Selection, key
from ocp.files.text import MAX_BYTES, decode
from ocp.files.workbook import Rows as Rows
from ocp.files.workbook import Unsaved as Unsaved
from ocp.files.workbook import awaits_calculation, fill_merged, has_formulas, with_formulas

MAX_CELLS = 10_000_000  # of those that `where` leaves
HEAD = 100  # the rows among which a header is sought


class Page(NamedTuple):
    """A sheet's rows that are not empty, or a text file's. `total` includes those passed over."""

    name: str
    rows: Rows
    separator: str  # none for a workbook
    total: int


@functools.lru_cache(maxsize=4)
def read_pages(path: Path, content: bytes, selection: Selection) -> list[Page]:
    """The chosen sheet, or else all that are visible. Rows that `where` drops may be missing."""
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path, selection.sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old .xls workbook\n    save it as .xlsx or as CSV")
    if selection.sheet is not None:
        raise InputError(f"{path}: this is no workbook, so it has no sheets\n    remove `sheet`")
    text = decode(content, path)
    marked = has_marked_lines(text)
    plain = (unmarked(text[:2_000_000]).strip() if marked else "") or text
    try:
        if named := re.match(r'"?sep=([^\w\n"])"?\n', text):
            text = text[named.end() - 1 :]
            separator = named[1]
        else:
            separator = _separator(plain[:20_000])
        if marked:
            widths = Counter(len(cells) for _, cells in _split(plain[:20_000], separator))
            width = max(widths, key=widths.__getitem__)
            text = without_comments(text, functools.partial(_cells_of, separator), width)
        rows = _likely_rows(text, separator, selection)
        count = text.rstrip().count("\n") + 1
        if rows is None:
            if text.count(separator) + count > MAX_CELLS:
                raise _too_large(path, _split(text[:20_000], separator))
            rows = _split(text, separator)
            count = len(rows)
        return [Page("", rows, separator, count)]
    except csv.Error as error:
        raise InputError(f"{path}: this is not a table: {error}\n    save it as CSV") from None


def _separator(sample: str) -> str:
    separator = max(";\t|,", key=lambda separator: _consistent_rows(sample, separator))
    spaced = not _consistent_rows(sample, separator) and _consistent_rows(sample, " ") > 1
    return " " if spaced else separator


def _likely_rows(text: str, separator: str, selection: Selection) -> Rows | None:
    """Of a long file, the head and the lines that hold the words which `where` asks for.

    Most lines are then never split. None if that would not be safe, or finds nothing.
    """
    wanted = [(name, values) for name, values in selection.where if EVERY not in values]
    if not wanted or len(text) < 1_000_000:
        return None
    lines = text.split("\n")
    if '"' in text and any(line.count('"') % 2 for line in lines):  # a cell spans lines
        return None
    head = _split("\n".join(lines[:HEAD]), separator)
    kept = [*range(HEAD, len(lines))]
    for name, values in wanted:
        at = next((i for _, row in head for i, c in enumerate(row) if key(c) == key(name)), None)
        cells = [lines[i] for i in kept] if at is None else _cells_at(lines, kept, at, separator)
        words = [re.split(r'[\s_"-]+', value.casefold()) for value in values]
        matching = {
            cell: any(all(word in folded for word in value) for value in words)
            for cell in set(cells)
            for folded in [cell.casefold()]
        }
        kept = [i for i, cell in zip(kept, cells, strict=True) if matching[cell]]
    if not kept or len(kept) * lines[kept[0]].count(separator) > MAX_CELLS:
        return None
    numbers = [*range(min(HEAD, len(lines))), *kept]
    rows = _split("\n".join(lines[i] for i in numbers), separator)
    return [(numbers[line - 1] + 1, cells) for line, cells in rows]


def _cells_at(lines: list[str], chosen: list[int], column: int, separator: str) -> list[str]:
    """That column of the `chosen` lines; or the whole line, where it takes parsing to find it."""
    cells = []
    for i in chosen:
        parts = (line := lines[i]).split(separator, column + 1)
        quoted = '"' in line and any(part.count('"') % 2 for part in parts[: column + 1])
        cells.append(line if quoted or separator == " " or len(parts) <= column else parts[column])
    return cells


def _too_large(path: Path, head: Rows | None = None) -> InputError:
    fix = "keep only the rows and columns that are needed"
    if head and len(head) > 1:
        pairs = zip(head[0][1], head[1][1], strict=False)
        if labels := [f"'{title}'" for title, cell in pairs if str(cell)[:1].isalpha()]:
            fix = f"choose rows with `where`, by one of the columns {', '.join(labels[:6])}"
    return InputError(
        f"{path}: the table has more than the limit of {MAX_CELLS:,} cells\n    {fix}"
    )


def _trimmed(cells: Iterable[object]) -> list[object]:
    trimmed = [c.strip() if type(c) is str else "" if c is None else c for c in cells]
    return trimmed if trimmed.count("") < len(trimmed) else []


def _split(text: str, separator: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, cells) for row in reader if (cells := _trimmed(row))]


def _cells_of(separator: str, line: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))


def _consistent_rows(text: str, separator: str) -> int:
    """How many rows have the commonest number of cells, if that is more than one."""
    widths = Counter(len(cells) for _, cells in _split(text, separator))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _sheets(workbook: Any, path: Path, chosen: str | None) -> list[Any]:
    if chosen is None:
        return [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    alike = [sheet for sheet in workbook.worksheets if key(sheet.title) == key(chosen)]
    if not alike:
        fix = suggest(chosen, workbook.sheetnames)
        raise InputError(f"{path}: there is no sheet '{chosen}'\n    {fix}")
    return [sheet for sheet in alike if sheet.title == chosen] or alike


def _workbook(content: bytes, path: Path, chosen: str | None) -> list[Page]:
    import openpyxl

    @functools.cache
    def opened(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)

    count = 0

    def counted(rows: Iterable[Any]) -> Iterator[Any]:
        nonlocal count
        for cells in rows:
            count += len(cells) + 1
            if count > MAX_CELLS:
                raise _too_large(path)
            yield cells

    pages = []
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise _too_large(path)
        settings = [archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml")]
        uncalculated = any(map(awaits_calculation, settings))
        with warnings.catch_warnings(action="ignore"):
            for sheet in _sheets(opened(True), path, chosen):
                # In read-only mode, openpyxl tells nothing of merged ranges.
                xml = archive.read(sheet._worksheet_path)
                sheet.reset_dimensions()
                values: Iterable[Iterable[object]]
                if has_formulas(xml):
                    written = opened(False)[sheet.title]
                    written.reset_dimensions()
                    saved = counted(sheet.iter_rows())
                    values = with_formulas(saved, written.iter_rows(), uncalculated)
                else:
                    values = counted(sheet.iter_rows(values_only=True))
                rows = [(line, own) for line, row in enumerate(values, 1) if (own := _trimmed(row))]
                fill_merged(rows, xml)
                pages.append(Page(sheet.title, rows, "", len(rows)))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in any way
        raise InputError(
            f"{path}: cannot read this workbook: {error}\n    save it again as .xlsx, or as CSV"
        ) from None
    return pages
