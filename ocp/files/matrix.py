"""A block of numbers in a table, with the labels of its rows and columns."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ocp.errors import InputError
from ocp.files.cells import as_number, is_blank, is_number
from ocp.files.rows import Page, read_pages
from ocp.files.selection import Selection
from ocp.files.sheet import Sheet, from_rows, read_sheet, warn_of_rivals


class Block(NamedTuple):
    """`down` holds each column of text, any of which may be the rows' labels.

    `titled` is the same table under its header, if it has a title for every column.
    """

    sheet: Sheet
    rows: list[list[float]]
    down: list[list[str]]
    across: list[str]
    titled: Sheet | None = None


def _first_numbers(page: Page) -> int | None:
    return next((i for i, (_, cells) in enumerate(page.rows) if any(map(is_number, cells))), None)


def _body(path: Path, content: bytes, selection: Selection) -> tuple[Sheet, list[str]]:
    """The rows that hold numbers, and the row above them."""
    if selection.where:
        sheet = read_sheet(path, [], content, selection)
        return sheet, sheet.header
    pages = [
        page for page in read_pages(path, content, selection) if _first_numbers(page) is not None
    ]
    if not pages:
        raise InputError(f"{path}: the file holds no numbers\n    give one row for each group")
    rows = pages[0].rows
    first = _first_numbers(pages[0]) or 0
    if rows[first][1][0] == "" and rows[-1][1][0] != "":  # a header of numbers, with a corner
        first += 1
    width = max(len(cells) for _, cells in rows[first:])
    sheet = from_rows(path, pages[0], [str(i + 1) for i in range(width)], rows[first:], selection)
    warn_of_rivals(sheet, pages)
    above = [str(cell) for cell in rows[first - 1][1]] if first else []
    return replace(sheet, total=len(sheet.rows)), above


def _is_index(cells: list[object]) -> bool:
    """Whether they only count the rows, from 0 or from 1."""
    counts = [*range(len(cells))], [*range(1, len(cells) + 1)]
    return len(cells) > 2 and any([as_number(c, mark) for c in cells] in counts for mark in ".,")


def read_block(path: Path, content: bytes, selection: Selection) -> Block:
    sheet, above = _body(path, content, selection)
    chosen = {sheet.column(name) for name, _ in selection.where}
    columns = {i: sheet.cells(i) for i in range(len(sheet.header)) if i not in chosen}
    columns = {i: cells for i, cells in columns.items() if not all(map(is_blank, cells))}
    text = [i for i, cells in columns.items() if not any(map(is_number, cells))]
    numeric = sorted(set(columns) - set(text))
    if len(numeric) > 1:
        first = columns[numeric[0]]
        cornered = len(above) >= len(sheet.header) and above[numeric[0]] == ""
        spare = len(numeric) in (2, len(first) + 1) and not text
        if numeric[0] == 0 and (cornered or not all(map(is_number, first))):
            text.insert(0, numeric.pop(0))
        elif spare and _is_index(first):
            numeric.pop(0)
    if not numeric:
        raise sheet.error(None, "the chosen rows hold no numbers", "give one row for each group")
    # A header without a corner is one short.
    shift = max(numeric[-1] + 1 - len(above), 0)
    across = [above[i - shift] for i in numeric] if shift <= numeric[0] and above else []
    rows = [list(row) for row in zip(*map(sheet.numbers, numeric), strict=True)]
    labels = [[str(cell) for cell in columns[i]] for i in text]
    titled = replace(sheet, header=above) if len(above) >= len(sheet.header) else None
    return Block(sheet, rows, labels, across if all(across) else [], titled)
