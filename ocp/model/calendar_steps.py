"""The steps of a control that go by the calendar, as times in the model's own unit."""

from __future__ import annotations

import math
from datetime import MAXYEAR

from ocp.files.periods import months_after
from ocp.files.time_axis import Calendar
from ocp.files.time_columns import days_in
from ocp.model.language.entry import Entry

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
PERIODS = ("week", *_MONTHS_IN)


def mean_length(period: str, calendar: Calendar) -> float:
    days = 7 if period == "week" else 365.25 * _MONTHS_IN[period] / 12
    return days / calendar.days


def require_calendar(period: str, calendar: Calendar, entry: Entry) -> None:
    """Raises unless [time] tells when each such period begins."""
    if not (days_in(calendar.unit) or (calendar.first_date and not calendar.unit)):
        raise entry.error(
            f"the length of a {period} in the model's unit of time is not known",
            'give [time] a unit such as "days", "weeks", "months" or "years"; or write a number',
        )
    if period != "week" and not calendar.first_date:
        raise entry.error(
            f"steps by {period} need the date of the start",
            "add it under [time], as in date = 2027-01-01; or write a number",
        )


def beginnings(period: str, calendar: Calendar, count: int) -> list[float]:
    """When each of the next `count` periods after the start begins. Weeks count from the start."""
    if period == "week":
        return [calendar.start + 7 * k / calendar.days for k in range(1, count + 1)]
    origin = calendar.first_date
    assert origin
    months = _MONTHS_IN[period]
    begun = (origin.month - 1) % months  # whole months of the present period that are over
    count = min(count, math.floor(12 * (MAXYEAR - origin.year) / months))
    time_at = calendar.clock(origin, by_months=True)
    return [time_at(months_after(origin, k * months - begun)) for k in range(1, count + 1)]
