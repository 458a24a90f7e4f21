"""Numbers as they are printed, and one table in every format."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ocp.output.text.escaping import csv_text, markdown_text, plain
from ocp.output.text.latex_table import latex_table

Cell = str | float | None
Summary = Mapping[str, Any]  # a command's JSON

_WIDEST = 13  # digits in a column, beyond which it takes exponents


def number(value: float | None, digits: int = 5) -> str:
    """For people: thousands marks up to trillions, and exponents beyond."""
    if value is None or not math.isfinite(value):
        return "-"
    if min(10**digits - 0.5, 9999.5) <= abs(value) < 1e13:
        return f"{value:,.{max(0, digits - 1 - int(math.log10(abs(value))))}f}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value + 0.0:.{digits}g}")


def _in_one_format(values: Sequence[float], digits: int, least: int) -> Callable[[float], str]:
    """The largest has at least `digits` significant digits, and the smallest `least`."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)] or [10**digits]
    sizes = [size for size in sizes if size > 1e-10 * max(sizes)]  # the others are rounding
    top, bottom = (math.floor(math.log10(size)) for size in (max(sizes), min(sizes)))
    places = max(0, digits - 1 - top, least - 1 - bottom if least else 0)
    if max(top, 0) + places > _WIDEST:
        return lambda value: re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value + 0.0:.{digits - 1}e}")
    return lambda value: f"{round(value, places) + 0.0:,.{places}f}"


def _csv_cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return csv_text(cell)
    return "" if cell is None or not math.isfinite(cell) else repr(float(cell)).removesuffix(".0")


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    digits: int = 5
    least: int | None = None  # gives each column one format: see `_in_one_format`

    @classmethod
    def of_columns(cls, columns: Mapping[str, Iterable[Cell]]) -> Table:
        return cls(list(columns), list(zip(*columns.values(), strict=True)))

    def _is_text(self) -> list[bool]:
        return [any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.header))]

    def _cells(self) -> list[list[str]]:
        columns = [self._written(column) for column in zip(*self.rows, strict=True)]
        return [list(self.header), *map(list, zip(*columns, strict=True))]

    def _written(self, column: Sequence[Cell]) -> list[str]:
        values = [c for c in column if not isinstance(c, str | None) and math.isfinite(c)]
        write: Callable[[float], str] = partial(number, digits=self.digits)
        if self.least is not None:
            write = _in_one_format(values, self.digits, self.least)
        return [
            c if isinstance(c, str) else "-" if c is None or not math.isfinite(c) else write(c)
            for c in column
        ]

    def text(self) -> str:
        cells = [[plain(cell) for cell in row] for row in self._cells()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        justify = [str.ljust if is_text else str.rjust for is_text in self._is_text()]
        lines = (
            "  ".join(f(c, w) for f, c, w in zip(justify, row, widths, strict=True))
            for row in cells
        )
        return "\n".join(("  " + line).rstrip() for line in lines)

    def csv(self) -> str:
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(
            map(_csv_cell, row) for row in (self.header, *self.rows)
        )
        return out.getvalue()

    def markdown(self) -> str:
        head, *body = ([markdown_text(cell) for cell in row] for row in self._cells())
        rule = ["---" if is_text else "---:" for is_text in self._is_text()]
        return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))

    def latex(self) -> str:
        head, *body = self._cells()
        return latex_table(head, body, self._is_text())

    def html(self) -> str:
        align = ["" if is_text else ' style="text-align:right"' for is_text in self._is_text()]

        def line(tag: str, row: list[str]) -> str:
            cells = (f"<{tag}{a}>{html.escape(c)}</{tag}>" for a, c in zip(align, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        head, *body = self._cells()
        rows = "".join(line("td", row) for row in body)
        return f"<table><thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>"
