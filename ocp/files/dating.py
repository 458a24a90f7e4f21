"""The dates or the periods that a table's time columns give to each of its rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from datetime import datetime, time
from typing import NamedTuple, TypeVar

from ocp.files.periods import (
    DAY,
    MOST_IN_A_YEAR,
    WEEK_CALENDARS,
    Numbered,
    Period,
    Unit,
    begins_a_month,
    number_in,
    numbered,
    period_from,
    period_of,
    weeks_in,
    year_in,
)
from ocp.files.sheet import Sheet
from ocp.files.time_columns import Form, TimeColumns, quoted
from ocp.files.time_titles import title_of

T = TypeVar("T")
Moment = TypeVar("Moment", float, datetime)

OWN_PERIODS = "periods from a start to an end"


class Dating(NamedTuple):
    """Each row's date, which for a period is its last day. `kind` says what the periods are."""

    dates: list[datetime]
    periods: list[Period] | None = None
    kind: str | None = None


def _each(sheet: Sheet, column: int, read: Callable[[object], T | None], what: str) -> list[T]:
    """What `read` makes of every cell. None of them is ever passed over."""
    cells = sheet.cells(column)
    found = {}
    for cell in dict.fromkeys(cells):
        if (value := read(cell)) is None:
            holds = "is empty" if cell == "" else f"holds {str(cell)[:40]!r}"
            raise sheet.error(
                cells.index(cell),
                f"column '{sheet.header[column]}' {holds}, which is not {what}",
                "correct it; or leave the row out, if it is a total",
            )
        found[cell] = value
    return [found[cell] for cell in cells]


def _of_periods(periods: list[Period], kind: str) -> Dating:
    return Dating([period.last for period in periods], periods, kind)


def _week_calendar(sheet: Sheet, found: TimeColumns, weeks: Collection[Numbered]) -> str:
    """By `weeks`; or else by a title, by a week 53 that only one calendar has, or by ISO's W."""
    titles = (title_of(sheet.header[i]).calendar for i in found.columns)
    if stated := sheet.selection.weeks or next(filter(None, titles), None):
        return stated
    long_years = {week.year for week in weeks if week.number == 53}
    possible = [one for one in WEEK_CALENDARS if all(weeks_in(y, one) == 53 for y in long_years)]
    if len(possible) == 1:
        return possible[0]
    cell = str(sheet.cells(found.columns[0], 1)[0])
    if not (found.form is Form.PERIODS and cell[4:6] == "-W"):
        year, number, _ = min(weeks)
        if week := period_of(year, number, Unit.WEEK):
            sheet.warn(
                f"the weeks in {quoted(sheet, found)} are taken as ISO weeks, so week {number} of "
                f'{year} ends on Sunday {week.last:%Y-%m-%d}. For CDC\'s, give weeks = "mmwr" or '
                '--weeks mmwr; "iso" confirms these.'
            )
    return "iso"


def _numbered_periods(sheet: Sheet, found: TimeColumns, rows: list[Numbered], unit: Unit) -> Dating:
    distinct = dict.fromkeys(rows)
    calendar = _week_calendar(sheet, found, distinct) if unit is Unit.WEEK else ""
    kind = f"{calendar.upper()} {unit}".strip()
    periods = {}
    for one in distinct:
        if one.unit not in (None, unit):
            raise sheet.error(
                rows.index(one),
                f"this row is for a {one.unit}, and others in {quoted(sheet, found)} for a {unit}",
                "keep the rows of one kind, or choose them with `where`",
            )
        if not (period := period_of(one.year, one.number, unit, calendar)):
            other = 'check it, and whether weeks = "mmwr" or "iso" is meant'
            raise sheet.error(
                rows.index(one),
                f"the year {one.year} has no {kind} {one.number}",
                other
                if unit is Unit.WEEK
                else "correct it; or leave the row out, if it is a total",
            )
        periods[one] = period
    dating = _of_periods([periods[one] for one in rows], f"{kind}s")
    return Dating(dating.dates) if unit is Unit.DAY else dating


