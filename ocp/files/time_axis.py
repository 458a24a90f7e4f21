"""The one reader of a table's time, for fits, series and policies: in the model's own unit."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ocp.files.dating import (
    OWN_PERIODS,
    Dating,
    dating_of,
    includes_its_end,
    refuse_backward,
    whole_years,
)
from ocp.files.periods import (
    DAY,
    MOST_IN_A_YEAR,
    Period,
    Unit,
    begins_a_month,
    months_after,
    months_between,
    year_in,
)
from ocp.files.sheet import ACROSS, Sheet
from ocp.files.time_columns import Form, TimeColumns, days_counted_by, days_in, time_columns
from ocp.files.time_titles import title_of

_YEAR = 365.25
_MONTH = _YEAR / 12


class Calendar(NamedTuple):
    """The model's clock: its start, the date of that if it has one, and its unit."""

    start: float = 0
    date: datetime | None = None
    unit: str = ""

    @property
    def counts_calendar_years(self) -> bool:
        """Whether its times are such as 2018.5."""
        in_years = days_in(self.unit) == _YEAR or not (self.unit or self.date)
        return in_years and 1500 <= self.start <= 2500

    @property
    def days(self) -> float:
        """In its unit. Where that is not known, dates are counted in days."""
        return _YEAR if self.counts_calendar_years else days_in(self.unit) or 1

    @property
    def first_date(self) -> datetime | None:
        if self.date or not self.counts_calendar_years:
            return self.date
        year, share = divmod(float(self.start), 1)
        months = round(12 * share, 6)
        if months.is_integer() and months < 12:
            return datetime(int(year), int(months) + 1, 1)
        return datetime(int(year), 1, 1) + timedelta(share * _YEAR)

    def clock(self, origin: datetime, by_months: bool) -> Callable[[datetime], float]:
        """The time at any moment, if the model starts at `origin`.

        With `by_months`, a model in months or years takes all months to be equally long.
        """
        by_months = by_months and self.days in (_MONTH, _YEAR) and begins_a_month(origin)

        def time_at(moment: datetime) -> float:
            if by_months and begins_a_month(moment):
                return self.start + months_between(origin, moment) / round(self.days / _MONTH)
            return self.start + (moment - origin).total_seconds() / (86400 * self.days)

        return time_at

    def moment_at(self, origin: datetime, t: float) -> datetime:
        """The inverse of `clock` by months: whole months end on the first of a month."""
        days = (t - self.start) * self.days
        months = round(days / _MONTH, 6)
        if self.days in (_MONTH, _YEAR) and begins_a_month(origin) and months.is_integer():
            return months_after(origin, int(months))
        return origin + timedelta(seconds=round(86400 * days, 3))


class Span(NamedTuple):
    """A row's period. A stepped series or a policy holds from `begin` to `end`."""

    begin: float
    end: float


class TimeAxis(NamedTuple):
    """By row. `dates` is None for numbers, and `spans` unless each row is a period of that `kind`.

    A count of a period ends at its `t`. `columns` are those that the times come from.
    """

    title: str
    columns: tuple[int, ...]
    t: list[float]
    dates: list[datetime] | None = None
    spans: list[Span] | None = None
    kind: str | None = None

    def at(self, rows: Sequence[int]) -> TimeAxis:
        return self._replace(
            t=[self.t[row] for row in rows],
            dates=self.dates and [self.dates[row] for row in rows],
            spans=self.spans and [self.spans[row] for row in rows],
        )

    @property
    def moments(self) -> Sequence[float] | Sequence[tuple[float, Span]]:
        """By row, what is equal in two rows only if they are for the same time. They sort by it."""
        return [*zip(self.t, self.spans, strict=True)] if self.spans else self.t

    def label(self, row: int) -> str:
        return f"{self.dates[row]:%Y-%m-%d}" if self.dates else f"{self.t[row]:.10g}"


def _spans_and_times(dating: Dating, calendar: Calendar) -> tuple[list[Span], list[float]]:
    """Where the periods lie, and where their counts end.

    A date stands for a whole day, and the model starts at one end of it. A day's count ends at its
    date, and so does a week's. But no period is cut by the day on which the model starts: if that
    is its last day it ends then, and if it is a month's first day the month begins then.
    """
    assert dating.periods
    distinct = dict(zip(dating.periods, dating.dates, strict=True))
    date = calendar.first_date
    origin = date or min(distinct).first
    monthly = all(period.is_whole_months for period in distinct)
    if any(_is_last_day(origin, period, last) for period, last in distinct.items()):
        origin += DAY
    holding = calendar.clock(origin, monthly)
    spans = {period: Span(holding(period.first), holding(period.after)) for period in distinct}
    if monthly and begins_a_month(origin):
        lead = 0 if date else spans[min(distinct)].end - calendar.start
        times = {period: span.end - lead for period, span in spans.items()}
    else:
        counting = calendar.clock(date or min(dating.dates), False)
        times = {period: counting(last) for period, last in distinct.items()}
    return [spans[one] for one in dating.periods], [times[one] for one in dating.periods]


