"""When each pulse falls."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ocp.model.controls import MAX_STEPS
from ocp.model.language.scope import Formula
from ocp.model.structure import Model, Pulse


class Firing(NamedTuple):
    """They sort by time, and then in the file's order."""

    t: float
    pulse: int


def times_of(
    pulse: Pulse, value: Callable[[Formula], float], start: float, end: float
) -> list[float]:
    """Within the horizon or not. A series of pulses stops before the end."""
    if not pulse.schedule:
        return [value(time) for time in pulse.times]
    given = {key: value(formula) for key, formula in pulse.schedule.items()}
    every = given["every"]
    first, last = given.get("from", start), min(given.get("until", end), end)
    if not every > 0 or (last - first) / every > MAX_STEPS:
        raise pulse.entry["every"].error(
            f"every is {every:g}", f"make it positive, with at most {MAX_STEPS} pulses"
        )
    return [first + k * every for k in range(math.ceil((last - first) / every - 1e-9))]


def firings(
    model: Model, value: Callable[[Formula], float], start: float, end: float
) -> tuple[Firing, ...]:
    """Times that differ only by rounding are made one."""
    close = 1e-9 * (end - start)
    found: list[Firing] = []
    every = [
        Firing(t, i) for i, p in enumerate(model.pulses) for t in times_of(p, value, start, end)
    ]
    for t, pulse in sorted(one for one in every if start - close <= one.t <= end + close):
        near = (start, end, *(one.t for one in found[-1:]))
        found.append(Firing(next((time for time in near if abs(time - t) <= close), t), pulse))
    return tuple(sorted(found))
