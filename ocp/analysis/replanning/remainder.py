"""What is left of a problem once part of its horizon has passed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ocp.model.controls import Control, Range
from ocp.model.problem import Problem
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.solution import Solution

_TRACE = 1e-7  # of its size


def _carried_on(control: Control, start: float, now: float, end: float, applied: float) -> Control:
    """A step under way keeps its value, and a rate counts from the value that was applied."""
    first = max(start, control.opens)
    if control.low == control.high or not first < now < control.closes:
        return control
    value = min(max(applied, control.low), control.high)
    if not control.step:
        return replace(control, initial=value if control.rate else None)
    nearest = min(control.levels, key=lambda level: abs(level - value), default=value)
    begun = first + control.step * math.floor((now - first) / control.step + 1e-6)
    reach = control.rate * control.step * (1 + 1e-9) if control.rate else math.inf
    if now - begun > 1e-6 * control.step:
        reach = 0.0
    low, high = max(control.low, nearest - reach), min(control.high, nearest + reach)
    schedule = ((low, high), (control.low, control.high))
    steps = control.changes(start, end)
    edges = tuple(t for t in steps if begun + control.step / 2 < t < control.closes)
    return replace(control, edges=edges, initial=nearest, schedule=schedule)


def _spent(problem: Problem, past: Solution) -> Iterator[float]:
    """A total that has just run out keeps a trace of room, since a solver needs an interior."""
    for constraint, status in zip(problem.model.constraints, past.constraints, strict=True):
        if constraint.kind == "integral":
            gone = status.active and status.relative_violation <= BROKEN
            left = constraint.sign * (problem.constant(constraint.right) - status.value)
            needs_room = gone and constraint.relation != "=="
            short = max(_TRACE * status.size - left, 0) if needs_room else 0
            yield status.value - constraint.sign * short


def remainder(problem: Problem, past: Solution) -> Problem:
    """It starts where `past` ends. What was spent counts against each integral constraint."""
    model, now, state = problem.model, float(past.t[-1]), past.path.x[-1].tolist()
    applied = zip(problem.limits.items(), past.path.u[-1].tolist(), strict=True)
    end = problem.end
    if end.free:
        soonest = now + 1e-3 * (end.guess - problem.start)
        end = Range(*(min(max(t, soonest), end.high) for t in (end.low, end.high, end.guess)))
    latest = min(end.high, 30 * end.guess - 29 * problem.start)
    moved = replace(
        problem,
        start=now,
        end=end,
        spent=tuple(_spent(problem, past)),
        initial={name: Range(x, x, x) for name, x in zip(problem.states, state, strict=False)},
        limits={name: _carried_on(c, problem.start, now, latest, u) for (name, c), u in applied},
    )
    series = {
        name: replace(s, times=tuple(t + problem.start * s.dated for t in s.times), dated=False)
        for name, s in model.series.items()
    }
    return moved.with_model(series=series, guesses={})
