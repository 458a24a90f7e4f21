"""What the title of a column says about time."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

from ocp.files.periods import Unit, unaccented

_UNITS = {
    Unit.YEAR: "year yr jahr annee ano anno",
    Unit.QUARTER: "quarter qtr quartal trimestre",
    Unit.MONTH: "month monat mois mes mese",
    Unit.WEEK: "week wk woche kw semaine semana settimana",
    Unit.DAY: "day tag jour dia giorno doy",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_DATE = {"date", "datum", "fecha", "data"}
_START = {
    *("start", "starting", "begin", "beginning", "commencing", "from"),
    *("beginn", "von", "debut", "inicio", "inizio", "desde"),
}
_END = {
    *("end", "ending", "ended", "stop", "until", "to"),
    *("ende", "bis", "fin", "fim", "fine", "hasta"),
}
# These words leave a title such as "MMWR week number" the name of a time, and of nothing else.
_PLAIN = {
    *("mmwr", "cdc", "iso", "epi", "epidemiological", "epidemiologica", "epidemiologique"),
    *("calendar", "kalender", "melde", "report", "reporting", "no", "nr", "num", "number", "of"),
    *("name", "de", "time", "period", "t"),
}
_JOINED = {"yyyy": "year", "ww": "week", "mm": "month"}
_KNOWN = sorted({*_UNIT_OF, *_DATE, *_START, *_END, *_PLAIN, *_JOINED} - {"t"}, key=len)[::-1]
_WORD = re.compile("|".join(_KNOWN))


class Title(NamedTuple):
    """`others` are its words that name no time, such as onset or cases."""

    units: tuple[Unit, ...]  # from the coarsest
    is_date: bool
    is_start: bool
    is_end: bool
    is_period: bool
    calendar: str | None  # of weeks
    others: frozenset[str]

    @property
    def unit(self) -> Unit | None:
        """The finest that it names: the week, in "year and week" and in "week of year"."""
        return self.units[-1] if self.units else None

    @property
    def names_a_time(self) -> bool:
        return bool(self.units) or self.is_date or self.is_period


def _words(title: str) -> list[str]:
    """Those that are run together, as in epiweek or WeekEndingDate, are taken apart."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented(title))
    words = []
    for word in re.findall(r"[a-z]+", spaced.casefold()):
        parts = _WORD.findall(word)
        words += parts if "".join(parts) == word else [word]
    return [_JOINED.get(word, word) for word in words]


@functools.lru_cache(maxsize=4096)
def title_of(text: str) -> Title:
    words = set(_words(text))
    units = {_UNIT_OF[word] for word in words & {*_UNIT_OF}}
    calendar = "mmwr" if words & {"mmwr", "cdc"} else "iso" if "iso" in words else None
    dated = re.search(r"date|datum|fecha|^data\b|^data_", text.strip().casefold())
    return Title(
        units=tuple(unit for unit in Unit if unit in units),
        is_date=bool(dated),
        is_start=bool(words & _START),
        is_end=bool(words & _END),
        is_period=bool(words & {"period", "time", "t"}),
        calendar=calendar,
        others=frozenset(words - {*_UNIT_OF, *_DATE, *_START, *_END, *_PLAIN}),
    )
