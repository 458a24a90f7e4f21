"""Schedules of levels: the decisions that make one up, and many of them simulated at once."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.model.problem import Problem
from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Mask, peak
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.integration import Path, integrate, objective_of, rows_for
from ocp.numerics.scaling import Scales, violations
from ocp.numerics.system import System
from ocp.runtime import deadline
from ocp.solver.indirect.passes import Steps


@dataclass(frozen=True)
class Decision:
    """One step of one control, and the levels open to it."""

    control: int
    step: int
    start: float
    end: float
    levels: Array


class Schedules:
    """A schedule is a row with a value for each decision."""

    def __init__(self, system: System, end: float) -> None:
        self.system, problem = system, system.problem
        self.edges = np.array([problem.start, *problem.breaks(end), end])
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        low, high = system.bounds(middles)
        self.decisions: list[Decision] = []
        for j, control in enumerate(system.controls):
            if not control.levels:
                continue
            steps, levels = system.steps(j, middles), np.array(control.levels)
            within = (middles > control.opens) & (middles < control.closes)
            for step in np.unique(steps[within]).tolist():
                first, last = np.flatnonzero(within & (steps == step))[[0, -1]]
                allowed = levels[(levels >= low[first, j]) & (levels <= high[first, j])]
                self.decisions.append(
                    Decision(j, step, self.edges[first], self.edges[last + 1], allowed)
                )

    @cached_property
    def count(self) -> int:
        return math.prod(len(decision.levels) for decision in self.decisions)

    def allowed(self, rows: Array) -> Mask:
        """The schedules that keep to the controls' rates."""
        keep = np.ones(len(rows), bool)
        for i, decision in enumerate(self.decisions):
            control = self.system.controls[decision.control]
            if control.rate and control.step and decision.step:
                keep &= np.abs(rows[:, i] - rows[:, i - 1]) <= control.rate * control.step * (
                    1 + 1e-9
                )
        return keep

    def narrowed(self, low: Array, high: Array) -> Problem:
        """The problem with these bounds on each decision."""
        problem = self.system.problem
        limits = dict(problem.limits)
        for j, (name, control) in enumerate(problem.limits.items()):
            own = [i for i, decision in enumerate(self.decisions) if decision.control == j]
            if own:
                limits[name] = replace(
                    control, schedule=tuple(zip(low[own], high[own], strict=True))
                )
        return replace(problem, limits=limits)

    def controls(self, rows: Array, time: float) -> Array:
        u = np.tile(self.system.bounds(np.array([time]))[0], (len(rows), 1))
        for i, decision in enumerate(self.decisions):
            if decision.start <= time < decision.end:
                u[:, decision.control] = rows[:, i]
        return u

    def path(self, row: Array) -> Path:
        """One schedule, by the adaptive integrator."""
        t, middle = rows_for(self.system, np.linspace(self.edges[0], self.edges[-1], 1501))
        piece = np.searchsorted(self.edges, middle) - 1
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        u = np.vstack([self.controls(row[None], centre) for centre in centres])
        return integrate(self.system, t, u[piece])


