"""A table's column of times: which it is, and what it says in the model's unit."""

from __future__ import annotations

import itertools
import re
import statistics
from datetime import datetime
from typing import NamedTuple

from ocp.files.cells import as_date, is_blank, is_number
from ocp.files.selection import key
from ocp.files.sheet import Sheet

NAMES = ("t", "day", "time", "date")
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SHORT = {
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "w": "week",
    "wk": "week",
    "y": "year",
    "yr": "year",
}
_DATE_WORD = re.compile(r"date|datum|fecha|^data$")


class Calendar(NamedTuple):
    """The model's clock: its start, the date of that if it has one, and its unit."""

    start: float = 0
    date: datetime | None = None
    unit: str = ""


class TimeAxis(NamedTuple):
    """`dates` is None for a column of numbers. `columns` are those that the times come from."""

    title: str
    columns: tuple[int, ...]
    t: list[float]
    dates: list[datetime] | None


def days_in(unit: str) -> float | None:
    word = unit.strip().casefold().removesuffix("s")
    return _DAYS.get(_SHORT.get(word, word))


def _unit_of(title: str) -> float | None:
    """From a header such as week, Days, or time (weeks)."""
    bracketed = re.search(r"[(\[]\s*(\w+)\s*[)\]]\s*$", title)
    word = re.sub(r"^(epi|iso)_?|_?(no\.?|number|num)$", "", key(title))
    return days_in(bracketed[1] if bracketed else word)


def _holds_dates(sheet: Sheet, column: int) -> bool:
    """A number such as 20210228 counts only under a header that speaks of a date."""
    cells = [c for c in sheet.cells(column, 50) if not is_blank(c)]
    if not cells or (is_number(cells[0]) and not _DATE_WORD.search(key(sheet.header[column]))):
        return False
    return all(any(as_date(c, way) for way in sheet.date_orders(column)) for c in cells[:3])


def _holds_numbers(sheet: Sheet, column: int) -> bool:
    return any(map(is_number, sheet.cells(column, 3)))


def _from_parts(sheet: Sheet) -> tuple[tuple[int, ...], list[datetime]] | None:
    """Dates from a year, month and day; or from a year and an ISO week, as its Sunday."""
    for names in (("year", "month", "day"), ("year", "week")):
        columns = tuple(i for name in names if (i := sheet.find(name)) is not None)
        if len(columns) == len(names) and all(_holds_numbers(sheet, i) for i in columns):
            try:
                parts = [[*map(int, row)] for row in zip(*map(sheet.numbers, columns), strict=True)]
                if "week" in names:
                    return columns, [datetime.fromisocalendar(y, week, 7) for y, week in parts]
                return columns, [datetime(y, month, day) for y, month, day in parts]
            except (ValueError, OverflowError):
                continue
    return None


def _is_day_of_month(sheet: Sheet, day: int, dated: int) -> bool:
    if not all(map(is_number, sheet.cells(day))):
        return False
    days = sheet.numbers(day)
    return all(1 <= d <= 31 for d in days) and days == [date.day for date in sheet.dates(dated)]


def _choose(sheet: Sheet, besides: set[int]) -> int | None:
    others = [i for i in range(len(sheet.header)) if i not in besides]
    dated = sorted(
        (i for i in others if _holds_dates(sheet, i)), key=lambda i: i != sheet.find("date")
    )
    for name in NAMES:
        column = sheet.find(name)
        if column is None or column in besides:
            continue
        if column in dated or not dated:
            return column
        if _holds_numbers(sheet, column) and not _is_day_of_month(sheet, column, dated[0]):
            return column
    if len(dated) > 1 and sheet.find("date") is None:
        titles = " and ".join(f"'{sheet.header[i]}'" for i in dated[:4])
        sheet.warn(f"{titles} all hold dates; the first is taken as the time. `time` chooses.")
    counted = [i for i in others if _unit_of(sheet.header[i]) and _holds_numbers(sheet, i)]
    varying = [i for i in counted if len(set(sheet.cells(i))) > 1]
    return next(iter(dated + varying), None)


def find_time(sheet: Sheet, calendar: Calendar, besides: set[int]) -> TimeAxis | None:
    """The times in `sheet`, from any column `besides` those that hold its values."""
    named = sheet.selection.time
    column = sheet.column(named) if named else _choose(sheet, besides)
    if column is None:
        return None
    title = sheet.header[column]
    unit = days_in(calendar.unit)
    columns: tuple[int, ...] = (column,)
    if key(title) == "date" or _holds_dates(sheet, column):
        dates = sheet.dates(column)
    elif (parts := _from_parts(sheet)) and column in parts[0]:
        columns, dates = parts
        title = ", ".join(sheet.header[i] for i in columns)
    else:
        own = _unit_of(title)
        if own and own != 1 and not unit:
            sheet.warn(f"'{title}' is taken to be in the model's unit of time. Give [time] unit.")
        factor = own / unit if own and unit else 1
        return TimeAxis(title, columns, [factor * t for t in sheet.numbers(column)], None)
    if calendar.unit and not unit:
        sheet.warn(f"dates are counted in days, since the unit '{calendar.unit}' is not known.")
    origin = calendar.date or min(dates)
    seconds = 86400 * (unit or 1)
    t = [calendar.start + (date - origin).total_seconds() / seconds for date in dates]
    return TimeAxis(title, columns, t, dates)


def usual_spacing(t: list[float]) -> float | None:
    steps = [b - a for a, b in itertools.pairwise(sorted(set(t)))]
    return statistics.median_low(steps) if steps else None


def is_uneven(step: float, usual: float) -> bool:
    """Months differ by a tenth, and still count as evenly spaced."""
    return abs(step - usual) > 0.12 * usual
