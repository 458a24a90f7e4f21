"""Expressions along a simulation, as functions of chosen inputs, with exact gradients."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.language.expression import OVER_TIME, substituted, symbol, walk
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, column, run, sx_function
from ocp.numerics.inputs import Inputs
from ocp.numerics.piecewise import Piecewise, evaluate
from ocp.numerics.policy import Policy, recorded_policy
from ocp.numerics.simulation.dormand_prince import Accuracy, DormandPrince
from ocp.numerics.simulation.integrator import floors
from ocp.numerics.system import System

_RTOL = 1e-8
_PLACES = np.linspace(0, 1, 33)  # in each step, to find a peak


def _lines(policy: Policy, names: Iterable[str], middles: Array) -> Iterator[Array]:
    """The value and then the slope of each of these controls."""
    t = policy.t
    i = np.clip(np.searchsorted(t, middles) - 1, 0, len(t) - 2)
    for name in names:
        values = policy.controls[name]
        slope = np.nan_to_num((values[i + 1] - values[i]) / (t[i + 1] - t[i]), False, 0, 0, 0)
        yield values[i] + slope * (middles - t[i])
        yield slope


class Observables:
    """`formulas` at the rising `times`, under `policy`. Other controls are off or held.

    Until now, the controls are those of the problem's past.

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
        policy: Policy | None = None,
    ) -> None:
        self._policy = policy or Policy.idle(problem)
        self._applied = [name for name in problem.controls if name in self._policy.controls]
        self._record = recorded_policy(problem) if problem.past else Policy.idle(problem)
        self._times = times
        owners = {n: j for j, f in enumerate(formulas) for n in walk(f.node) if n.op in OVER_TIME}
        self._over_time = [*owners]
        if since is None:
            since = np.tile(np.append(problem.start, times[:-1])[:, None], len(formulas))
        self._beginnings = [since[:, j] for j in owners.values()]
        self._own = len(problem.states)
        count = len(names) * gradients
        self._shape = (1 + count, self._own + len(owners))
        self._build(problem, formulas, Inputs(problem, names), count)
        sizes = np.abs([problem.value(name) or 1 for name in names])[:count]
        floor = floors(np.append(System(problem).x0[: self._own], np.zeros(len(owners))))
        floor = np.outer(np.append(1, 1e3 / sizes), floor).ravel()
        self._accuracy = Accuracy(_RTOL, floor, float(times[-1] - problem.start) or 1.0)
        self._steps: Array | None
        self._lay_grid(problem)
        self._steps = self._integrated(np.array([*map(problem.value, names)]))[0]

    def _build(
        self, problem: Problem, formulas: Sequence[Formula], inputs: Inputs, count: int
    ) -> None:
        """The state is y, which is x and the integrals over time, and then `count` slopes of y."""
        e = problem.model.derived(Equations).scalar
        theta = inputs.theta
        # Like a series, a control of the policy joins the clock as its value and its slope.
        lines = ca.SX.sym("lines", 2, len(self._applied))
        u = ca.SX(inputs.u)
        for i, name in enumerate(self._applied):
            u[problem.controls.index(name)] = lines[0, i] + lines[1, i] * (e.clock[0] - e.clock[1])
        recorded = ca.SX.sym("recorded", 2, len(self._record.controls))
        for j in range(recorded.size2()):
            done = recorded[0, j] + recorded[1, j] * (e.clock[0] - e.clock[1])
            u[j] = ca.if_else(e.clock[1] < problem.now, done, u[j])
        clock = ca.vertcat(e.clock, ca.vec(lines), ca.vec(recorded))
        extras = ca.SX.sym("extras", len(self._over_time))
        swaps = {node: symbol(f"over time {i}") for i, node in enumerate(self._over_time)}
        lower = e.evaluate.with_names((mark.name for mark in swaps.values()), extras)
        y = ca.vertcat(e.x[: self._own], extras)
        slopes = ca.SX.sym("slopes", y.numel(), count)

        def bound(expressions: list[Any]) -> Any:
            return ca.substitute(column(expressions), ca.vertcat(e.p, e.u), ca.vertcat(inputs.p, u))

        def with_slopes(value: Any) -> Any:
            if not count:
                return value
            return ca.vertcat(
                value, ca.vec(ca.jacobian(value, y) @ slopes + ca.jacobian(value, theta))
            )

        inner = bound([lower(node.args[0]) for node in self._over_time])
        outer = bound([lower(substituted(f.node, swaps)) for f in formulas])
        rate = ca.vertcat(bound([e.f[: self._own]]), inner)
        first = ca.vertcat(inputs.x0, ca.SX.zeros(len(self._over_time)))
        first = ca.vertcat(first, ca.vec(ca.jacobian(first, theta)[:, :count]))
        state = ca.vertcat(y, ca.vec(slopes))
        self._first = sx_function("first", [theta], [first])
        self._inner = sx_function("inner", [state, clock, theta], [inner])
        self._outer = sx_function("outer", [state, clock, theta], [with_slopes(outer)])
        self._integrator = DormandPrince(state, e.clock[0], clock[1:], theta, with_slopes(rate))

    def _lay_grid(self, problem: Problem) -> None:
        last = float(self._times[-1])
        recorded = self._record.t[self._record.t < problem.now]
        marks = np.concatenate([problem.breaks(last), problem.landmarks, self._policy.t, recorded])
        marks = marks[(marks > problem.start) & (marks < last)]
        grid = np.unique(np.concatenate([[problem.start], self._times, marks, *self._beginnings]))
        middles = (grid[1:] + grid[:-1]) / 2
        middles = np.append(middles, middles[-1])
        columns = [System(problem).clock(grid, middles)]
        columns += _lines(self._policy, self._applied, middles)
        columns += _lines(self._record, self._record.controls, middles)
        self._grid = grid
        self._clock = np.column_stack(columns)
        self._steps = None

    def with_breaks_of(self, problem: Problem) -> Observables:
        """For inputs that move the times at which the model breaks."""
        other = copy.copy(self)
        other._lay_grid(problem)
        return other

    def _integrated(self, theta: Array) -> tuple[Array, Array, Any]:
        first = run(self._first, theta)[0][0]
        data = self._clock[:, 1:]
        return self._integrator(first, self._grid, data, theta, self._accuracy, self._steps)

    def _peaks(self, curve: Piecewise, theta: Array) -> Array:
        """At each of the times, the most that each inner expression has been by then."""
        k = np.arange(len(curve.coefficients)).repeat(len(_PLACES))
        s = np.tile(_PLACES, len(curve.coefficients))
        clock = self._clock[self._grid.searchsorted(curve.edges[k], "right") - 1]
        clock[:, 0] = curve.edges[k] * (1 - s) + curve.edges[k + 1] * s
        (inner,) = at_points(self._inner, evaluate(curve.coefficients, k, s), clock, theta)
        rows = (curve.edges.searchsorted(self._times) * len(_PLACES) - 1).clip(0)
        return np.asarray(np.maximum.accumulate(inner)[rows])

    def __call__(self, theta: Array) -> Array:
        """By time, then value and each slope, then formula. It is NaN where integration fails."""
        edges, y, draw = self._integrated(theta)
        y = y.reshape(len(y), *self._shape)
        states = y[edges.searchsorted(self._times)]
        has_peaks = any(node.op == "peak" for node in self._over_time)
        peaks = self._peaks(draw(), theta) if has_peaks else np.zeros(0)
        for i, node in enumerate(self._over_time):
            place = self._own + i
            if node.op == "increase":
                states[..., place] -= y[edges.searchsorted(self._beginnings[i]), :, place]
            elif node.op == "peak":
                states[:, 0, place] = peaks[:, i]
        clock = self._clock[self._grid.searchsorted(self._times)]
        (values,) = at_points(self._outer, states.reshape(len(states), -1), clock, theta)
        return values.reshape(len(states), self._shape[0], -1)
