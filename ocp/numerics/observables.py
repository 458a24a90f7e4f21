"""Expressions along a simulation, as functions of chosen inputs, with exact gradients."""

from __future__ import annotations

from collections.abc import Sequence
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
    """`formulas` at the rising `times`, with controls off or held.

    Gradients come from the forward sensitivity equations, integrated along with the states.
    `since` says, by time and formula, where `increase` counts from: by default the time before.
    """

    def __init__(
        self,
        problem: Problem,
        formulas: Sequence[Formula],
        names: Sequence[str],
        times: Array,
        gradients: bool = False,
        since: Array | None = None,
    ) -> None:
        system, e, inputs = (
            System(problem),
            problem.model.derived(Equations),
            Inputs(problem, names),
        )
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
            return ca.substitute(
                column(expressions), ca.vertcat(e.p, e.u), ca.vertcat(inputs.p, inputs.u)
            )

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
        self._inner = sx_function("inner", [state, e.clock, theta], [inner])
        self._outer = sx_function("outer", [state, e.clock, theta], [with_slopes(outer)])
        self._n, self._shape = n, (1 + k, y.numel())

        grid = np.union1d(np.append(problem.start, times), problem.breaks(float(times[-1])))
        grid = np.union1d(grid, [t for t in problem.landmarks if t < times[-1]])
        grid = np.union1d(grid, since)
        self._since = [np.searchsorted(grid, since[:, owners[node]]) for node in special]
        middles = (grid[1:] + grid[:-1]) / 2
        self._rows = np.searchsorted(grid, times)
        self._clock = system.clock(grid, np.append(middles, middles[-1]))
        scale = np.abs([problem.value(name) or 1 for name in names])[:k]
        atol = absolute_tolerances(np.append(system.x0[:n], np.zeros(len(special))))
        self._atol = np.outer(np.append(1, 1e3 / scale), atol).ravel()
        elapsed = ca.SX.sym("elapsed")
        ode = ca.substitute(with_slopes(rate), e.clock[0], problem.start + elapsed)
        self._integrator, self._grid = (
            DormandPrince(state, elapsed, e.clock[1:], theta, ode),
            grid - problem.start,
        )
        self._edges: Array | None = None
        self._edges = self._integrator(*self._run(np.array([*map(problem.value, names)])))[1]
        self._began = problem.start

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
