"""What a workbook's cells mean beyond their saved values: merged ranges, and formulas."""

from __future__ import annotations

import bisect
import datetime
import re
from collections.abc import Iterable
from typing import Any

Rows = list[tuple[int, list[object]]]

_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]+\d+):([A-Z]+\d+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")


class Unsaved(str):
    """A formula whose value the workbook does not hold."""


def has_formulas(sheet_xml: bytes) -> bool:
    return bool(_FORMULA.search(sheet_xml))


def awaits_calculation(workbook_xml: bytes) -> bool:
    return bool(re.search(rb"fullCalcOnLoad=[\"'](1|true)", workbook_xml))


def with_formulas(
    saved: Iterable[Any], written: Iterable[Any], uncalculated: bool
) -> list[list[object]]:
    """From the rows of one sheet opened twice: with its saved values, and with its formulas.

    A program that cannot calculate saves nothing for a formula. Or else it saves 0 for every one,
    and marks the workbook as `uncalculated`.
    """
    rows = []
    zeros = []
    for cells, formulas in zip(saved, written, strict=True):
        row: list[object] = [cell.value for cell in cells]
        rows.append(row)
        for i, (cell, formula) in enumerate(zip(cells, formulas, strict=True)):
            if formula.data_type != "f":
                continue
            if cell.value is None and cell.data_type == "n":  # empty text is saved as text
                row[i] = Unsaved(formula.value)
            elif _is_zero(cell.value):
                zeros.append((row, i, formula.value))
            elif cell.value is not None:
                uncalculated = False
    for row, i, formula in zeros if uncalculated else ():
        row[i] = Unsaved(formula)
    return rows


def _is_zero(value: object) -> bool:
    """In a cell that is formatted as a date, 0 is read as midnight."""
    return value in (0, datetime.time(), datetime.timedelta())


def fill_merged(rows: Rows, sheet_xml: bytes) -> None:
    """Gives each cell of a merged range the range's value.

    Merging that only makes cells larger adds nothing: neither a row nor a column is filled unless
    it has some value of its own, and a title that is alone in its row stays one cell.
    """
    from openpyxl.utils import coordinate_to_tuple

    start = sheet_xml.find(b"mergeCell")
    if start < 0:
        return
    lines = [line for line, _ in rows]
    used = sorted({i for _, cells in rows for i, cell in enumerate(cells) if cell != ""})
    wide = []
    for first, last in _MERGED.findall(sheet_xml, start):
        top, left = coordinate_to_tuple(first.decode())
        bottom, right = coordinate_to_tuple(last.decode())
        own = rows[bisect.bisect_left(lines, top) : bisect.bisect_right(lines, bottom)]
        if not own or own[0][0] != top or len(own[0][1]) < left or own[0][1][left - 1] == "":
            continue
        value = own[0][1][left - 1]
        others = used[bisect.bisect_left(used, left) : bisect.bisect_left(used, right)]
        for _, cells in own:
            _put(cells, left - 1, value)
            if others:
                wide.append((cells, others, value))
    for cells, others, value in wide:
        if len(cells) - cells.count("") > 1:
            for column in others:
                _put(cells, column, value)


def _put(cells: list[object], column: int, value: object) -> None:
    cells += [""] * (column + 1 - len(cells))
    cells[column] = value
