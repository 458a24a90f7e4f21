"""Numbers and dates as people write them. What is ambiguous is refused, never guessed."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

_BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\u2013", "\u2014", "."})
_NOISE = re.compile(r"^(?:US)?[$€£¥₵]\s*|\s*[$€£¥₵]$|(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_WIDE = {0x2212: "-", 0x2013: "-", **{wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}}
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{2,3})*%s\d{3}(?:%s\d*)?"
_WITH_GROUPS = {
    ".": re.compile(_GROUPED % (",", ",", r"\.")),
    ",": re.compile(_GROUPED % (r"\.", r"\.", ",")),
}


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in _BLANKS)


def as_number(cell: object, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark; None if it is then no number."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell) if abs(cell) < 1e308 else None
    if not isinstance(cell, str):
        return None
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell) if math.isfinite(float(cell)) else None
    text = cell.strip().translate(_WIDE)
    factor = 1.0
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = text[1:-1]
        factor = -1.0
    elif text.startswith("-") and not text[1:2].isdigit():
        text = text[1:]
        factor = -1.0
    if text.endswith("%"):
        text = text[:-1].rstrip()
        factor = factor / 100
    text = _NOISE.sub("", text)
    other = "," if mark == "." else "."
    if other in text and not _WITH_GROUPS[mark].fullmatch(text):
        return None
    text = text.replace(other, "").replace(mark, ".")
    return float(text) * factor if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None


def is_number(cell: object) -> bool:
    return any(as_number(cell, mark) is not None for mark in ".,")


def plain_numbers(cells: Sequence[object]) -> list[float] | None:
    """The values of a whole column at once, if it is written as programs do and cannot be misread.

    That is so if it has no decimal point, or has one that cannot be a thousands mark.
    """
    texts = [cell for cell in cells if isinstance(cell, str)]
    joined = "".join(texts)
    if len(texts) < len(cells) or re.search(r"[^0-9.eE+-]", joined):
        return None
    if "." in joined and not any("." in text and as_number(text, ",") is None for text in texts):
        return None
    try:
        values = [*map(float, texts)]
    except ValueError:
        return None
    return values if all(map(math.isfinite, values)) else None


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    marks: set[str] = set()
    for cell in set(cells):
        if isinstance(cell, str) and ("," in cell or "." in cell):
            possible = [mark for mark in ".," if as_number(cell, mark) is not None]
            marks.update(possible if len(possible) == 1 else ())
    return marks


_CLOCK = re.compile(
    r"(?:T|\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([AP]M)?\s*(?:Z|UTC|[-+]\d\d:?\d\d)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_NAMED = [
    f"{order} {year}" for order in ("%d %b", "%d %B", "%b %d", "%B %d") for year in ("%Y", "%y")
]
_CLEAR = ["%Y %m %d", "%Y %b %d", *_NAMED]
_ORDERS = {"day": ["%d %m %Y", "%d %m %y"], "month": ["%m %d %Y", "%m %d %y"]}


@functools.lru_cache(maxsize=20_000)
def as_date(cell: object, first: str) -> datetime | None:
    """The cell's date, if a date like 01/02/2021 has the ``day`` or the ``month`` `first`."""
    if isinstance(cell, datetime):
        return cell.replace(tzinfo=None)
    text = str(cell).strip().translate(_WIDE)
    clock = timedelta()
    if re.fullmatch(r"[2-6][0-9]{4}(\.[0-9]+)?", text):  # a spreadsheet's day number
        return datetime(1899, 12, 30) + timedelta(float(text))
    if time := _CLOCK.search(text):
        hours = int(time[1]) % 12 + 12 * (time[4] == "PM") if time[4] else int(time[1])
        clock = timedelta(hours=hours, minutes=int(time[2]), seconds=int(time[3] or 0))
        text = text[: time.start()]
    if re.fullmatch(r"\d\d?\.\d\d?\.\d+", text):
        first = "day"
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _WEEKDAY.sub("", text))
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|(?<=Sep)t\b", "", text)
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) != 3 or sum(map(str.isdigit, parts)) < 2:  # every form has two numbers or three
        return None
    text = " ".join(parts)
    for form in _CLEAR + _ORDERS[first]:
        with contextlib.suppress(ValueError, OverflowError):
            return datetime.strptime(text, form) + clock
    return None
