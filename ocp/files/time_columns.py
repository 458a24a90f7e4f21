"""Which columns of a table tell its time, and in what form."""

from __future__ import annotations

import re
from enum import Enum, auto
from typing import NamedTuple

from ocp.files.cells import as_date, is_blank, is_number
from ocp.files.periods import MOST_IN_A_YEAR, Unit, number_in, numbered, year_in
from ocp.files.selection import key
from ocp.files.sheet import Sheet
from ocp.files.time_titles import Title, title_of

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


class Form(Enum):
    NUMBERS = auto()
    DATES = auto()
    PERIODS = auto()  # in one column, as in 2023-W40
    PARTS = auto()  # a year, and then a week, a month, a quarter, a day, or a month and a day


class TimeColumns(NamedTuple):
    """Two `columns` of numbers or of dates are the start and the end of each row's period."""

    form: Form
    columns: tuple[int, ...]


def days_in(unit: str) -> float | None:
    word = unit.strip().casefold().removesuffix("s")
    return _DAYS.get(_SHORT.get(word, word))


def days_counted_by(title: str) -> float | None:
    """The length of what a column counts, from a title such as week, Days, or time (weeks)."""
    if bracketed := re.search(r"[(\[]\s*(\w+)\s*[)\]]\s*$", title):
        return days_in(bracketed[1])
    words = title_of(title)
    if words.unit and not words.others:
        return days_in(words.unit) or 365.25 / 4
    return days_in(title)


