"""Schedules of levels, and the decisions that make one up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask, equal_runs
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.ocp import Ocp
from ocp.solver.runs import Run

_SPELLS = 6  # so many in a row may be rearranged in any two parts


@dataclass(frozen=True)
class Decision:
    """One step of one control, which lasts for some `phases`, and the levels open to it."""

    control: int
    step: int
    phases: slice
    levels: Array


class Schedules:
    """A schedule is a row with a value for each decision, for the order of events in `ocp`."""

    def __init__(self, ocp: Ocp) -> None:
        self.ocp = ocp
        self.decisions: list[Decision] = []
        for j, control in enumerate(ocp.controls):
            if not control.levels or control.is_held:
                continue
            levels = np.array(control.levels)
            steps = ocp.phase_steps[:, j] // 3
            for step in np.unique(steps[ocp.within[:, j]]).tolist():
                first, last = np.flatnonzero(ocp.within[:, j] & (steps == step))[[0, -1]]
                allowed = (levels >= ocp.phase_low[first, j]) & (levels <= ocp.phase_high[first, j])
                self.decisions.append(Decision(j, step, slice(first, last + 1), levels[allowed]))
        self.count = math.prod(len(decision.levels) for decision in self.decisions)
        self.lowest = np.array([decision.levels[0] for decision in self.decisions])
        self.highest = np.array([decision.levels[-1] for decision in self.decisions])

    def every(self) -> Array:
        rows = np.array([*itertools.product(*(decision.levels for decision in self.decisions))])
        return np.asarray(rows[self.allowed(rows)])

    def _reach(self, decision: Decision) -> float:
        """How far it may be from the decision before it."""
        control = self.ocp.controls[decision.control]
        if control.rate and control.step and decision.step:
            return control.rate * control.step * (1 + 1e-9)
        return math.inf

    def allowed(self, rows: Array) -> Mask:
        """The schedules that keep to the controls' rates."""
        reaches = [self._reach(decision) for decision in self.decisions]
        return np.asarray((np.abs(np.diff(rows, axis=1)) <= reaches[1:]).all(axis=1))

    def narrowed(self, low: Array, high: Array) -> Problem:
        """The problem with these bounds on each decision."""
        problem = self.ocp.problem
        limits = dict(problem.limits)
        for j, (name, control) in enumerate(problem.limits.items()):
            own = [i for i, decision in enumerate(self.decisions) if decision.control == j]
            if own:
                step = control.step or problem.steps[1] - problem.start
                schedule = tuple(zip(low[own].tolist(), high[own].tolist(), strict=True))
                before = schedule[:1] * self.decisions[own[0]].step
                limits[name] = replace(control, step=step, schedule=before + schedule)
        return replace(problem, limits=limits)

    def controls(self, rows: Array, phase: int) -> Array:
        """By schedule. A control without levels is at its lower bound."""
        u = np.tile(self.ocp.phase_low[phase], (len(rows), 1))
        for i, decision in enumerate(self.decisions):
            if decision.phases.start <= phase < decision.phases.stop:
                u[:, decision.control] = rows[:, i]
        return u

    def policy(self, row: Array) -> Policy:
        """Where there is nothing else to choose."""
        ocp = self.ocp
        u = np.vstack([self.controls(row[None], phase) for phase in range(ocp.phases.count + 1)])
        controls = dict(zip(ocp.problem.controls, u.repeat(2, axis=0)[:-1].T, strict=True))
        return Policy(ocp.phases.knots.t.repeat(2)[1:], controls)

    def values(self, extremal: Extremal) -> Array:
        """Of each decision. One that comes after the final time takes the last value."""
        own = extremal.ocp
        mesh = extremal.mesh
        u = extremal.at(mesh.knots[:-1], np.full(own.phases.count, 0.5)).u
        u = np.vstack([u, extremal.at_links.u[-1] if extremal.at_links else u[-1]])
        found = []
        for decision in self.decisions:
            j = decision.control
            reached = own.within[:, j] & (own.phase_steps[:, j] // 3 <= decision.step)
            found.append(u[reached, j][-1] if reached.any() else decision.levels[0])
        return np.asarray(np.clip(found, self.lowest, self.highest))

    def sampled(self, run: Run) -> Array:
        """The same, from a run whose events come as they do here."""
        knots = self.ocp.phases.knots.t
        times = np.append(self.ocp.phases.middles, np.inf)
        u = between_rows(run.path.t, run.path.u, times.clip(max=knots[-1]), times)
        found = [u[decision.phases.start, decision.control] for decision in self.decisions]
        return np.asarray(np.clip(found, self.lowest, self.highest))

    def swaps(self, row: Array) -> Array:
        """The schedules in which a spell at one level trades places with the next few spells."""
        rows = [row]
        owners = np.array([decision.control for decision in self.decisions])
        for control in np.unique(owners):
            own = np.flatnonzero(owners == control)
            edges = [first for first, _ in equal_runs(row[own])] + [len(own)]
            for i, j, k in itertools.combinations(range(len(edges)), 3):
                if min(j - i, k - j) == 1 or k - i <= _SPELLS:
                    span = own[edges[i] : edges[k]]
                    rows.append(row.copy())
                    rows[-1][span] = np.roll(row[span], edges[i] - edges[j])
        return self._admissible(np.array(rows[1:]).reshape(-1, len(row)))

    def gathered(self, row: Array) -> Array:
        """The schedules with the same levels, each control's highest first or last.

        Where effort has increasing returns, the best is in one spell, and rounding never finds it.
        """
        owners = np.array([decision.control for decision in self.decisions])
        rows = np.array([row[np.lexsort((sign * row, owners))] for sign in (-1, 1)])
        return self._admissible(rows)

    def _admissible(self, rows: Array) -> Array:
        within = ((rows >= self.lowest) & (rows <= self.highest)).all(axis=1)
        return np.asarray(rows[within & self.allowed(rows)])

    def roundings(self, relaxed: Array) -> Iterator[Array]:
        """Sum-up rounding (Sager, 2009), which carries each error on; then nearest, up and down."""
        for carry, lean in ((1, 0.0), (0, 0.0), (0, 0.49), (0, -0.49), (1, 0.25)):
            row = relaxed.copy()
            debt = 0.0
            for i, decision in enumerate(self.decisions):
                levels = decision.levels[
                    np.abs(decision.levels - row[i - 1]) <= self._reach(decision)
                ]
                wanted = relaxed[i] + debt * carry * (decision.step > 0)
                place = np.interp(wanted, levels, np.arange(len(levels))) + lean
                row[i] = levels[int(np.clip(round(place), 0, len(levels) - 1))]
                debt = wanted - row[i]
            yield row
