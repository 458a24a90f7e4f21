"""A line list, which has a row for each case, as a table of counts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from ocp.files.cells import is_blank
from ocp.files.dating import Dating
from ocp.files.periods import DAY, months_after, months_between
from ocp.files.rows import MAX_CELLS, Rows
from ocp.files.selection import Selection
from ocp.files.sheet import Sheet
from ocp.files.time_axis import Calendar, find_time, read_dating
from ocp.files.time_columns import TimeColumns, quoted, time_columns

_START = "start"
_END = "end"


def with_times(sheet: Sheet, besides: set[int]) -> tuple[Sheet, TimeColumns]:
    """Without the cases that have no time, and with its time columns chosen."""
    if not (found := time_columns(sheet, besides)):
        raise sheet.error(None, "there is no column of dates to count by", "choose one with `time`")
    times = zip(*map(sheet.cells, found.columns), strict=True)
    rows = [row for row, own in zip(sheet.rows, times, strict=True) if not any(map(is_blank, own))]
    if not rows:
        raise sheet.error(None, f"no row has {quoted(sheet, found)}", "choose another with `time`")
    if missing := len(sheet.rows) - len(rows):
        sheet.warn(
            f"{missing:,} of {len(sheet.rows):,} cases have no {quoted(sheet, found)}, and are "
            "not counted."
        )
    selection = replace(sheet.selection, time=sheet.header[found.columns[-1]])
    return replace(sheet, rows=rows, selection=selection), found


def _length(sheet: Sheet, calendar: Calendar) -> float:
    """That of the period to count by, in days."""
    period = sheet.selection.period
    return period * calendar.days if isinstance(period, float) else 1


def _bins(sheet: Sheet, places: list[int], from_the_start: bool) -> range:
    """All from the first case's to the last's. The model's first one has the number 1."""
    bins = range(min(*places, 1 if from_the_start else places[0]), max(places) + 1)
    if len(bins) > MAX_CELLS // 10:
        raise sheet.error(
            places.index(max(places)),
            f"the cases are spread over {len(bins):,} periods",
            "check the dates, or count by a longer `period`",
        )
    return bins


def _by_months(sheet: Sheet, dating: Dating) -> tuple[list[int], dict[int, list[object]]]:
    assert dating.periods
    first = min(dating.periods)
    months = months_between(first.first, first.after)
    places = [months_between(first.first, one.after) // months for one in dating.periods]
    edges = {i: (i - 1) * months for i in _bins(sheet, places, False)}
    return places, {
        i: [months_after(first.first, edge), months_after(first.first, edge + months) - DAY]
        for i, edge in edges.items()
    }


def _by_days(
    sheet: Sheet, dating: Dating, calendar: Calendar
) -> tuple[list[int], dict[int, list[object]]]:
    """The periods follow one another from the model's start, unless the list has its own weeks."""
    days = [datetime(date.year, date.month, date.day) for date in dating.dates]
    length = _length(sheet, calendar)
    origin = calendar.first_date or min(days) - DAY
    if dating.periods:
        own = (dating.periods[0].after - dating.periods[0].first).days
        length = own if length == 1 else length
        origin += (days[0] - origin).days % -own * DAY
    else:
        own = 1
    if abs(length - round(length)) > 1e-6 * length or round(length) % own:
        raise sheet.error(
            None,
            f"cases cannot be counted by {length:g} days",
            f"give a `period` that is a whole number of {'weeks' if own > 1 else 'days'}",
        )
    step = round(length) * DAY
    places = [math.ceil((day - origin) / step) for day in days]
    lasts = {i: origin + i * step for i in _bins(sheet, places, True)}
    if max(days) < max(lasts.values()):
        sheet.warn(
            f"the last case is of {max(days):%Y-%m-%d}, so the count for the period to "
            f"{max(lasts.values()):%Y-%m-%d} may be incomplete."
        )
    if step == DAY:
        return places, {i: [last] for i, last in lasts.items()}
    return places, {i: [last - step + DAY, last] for i, last in lasts.items()}


def _by_numbers(sheet: Sheet, calendar: Calendar) -> tuple[list[int], dict[int, list[object]]]:
    axis = find_time(sheet, calendar, set())
    assert axis
    step = _length(sheet, calendar) / calendar.days
    places = [math.ceil((t - calendar.start) / step - 1e-9) for t in axis.t]
    return places, {i: [calendar.start + i * step] for i in _bins(sheet, places, True)}


def counts_of(
    sheet: Sheet, found: TimeColumns, members: Mapping[str, Sequence[int]], calendar: Calendar
) -> Sheet:
    """A column for each of the `members`, which counts its rows, after the columns of the time.

    A period with no case has 0, from the model's start to the last case.
    """
    dating = read_dating(sheet, found, calendar)
    if not dating:
        places, times = _by_numbers(sheet, calendar)
    elif dating.periods and dating.periods[0].is_whole_months:
        if sheet.selection.period:
            raise sheet.error(None, f"the cases are by {dating.kind}", "remove `period`")
        places, times = _by_months(sheet, dating)
    else:
        places, times = _by_days(sheet, dating, calendar)
    counts = [Counter(places[row] for row in rows) for rows in members.values()]
    line = sheet.rows[0][0]
    rows: Rows = [(line, [*time, *(own[i] for own in counts)]) for i, time in times.items()]
    titles = [_START, _END] if len(times[places[0]]) == 2 else ["date" if dating else "t"]
    header = [*titles, *(f"count of {name}" for name in members)]
    return replace(sheet, header=header, rows=rows, selection=Selection(time=titles[-1]))