def _from_one_column(sheet: Sheet, found: TimeColumns) -> Dating:
    """In 2023-10 and 202310, the title tells the unit; or else a number above 12 does."""
    (column,) = found.columns
    title = title_of(sheet.header[column])
    short_years = title.unit is Unit.MONTH
    rows = _each(sheet, column, lambda cell: numbered(cell, short_years), "a period of a year")
    unit = rows[0].unit or (title.unit if title.unit in MOST_IN_A_YEAR else None)
    if unit in (None, Unit.DAY):
        weekly = sheet.selection.weeks or title.calendar or any(one.number > 12 for one in rows)
        unit = Unit.WEEK if weekly else Unit.MONTH
        if not weekly and str(cell := sheet.cells(column, 1)[0]).isdigit():
            sheet.warn(f"{cell} is taken as a year and a month. If it is a week, give `weeks`.")
    assert unit
    return _numbered_periods(sheet, found, rows, unit)


def _from_parts(sheet: Sheet, found: TimeColumns) -> Dating:
    years = _each(sheet, found.columns[0], year_in, "a year")
    unit = title_of(sheet.header[found.columns[1]]).unit
    assert unit
    numbers = _each(sheet, found.columns[1], lambda cell: number_in(cell, unit), f"a {unit}")
    rows = [Numbered(year, number, unit) for year, number in zip(years, numbers, strict=True)]
    dating = _numbered_periods(sheet, found, rows, unit)
    if len(found.columns) == 2:
        return dating
    days = _each(sheet, found.columns[2], lambda cell: number_in(cell, Unit.DAY), "a day")
    for row, (day, last) in enumerate(zip(days, dating.dates, strict=True)):
        if not 1 <= day <= last.day:
            raise sheet.error(row, f"{last:%B %Y} has no day {day}", "correct it")
    return Dating([last.replace(day=day) for day, last in zip(days, dating.dates, strict=True)])


def _from_dates(sheet: Sheet, column: int) -> Dating:
    """A title such as "week ending" or "month" makes each date stand for a whole period."""
    dates = sheet.dates(column)
    title = title_of(sheet.header[column])
    unit = title.unit
    if unit is Unit.WEEK and title.is_start != title.is_end:
        before = 6 * DAY * title.is_end
        return _of_periods([period_from(date - before, unit) for date in dates], "weeks")
    if unit in (Unit.MONTH, Unit.QUARTER, Unit.YEAR) and all(map(begins_a_month, set(dates))):
        return _of_periods([period_from(date, unit) for date in dates], f"{unit}s")
    return Dating(dates)


def includes_its_end(
    starts: Sequence[Moment], ends: Sequence[Moment], later: Callable[[Moment], Moment], usual: bool
) -> bool:
    """Whether periods run as 1 to 7 and 8 to 14, rather than as 0 to 7 and 7 to 14.

    `later` gives the next day. Where no period follows another, the answer is the `usual` one.
    """
    beginnings = set(starts)
    distinct = set(zip(starts, ends, strict=True))
    touching = sum(end in beginnings and end > start for start, end in distinct)
    following = sum(later(end) in beginnings for _, end in distinct)
    return following > touching if following != touching else usual


def refuse_backward(
    sheet: Sheet, found: TimeColumns, starts: Sequence[Moment], ends: Sequence[Moment]
) -> None:
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if end < start:
            raise sheet.error(
                row, "this period ends before it starts", f"check {quoted(sheet, found)}"
            )


def _from_both_ends(sheet: Sheet, found: TimeColumns) -> Dating:
    starts, ends = map(sheet.dates, found.columns)
    ends = [end.replace(hour=0, minute=0, second=0) if _ends_a_day(end) else end for end in ends]
    refuse_backward(sheet, found, starts, ends)
    whole_days = all(moment.time() == time() for moment in {*starts, *ends})
    usual = sheet.header[found.columns[1]].casefold() != "until"
    extra = DAY * (whole_days and includes_its_end(starts, ends, lambda day: day + DAY, usual))
    periods = [Period(start, end + extra) for start, end in zip(starts, ends, strict=True)]
    return Dating(ends, periods, OWN_PERIODS)


def _ends_a_day(moment: datetime) -> bool:
    return moment.time() >= time(23, 59)


def whole_years(sheet: Sheet, found: TimeColumns) -> Dating:
    years = _each(sheet, found.columns[0], year_in, "a year")
    return _numbered_periods(sheet, found, [Numbered(y, 1, Unit.YEAR) for y in years], Unit.YEAR)


def dating_of(sheet: Sheet, found: TimeColumns) -> Dating:
    """For columns of any form but numbers."""
    if found.form is Form.PERIODS:
        return _from_one_column(sheet, found)
    if found.form is Form.PARTS:
        return _from_parts(sheet, found)
    if len(found.columns) == 2:
        return _from_both_ends(sheet, found)
    return _from_dates(sheet, found.columns[0])
