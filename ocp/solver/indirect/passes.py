"""The sweep's two passes by classical Runge-Kutta: states forward, costates backward.

Everything is kept at the start, middle and end of each step. Middles come from cubic Hermite
interpolation, which keeps the fourth order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import plus, recurrence, sx_function, times
from ocp.numerics.system import System

NODES = np.array([0.0, 0.5, 1.0])
SIMPSON = np.array([1, 4, 1]) / 6


def _runge_kutta(rate: Callable[[Any, int], Any], y: Any, h: Any) -> list[Any]:
    """The end and the middle of one step. `rate` takes the place as 0, 1 or 2."""
    half, k1 = h / 2, rate(y, 0)
    k2 = rate(plus(y, times(half, k1)), 1)
    k3 = rate(plus(y, times(half, k2)), 1)
    k4 = rate(plus(y, times(h, k3)), 2)
    end = plus(y, times(h / 6, plus(plus(k1, k4), 2 * plus(k2, k3))))
    return [end, plus(plus(y, end) / 2, times(h / 8, k1 - rate(end, 2)))]


class Steps:
    def __init__(self, model: Model) -> None:
        e = model.derived(Equations)
        nx = e.x.numel()
        y, given = ca.SX.sym("y", nx + 1), [ca.SX.sym("at", v.numel(), 3) for v in e.inputs[:3]]
        x, u, clock = map(ca.horzsplit, given)
        h = clock[2][0] - clock[0][0]

        def ahead(value: Any, i: int) -> Any:
            return ca.vertcat(*e.rates.call([value[:nx], u[i], clock[i], e.p])[:2])

        def back(value: Any, i: int) -> Any:
            return e.adjoint.call([x[2 - i], u[2 - i], clock[2 - i], e.p, value])[0]

        self.forward = sx_function("forward", [y, *given[1:], e.p], _runge_kutta(ahead, y, h))
        outputs = _runge_kutta(back, e.costate, -h)
        self.backward = sx_function("backward", [e.costate, *given, e.p], outputs)


class Grid:
    """Arrays on a grid have three rows for each step."""

    def __init__(self, system: System, edges: Array) -> None:
        self.system, self.edges, self.n = system, edges, len(edges) - 1
        h = np.diff(edges)
        self.k, self.s = np.repeat(np.arange(self.n), 3), np.tile(NODES, self.n)
        middles = (edges[:-1] + h / 2)[self.k]
        self.clock = system.clock(
            edges[self.k] * (1 - self.s) + edges[self.k + 1] * self.s, middles
        )
        self.low, self.high = system.bounds(middles)
        self.weights = np.outer(h, SIMPSON).ravel()
        self._steps = system.problem.model.derived(Steps)

    def forward(self, u: Array) -> tuple[Array, float]:
        """The states, and the integral of the running objective."""
        start = np.append(self.system.x0, 0)
        y = _rows(*recurrence(self._steps.forward, start, *self._by_step(u), self.system.p))
        return y[:, :-1], float(y[-1, -1])

    def backward(self, x: Array, u: Array, final: Array) -> Array:
        data = [values[::-1] for values in self._by_step(x, u)]
        return _rows(*recurrence(self._steps.backward, final, *data, self.system.p))[::-1]

    def _by_step(self, *columns: Array) -> list[Array]:
        return [values.reshape(self.n, -1) for values in (*columns, self.clock)]

    def step_means(self, values: Array) -> Array:
        return np.repeat(SIMPSON @ values.reshape(self.n, 3, -1), 3, axis=0)


def _rows(ends: Array, middles: Array) -> Array:
    return np.concatenate([ends[:-1], middles, ends[1:]], axis=1).reshape(-1, ends.shape[1])
