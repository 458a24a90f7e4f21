"""Schedules of levels: the decisions that make one up, and many of them simulated at once."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask, peak
from ocp.numerics.evaluation import at_points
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

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """Each schedule's objective, and its constraints' relative violations, summed."""
        objective, broken, _ = self._simulate(rows)
        failed = ~np.isfinite(objective + broken)
        return np.where(failed, np.inf, objective), np.where(failed, np.inf, broken)

    def _simulate(self, rows: Array) -> tuple[Array, Array, Array]:
        """Schedules that start alike share that part of the work."""
        schedules, system, edges = self.schedules, self.schedules.system, self.schedules.edges
        step = system.problem.model.derived(Steps).forward
        y, worst = np.append(system.x0, 0)[None], np.zeros((1, len(system.path_equal)))
        branch = np.zeros(len(rows), int)
        for start, end in itertools.pairwise(edges):
            deadline.remaining()
            middle = (start + end) / 2
            u = schedules.controls(rows, middle)
            keys = np.column_stack([branch, u])
            _, first, new = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            y, worst, u, branch = y[branch[first]], worst[branch[first]], u[first], new.ravel()
            count = math.ceil(self._steps * (end - start) / (edges[-1] - edges[0]))
            clocks = system.clock(
                np.linspace(start, end, 2 * count + 1), np.full(2 * count + 1, middle)
            )
            for i in range(0, 2 * count, 2):
                places = {i: y} if i == 0 else {}
                y, places[i + 1] = at_points(
                    step, y, np.tile(u, 3), clocks[i : i + 3].ravel(), system.p
                )
                for place, at in (places | {i + 2: y}).items() if worst.size else ():
                    excess = system.running_and_path(at[:, :-1], u, clocks[place])[1]
                    worst = np.maximum(worst, violations(excess, system.path_equal))
        ends = at_points(system.equations.endpoint, y[:, :-1], clocks[-1], system.p)[0]
        broken = (worst / self.scales.path).sum(axis=1)
        broken += (violations(ends[:, 1:], system.final_equal) / self.scales.final).sum(axis=1)
        return (y[:, -1] + ends[:, 0])[branch], broken[branch], y[branch, :-1]
