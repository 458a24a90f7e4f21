"""A policy: all that is chosen, by name, so that it can be tried on any problem of its model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, equal_runs
from ocp.numerics.piecewise import between_rows
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, row_sides, rows_for


@dataclass(frozen=True, eq=False)
class Policy:
    """The `controls` are straight between the times `t`, and a jump is two rows with one time.

    `values` holds the decided values and the free initial values. Where the end is free, it is the
    last time. A control that the policy lacks is off, and a value that it lacks stays as it is.
    """

    t: Array
    controls: Mapping[str, Array] = field(default_factory=dict)
    values: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def idle(cls, problem: Problem) -> Policy:
        return cls(np.array([problem.start, problem.end.guess]))

    @classmethod
    def of(cls, problem: Problem, path: Trajectory) -> Policy:
        """The one that led to `path`, for a `problem` that has its decided values."""
        values = {name: problem.parameters[name] for name in problem.decided}
        for (name, initial), value in zip(problem.initial.items(), path.x[0], strict=False):
            if initial.free:
                values[name] = float(value)
        return cls(path.t, dict(zip(problem.controls, path.u.T, strict=True)), values)

    def with_values(self, values: Mapping[str, float]) -> Policy:
        return replace(self, values={**self.values, **values})

    def ending(self, end: float) -> Policy:
        """The same, stretched in time."""
        if end == self.t[-1]:
            return self
        first = self.t[0]
        share = (self.t - first) / (self.t[-1] - first)
        return replace(self, t=first * (1 - share) + end * share)

    def with_steps(self, name: str, edges: Array, values: Array) -> Policy:
        """With one control held at the `values` in turn, which change at the `edges`.

        An edge at the final time gives a pulse there a value of its own.
        """
        new = edges[(edges > self.t[0]) & (edges <= self.t[-1])]
        t = np.sort(np.concatenate([self.t[~np.isin(self.t, new)], new, new]))
        before = np.append(t[1:] == t[:-1], False)
        side = np.where(before, np.nextafter(t, -np.inf), t)
        controls = self.at(t, side)
        controls[name] = values[edges.searchsorted(side, "right")]
        return Policy(t, controls, self.values)

    def at(self, t: Array, side: Array) -> dict[str, Array]:
        """The controls at the times `t`, each on the line that passes its `side`."""
        table = np.reshape([*self.controls.values()], (len(self.controls), len(self.t)))
        return dict(zip(self.controls, between_rows(self.t, table.T, t, side).T, strict=True))

    def applied_to(self, problem: Problem) -> System:
        """The problem with this policy's decided values and its end."""
        return System(problem.deciding(self.values, float(self.t[-1])))

    def rows(self, system: System, shares: Array) -> tuple[Array, Array, Array]:
        """The times, the controls and the initial state, for a system that it is `applied_to`.

        The times are the policy's own, those that the problem needs, and these `shares` of it all.
        Until now, the controls are those of the problem's past, whatever the policy has.
        """
        problem = system.problem
        end = problem.end.guess
        own = self.t
        if past := problem.past:
            recorded = past.t[past.t < past.now]
            own = np.append(recorded, own[~np.isin(own, recorded)])
        inside = own[(own > problem.start) & (own < end)]
        grid = problem.start + shares[1:-1] * system.horizon
        if len(grid):
            grid = np.setdiff1d(grid, inside)
        t = rows_for(system, np.sort(np.concatenate([[problem.start, end], grid, inside])))
        sides = row_sides(system, t)
        if t[-2] == t[-1] and self.t[-1] <= end + 1e-9 * system.horizon:
            sides[-1] = np.inf  # a pulse at the end reads the policy's very last row
        given = self.at(t, sides)
        u = np.tile(system.off, (len(t), 1))
        for j, (name, control) in enumerate(problem.limits.items()):
            if name in given and not control.is_held:
                u[:, j] = given[name]
        if past:
            before = sides < past.now
            done = recorded_policy(problem).at(t[before], sides[before])
            u[before] = np.reshape([*done.values()], (system.nu, before.sum())).T
        x0 = system.x0.copy()
        for i, (name, initial) in enumerate(problem.initial.items()):
            if initial.free:
                x0[i] = self.values.get(name, x0[i])
        return t, u, x0


def recorded_policy(problem: Problem) -> Policy:
    """Every control of a problem that has a past, as it was until now."""
    assert problem.past
    t = problem.past.t
    recorded = problem.past.controls
    controls = {
        name: recorded[name] if name in recorded else np.full(len(t), problem.unheld(name).off)
        for name in problem.controls
    }
    return Policy(t, controls)


def even_shares(count: int) -> Array:
    return np.linspace(0, 1, count)


def admissible(system: System, t: Array, u: Array) -> Array:
    """The controls nearest to `u` that keep their bounds, windows, steps, levels and rates.

    The past stays as it is.
    """
    sides = row_sides(system, t)
    if t[-2] == t[-1]:
        sides[-1] = t[-1] + 1e-12 * system.horizon
    low, high = system.bounds(sides)
    now = system.problem.now
    u = np.where((sides < now)[:, None], u, u.clip(low, high))
    for j, (name, control) in enumerate(system.problem.limits.items()):
        if not (control.step or control.rate):
            continue
        within = np.flatnonzero((sides > max(control.opens, now)) & (sides < control.closes))
        values = u[within, j]
        levels = np.array(control.levels)
        if system.problem.model.controls[name].pulsed and not control.rate:
            # When a state sets a pulse off, its steps are not known before the simulation.
            u[within, j] = _nearest(levels, values) if len(levels) else values
            continue
        if not len(within):
            continue
        runs = equal_runs(system.steps(j, sides[within]) if control.step else within)
        last = None if control.step else control.initial
        for first, stop in runs:
            row = within[first]
            allowed = (low[row, j], high[row, j])
            if control.rate and last is not None:
                reach = control.rate * (control.step or t[row] - t[max(row - 1, within[0])])
                allowed = (max(allowed[0], last - reach), min(allowed[1], last + reach))
            last = min(max(values[(first + stop - 1) // 2], allowed[0]), allowed[1])
            if len(levels):
                slack = 1e-9 * np.ptp(levels)
                usable = levels[(levels >= allowed[0] - slack) & (levels <= allowed[1] + slack)]
                last = float(_nearest(usable if len(usable) else levels, np.array([last]))[0])
            u[within[first:stop], j] = last
    return u


def _nearest(levels: Array, values: Array) -> Array:
    return np.asarray(levels[np.abs(values[:, None] - levels).argmin(axis=1)])
