"""The sweep's two passes by classical Runge-Kutta: states forward, costates backward.

Everything is kept at the start, middle and end of each step. Middles come from cubic Hermite
interpolation, which keeps the fourth order. In discrete time, a step is the model's own. Delays go
by the method of steps (Bellen and Zennaro, 2003), in both directions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Index, Mask, finite, peak
from ocp.numerics.delays import DelayedTerms, sides_of
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, plus, recurrence, sx_function, times
from ocp.numerics.piecewise import lagrange_weights, locate
from ocp.solver.form.mesh import Mesh
from ocp.solver.form.ocp import Ocp

NODES = np.array([0.0, 0.5, 1.0])
SIMPSON = np.array([1, 4, 1]) / 6
_WINDOW = 8  # steps: where a delay is shorter, so many are repeated until they settle
_REPEATS = 20


def _runge_kutta(rate: Callable[[Any, int], Any], y: Any, h: Any) -> list[Any]:
    """The end and the middle of one step. `rate` takes the place as 0, 1 or 2."""
    half = h / 2
    k1 = rate(y, 0)
    k2 = rate(plus(y, times(half, k1)), 1)
    k3 = rate(plus(y, times(half, k2)), 1)
    k4 = rate(plus(y, times(h, k3)), 2)
    end = plus(y, times(h / 6, plus(plus(k1, k4), 2 * plus(k2, k3))))
    return [end, plus(plus(y, end) / 2, times(h / 8, k1 - rate(end, 2)))]


def _euler(rate: Callable[[Any, int], Any], y: Any, h: Any) -> list[Any]:
    return [y + h * rate(y, 0), y]


class Steps:
    """One step each way. `y` is the state, and then the integral of the running objective."""

    def __init__(self, e: Equations) -> None:
        nx = e.x.numel()
        y = ca.SX.sym("y", nx + 1)
        given = [ca.SX.sym("at", v.numel(), 3) for v in e.inputs[:3]]
        x, u, clock = map(ca.horzsplit, given)
        later = ca.SX.sym("anticipated", nx * bool(e.model.lags), 3)
        h = e.lower(e.model.step) if e.model.step else clock[2][0] - clock[0][0]
        scheme = _euler if e.model.step else _runge_kutta

        def ahead(value: Any, i: int) -> Any:
            return ca.vertcat(*e.rates.call([value[:nx], u[i], clock[i], e.p])[:2])

        def back(value: Any, i: int) -> Any:
            rate = e.adjoint.call([x[2 - i], u[2 - i], clock[2 - i], e.p, value])[0]
            return rate - later[:, 2 - i] if later.numel() else rate

        self.forward = sx_function("forward", [y, *given[1:], e.p], scheme(ahead, y, h))
        inputs = [e.costate, *given, later, e.p]
        self.backward = sx_function("backward", inputs, scheme(back, e.costate, -h))


def steps_of(e: Equations) -> Steps:
    made: dict[Equations, Steps] = e.model.derived(_made)
    return made.get(e) or made.setdefault(e, Steps(e.scalar))


def _made(model: object) -> dict[Equations, Steps]:
    return {}


class Forward(NamedTuple):
    x: Array
    clock: Array  # with the delayed terms
    final: Array
    integral: float  # of the running objective


class Backward(NamedTuple):
    costate: Array
    sensitivity: Array  # the costate as each step begins
    anticipated: Array  # the Hamiltonian's slope in the controls, through later times


class _Shift(NamedTuple):
    """By row and delayed term: the step and the weights that read a value at a shifted time."""

    k: Index
    weights: Array
    inside: Mask

    def read(self, values: Array, columns: Index, rows: slice) -> Array:
        read = values[3 * self.k[rows, :, None] + np.arange(3), columns[:, None]]
        return np.asarray(np.vecdot(read, self.weights[rows]))


class Grid:
    """Arrays on a grid have three rows for each step."""

    def __init__(self, ocp: Ocp, edges: Array) -> None:
        self.ocp = ocp
        self.mesh = mesh = Mesh.through(edges, 2, ocp.phases.knots.t)
        self.n = mesh.count
        self.k = np.repeat(np.arange(self.n), 3)
        self.s = np.tile(NODES, self.n)
        self.t = mesh.times(self.k, self.s)
        self.clock = ocp.clock_on(mesh, self.k, self.t)
        self.low = ocp.phase_low[mesh.phase[self.k]]
        self.high = ocp.phase_high[mesh.phase[self.k]]
        self.weights = np.outer(mesh.lengths, SIMPSON).ravel()
        self._steps = steps_of(ocp.equations)
        self._of_states = ocp.lag_sources < ocp.nx
        if ocp.has_memory:
            now = self.clock[:, 0]
            sides = sides_of(ocp, now, mesh.middles[self.k])
            self._history = DelayedTerms(ocp, now, sides, ocp.x0).values
            self._earlier = self._shift(now, sides, -ocp.phases.delays.t)
            self._later = self._shift(now, sides, ocp.phases.delays.t)

    def _shift(self, t: Array, sides: Array, shifts: Array) -> _Shift:
        edges = self.mesh.edges
        sides = sides[:, None] + shifts
        k, s = locate(edges, (t[:, None] + shifts).ravel(), sides.ravel())
        weights = lagrange_weights(NODES, s).reshape(*sides.shape, 3)
        return _Shift(k.reshape(sides.shape), weights, (sides > edges[0]) & (sides < edges[-1]))

    def _windows(self, reads: Index) -> Iterator[tuple[int, int, int]]:
        """Runs of steps, and how often to repeat each. `reads` is the last step that each needs."""
        first = 0
        while first < self.n:
            last = int(np.append(reads[first:] >= first, True).argmax()) + first
            exact = last - first >= _WINDOW or last == self.n
            last = last if exact else min(first + _WINDOW, self.n)
            yield first, last, 1 if exact else _REPEATS
            first = last

    def forward(self, u: Array) -> Forward:
        ocp = self.ocp
        start = np.append(ocp.x0, 0)
        if not ocp.has_memory:
            y, end = self._stepped(self._steps.forward, start, u, self.clock)
            return Forward(y[:, :-1], self.clock, end[-1, :-1], float(end[-1, -1]))
        shift = self._earlier
        clock = self.clock.copy()
        values = np.hstack([np.tile(ocp.x0, (len(u), 1)), u])
        reads = (
            np.where(shift.inside & self._of_states, shift.k, -1).reshape(self.n, -1).max(axis=1)
        )
        for first, last, repeats in self._windows(reads):
            rows = slice(3 * first, 3 * last)
            values[rows, : ocp.nx] = start[:-1]
            for _ in range(repeats):
                read = shift.read(values, ocp.lag_sources, rows)
                clock[rows, ocp.equations.lags] = np.where(
                    shift.inside[rows], read, self._history[rows]
                )
                y, end = self._stepped(self._steps.forward, start, u[rows], clock[rows])
                settled = _same(values[rows, : ocp.nx], y[:, :-1])
                values[rows, : ocp.nx] = y[:, :-1]
                if settled:
                    break
            start = end[-1]
        return Forward(values[:, : ocp.nx], clock, start[:-1], float(start[-1]))

    def backward(self, path: Forward, u: Array, final: Array) -> Backward:
        """From the `final` costate."""
        ocp = self.ocp
        if not ocp.has_memory:
            return Backward(*self._back(final, path.x, u, path.clock, u[:, :0]), 0 * u)
        shift = self._later
        terms = np.arange(len(ocp.lag_sources))
        to_sources = np.eye(ocp.nx + ocp.nu)[ocp.lag_sources]
        costate = np.empty_like(path.x)
        sensitivity = np.empty((self.n, ocp.nx))
        slopes = np.zeros(shift.k.shape)

        def anticipated(rows: slice) -> Array:
            return np.asarray((shift.read(slopes, terms, rows) * shift.inside[rows]) @ to_sources)

        reads = np.where(shift.inside & self._of_states, self.n - 1 - shift.k, -1)
        for first, last, repeats in self._windows(reads.reshape(self.n, -1).max(axis=1)[::-1]):
            steps = slice(self.n - last, self.n - first)
            rows = slice(3 * steps.start, 3 * steps.stop)
            at = (path.x[rows], u[rows], path.clock[rows])
            for _ in range(repeats):
                later = anticipated(rows)[:, : ocp.nx]
                costate[rows], sensitivity[steps] = self._back(final, *at, later)
                new = at_points(ocp.equations.delayed_derivatives, *at, ocp.p, costate[rows])[0]
                settled = _same(slopes[rows], new)
                slopes[rows] = finite(new, posinf=0, neginf=0)
                if settled:
                    break
            final = sensitivity[steps.start]
        return Backward(costate, sensitivity, anticipated(slice(None))[:, ocp.nx :])

    def _back(self, final: Array, *columns: Array) -> tuple[Array, Array]:
        costate, ends = self._stepped(self._steps.backward, final, *columns, order=-1)
        return costate[::-1], ends[:0:-1]

    def _stepped(
        self, step: ca.Function, first: Array, *columns: Array, order: int = 1
    ) -> tuple[Array, Array]:
        """The values at the rows, and at the edges."""
        count = len(columns[0]) // 3
        data = [values.reshape(count, 3 * values.shape[1])[::order] for values in columns]
        ends, middles = recurrence(step, first, *data, self.ocp.p)
        last = middles if self.ocp.discrete else ends[1:]
        return np.concatenate([ends[:-1], middles, last], axis=1).reshape(-1, len(first)), ends

    def means(self, values: Array) -> Array:
        """Over each of a control's own steps if it has them, and otherwise over the grid's."""
        means = np.repeat(SIMPSON @ values.reshape(self.n, 3, -1), 3, axis=0)
        for j in np.flatnonzero(self.ocp.stepped):
            steps = self.ocp.phase_steps[self.mesh.phase[self.k], j]
            own = np.cumsum(np.diff(steps, prepend=steps[0]) != 0)
            totals = np.bincount(own, self.weights * values[:, j])
            means[:, j] = (totals / np.bincount(own, self.weights))[own]
        return means


def _same(old: Array, new: Array) -> bool:
    return not (np.abs(new - old) > 1e-11 * peak(new)).any()
