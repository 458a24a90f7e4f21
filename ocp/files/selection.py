"""Which part of a file a user means."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from ocp.errors import InputError
from ocp.files.periods import WEEK_CALENDARS

EVERY = "*"
SINCE_PREVIOUS = "since_previous"

Where = Mapping[str, object] | None  # for each column: a value, a list of values, or "*"


def key(name: object) -> str:
    """A header or a label, with case and separators evened out."""
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())


@dataclass(frozen=True)
class Selection:
    """`where` pairs each column with the values to keep. Several, or `EVERY`, are added up.

    With `count`, each row is one case. With `amounts`, rows of one time add up, as deliveries do.
    """

    sheet: str | None = None
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    time: str | None = None
    period: float | str | None = None
    weeks: str | None = None
    count: bool = False
    amounts: bool = False

    def __or__(self, other: Selection) -> Selection:
        """With what `other` gives in place of this one's."""
        replaced = {key(name) for name, _ in other.where}
        where = [pair for pair in self.where if key(pair[0]) not in replaced]
        return Selection(
            other.sheet or self.sheet,
            (*where, *other.where),
            other.time or self.time,
            other.period or self.period,
            other.weeks or self.weeks,
            other.count or self.count,
        )

    @property
    def summed(self) -> list[str]:
        return [name for name, values in self.where if len(values) > 1 or EVERY in values]


WHOLE = Selection()


def selection_of(
    sheet: str | None,
    where: Where,
    time: str | None = None,
    period: float | str | None = None,
    weeks: str | None = None,
    count: bool = False,
) -> Selection:
    """From a function's arguments."""
    if weeks not in (None, *WEEK_CALENDARS):
        raise InputError(f"the weeks are {weeks!r}\n    give {' or '.join(WEEK_CALENDARS)}")
    if period is not None and period != SINCE_PREVIOUS:
        if isinstance(period, str) or not 0 < period < float("inf"):
            raise InputError(
                f"the period is {period}\n    give a positive length of time, or {SINCE_PREVIOUS}"
            )
        period = float(period)
    pairs = [
        (name, tuple(map(str, values if isinstance(values, list | tuple) else [values])))
        for name, values in (where or {}).items()
    ]
    return Selection(sheet, tuple(pairs), time, period, weeks, count)
