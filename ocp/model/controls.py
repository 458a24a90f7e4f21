"""A control's settings as numbers: its bounds, its window and its steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from ocp.files.time_axis import Calendar
from ocp.model import calendar_steps
from ocp.model.language.entry import Entry
from ocp.model.language.scope import Formula
from ocp.model.structure import ControlSpec

MAX_STEPS = 5000


@dataclass(frozen=True)
class Range:
    """Where a value may lie. A fixed value has `low` equal to `high`."""

    low: float
    high: float
    guess: float

    @property
    def free(self) -> bool:
        return self.low < self.high


@dataclass(frozen=True)
class Control:
    """The control is `off` outside the window from `opens` to `closes`.

    Uneven steps change at their `edges`, and `step` is then their mean length. Steps that go by a
    `period` of the calendar have edges outside the window too. A `schedule` narrows the bounds of
    each step in turn, and its last pair serves all later steps. `before` is its value just before
    the start, if its `rate` counts from that.
    """

    label: str
    low: float
    high: float
    off: float
    guess: float | None = None
    step: float | None = None
    opens: float = -math.inf
    closes: float = math.inf
    initial: float | None = None
    rate: float | None = None
    levels: tuple[float, ...] = ()
    schedule: tuple[tuple[float, float], ...] = ()
    edges: tuple[float, ...] | None = None
    period: str = ""
    before: float | None = None

    def held(self, value: float) -> Control:
        return Control(self.label, value, value, value)

    @property
    def is_held(self) -> bool:
        return self.low == self.high == self.off

    @property
    def extent(self) -> tuple[float, float]:
        """Its bounds, widened to hold `off`."""
        return min(self.low, self.off), max(self.high, self.off)

    @property
    def timetable(self) -> tuple[object, ...]:
        """The same for controls whose windows and steps are, such as the members of a group."""
        return self.step, self.opens, self.closes, self.edges

    def outruns_history(self, first: float, slack: float = 0.0) -> bool:
        """Whether this `first` value is further from the one `before` than its rate allows."""
        if self.before is None or not self.rate:
            return False
        reach = self.rate * (self.step or 0)
        return abs(first - self.before) > reach + slack + 1e-9 * max(reach, abs(self.before))

    def changes(self, start: float, end: float) -> list[float]:
        """The times at which the window opens, a new step begins, or the window closes."""
        first = max(start, self.opens)
        last = min(end, self.closes)
        if self.edges is not None:
            inner = (time for time in self.edges if first < time <= last)
            return [time for time in dict.fromkeys((first, *inner, last)) if start < time < end]
        count = math.ceil((last - first) / self.step - 1e-9) if self.step else 1
        times = [first + k * (self.step or 0) for k in range(count)]
        return [time for time in (*times, last) if start < time < end]


def with_window(control: Control, spec: ControlSpec, value: Callable[[Formula], float]) -> Control:
    """The `control` with its `from` and `until` worked out again, as decided values move them."""
    if control.is_held:
        return control
    opens = value(spec.settings["from"]) if "from" in spec.settings else control.opens
    closes = value(spec.settings["until"]) if "until" in spec.settings else control.closes
    return replace(control, opens=opens, closes=max(opens, closes))


def bounds(entry: Entry, settings: Mapping[str, float]) -> tuple[float, float]:
    """The checked `min` and `max`, which must also hold `guess` and `initial`."""
    low = settings.get("min", -math.inf)
    high = settings.get("max", math.inf)
    if low > high:
        raise entry.error(f"min ({low:g}) is above max ({high:g})", "swap them, or correct one")
    for key in ("guess", "initial"):
        if key in settings and not low <= settings[key] <= high:
            raise entry[key].error(
                f"{settings[key]:g} is outside the bounds", f"choose from {low:g} to {high:g}"
            )
    return low, high


def evaluate_control(
    spec: ControlSpec, value: Callable[[Formula], float], calendar: Calendar, end: float
) -> Control:
    entry = spec.entry
    start = calendar.start
    settings = {key: value(formula) for key, formula in spec.settings.items()}
    if spec.period:
        calendar_steps.require_calendar(spec.period, calendar, entry["step"])
        settings["step"] = calendar_steps.mean_length(spec.period, calendar)
    low, high = bounds(entry, settings)
    off = min(max(0.0, low), high)
    levels = tuple(sorted({value(level) for level in spec.levels}))
    if levels:
        if levels[0] < low or levels[-1] > high:
            raise entry["levels"].error("a level is outside min and max", "remove min and max")
        if settings.get("initial", levels[0]) not in levels:
            raise entry["initial"].error("this is not one of the levels", "choose one of them")
        low = levels[0]
        high = levels[-1]
        off = min(levels, key=abs)
    for key in ("step", "rate"):
        if settings.get(key, 1) <= 0:
            raise entry[key].error(f"{key} is {settings[key]:g}", "make it positive, or remove it")
    if "step" in settings and (end - start) / settings["step"] > MAX_STEPS:
        raise entry["step"].error(
            f"this makes more than {MAX_STEPS} steps", "lengthen the step, or remove it"
        )
    opens = settings.get("from", -math.inf)
    closes = settings.get("until", math.inf)
    if opens >= closes:
        raise entry.error(f"from ({opens:g}) is not before until ({closes:g})", "correct one")
    return Control(
        label=spec.label,
        low=low,
        high=high,
        off=settings.get("off", off),
        guess=settings.get("guess"),
        step=settings.get("step"),
        opens=opens,
        closes=closes,
        initial=settings.get("initial"),
        rate=settings.get("rate"),
        levels=levels,
        period=spec.period,
    )


def counting_from(control: Control, before: float, entry: Entry) -> Control:
    """With its `rate` counted from the value `before` the start, which `entry` gives.

    A first step may lie a whole step's change away. A control with no steps starts right there.
    """
    assert control.rate
    if control.initial is not None:
        return replace(control, before=before)
    reach = control.rate * (control.step or 0)
    rounding = 1e-9 * max(reach, abs(before))
    nearest = min(max(before, control.low), control.high)
    low = min(max(control.low, before - reach), nearest)
    high = max(min(control.high, before + reach), nearest)
    levels = [level for level in control.levels if abs(level - before) <= reach + rounding]
    if abs(nearest - before) > reach + rounding or (control.levels and not levels):
        raise entry.error(
            f"the control's `rate` counts from this value, {before:g}, and cannot bring it "
            + ("to any of its levels" if control.levels else "within its bounds")
            + (" in one step" if control.step else " at once"),
            "correct this value, loosen the control, or give it an `initial` value",
        )
    if not control.step:
        return replace(control, before=before, initial=nearest)
    first = (levels[0], levels[-1]) if levels else (low, high)
    return replace(control, before=before, schedule=(first, (control.low, control.high)))
