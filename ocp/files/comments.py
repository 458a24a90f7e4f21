"""Lines of a text table that begin with #, as Stan and other programs write them."""

from __future__ import annotations

import re
from collections.abc import Callable

_MARKED = re.compile(r"^#.*", re.MULTILINE)


def has_marked_lines(text: str) -> bool:
    return text.startswith("#") or ("#" in text and "\n#" in text)


def unmarked(text: str) -> str:
    """With every line that begins with # left empty."""
    return _MARKED.sub("", text)


def without_comments(text: str, split: Callable[[str], list[str]], width: int) -> str:
    """With comments left empty, so that the other lines keep their numbers.

    A header or a label may begin with # too, as in "# of cases". So a line that `split` cuts into
    the table's `width` is a row, unless it has no number below the header, or only numbers.
    """
    parts = []
    end = 0
    quotes = 0
    below_header = False
    for match in _MARKED.finditer(text):
        before = text[end : match.start()]
        end = match.end()
        line = match[0]
        quotes += before.count('"')
        below_header = below_header or any(
            len(split(one)) == width for one in before[:20_000].split("\n") if one
        )
        within_cell = quotes % 2
        loose_quote = line.startswith("# ") and line.count('"') % 2
        if within_cell or not (loose_quote or _is_comment(split(line), width, below_header)):
            quotes += line.count('"')
            parts += [before, line]
        else:
            parts.append(before)
    return "".join([*parts, text[end:]])


def _is_comment(cells: list[str], width: int, below_header: bool) -> bool:
    first, *others = cells
    if re.match(r"#[^\s#]", first) and (others or width == 1):  # such as #1 or #N/A
        return False
    if len(cells) != width or width == 1:
        return True
    if re.fullmatch(r"#\s+[-+\d.eE]+", first):
        return True
    return below_header and not any(re.match(r"\W*\d", cell) for cell in others)
