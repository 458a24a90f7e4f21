"""Weeks, months, quarters and years as people write them, and the days that each covers."""

from __future__ import annotations

import functools
import re
import unicodedata
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

DAY = timedelta(1)
WEEK_CALENDARS = ("mmwr", "iso")


class Unit(StrEnum):
    """From the coarsest."""

    YEAR = "year"
    QUARTER = "quarter"
    MONTH = "month"
    WEEK = "week"
    DAY = "day"


MOST_IN_A_YEAR = {Unit.QUARTER: 4, Unit.MONTH: 12, Unit.WEEK: 53, Unit.DAY: 366}
_MONTHS_IN = {Unit.YEAR: 12, Unit.QUARTER: 3, Unit.MONTH: 1}


class Period(NamedTuple):
    """From the beginning of the day `first` to the beginning of the day `after`."""

    first: datetime
    after: datetime

    @property
    def last(self) -> datetime:
        return self.after - DAY

    @property
    def is_whole_months(self) -> bool:
        return begins_a_month(self.first) and begins_a_month(self.after)


class Numbered(NamedTuple):
    """Such as week 40 of 2023. In 2023-10, nothing tells the `unit`."""

    year: int
    number: int
    unit: Unit | None


# In English, French, Spanish, Portuguese, German and Italian.
_MONTH_NAMES = (
    "jan january janv janvier ene enero janeiro januar gen gennaio",
    "feb february fev fevr fevrier febrero fevereiro februar febbraio",
    "mar march mars marzo marco marz mrz",
    "apr april avr avril abr abril aprile",
    "may mai mayo maio mag maggio",
    "jun june juin junio junho juni giu giugno",
    "jul july juil juillet julio julho juli lug luglio",
    "aug august aou aout ago agosto",
    "sep sept september septembre septiembre set setembro settembre",
    "oct october octobre octubre out outubro okt oktober ott ottobre",
    "nov november novembre noviembre novembro",
    "dec december decembre dic diciembre dez dezembro dezember dicembre",
)
_MONTHS = {name: i for i, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_MARKERS = {
    **dict.fromkeys(("w", "wk", "week", "kw", "ew", "se", "semaine", "semana"), Unit.WEEK),
    **dict.fromkeys(("q", "qtr", "quarter", "t"), Unit.QUARTER),
    "m": Unit.MONTH,
}


def unaccented(text: str) -> str:
    if text.isascii():
        return text
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _text(cell: object) -> str:
    """A workbook may hold 202340 as 202340.0, and a program may write 2014 as 2.014e+03."""
    text = unaccented(str(cell)).strip().casefold()
    is_float = re.fullmatch(r"[0-9]+\.0+|[0-9](\.[0-9]+)?e\+?0*[0-5]", text)
    return str(int(float(text))) if is_float and float(text).is_integer() else text


def _pieces(cell: object) -> tuple[list[str], list[str]]:
    """Its runs of digits, and its words."""
    text = _text(cell)
    return re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]+", text)


def year_in(cell: object) -> int | None:
    return int(text) if re.fullmatch(r"[12][0-9]{3}", text := _text(cell)) else None


def number_in(cell: object, unit: Unit) -> int | None:
    """That of a week, month, quarter or day, from such as 40, W40, Q1 or March."""
    digits, words = _pieces(cell)
    if unit is Unit.MONTH and not digits and len(words) == 1:
        return _MONTHS.get(words[0])
    marked = all(_MARKERS.get(word) is unit or word == "s" for word in words)
    return int(digits[0]) if len(digits) == 1 and len(digits[0]) < 7 and marked else None


@functools.lru_cache(maxsize=20_000)
def numbered(cell: object, short_years: bool = False) -> Numbered | None:
    """From such as 2023-W40, 202340, Q1 2023 or Oct 2023; and with `short_years`, Oct-23."""
    digits, words = _pieces(cell)
    if len(words) == len(digits) == 1 and words[0] in _MONTHS:
        year = year_in(digits[0])
        if short_years and len(digits[0]) == 2:
            year = datetime.strptime(digits[0], "%y").year
        return Numbered(year, _MONTHS[words[0]], Unit.MONTH) if year else None
    if len(digits) == 1 and not words and re.fullmatch(r"(19|20)[0-9]{4}", digits[0]):
        digits = [digits[0][:4], digits[0][4:]]
    elif not words and re.fullmatch(r"[-+]?[0-9]{4}[.,][0-9]+", str(cell)):  # a year's fraction
        return None
    if len(digits) != 2 or len(words) > 1 or (words and words[0] not in _MARKERS):
        return None
    number, written_year = sorted(digits, key=len)
    year = year_in(written_year)
    if not year or len(number) > 2:
        return None
    return Numbered(year, int(number), _MARKERS[words[0]] if words else None)


def begins_a_month(moment: datetime) -> bool:
    return moment == datetime(moment.year, moment.month, 1)


def months_between(earlier: datetime, later: datetime) -> int:
    return 12 * (later.year - earlier.year) + later.month - earlier.month


def months_after(moment: datetime, count: int) -> datetime:
    """The first day of the month that is so many after that of `moment`."""
    year, month = divmod(12 * moment.year + moment.month - 1 + count, 12)
    return datetime(year, month + 1, 1)


def _first_week(year: int, calendar: str) -> datetime:
    """Week 1 holds 4 January. An ISO week begins on Monday, and CDC's MMWR week on Sunday."""
    fourth = datetime(year, 1, 4)
    return fourth - DAY * ((fourth.weekday() + (calendar == "mmwr")) % 7)


def weeks_in(year: int, calendar: str) -> int:
    return (_first_week(year + 1, calendar) - _first_week(year, calendar)).days // 7


def period_of(year: int, number: int, unit: Unit, calendar: str = "iso") -> Period | None:
    """None if the year has no such period. The `calendar` is that of weeks."""
    new_year = datetime(year, 1, 1)
    if unit is Unit.WEEK:
        first = _first_week(year, calendar) + 7 * (number - 1) * DAY
        return Period(first, first + 7 * DAY) if 1 <= number <= weeks_in(year, calendar) else None
    if unit is Unit.DAY:
        first = new_year + min(number - 1, 366) * DAY
        return Period(first, first + DAY) if first.year == year else None
    months = _MONTHS_IN[unit]
    if not 1 <= number * months <= 12:
        return None
    first = months_after(new_year, (number - 1) * months)
    return Period(first, months_after(first, months))


def period_from(first: datetime, unit: Unit) -> Period:
    if unit in _MONTHS_IN:
        return Period(first, months_after(first, _MONTHS_IN[unit]))
    return Period(first, first + (7 if unit is Unit.WEEK else 1) * DAY)
