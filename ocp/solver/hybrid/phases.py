"""A hybrid policy's horizon as phases along an artificial time s.

Time passes in a FLOW phase, between two knots. At a knot it stands still, in short phases that
each do one thing: a pulse's jump is MEASUREd and then APPLYed, and a SWITCH meets its condition.
Knots may move, in proportion to the decided values or on their own, so a phase can stretch.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Index

_STILL = 0.01  # of the horizon: the length along s of a phase in which time stands still
_NUDGE = 1e-6  # of a decided value's size, for the slopes of the knots
_SAME = 2e-9  # of the horizon


class Act(Enum):
    FLOW = auto()
    BEGIN = auto()  # initial values follow the decided ones
    MEASURE = auto()
    APPLY = auto()
    SWITCH = auto()


class Phase(NamedTuple):
    """It begins at `knot`. `which` numbers the pulse or the trigger."""

    act: Act
    knot: int
    which: int = -1


def sizes_of(problem: Problem) -> dict[str, float]:
    """Of the decided values that are free."""
    return {
        name: c.high - c.low if np.isfinite(c.high - c.low) else abs(problem.parameters[name]) or 1
        for name, c in problem.decided.items()
        if c.low < c.high
    }


def _given_knots(problem: Problem) -> Array:
    """All but the switches."""
    end = problem.end.guess
    return np.array([problem.start, *problem.deciding({}).breaks(end), end])


@dataclass(frozen=True)
class Phases:
    """`slopes` is by variable and knot: first each decided value, and then each switch's time."""

    problem: Problem
    knots: Array
    slopes: Array
    phases: list[Phase]

    @classmethod
    def of(cls, problem: Problem) -> Phases:
        given, close = _given_knots(problem), _SAME * (problem.end.guess - problem.start)
        switches = [
            (t, j)
            for j, times in enumerate(problem.switches.values())
            for t in times
            if np.abs(given - t).min() > close
        ]
        knots = np.array([problem.start, *problem.breaks(given[-1]), given[-1]])

        def knot(t: float) -> int:
            return int(np.abs(knots - t).argmin())

        slopes = []
        for name, size in sizes_of(problem).items():
            step = _NUDGE * size
            moved = _given_knots(problem.deciding({name: problem.parameters[name] + step}))
            slopes.append(np.zeros(len(knots)))
            if len(moved) == len(given):
                slope = [float(f"{change:.7g}") for change in (moved - given) / step]
                slopes[-1][[*map(knot, given)]] = slope
        slopes += [
            1.0 * (np.arange(len(knots)) == i) for i in sorted({knot(t) for t, _ in switches})
        ]
        phases = [Phase(Act.BEGIN, 0)] * bool(problem.decided_initial_values())
        phases += [Phase(Act.SWITCH, knot(t), j) for t, j in switches]
        for t, pulse in problem.firings:
            phases += [Phase(Act.MEASURE, knot(t), pulse), Phase(Act.APPLY, knot(t), pulse)]
        phases += [Phase(Act.FLOW, i) for i in range(len(knots) - 1)]
        ordered = sorted(phases, key=lambda phase: phase.knot)
        return cls(problem, knots, np.reshape(slopes, (-1, len(knots))), ordered)

    @cached_property
    def flows(self) -> Array:
        return np.array([phase.act is Act.FLOW for phase in self.phases], float)

    @cached_property
    def places(self) -> Index:
        """The knot at each edge of the phases."""
        return np.array([*(phase.knot for phase in self.phases), len(self.knots) - 1])

    @cached_property
    def stretching(self) -> list[int]:
        return [*np.flatnonzero(np.diff(self.slopes[:, self.places]).any(axis=0)).tolist()]

    @property
    def is_plain(self) -> bool:
        """Whether s is the time itself."""
        return bool(self.flows.all() and not self.stretching)

    @cached_property
    def edges(self) -> Array:
        """Along s."""
        if self.is_plain:
            return self.knots
        horizon, lengths = np.ptp(self.knots), np.diff(self.knots[self.places])
        lengths[self.stretching] = np.maximum(lengths[self.stretching], _STILL * horizon)
        still = self.flows == 0
        lengths[still] = horizon * min(_STILL, 0.3 / max(still.sum(), 1))
        return np.asarray(self.knots[0] + np.append(0, np.cumsum(lengths)))

    @cached_property
    def middles(self) -> Array:
        """For each phase, the time that decides its conditions: the middle of the next flow."""
        knots = np.minimum(self.places[:-1], len(self.knots) - 2)
        return np.asarray((self.knots[knots] + self.knots[knots + 1]) / 2)

    def reaching(self, t: float, after: bool = False) -> float:
        """The s at which the time reaches the knot nearest to `t`; or at which it leaves it."""
        edges = self.edges[self.places == np.abs(self.knots - t).argmin()]
        return float(edges[-1 if after else 0])
