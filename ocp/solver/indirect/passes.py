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
from ocp.numerics.evaluation import run, sx_function
from ocp.numerics.system import System

NODES = np.array([0.0, 0.5, 1.0])
SIMPSON = np.array([1, 4, 1]) / 6


def _runge_kutta(rate: Callable[[Any, int], Any], y: Any, h: Any) -> tuple[Any, Any]:
    """The end and the middle of one step. `rate` takes the place as 0, 1 or 2."""
    k1 = rate(y, 0)
    k2 = rate(y + h / 2 * k1, 1)
    k3 = rate(y + h / 2 * k2, 1)
    k4 = rate(y + h * k3, 2)
    end = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return end, (y + end) / 2 + h / 8 * (k1 - rate(end, 2))


class Steps:
    def __init__(self, model: Model) -> None:
        e = model.derived(Equations)
        nx = e.x.numel()
        y, x = ca.SX.sym("y", nx + 1), ca.SX.sym("x", nx, 3)
        u, clock = ca.SX.sym("u", e.u.numel(), 3), ca.SX.sym("clock", e.clock.numel(), 3)
        h = clock[0, 2] - clock[0, 0]

        def ahead(value: Any, i: int) -> Any:
            return ca.vertcat(*e.rates(value[:nx], u[:, i], clock[:, i], e.p)[:2])

        def back(value: Any, i: int) -> Any:
            return e.adjoint(x[:, 2 - i], u[:, 2 - i], clock[:, 2 - i], e.p, value)

        data = [ca.vec(u), ca.vec(clock), e.p]
        self.forward = sx_function("forward", [y, *data], [*_runge_kutta(ahead, y, h)], share=False)
        outputs = [*_runge_kutta(back, e.costate, -h)]
        self.backward = sx_function("backward", [e.costate, ca.vec(x), *data], outputs, share=False)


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
        steps = system.problem.model.derived(Steps)
        self._forward = steps.forward.mapaccum(self.n)
        self._backward = steps.backward.mapaccum(self.n)
        self._p = np.tile(system.p, self.n)

    def forward(self, u: Array) -> tuple[Array, float]:
        """The states, and the integral of the running objective."""
        start = np.append(self.system.x0, 0)
        y = _rows(start, *run(self._forward, start, u, self.clock, self._p))
        return y[:, :-1], float(y[-1, -1])

    def backward(self, x: Array, u: Array, final: Array) -> Array:
        data = [values.reshape(self.n, -1)[::-1] for values in (x, u, self.clock)]
        return _rows(final, *run(self._backward, final, *data, self._p))[::-1]

    def step_means(self, values: Array) -> Array:
        return np.repeat(SIMPSON @ values.reshape(self.n, 3, -1), 3, axis=0)


def _rows(start: Array, ends: Array, middles: Array) -> Array:
    starts = np.vstack([start, ends[:-1]])
    return np.stack([starts, middles, ends], axis=1).reshape(-1, len(start))
