"""One table in every format. Text stays text in each of them."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

from ocp.model.language.spelling import GREEK

Cell = str | float | None

_TEX_LINE, _TEX_CELL = 76, 24  # characters, in the small type of an article's narrowest page
_WIDEST = 13  # digits in a column, beyond which it takes exponents

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # LaTeX's default font has no such letters.
    **{"«": r"$\ll$", "»": r"$\gg$", "ð": "dh", "Ð": "Dh", "þ": "th", "Þ": "Th"},
}


def number(value: float | None, digits: int = 5) -> str:
    """For people: thousands marks up to trillions, and exponents beyond."""
    if value is None or not math.isfinite(value):
        return "-"
    if 10 ** max(min(digits, 4), 3) - 0.5 <= abs(value) < 1e13:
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


def plain(text: str) -> str:
    """One line, with nothing that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def latex_text(text: str) -> str:
    def escaped(sign: str) -> str:
        if sign in GREEK:
            return rf"$\{GREEK[sign]}$"
        return _LATEX.get(sign, sign if ord(sign) < 256 else f"{{[}}U+{ord(sign):04X}{{]}}")

    return "".join(map(escaped, plain(text)))


def markdown_text(text: str) -> str:
    return re.sub(
        r"([\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", html.escape(plain(text), False)
    )


@lru_cache(maxsize=256)  # a figure's numbers repeat a few labels in thousands of rows
def _csv_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def _csv_cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return _csv_text(cell)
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
        """It needs no package. What would pass the page goes on in another table below."""
        is_text, (head, *body) = self._is_text(), self._cells()
        widths = [
            min(max(*(len(row[i]) for row in body), *map(len, head[i].split()), 4), _TEX_CELL)
            if body
            else len(head[i])
            for i in range(len(head))
        ]

        def stacked(i: int, text: str) -> str:
            lines = (
                textwrap.wrap(plain(text).replace("+", "+ "), widths[i])
                if len(text) > widths[i]
                else [text]
            )
            inner = r"\\".join(latex_text(line.replace("+ ", "+")) for line in lines)
            side = "l" if is_text[i] else "r"
            return (
                rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{inner}\end{{tabular}}"
                if lines[1:]
                else inner
            )

        def cell(i: int, text: str) -> str:
            if is_text[i]:
                return stacked(i, text)
            maths = re.sub(r"e(-?\d+)", r"\\times 10^{\1}", text).replace(",", "{,}")
            return "--" if text == "-" else f"${maths}$"

        parts: list[list[int]] = [[0]]
        for i in range(1, len(head)):
            if parts[-1][1:] and sum(widths[j] + 2 for j in (*parts[-1], i)) > _TEX_LINE:
                parts.append([0])
            parts[-1].append(i)
        lines = [r"{\footnotesize\setlength{\tabcolsep}{4pt}"]
        for part in parts:
            columns = "".join("l" if is_text[i] else "r" for i in part)
            lines += [rf"\noindent\begin{{tabular}}{{{columns}}}", r"\hline"]
            lines += [" & ".join(stacked(i, head[i]) for i in part) + r" \\", r"\hline"]
            lines += [" & ".join(cell(i, row[i]) for i in part) + r" \\" for row in body]
            lines += [r"\hline", r"\end{tabular}\par\medskip"]
        return "\n".join([*lines, "}", ""])

    def html(self) -> str:
        align = ["" if is_text else ' style="text-align:right"' for is_text in self._is_text()]

        def line(tag: str, row: list[str]) -> str:
            cells = (f"<{tag}{a}>{html.escape(c)}</{tag}>" for a, c in zip(align, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        head, *body = self._cells()
        rows = "".join(line("td", row) for row in body)
        return f"<table><thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>"
