"""A table in LaTeX that fits the page, and needs no package."""

from __future__ import annotations

import re
import textwrap

from ocp.output.text.escaping import latex_text, plain

# Characters, in the small type of an article's narrowest page.
_LINE = 76
_CELL = 24


def _width(title: str, cells: list[str]) -> int:
    if not cells:
        return len(title)
    return min(max(4, *map(len, [*cells, *title.split()])), _CELL)


def _wrapped(text: str, width: int, side: str) -> str:
    if len(text) <= width:
        return latex_text(text)
    spaced = plain(text).replace("+", "+ ")  # so that a strategy's name breaks between its controls
    lines = [latex_text(line.replace("+ ", "+")) for line in textwrap.wrap(spaced, width)]
    inner = r"\\".join(lines)
    if len(lines) < 2:
        return inner
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{inner}\end{{tabular}}"


def _number(text: str) -> str:
    maths = re.sub(r"e(-?\d+)", r"\\times 10^{\1}", text).replace(",", "{,}")
    return "--" if text == "-" else f"${maths}$"


def _parts(widths: list[int]) -> list[list[int]]:
    """The columns of each table. All repeat the first."""
    parts = [[0]]
    for i in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[j] + 2 for j in (*parts[-1], i)) > _LINE:
            parts.append([0])
        parts[-1].append(i)
    return parts


def latex_table(head: list[str], body: list[list[str]], is_text: list[bool]) -> str:
    """Columns that would pass the page's edge go on in another table below."""
    widths = [_width(title, [row[i] for row in body]) for i, title in enumerate(head)]
    sides = ["l" if text else "r" for text in is_text]

    def cell(i: int, text: str) -> str:
        return _wrapped(text, widths[i], sides[i]) if is_text[i] else _number(text)

    lines = [r"{\footnotesize\setlength{\tabcolsep}{4pt}"]
    for part in _parts(widths):
        columns = "".join(sides[i] for i in part)
        titles = (_wrapped(head[i], widths[i], sides[i]) for i in part)
        lines += [rf"\noindent\begin{{tabular}}{{{columns}}}", r"\hline"]
        lines += [" & ".join(titles) + r" \\", r"\hline"]
        lines += [" & ".join(cell(i, row[i]) for i in part) + r" \\" for row in body]
        lines += [r"\hline", r"\end{tabular}\par\medskip"]
    return "\n".join([*lines, "}", ""])
