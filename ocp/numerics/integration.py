"""Adaptive integration of a given policy. It shares no code with either method's steps."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, peak
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.runge_kutta import DormandPrince
from ocp.numerics.system import System
from ocp.runtime import deadline

_TOTALS = 3  # the running objective, the cost and the burden


@dataclass(frozen=True)
class Path:
    """States along a policy that is straight between rows. A jump is two rows with one time.

    `totals` holds the integrals so far of the running objective (as minimised), the cost and
    the burden. Rows that the integrator could not reach are NaN.
    """

    t: Array
    x: Array
    u: Array
    clock: Array
    totals: Array

    @property
    def complete(self) -> bool:
        return bool(np.isfinite(self.x[-1]).all() and np.isfinite(self.totals[-1]).all())


class ControlledOde:
    """The differential equations, with the controls a straight line in elapsed time."""

    def __init__(self, model: Model) -> None:
        e, economics = model.derived(Equations), model.economics
        start, elapsed, since = ca.SX.sym("start"), ca.SX.sym("elapsed"), ca.SX.sym("since")
        weight = ca.SX(1)
        if economics and economics.discount:
            weight = ca.exp(-e.lower(economics.discount) * (e.clock[0] - start))
        sums = [e.lower(f) for f in (economics.cost, economics.burden)] if economics else [0, 0]
        integrands = ca.vertcat(e.running, weight * ca.vertcat(*sums))
        self.integrands = sx_function("integrands", [*e.inputs, start], [integrands])
        slope = ca.SX.sym("slope", e.u.numel())
        moving = ca.vertcat(e.u + slope * (elapsed - since), start + elapsed)
        rate = ca.substitute(ca.vertcat(e.f, integrands), ca.vertcat(e.u, e.clock[0]), moving)
        y, segment = (
            ca.vertcat(e.x, ca.SX.sym("totals", _TOTALS)),
            ca.vertcat(since, e.u, slope, e.clock[1:]),
        )
        self.integrator = DormandPrince(y, elapsed, segment, ca.vertcat(e.p, start), rate)


def row_clock(system: System, t: Array) -> Array:
    """The clock at each row (see `Equations`). A row takes the segment after it, or else before."""
    after, before = np.append(t[1:], t[-1]), np.append(t[0], t[:-1])
    return system.clock(t, (t + np.where(after > t, after, before)) / 2)


def absolute_tolerances(x0: Array) -> Array:
    """The size below which a state's error is measured absolutely, and not relative to it."""
    size = np.abs(x0)
    return 1e-5 * np.where(size > 0, size, size[size > 0].min() if size.any() else 1.0)