class Screen:
    """Ranks schedules by fixed Runge-Kutta steps, so short that the `probes` come out right."""

    def __init__(self, schedules: Schedules, scales: Scales, probes: Array) -> None:
        self.schedules, self.scales, self._steps = schedules, scales, 64
        paths = [schedules.path(row) for row in probes]
        truth = np.array([objective_of(schedules.system, path) for path in paths])
        ends = np.array([path.x[-1] for path in paths])
        sizes = np.maximum(scales.states, np.nan_to_num(peak(ends)))
        known = np.isfinite(truth)
        while self._steps < 8192:
            objective, _, x = self._simulate(probes)
            off = np.abs(objective - truth) / np.maximum(scales.objective, np.abs(truth))
            if (np.maximum(off, (np.abs(x - ends) / sizes).max(axis=1)) < 1e-5)[known].all():
                break
            self._steps *= 2

    def __call__(self, rows: Array, worst: float = np.inf) -> tuple[Array, Array]:
        """Each schedule's objective, and its constraints' relative violations, summed.

        One is dropped, with both infinite, as soon as its violations pass `worst`.
        """
        objective, broken, _ = self._simulate(rows, worst)
        failed = ~np.isfinite(objective + broken)
        return np.where(failed, np.inf, objective), np.where(failed, np.inf, broken)

    def _simulate(self, rows: Array, worst: float = np.inf) -> tuple[Array, Array, Array]:
        """Schedules that start alike share that part of the work."""
        schedules, system, edges = self.schedules, self.schedules.system, self.schedules.edges
        y, broken = np.append(system.x0, 0)[None], np.zeros((1, len(system.path_equal)))
        alive, branch = np.arange(len(rows)), np.zeros(len(rows), int)
        for start, end in itertools.pairwise(edges):
            deadline.remaining()
            middle = (start + end) / 2
            u, parent = schedules.controls(rows[alive], middle), branch
            for values in u.T:
                levels, level = np.unique(values, return_inverse=True)
                _, first, branch = np.unique(branch * len(levels) + level, True, True)
            y, broken, u = y[parent[first]], broken[parent[first]], u[first]
            count = math.ceil(self._steps * (end - start) / (edges[-1] - edges[0]))
            clocks = system.clock(
                np.linspace(start, end, 2 * count + 1), np.full(2 * count + 1, middle)
            )
            steps = system.problem.model.derived(_Segments)(count)
            y, broken = at_points(steps, y, broken, u, clocks.ravel(), system.p)
            keep = ((broken / self.scales.path).sum(axis=1) <= worst)[branch]
            if keep.any():
                alive, branch = alive[keep], branch[keep]
        ends = at_points(system.equations.endpoint, y[:, :-1], clocks[-1], system.p)[0]
        sums = (broken / self.scales.path).sum(axis=1)
        sums += (violations(ends[:, 1:], system.final_equal) / self.scales.final).sum(axis=1)
        results = np.full((len(rows), 1 + y.shape[1]), np.nan)
        results[alive] = np.column_stack([y[:, -1] + ends[:, 0], sums, y[:, :-1]])[branch]
        return results[:, 0], results[:, 1], results[:, 2:]


class _Segments:
    """Runge-Kutta steps under constant controls, with the worst that each path constraint gets."""

    def __init__(self, model: Model) -> None:
        e, forward = model.derived(Equations), model.derived(Steps).forward
        y, worst = ca.SX.sym("y", e.x.numel() + 1), ca.SX.sym("worst", e.path.numel())
        clocks = ca.SX.sym("clocks", e.clock.numel(), 3)
        end, middle = forward(y, ca.repmat(e.u, 1, 3), clocks, e.p)
        equal, broken = ca.DM([c.relation == "==" for c in e.path_constraints]), worst
        for i, at in enumerate((y, middle, end) if worst.numel() else ()):
            excess = e.running_and_path(at[:-1], e.u, clocks[:, i], e.p)[1]
            broken = ca.fmax(broken, ca.fmax(excess, -equal * excess))
        self._step = sx_function("step", [y, worst, e.u, ca.vec(clocks), e.p], [end, broken])
        self._made: dict[int, ca.Function] = {}

    def __call__(self, count: int) -> ca.Function:
        """(y, worst, u, the clocks at every half step, p) -> y and worst after `count` steps."""
        if count not in self._made:
            y, worst, u, three, p = self._step.mx_in()
            clocks = ca.MX.sym("clocks", three.numel() // 3, 2 * count + 1)
            state = [y, worst]
            for i in range(0, 2 * count, 2):
                state = self._step.call([*state, u, ca.vec(clocks[:, i : i + 3]), p])
            self._made[count] = ca.Function("steps", [y, worst, u, ca.vec(clocks), p], state)
        return self._made[count]
