"""The horizon as phases between knots, for one order of the events (Betts, 2010, section 4.1).

A knot is a time at which something may jump: the model, a control's bounds or step, or the state.
Within a phase everything is smooth. Some knots are fixed, and others move with the *timings*:

- each decided value, which may set the time of a pulse, a window, a condition or a delay;
- the time at which each guard's condition is crossed;
- the final time, if that is free.

Knots are taken as linear in the timings, and they cannot pass one another. The search tries
another order where two meet, and starts afresh where the line was not exact.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.model.events import SAME_TIME, EventKind, times_of
from ocp.model.language.algebra import calculator
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.timing import Timing
from ocp.numerics.arrays import Array, Index, Mask, merged

_DIFFERENCE = 1e-6  # of a decided value's size, for the slopes of the knots
_BEYOND = 0.5  # of the horizon: how far past its end the next knots are looked for


class Times(NamedTuple):
    """At the present timings, with their `slopes` by time and timing."""

    t: Array
    slopes: Array

    def take(self, which: Index | Mask) -> Times:
        return Times(self.t[which], self.slopes[which])

    def moving(self) -> Times:
        return self.take(np.flatnonzero(self.slopes.any(axis=1)))

    def moved(self, change: Array) -> Array:
        return np.asarray(self.t + self.slopes @ change)


def _together(*parts: Times) -> Times:
    return Times(np.concatenate([p.t for p in parts]), np.vstack([p.slopes for p in parts]))


def size_of(problem: Problem, name: str) -> float:
    """Of a decided value: its range, if that is finite."""
    width = problem.decided[name].high - problem.decided[name].low
    return width if np.isfinite(width) else abs(problem.parameters[name]) or 1.0


def scheduled_times(problem: Problem) -> Array:
    """Every time that the file sets, within the horizon and for a while beyond it."""
    model = problem.model
    compute = calculator(problem.parameters)
    start = problem.start
    far = problem.end.guess + _BEYOND * (problem.end.guess - start)

    def value(formula: Formula) -> float:
        return compute(formula.node)

    times = [*model.derived(Timing).breaks(problem.parameters, start, far)]
    times += [value(time) for time, _ in model.readings]
    for pulse in model.pulses:
        times += times_of(pulse, value, start, far, extra=1)
        times += [value(pulse.schedule["until"])] if "until" in pulse.schedule else []
    for name, control in problem.limits.items():
        times += [t for t in (control.opens, control.closes) if np.isfinite(t)]
        if "step" in model.controls[name].settings:
            times += control.changes(start, far)
    return merged(np.array(times, float))


def _nearest(times: Array, t: Array) -> Index:
    """For each `t`, the place of the nearest of the rising `times`."""
    return np.interp(t, times, np.arange(len(times))).round().astype(int)


@dataclass(frozen=True)
class Phases:
    """`knots` holds the start and the end too. `outside` are the times that must stay beyond them.

    `timings` are the present values. The first are the decided values, and the last is the end.
    """

    timings: Array
    knots: Times
    outside: Times
    delays: Times

    @classmethod
    def of(cls, problem: Problem) -> Phases:
        """For a problem that has the decided values, the end and the events of some policy."""
        start = problem.start
        end = problem.end.guess
        decided = problem.undecided
        close = 2 * SAME_TIME * (end - start)
        located = [event.t for event in problem.events if event.located]
        timings = np.array([*(problem.parameters[name] for name in decided), *located, end])
        unit = np.eye(len(timings))
        still = np.zeros((1, len(timings)))
        delays = Times(np.array(problem.delays), still.repeat(len(problem.delays), axis=0))
        nothing = Times(np.zeros(0), still[:0])
        if problem.steps:
            steps = np.array(problem.steps)
            return cls(timings, Times(steps, still.repeat(len(steps), axis=0)), nothing, delays)
        ends = Times(np.array([start, end]), np.vstack([still, unit[-1:] * problem.end.free]))
        given = nothing
        if problem.has_decided_times or problem.end.free:
            given, delays = _with_slopes(problem, delays)
        breaks = np.array(problem.breaks(end))
        fixed = Times(breaks, still.repeat(len(breaks), axis=0))
        moving = given.moving()
        switches = Times(np.array(located), unit[len(decided) : -1])
        knots = _distinct([ends, moving, switches, fixed], start, end, close)
        others = given
        if len(delays.t):
            echoes = _echoes(problem, knots, delays)
            knots = _distinct([knots, echoes], start, end, close)
            others = _together(given, echoes)
        before = (others.t < start - close) & others.slopes.any(axis=1)
        after = (others.t > end - close) & (others.slopes != ends.slopes[1]).any(axis=1)
        after &= others.slopes.any(axis=1) | (others.t < problem.end.high)
        return cls(timings, knots, others.take(before | after), delays)

    @property
    def count(self) -> int:
        return len(self.knots.t) - 1

    @cached_property
    def middles(self) -> Array:
        return np.asarray((self.knots.t[1:] + self.knots.t[:-1]) / 2)

    @cached_property
    def moves(self) -> bool:
        return bool(self.knots.slopes.any() or self.delays.slopes.any() or len(self.outside.t))

    def knot_at(self, t: float) -> int:
        return int(_nearest(self.knots.t, np.array([t]))[0])

    def gaps(self, timings: Array) -> Times:
        """The lengths of time that must stay positive, for the events to keep their order."""
        change = timings - self.timings
        knots = Times(self.knots.moved(change), self.knots.slopes)
        outside = Times(self.outside.moved(change), self.outside.slopes)
        early = self.outside.t < self.knots.t[0]
        nearest = knots.take(np.where(early, 0, -1))
        sign = np.where(early, -1.0, 1.0)
        gaps = _together(
            Times(np.diff(knots.t), np.diff(knots.slopes, axis=0)),
            Times(
                sign * (outside.t - nearest.t), sign[:, None] * (outside.slopes - nearest.slopes)
            ),
        )
        return gaps.moving()


def _with_slopes(problem: Problem, delays: Times) -> tuple[Times, Times]:
    """The scheduled times and the delays, with their slopes in the decided values."""
    times = scheduled_times(problem)
    horizon = problem.end.guess - problem.start
    slopes = np.zeros((len(times), delays.slopes.shape[1]))
    of_delays = delays.slopes.copy()
    model = problem.model
    for i, name in enumerate(problem.undecided):
        if name not in model.timing_names or name in model.stepwise_names:
            continue
        step = _DIFFERENCE * size_of(problem, name)
        other = problem.deciding({name: problem.parameters[name] + step})
        moved = scheduled_times(other)
        if len(moved) and len(times):
            change = moved[_nearest(moved, times)] - times
            slopes[:, i] = np.where(np.abs(change) < 1e-3 * horizon, change / step, 0)
        of_delays[:, i] = (np.array(other.delays) - delays.t) / step
    rounded = np.vectorize(lambda slope: float(f"{slope:.6g}"), [float])
    return Times(times, rounded(slopes)), Times(delays.t, rounded(of_delays))


def _echoes(problem: Problem, knots: Times, delays: Times) -> Times:
    """Where a delayed term jumps; and, a delay earlier than any knot, where its control may.

    A delayed state jumps only after the start and after a pulse.
    """
    pulses = [event.t for event in problem.events if event.kind is EventKind.PULSE]
    jumps = knots.take(_nearest(knots.t, np.array([problem.start, *pulses])))
    found = {}
    for i, lag in enumerate(problem.model.lags.values()):
        delay = delays.take(np.array([i]))
        if lag.name in problem.initial:
            found[0, delay.t[0]] = Times(jumps.t + delay.t, jumps.slopes + delay.slopes)
            continue
        found[1, delay.t[0]] = Times(knots.t + delay.t, knots.slopes + delay.slopes)
        if lag.name in problem.limits and not problem.limits[lag.name].step:
            found[-1, delay.t[0]] = Times(knots.t - delay.t, knots.slopes - delay.slopes)
    return _together(*found.values())


def _distinct(parts: list[Times], start: float, end: float, close: float) -> Times:
    """Those within the horizon, in order. Of times that are `close`, the first given stays."""
    every = _together(*parts)
    inside = np.flatnonzero((every.t > start - close) & (every.t < end + close))
    order = inside[every.t[inside].argsort(kind="stable")]
    clusters = np.flatnonzero(np.diff(every.t[order], prepend=-np.inf) > close)
    return every.take(np.minimum.reduceat(order, clusters))
