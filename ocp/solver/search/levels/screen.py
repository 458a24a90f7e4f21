"""Ranks many schedules of levels, where there is nothing else to choose."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array, peak
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.scaling import Scales, violations
from ocp.runtime import deadline
from ocp.solver.checks.constraints import relative_violations
from ocp.solver.indirect.stages import Stages
from ocp.solver.runs import trial
from ocp.solver.search.levels.schedules import Schedules
from ocp.solver.tuning import SEARCH

_STEPS = (64, 8192)  # the fewest and the most, over the horizon


class Screen:
    """Schedules that start alike share that part of the work, in fixed Runge-Kutta steps.

    With guards or with memory, a state does not tell the future, so each is simulated by itself.
    """

    def __init__(self, schedules: Schedules, scales: Scales) -> None:
        self.schedules = schedules
        self.scales = scales
        ocp = schedules.ocp
        self._shared = not (ocp.has_memory or ocp.problem.model.guards)
        self.enumerated = SEARCH.enumerated if self._shared else SEARCH.simulated
        self.neighbours = SEARCH.neighbours if self._shared else SEARCH.simulated // 10
        self._steps = _STEPS[0]
        self._segments = _Segments(ocp.equations.scalar) if self._shared else None
        if self._shared and not ocp.discrete:
            self._choose_steps(np.array([schedules.lowest, schedules.highest]))

    def _choose_steps(self, probes: Array) -> None:
        """So short that the `probes` come out right."""
        problem = self.schedules.ocp.problem
        runs = [trial(problem, self.schedules.policy(row), 1e-9) for row in probes]
        truth = np.array([run.objective for run in runs])
        ends = np.array([run.path.x[-1] for run in runs])
        sizes = np.maximum(self.scales.states, np.nan_to_num(peak(ends)))
        while self._steps < _STEPS[1]:
            objective, _, x = self._together(probes, np.inf)
            off = np.abs(objective - truth) / np.maximum(self.scales.objective, np.abs(truth))
            off = np.maximum(off, (np.abs(x - ends) / sizes).max(axis=1))
            if (off < 1e-5)[np.isfinite(truth)].all():
                break
            self._steps *= 2

    def __call__(self, rows: Array, worst: float = np.inf) -> tuple[Array, Array]:
        """Each schedule's objective, and its constraints' relative violations, summed.

        One may be dropped, with both infinite, as soon as its violations pass `worst`.
        """
        if self._shared:
            objective, broken, _ = self._together(rows, worst)
        else:
            objective, broken = np.transpose([self._alone(row) for row in rows])
        failed = ~np.isfinite(objective + broken)
        return np.where(failed, np.inf, objective), np.where(failed, np.inf, broken)

    def _alone(self, row: Array) -> tuple[float, float]:
        try:
            run = trial(self.schedules.ocp.problem, self.schedules.policy(row), 1e-6)
        except InputError:
            return math.inf, math.inf
        return run.objective, float(relative_violations(run.system, run.path, self.scales).sum())

    def _together(self, rows: Array, worst: float) -> tuple[Array, Array, Array]:
        schedules = self.schedules
        ocp = schedules.ocp
        knots = ocp.phases.knots.t
        y = np.append(ocp.x0, 0)[None]
        broken = np.zeros((1, len(ocp.path_equal)))
        alive = np.arange(len(rows))
        branch = np.zeros(len(rows), int)
        for phase in range(len(knots)):
            deadline.remaining()
            u = schedules.controls(rows[alive], phase)
            parent = branch
            first = np.zeros(1, int)
            for values in u.T:
                levels, level = np.unique(values, return_inverse=True)
                _, first, branch = np.unique(branch * len(levels) + level, True, True)
            y, broken = self._advanced(phase, y[parent[first]], broken[parent[first]], u[first])
            keep = ((broken / self.scales.path).sum(axis=1) <= worst)[branch]
            if keep.any():
                alive = alive[keep]
                branch = branch[keep]
        ends = at_points(ocp.equations.end_values, y[:, :-1], ocp.end_clock(knots[-1]), ocp.p)[0]
        sums = (broken / self.scales.path).sum(axis=1)
        sums += (violations(ends[:, 1:], ocp.final_equal) / self.scales.final).sum(axis=1)
        results = np.full((len(rows), 1 + y.shape[1]), np.nan)
        results[alive] = np.column_stack([y[:, -1] + ends[:, 0], sums, y[:, :-1]])[branch]
        return results[:, 0], results[:, 1], results[:, 2:]

    def _advanced(self, phase: int, y: Array, broken: Array, u: Array) -> tuple[Array, Array]:
        """Through the events at a knot, and the phase that follows it."""
        ocp = self.schedules.ocp
        knots = ocp.phases.knots.t
        on_states = ~ocp.path_uses[1].any(axis=1)

        def with_states(clock: Array) -> Array:
            excess = at_points(ocp.equations.running_and_path, y[:, :-1], u, clock, ocp.p)[1]
            return np.maximum(broken, violations(excess, ocp.path_equal) * on_states)

        for _, event, clock in (link for link in ocp.links if link.knot == phase):
            broken = with_states(clock)
            jump = ocp.equations.jump_function(event.kind, event.which)
            after, amounts = at_points(jump, y[:, :-1], u, clock, ocp.p)
            y = np.column_stack([after, y[:, -1] + amounts[:, 0]])
        if phase == ocp.phases.count:
            return y, with_states(ocp.end_clock(knots[-1]))
        start, end = knots[phase : phase + 2]
        count = 1 if ocp.discrete else math.ceil(self._steps * (end - start) / ocp.horizon)
        t = np.linspace(start, start if ocp.discrete else end, 2 * count + 1)
        clocks = ocp.clock(t, np.full(len(t), t[count]))
        assert self._segments
        y, broken = at_points(self._segments(count), y, broken, u, clocks.ravel(), ocp.p)
        return y, broken


class _Segments:
    """Steps under constant controls, with the worst that each path constraint gets."""

    def __init__(self, e: Equations) -> None:
        y = ca.SX.sym("y", e.x.numel() + 1)
        worst = ca.SX.sym("worst", e.path.numel())
        clocks = ca.SX.sym("clocks", e.clock.numel(), 3)
        step = e.derived(Stages).flow()
        end, halfway, _ = step.forward(y, ca.repmat(e.u, 2), ca.vec(clocks), e.p)
        equal = ca.DM([c.relation == "==" for c in e.path_constraints])
        broken = worst
        places = (y[:-1],) if e.model.step else (y[:-1], halfway, end[:-1])
        for i, at in enumerate(places if worst.numel() else ()):
            excess = e.excesses(at, e.u, clocks[:, i], e.p)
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
