"""What has happened by now, and which decided values can still change without altering it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ocp.errors import InputError
from ocp.model.controls import Control, Range
from ocp.model.events import scheduled_events
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.policy import Policy
from ocp.numerics.system import System
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.form.phases import size_of
from ocp.solver.runs import ENDS, follow
from ocp.solver.simulation import following
from ocp.solver.solution import Solution

_SAME = 1e-8  # the relative difference below which two pasts are one
# As shares of a decided value's size: the least room that counts, and how well its end is found.
_LEAST_ROOM = 1e-3
_RESOLUTION = 1e-6


@dataclass(frozen=True)
class Past:
    """The `record` of what was done, and the `solution` that it led to, which ends now.

    A pulse that is due right now is still to be decided, so it does not belong to the past.
    """

    record: Policy
    solution: Solution

    @classmethod
    def of(cls, problem: Problem, record: Policy, now: float) -> Past:
        scheduled = scheduled_events(problem.model, problem.constant, problem.start, now)
        so_far = replace(problem, end=Range(now, now, now), scheduled=scheduled)
        return cls(record, following(so_far, record))

    @property
    def now(self) -> float:
        return float(self.solution.t[-1])

    @cached_property
    def row(self) -> int:
        """The first at the time `now`."""
        return int(self.solution.t.searchsorted(self.now))

    @property
    def state(self) -> Array:
        """The model's own states, and then the totals of its integral constraints."""
        return np.asarray(self.solution.path.x[self.row])

    def last_value(self, control: str) -> float | None:
        """The one in force until now; or the one at its latest pulse, if it has had one."""
        model = self.solution.problem.model
        if not model.controls[control].pulsed:
            return float(self.solution[control][self.row - bool(model.step)])
        earlier = [pulse["controls"] for pulse in self.solution.pulses if pulse["t"] < self.now]
        return next((own[control] for own in reversed(earlier) if control in own), None)

    @property
    def beyond_limits(self) -> dict[str, float]:
        """By how much the states are beyond each limit that no control can mend at once."""
        system = System(self.solution.problem)
        path = self.solution.path
        now = [self.row]
        excess = system.excesses(path.x[now], path.u[now], path.clock[now])[0]
        statuses = [status for status in self.solution.constraints if status.kind == "path"]
        controls = system.path_uses[1]
        return {
            status.constraint: float(excess[i])
            for i, status in enumerate(statuses)
            if excess[i] > BROKEN * status.size and not controls[i].any()
        }

    def _signature(self, values: Mapping[str, float]) -> Array:
        """Numbers that tell one past from another, had these `values` been decided."""
        run = follow(self.solution.problem, self.record.with_values(values), ENDS, 1e-10)
        problem = run.problem
        row = run.path.t.searchsorted(self.now)
        windows = [(control.opens, control.closes) for control in problem.limits.values()]
        lags = zip(problem.model.lags.values(), problem.delays, strict=True)
        parts = [
            run.path.x[row],
            run.path.totals[row],
            np.clip(windows, problem.start, self.now).ravel() - problem.start,
            [delay for lag, delay in lags if lag.name in problem.limits],
        ]
        return np.concatenate(parts)

    @cached_property
    def _true_signature(self) -> Array:
        return self._signature({})

    def _allows(self, name: str, others: list[dict[str, float]], value: float) -> bool:
        """Whether the past is the same with this `value`, along with each set of `others`."""
        signatures = (self._signature({**other, name: value}) for other in others)
        try:
            return all(np.allclose(one, self._true_signature, _SAME, 0) for one in signatures)
        except InputError:  # such as a guard that would switch without end
            return False

    def still_open(self) -> dict[str, Control]:
        """The decided values that have not acted yet, with bounds that keep them from the past.

        So the day of a campaign stays after today, and a threshold above what was reached. Two
        values may act only together, so each is also tried with those before it at their bounds.
        """
        problem = self.solution.problem
        found: dict[str, Control] = {}
        lowest: dict[str, float] = {}
        highest: dict[str, float] = {}
        for name in problem.undecided:
            limits = problem.decided[name]
            size = size_of(problem, name)
            allows = partial(self._allows, name, [{}, lowest, highest] if found else [{}])
            recorded = min(max(problem.parameters[name], limits.low), limits.high)
            if not allows(recorded):
                continue
            low = _furthest(allows, recorded, limits.low, size)
            high = _furthest(allows, recorded, limits.high, size)
            if low < high:
                guess = None if limits.guess is None else min(max(limits.guess, low), high)
                off = min(max(limits.off, low), high)  # nor may it act in the past when it is off
                found[name] = replace(limits, low=low, high=high, off=off, guess=guess)
                lowest[name] = max(low, recorded - size)
                highest[name] = min(high, recorded + size)
        return found


def _furthest(allows: Callable[[float], bool], origin: float, bound: float, size: float) -> float:
    """How far towards the `bound` a value can go from `origin`, with all on the way allowed."""
    sign = math.copysign(1, bound - origin)
    room = abs(bound - origin)
    shares = (_LEAST_ROOM, 0.25, 0.5, 0.75, 1, 10, 1000)
    good = 0.0
    for bad in sorted({min(share * size, room) for share in shares}):
        if not allows(origin + sign * bad):
            break
        good = bad
    else:
        return bound
    if not good:
        return origin
    while bad - good > _RESOLUTION * size:
        middle = (good + bad) / 2
        if allows(origin + sign * middle):
            good = middle
        else:
            bad = middle
    return origin + sign * (good - _RESOLUTION * size)