class _Finder:
    """Among the columns of a `sheet`, `besides` those that hold its values."""

    def __init__(self, sheet: Sheet, besides: set[int]) -> None:
        self._sheet = sheet
        self._free = [i for i in range(len(sheet.header)) if i not in besides]

    def _title(self, column: int) -> Title:
        return title_of(self._sheet.header[column])

    def _sample(self, column: int) -> list[object]:
        return [cell for cell in self._sheet.cells(column, 50) if not is_blank(cell)][:3]

    def _varies(self, found: TimeColumns) -> bool:
        return any(len(set(self._sheet.cells(i))) > 1 for i in found.columns)

    def _holds_numbers(self, column: int) -> bool:
        return any(map(is_number, self._sample(column)))

    def _holds_dates(self, column: int) -> bool:
        """A number such as 20210228 counts only under a title that speaks of a date."""
        cells = self._sample(column)
        if not cells or (is_number(cells[0]) and not self._title(column).is_date):
            return False
        dated = [cell for cell in cells if as_date(cell, "day") or as_date(cell, "month")]
        return len(dated) > len(cells) / 2

    def _holds_periods(self, column: int) -> bool:
        """202340 and 2023-40 count only under a title that speaks of time. A season is neither."""
        title = self._title(column)
        cells = self._sample(column)
        found = [numbered(cell, title.unit is Unit.MONTH) for cell in cells]
        if not cells or not all(found):
            return False
        if all(one and one.unit for one in found):
            return True
        is_named = key(self._sheet.header[column]) == key(self._sheet.selection.time)
        if is_number(cells[0]):
            return is_named or (title.names_a_time and not title.others)
        if all(one and one.number == (one.year + 1) % 100 for one in found):
            return title.names_a_time and title.unit is not Unit.YEAR
        return is_named or title.names_a_time or all(one and one.number <= 12 for one in found)

    def _alone(self, column: int) -> TimeColumns:
        if self._holds_periods(column):
            return TimeColumns(Form.PERIODS, (column,))
        dated = key(self._sheet.header[column]) == "date" or self._holds_dates(column)
        return TimeColumns(Form.DATES if dated else Form.NUMBERS, (column,))

    def _part(self, year: int, unit: Unit) -> int | None:
        """The column that numbers the `unit` within each `year`, as onset_week for onset_year."""
        own = self._title(year).others
        found = [
            i
            for i in self._free
            if (title := self._title(i)).unit is unit and title.others <= own
            if any(number_in(cell, unit) is not None for cell in self._sample(i))
            if not self._holds_periods(i)
        ]
        return min(found, key=lambda i: len(self._title(i).others), default=None)

    def _runs_on(self, year: int, column: int, unit: Unit) -> bool:
        """Whether the column counts on from one year into the next, and so needs no year."""
        written = set(zip(self._sheet.cells(year), self._sheet.cells(column), strict=True))
        pairs = sorted((year_in(y) or 0, number_in(cell, unit) or 0) for y, cell in written)
        numbers = [number for _, number in pairs]
        passes_a_year = unit is Unit.DAY or numbers[-1] > MOST_IN_A_YEAR[unit]
        return passes_a_year and numbers == sorted(numbers)

    def _parts(self, year: int) -> list[TimeColumns]:
        """The ways to divide this column's years, from the finest."""
        if self._title(year).units != (Unit.YEAR,) or not any(map(year_in, self._sample(year))):
            return []
        parts = {unit: i for unit in MOST_IN_A_YEAR if (i := self._part(year, unit)) is not None}
        found = []
        if (
            Unit.DAY in parts
            and Unit.MONTH in parts
            and len(self._title(parts[Unit.DAY]).units) == 1
        ):
            day = parts.pop(Unit.DAY)
            if not self._counts_days(day):
                found.append(TimeColumns(Form.PARTS, (year, parts[Unit.MONTH], day)))
        elif Unit.WEEK in parts:
            parts.pop(Unit.DAY, None)  # it may be that of the week
        for unit, column in reversed(parts.items()):
            if not self._runs_on(year, column, unit):
                found.append(TimeColumns(Form.PARTS, (year, column)))
        return found

    def _counts_days(self, column: int) -> bool:
        """Whether its days cannot be those of a month."""
        days = {number_in(cell, Unit.DAY) for cell in set(self._sheet.cells(column))} - {None}
        return not days <= {*range(1, 32)}

    def _with_its_end(self, one: TimeColumns) -> TimeColumns:
        """With the column at the other end of its periods, if there is one."""
        (column,) = one.columns
        if one.form is Form.PERIODS or self._sheet.selection.count:
            return one
        for other in self._free:
            for start, end in ((column, other), (other, column)):
                if self._are_ends(start, end) and self._alone(other).form is one.form:
                    return TimeColumns(one.form, (start, end))
        return one

    def _are_ends(self, start: int, end: int) -> bool:
        first = self._title(start)
        last = self._title(end)
        if first.is_end or last.is_start or not last.is_end or first.others != last.others:
            return False
        if not (self._holds_dates(end) or self._holds_numbers(end)):
            return False
        titles = [key(self._sheet.header[i]) for i in (start, end)]
        return first.is_start or (titles[0] in NAMES and (titles[1] == "until" or last.is_date))

    def around(self, column: int) -> TimeColumns:
        """This column, with those that complete it."""
        alone = self._alone(column)
        divided = (one for year in self._free for one in self._parts(year))
        own = next((one for one in divided if column in one.columns), None)
        return own if own and alone.form is Form.NUMBERS else self._with_its_end(alone)

    def candidates(self) -> list[TimeColumns]:
        """In the order of preference."""
        sheet = self._sheet
        dated = [i for i in self._free if self._holds_dates(i) or self._holds_periods(i)]
        dated.sort(key=lambda i: (i != sheet.find("date"), self._holds_periods(i)))
        named = [i for name in NAMES if (i := sheet.find(name)) is not None and i in self._free]
        if dated:  # then a column of weekdays or of days of the month is only a remark
            named = [i for i in named if i in dated or self._is_own_count(i, dated[0])]
        divided = [one for year in self._free for one in self._parts(year)]
        numeric = [i for i in self._free if self._holds_numbers(i)]
        counted = [i for i in numeric if days_counted_by(sheet.header[i])]
        counted.sort(key=lambda i: days_counted_by(sheet.header[i]) or 0)
        starts = [self.around(i) for i in numeric if self._title(i).is_start]
        found = [*map(self.around, named + dated), *divided]
        found += [one for one in starts if len(one.columns) == 2 and self._is_plain(one)]
        found += filter(self._varies, map(self.around, counted))
        return [*dict.fromkeys(found)]

    def _is_plain(self, found: TimeColumns) -> bool:
        return not any(self._title(i).others for i in found.columns)

    def _is_own_count(self, column: int, dated: int) -> bool:
        if not self._holds_numbers(column):
            return False
        if not self._holds_dates(dated) or self._counts_days(column):
            return True
        days = [number_in(cell, Unit.DAY) for cell in self._sheet.cells(column)]
        return days != [date.day for date in self._sheet.dates(dated)]

    def choose(self) -> TimeColumns | None:
        """The first candidate whose time changes. Where another would differ, it says so."""
        if not (found := self.candidates()):
            return None
        chosen = next(filter(self._varies, found), found[0])
        is_usual = any(key(self._sheet.header[i]) in NAMES for i in chosen.columns)
        rivals = [one for one in found if not {*one.columns} & {*chosen.columns}]
        rivals = [
            one
            for one in rivals
            if one is found[0] or (one.form is Form.DATES and not is_usual and self._varies(one))
        ]
        if rivals:
            self._sheet.warn(
                f"the time is taken from {quoted(self._sheet, chosen)}, and not from "
                f"{quoted(self._sheet, rivals[0])}. `time` chooses."
            )
        return chosen


def quoted(sheet: Sheet, found: TimeColumns) -> str:
    return " and ".join(f"'{sheet.header[i]}'" for i in found.columns)


def time_columns(sheet: Sheet, besides: set[int]) -> TimeColumns | None:
    """Those that `time` names; or else the likeliest, `besides` those that hold the values."""
    finder = _Finder(sheet, besides)
    named = sheet.selection.time
    return finder.around(sheet.column(named)) if named else finder.choose()
