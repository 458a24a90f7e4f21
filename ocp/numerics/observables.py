"""Expressions along a simulation, as functions of chosen inputs, with exact gradients."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.language.expression import OVER_TIME, substituted, symbol, walk
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.equations import Equations, evaluator
from ocp.numerics.evaluation import at_points, column, run, sx_function
from ocp.numerics.inputs import Inputs
from ocp.numerics.integration import absolute_tolerances
from ocp.numerics.runge_kutta import DormandPrince
from ocp.numerics.system import System


class Observables:
    """`formulas` at the rising `times`, under `policy`. Other controls are off or held.

    Gradients come from the forward sensitivity equations, integrated along with the states.
    `since` says, by time and formula, where `increase` counts from: by default the time before.
    """

    _edges: Array | None

    def __init__(
        self,
        problem: Problem,
        formulas: Sequence[Formula],
        names: Sequence[str],
        times: Array,
        gradients: bool = False,
        since: Array | None = None,
        policy: Mapping[str, Array] | None = None,
    ) -> None:
        e, inputs, policy = problem.model.derived(Equations), Inputs(problem, names), policy or {}
        # Like a series, a control of the policy joins the clock as its value and its slope.
        self._applied = {name: policy[name] for name in problem.controls if name in policy}
        lines, u = ca.SX.sym("lines", 2, len(self._applied)), ca.SX(inputs.u)
        for i, name in enumerate(self._applied):
            u[problem.controls.index(name)] = lines[0, i] + lines[1, i] * (e.clock[0] - e.clock[1])
        clock, self._rows_of_policy = ca.vertcat(e.clock, ca.vec(lines)), policy.get("t", times[:0])
        special = list(
            {node: None for f in formulas for node in walk(f.node) if node.op in OVER_TIME}
        )
        self._ops = [node.op for node in special]
        owners = {node: j for j, f in enumerate(formulas) for node in walk(f.node)}
        if since is None:
            since = np.tile(np.append(problem.start, times[:-1])[:, None], len(formulas))
        extras, theta = ca.SX.sym("extras", len(special)), inputs.theta
        lower = evaluator(
            e.values | {f"over time {i}": extras[i] for i in range(len(special))}, e.clock
        )
        swaps = {node: symbol(f"over time {i}") for i, node in enumerate(special)}
        n, k = len(problem.states), len(names) * gradients

        def bound(expressions: list[Any]) -> Any:
            return ca.substitute(column(expressions), ca.vertcat(e.p, e.u), ca.vertcat(inputs.p, u))

        inner = bound([lower(node.args[0]) for node in special])
        outer = bound([lower(substituted(f.node, swaps)) for f in formulas])
        y = ca.vertcat(e.x[:n], extras)
        rate, start = (
            ca.vertcat(bound([e.f[:n]]), inner),
            ca.vertcat(inputs.x0, ca.SX.zeros(len(special))),
        )
        sens = ca.SX.sym("sens", y.numel(), k)

        def with_slopes(value: Any) -> Any:
            slopes = ca.jacobian(value, y) @ sens + ca.jacobian(value, theta) if k else ca.SX(0, 1)
            return ca.vertcat(value, ca.vec(slopes))

        state = ca.vertcat(y, ca.vec(sens))
        self._start = sx_function(
            "start", [theta], [ca.vertcat(start, ca.vec(ca.jacobian(start, theta)[:, :k]))]
        )
        self._inner = sx_function("inner", [state, clock, theta], [inner])
        self._outer = sx_function("outer", [state, clock, theta], [with_slopes(outer)])
        self._n, self._shape = n, (1 + k, y.numel())

        self._times, self._beginnings = times, [since[:, owners[node]] for node in special]
        self._lay_grid(problem)
        scale = np.abs([problem.value(name) or 1 for name in names])[:k]
        atol = absolute_tolerances(np.append(System(problem).x0[:n], np.zeros(len(special))))
        self._atol = np.outer(np.append(1, 1e3 / scale), atol).ravel()
        elapsed = ca.SX.sym("elapsed")
        ode = ca.substitute(with_slopes(rate), e.clock[0], problem.start + elapsed)
        self._integrator = DormandPrince(state, elapsed, clock[1:], theta, ode)
        self._edges = self._integrator(*self._run(np.array([*map(problem.value, names)])))[1]
        self._began = problem.start

    def _lay_grid(self, problem: Problem) -> None:
        last, t = float(self._times[-1]), self._rows_of_policy
        marks = np.concatenate([problem.breaks(last), problem.landmarks, t])
        marks = marks[(marks > problem.start) & (marks < last)]
        grid = np.unique(np.concatenate([[problem.start], self._times, marks, *self._beginnings]))
        self._since = [np.searchsorted(grid, times) for times in self._beginnings]
        middles = (grid[1:] + grid[:-1]) / 2
        middles = np.append(middles, middles[-1])
        self._rows, self._grid = np.searchsorted(grid, self._times), grid - problem.start
        columns = [System(problem).clock(grid, middles)]
        for values in self._applied.values():
            i = np.clip(np.searchsorted(t, middles) - 1, 0, len(t) - 2)
            slope = np.nan_to_num((values[i + 1] - values[i]) / (t[i + 1] - t[i]), False, 0, 0, 0)
            columns += [values[i] + slope * (middles - t[i]), slope]
        self._clock = np.column_stack(columns)
        self._edges = None

    def with_breaks_of(self, problem: Problem) -> Observables:
        """For inputs that move the times at which the model breaks."""
        other = copy.copy(self)
        other._lay_grid(problem)
        return other

    def _run(self, theta: Array) -> tuple[Array, Array, Array, Array, Array, float, Array | None]:
        first = run(self._start, theta)[0][0]
        return first, self._grid, self._clock[:, 1:], theta, self._atol, 1e-8, self._edges

    def _peaks(self, theta: Array) -> tuple[Array, Array]:
        """The states on the grid, and the most that each inner expression has been by then."""
        t, states, segment = self._integrator.dense(*self._run(theta))
        clock = np.column_stack([self._began + t, self._clock[segment, 1:]])
        most = np.maximum.accumulate(at_points(self._inner, states, clock, theta)[0])
        rows = np.append(0, np.searchsorted(segment, range(len(self._grid) - 1), "right") - 1)
        return states[rows], most[rows]

    def __call__(self, theta: Array) -> Array:
        """By time, then value and each slope, then formula. It is NaN where integration fails."""
        if "peak" in self._ops:
            everywhere, peaks = self._peaks(theta)
        else:
            everywhere = peaks = self._integrator(*self._run(theta))[0]
        everywhere = everywhere.reshape(len(everywhere), *self._shape)
        states = everywhere[self._rows]
        for i, op in enumerate(self._ops):
            if op == "increase":
                states[..., self._n + i] -= everywhere[self._since[i], :, self._n + i]
            elif op == "peak":
                states[:, 0, self._n + i] = peaks[self._rows, i]
        flat = states.reshape(len(states), -1)
        return at_points(self._outer, flat, self._clock[self._rows], theta)[0].reshape(
            len(flat), self._shape[0], -1
        )
