"""The rows of a CSV file or a workbook, with their line numbers."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path

from ocp.errors import InputError
from ocp.files.text import MAX_BYTES, decode, read_bytes

MAX_CELLS = 5_000_000

Rows = list[tuple[int, list[object]]]


def read_rows(path: Path, content: bytes | None = None) -> tuple[list[Rows], str]:
    """Each sheet's rows that are not empty, and the separator (none for a workbook)."""
    content = read_bytes(path) if content is None else content
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path), ""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old .xls workbook\n    save it as .xlsx or as CSV")
    text = decode(content, path)
    if sum(map(text.count, ",;\t|\n")) > MAX_CELLS:
        raise _too_large(path)
    try:
        if named := re.match(r'"?sep=([^\w\n"])"?\n', text):
            return [_split(text[named.end() - 1 :], named[1])], named[1]
        separator = max(";\t|,", key=lambda separator: _consistent_rows(text[:20_000], separator))
        if (
            not _consistent_rows(text[:20_000], separator)
            and _consistent_rows(text[:20_000], " ") > 1
        ):
            separator = " "
        return [_split(text, separator)], separator
    except csv.Error as error:
        raise InputError(f"{path}: this is not a table: {error}\n    save it as CSV") from None


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: the table has more than the limit of {MAX_CELLS:,} cells\n"
        "    keep only the rows and columns that are needed"
    )


def _trimmed(cells: list[object]) -> list[object]:
    cells = [
        cell.strip() if isinstance(cell, str) else "" if cell is None else cell for cell in cells
    ]
    return cells if any(cell != "" for cell in cells) else []


def _split(text: str, separator: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, cells) for row in reader if (cells := _trimmed([*row]))]


def _consistent_rows(text: str, separator: str) -> int:
    """How many rows have the commonest number of cells, if that is more than one."""
    widths = Counter(len(cells) for _, cells in _split(text, separator))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _workbook(content: bytes, path: Path) -> list[Rows]:
    import openpyxl

    sheets: list[Rows] = []
    count = 0
    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 4 * MAX_BYTES
        ):
            raise _too_large(path)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                sheets.append([])
                for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    if (count := count + len(row) + 1) > MAX_CELLS:
                        raise _too_large(path)
                    if cells := _trimmed([*row]):
                        sheets[-1].append((line, cells))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in any way
        raise InputError(
            f"{path}: cannot read this workbook: {error}\n    save it again as .xlsx, or as CSV"
        ) from None
    return sheets