def _is_last_day(day: datetime, period: Period, last: datetime) -> bool:
    """Of this `period` of several whole days, or of the one before it."""
    return period.first < last == period.last and day in (last, period.first - DAY)


def _from_dates(sheet: Sheet, axis: TimeAxis, dating: Dating, calendar: Calendar) -> TimeAxis:
    if calendar.unit and not days_in(calendar.unit):
        sheet.warn(f"dates are counted in days, since the unit '{calendar.unit}' is not known.")
    axis = axis._replace(dates=dating.dates, kind=dating.kind)
    if dating.periods:
        spans, t = _spans_and_times(dating, calendar)
        return axis._replace(t=t, spans=spans)
    distinct = set(dating.dates)
    by_months = not calendar.date and calendar.counts_calendar_years
    by_months = by_months and all(map(begins_a_month, distinct))
    time_at = calendar.clock(calendar.first_date or min(distinct), by_months)
    times = {date: time_at(date) for date in distinct}
    return axis._replace(t=[times[date] for date in dating.dates])


def _refuse_restarts(sheet: Sheet, column: int, numbers: list[float]) -> None:
    """Of weeks, months or days that begin again at 1, where the year is not given."""
    unit = title_of(sheet.header[column]).unit
    if unit is None or unit is Unit.YEAR or numbers[0] <= 1:
        return
    most = MOST_IN_A_YEAR[unit]
    lasts = {Unit.WEEK: (52, 53), Unit.DAY: (28, 29, 30, 31, 365, 366)}.get(unit, (most,))
    for row in range(1, len(numbers)):
        rising = row == 1 or numbers[row - 2] == numbers[row - 1] - 1
        if rising and numbers[row] == 1 and numbers[row - 1] in lasts and max(numbers) <= most:
            raise sheet.error(
                row,
                f"the numbers in '{sheet.header[column]}' begin again at 1",
                "add a column 'year', and for days 'month'; or give dates, or count on",
            )


def _from_numbers(sheet: Sheet, axis: TimeAxis, found: TimeColumns, calendar: Calendar) -> TimeAxis:
    title = sheet.header[found.columns[0]]
    own = days_counted_by(title)
    unit = days_in(calendar.unit)
    if own and own != 1 and not unit:
        sheet.warn(f"'{title}' is taken to be in the model's unit of time. Give [time] unit.")
    factor = own / unit if own and unit else 1
    starts, *others = map(sheet.numbers, found.columns)
    if not others:
        _refuse_restarts(sheet, found.columns[0], starts)
        return axis._replace(t=[factor * t for t in starts])
    (ends,) = others
    refuse_backward(sheet, found, starts, ends)
    extra = includes_its_end(starts, ends, lambda t: t + 1, False)
    pairs = zip(starts, ends, strict=True)
    spans = [Span(factor * start, factor * (end + extra)) for start, end in pairs]
    return axis._replace(t=[factor * end for end in ends], spans=spans, kind=OWN_PERIODS)


def _holds_years(sheet: Sheet, found: TimeColumns, calendar: Calendar) -> bool:
    """Whether they are calendar years that must be placed. A model in years may take them as is."""
    if len(found.columns) > 1 or calendar.counts_calendar_years:
        return False
    title = sheet.header[found.columns[0]]
    if title != ACROSS and title_of(title).unit is not Unit.YEAR:
        return False
    placed = calendar.date or days_in(calendar.unit) not in (None, _YEAR)
    return bool(placed) and all(map(year_in, sheet.cells(found.columns[0], 3)))


def read_dating(sheet: Sheet, found: TimeColumns, calendar: Calendar) -> Dating | None:
    """None if the columns hold plain numbers."""
    dating = None
    if found.form is not Form.NUMBERS:
        dating = dating_of(sheet, found)
    elif _holds_years(sheet, found, calendar):
        dating = whole_years(sheet, found)
    weeks = sheet.selection.weeks
    if weeks and not (dating and dating.kind == f"{weeks.upper()} weeks"):
        sheet.warn("`weeks` has no effect, since the time is not a year with a week's number.")
    return dating


def find_time(sheet: Sheet, calendar: Calendar, besides: set[int]) -> TimeAxis | None:
    """The times in `sheet`, from any columns `besides` those that hold its values."""
    if not (found := time_columns(sheet, besides)):
        return None
    axis = TimeAxis(", ".join(sheet.header[i] for i in found.columns), found.columns, [])
    if dating := read_dating(sheet, found, calendar):
        return _from_dates(sheet, axis, dating, calendar)
    return _from_numbers(sheet, axis, found, calendar)


def usual_spacing(t: list[float]) -> float | None:
    steps = [b - a for a, b in itertools.pairwise(sorted(set(t)))]
    return statistics.median_low(steps) if steps else None


def is_uneven(step: float, usual: float) -> bool:
    """Months differ by a tenth, and still count as evenly spaced."""
    return abs(step - usual) > 0.12 * usual