class PolicyIntegrator:
    """One policy, to be integrated once, or many times with other parameters and initial states.

    `small` multiplies the absolute tolerances.
    """

    def __init__(
        self, system: System, t: Array, u: Array, x0: Array, rtol: float, small: float = 1
    ) -> None:
        self._ode, self._start, self._rtol = (
            system.problem.model.derived(ControlledOde),
            system.problem.start,
            rtol,
        )
        self._t, self._u, self._clock = t, u, (clock := row_clock(system, t))
        elapsed = t - self._start
        moves = np.diff(elapsed) > 0
        first, self._rows = np.flatnonzero(moves), np.append(0, np.cumsum(moves))
        slopes = (u[first + 1] - u[first]) / (t[first + 1] - t[first])[:, None]
        self._segments = np.column_stack([elapsed[first], u[first], slopes, clock[first, 1:]])
        self._grid = np.append(elapsed[first], elapsed[-1])
        self._edges: Array | None = None
        # Estimate the integrands' sizes. Half the points are perturbed, in case one is zero.
        some = np.arange(0, len(t), max(1, len(t) // 16)).repeat(2)
        nudged = u[some] * (1 - 1e-3 * (np.arange(len(some))[:, None] % 2))
        at_start = np.tile(x0, (len(some), 1))
        (sizes,) = at_points(
            self._ode.integrands, at_start, nudged, clock[some], system.p, np.r_[self._start]
        )
        totals = peak(np.nan_to_num(sizes, posinf=0, neginf=0)) * (t[-1] - t[0])
        self._atol = small * np.append(
            absolute_tolerances(np.where(system.x0 != 0, system.x0, x0)),
            1e-3 * np.where(totals > 0, totals, 1e-3),
        )

    def __call__(self, p: Array, x0: Array, finer: float = 1) -> Path:
        """Later runs start from the first run's step sizes, so their order does not matter."""
        deadline.remaining()
        y0, p = np.append(x0, np.zeros(_TOTALS)), np.append(p, self._start)
        y, edges = self._ode.integrator(
            y0, self._grid, self._segments, p, self._atol, self._rtol / finer, self._edges
        )
        self._edges = edges if self._edges is None else self._edges
        return self._path(y)

    def summits(self, system: System, x0: Array) -> Array:
        """The times at which each state is greatest, and each path constraint nearest to broken."""
        y0, p = np.append(x0, np.zeros(_TOTALS)), np.append(system.p, self._start)
        elapsed, y, k = self._ode.integrator.dense(
            y0, self._grid, self._segments, p, self._atol, self._rtol, self._edges
        )
        values, nu = y[:, :-_TOTALS], system.nu
        if len(system.path_equal):
            since, u, slope, rest = np.split(self._segments[k], [1, 1 + nu, 1 + 2 * nu], axis=1)
            clock = np.column_stack([self._start + elapsed, rest])
            excess = system.running_and_path(values, u + slope * (elapsed[:, None] - since), clock)[
                1
            ]
            values = np.hstack([values, np.where(system.path_equal, np.abs(excess), excess)])
        at_rows = values[np.flatnonzero(np.diff(k, prepend=-1, append=-1)).clip(max=len(k) - 1)]
        missed = values.max(axis=0) > at_rows.max(axis=0) + 1e-7 * peak(values)
        return np.unique(self._start + elapsed[values.argmax(axis=0)[missed]])

    def batched(self, p: Array, x0: Array) -> list[Path | None]:
        """A run for each row, but None where the first run's steps are too long for it."""
        assert self._edges is not None
        y0 = np.pad(x0, ((0, 0), (0, _TOTALS)))
        p = np.pad(p, ((0, 0), (0, 1)), constant_values=self._start)
        runs = self._ode.integrator.batched(
            y0, self._grid, self._segments, p, self._atol, self._rtol, self._edges
        )
        return [None if y is None else self._path(y) for y in runs]

    def _path(self, y: Array) -> Path:
        y = y[self._rows]
        return Path(self._t, y[:, :-_TOTALS], self._u, self._clock, y[:, -_TOTALS:])


def integrate(
    system: System, t: Array, u: Array, x0: Array | None = None, rtol: float = 1e-10
) -> Path:
    x0 = system.x0 if x0 is None else x0
    return PolicyIntegrator(system, t, u, x0, rtol)(system.p, x0)


def through_peaks(system: System, t: Array, u: Array, x0: Array) -> Path:
    """As `integrate`, with more rows where a state or a path constraint peaks between the given."""
    integrator = PolicyIntegrator(system, t, u, x0, 1e-10)
    path = integrator(system.p, x0)
    if not (path.complete and len(extra := np.setdiff1d(integrator.summits(system, x0), t))):
        return path
    after = np.searchsorted(t, extra)
    share = ((extra - t[after - 1]) / (t[after] - t[after - 1]))[:, None]
    between = u[after - 1] + share * (u[after] - u[after - 1])
    return integrate(system, np.insert(t, after, extra), np.insert(u, after, between, axis=0), x0)


def objective_of(system: System, path: Path) -> float:
    """The objective along `path`, as minimised."""
    return float(path.totals[-1, 0] + system.endpoint(path.x[-1], path.clock[-1])[0][0])


def rows_for(system: System, grid: Array) -> tuple[Array, Array]:
    """`grid` with the landmarks and two rows at each break; and each row's segment middle."""
    marks = [t for t in system.problem.landmarks if grid[0] < t < grid[-1]]
    grid = np.sort(np.append(grid, np.setdiff1d(marks, grid))) if marks else grid
    breaks = np.array(system.problem.breaks(float(grid[-1])))
    if len(breaks):
        nearest = np.interp(grid, breaks, np.arange(len(breaks))).round().astype(int)
        apart = np.abs(grid - breaks[nearest]) > 1e-9 * (grid[-1] - grid[0])
        apart[[0, -1]] = True
        grid = np.sort(np.concatenate([grid[apart], breaks, breaks]))
    return grid, row_clock(system, grid)[:, 1]
