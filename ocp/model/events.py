"""What happens at an instant, and when: pulses, readings, and the switches of guards."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from ocp.model.controls import MAX_STEPS
from ocp.model.language.scope import Formula
from ocp.model.structure import Model, Pulse

SAME_TIME = 1e-9  # of the horizon: times that differ by less differ only by rounding


class EventKind(Enum):
    PULSE = auto()
    READING = auto()  # the terms of constraints at this time are noted down
    START = auto()  # of a guard
    STOP = auto()
    OPENING = auto()  # for the solver: initial values follow the decided values
    CLOSING = auto()  # for the solver: path constraints hold at the very last state


class Turn(IntEnum):
    """The order of the events of one instant."""

    OPENING = auto()
    BEFORE_PULSES = auto()  # guards react to the state as it arrives
    PULSES = auto()
    AFTER_PULSES = auto()  # guards react to what the pulses have done
    READINGS = auto()


class Event(NamedTuple):
    """`which` is its place among the model's pulses, readings or guards.

    A switch is `located` if its time is where the flow crossed its condition. Other switches come
    at a time that something else has set, such as a pulse or a step of discrete time.
    """

    t: float
    turn: Turn
    kind: EventKind
    which: int = 0
    located: bool = False

    @property
    def is_switch(self) -> bool:
        return self.kind in (EventKind.START, EventKind.STOP)


def in_order(events: Iterable[Event]) -> list[Event]:
    """Those of one instant and one turn stay in the order given."""
    return sorted(events, key=lambda event: (event.t, event.turn))


def times_of(
    pulse: Pulse, value: Callable[[Formula], float], start: float, end: float, extra: int = 0
) -> list[float]:
    """Within the horizon or not. A series of pulses stops before the end, but for `extra` more."""
    if not pulse.schedule:
        return [value(time) for time in pulse.times]
    given = {key: value(formula) for key, formula in pulse.schedule.items()}
    every = given["every"]
    first = given.get("from", start)
    last = min(given.get("until", end), end)
    if not every > 0 or (last - first) / every > MAX_STEPS:
        raise pulse.entry["every"].error(
            f"every is {every:g}", f"make it positive, with at most {MAX_STEPS} pulses"
        )
    count = max(math.ceil((last - first) / every - SAME_TIME), 0) + extra
    return [_rounded(first + k * every) for k in range(count)]


def _rounded(t: float) -> float:
    """So that the third multiple of 0.1 meets the condition t <= 0.3."""
    return float(f"{t:.15g}")


def in_steps(model: Model, sources: list[Formula], length: float, step: float) -> float:
    """A `length` of discrete time, which must be whole steps. A decided one is rounded up."""
    if not step > 0:
        return length
    count = math.ceil(length / step - 1e-6)
    if count - length / step > 1e-6 and model.reached(sources).isdisjoint(model.decided):
        raise sources[0].entry.error(
            f"this falls between two steps of {step:g}, where discrete time has no state",
            "choose a whole number of steps",
        )
    return count * step


def _unrounded(
    model: Model, value: Callable[[Formula], float], start: float, end: float
) -> Iterator[tuple[Event, list[Formula]]]:
    """Each event, with the expressions that set its time."""
    for i, pulse in enumerate(model.pulses):
        for k, t in enumerate(times_of(pulse, value, start, end)):
            sources = [*pulse.schedule.values()] or [pulse.times[k]]
            yield Event(t, Turn.PULSES, EventKind.PULSE, i), sources
    for i, (time, _) in enumerate(model.readings):
        t = min(max(value(time), start), end)
        yield Event(t, Turn.READINGS, EventKind.READING, i), [time]


def scheduled_events(
    model: Model, value: Callable[[Formula], float], start: float, end: float
) -> tuple[Event, ...]:
    """Those within the horizon. Times that differ only by rounding are made one."""
    close = SAME_TIME * (end - start)
    found: list[Event] = []
    for event, sources in sorted(_unrounded(model, value, start, end), key=lambda pair: pair[0].t):
        t = event.t
        if not start - close <= t <= end + close:
            continue
        if model.step:
            t = _rounded(start + in_steps(model, sources, t - start, value(model.step)))
        others = (start, end, *(last.t for last in found[-1:]))
        t = next((other for other in others if abs(other - t) <= close), t)
        found.append(event._replace(t=t))
    return tuple(sorted(found, key=lambda event: (event.t, event.turn, event.which)))
