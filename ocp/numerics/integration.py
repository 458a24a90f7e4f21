"""Adaptive integration of a given policy. It shares no code with either method's steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Index, peak
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.runge_kutta import DormandPrince
from ocp.numerics.system import System
from ocp.runtime import deadline


@dataclass(frozen=True)
class Path:
    """States along a policy that is straight between rows. A jump is two rows with one time.

    `totals` holds the integrals so far of the running objective (as minimised), the cost, the
    burden and each outcome. Rows that the integrator could not reach are NaN.
    """

    t: Array
    x: Array
    u: Array
    clock: Array
    totals: Array

    @property
    def complete(self) -> bool:
        return bool(np.isfinite(self.x[-1]).all() and np.isfinite(self.totals[-1]).all())


def usual_integrands(e: Equations) -> list[Any]:
    """Those of `Path.totals`."""
    if not (economics := e.model.economics):
        return [e.running, 0, 0]
    accounts = [e.discounted(a, e.lower(a.running)) for a in (economics.cost, economics.burden)]
    return [e.running, *accounts, *map(e.lower, economics.outcomes.values())]


class ControlledOde:
    """The differential equations, with the controls a straight line in elapsed time.

    The integrals of the `added` integrands follow the usual totals.
    """

    def __init__(self, model: Model, added: Sequence[Any] = ()) -> None:
        e = model.derived(Equations)
        start, elapsed, since = ca.SX.sym("start"), ca.SX.sym("elapsed"), ca.SX.sym("since")
        integrands = ca.vertcat(*usual_integrands(e), *added)
        self.count = int(integrands.numel())
        self.integrands = sx_function("integrands", e.inputs, [integrands])
        slope = ca.SX.sym("slope", e.u.numel())
        moving = ca.vertcat(e.u + slope * (elapsed - since), start + elapsed)
        rate = ca.substitute(ca.vertcat(e.f, integrands), ca.vertcat(e.u, e.clock[0]), moving)
        y, segment = (
            ca.vertcat(e.x, ca.SX.sym("totals", self.count)),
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
        self,
        system: System,
        t: Array,
        u: Array,
        x0: Array,
        rtol: float,
        small: float = 1,
        ode: ControlledOde | None = None,
    ) -> None:
        self._ode = ode or system.problem.model.derived(ControlledOde)
        self._start, self._rtol = system.problem.start, rtol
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
        (sizes,) = at_points(self._ode.integrands, at_start, nudged, clock[some], system.p)
        totals = peak(np.nan_to_num(sizes, posinf=0, neginf=0)) * (t[-1] - t[0])
        self._atol = small * np.append(
            absolute_tolerances(np.where(system.x0 != 0, system.x0, x0)),
            1e-3 * np.where(totals > 0, totals, 1e-3),
        )

    def __call__(self, p: Array, x0: Array, finer: float = 1) -> Path:
        """Later runs start from the first run's step sizes, so their order does not matter."""
        deadline.remaining()
        y0, p = np.append(x0, np.zeros(self._ode.count)), np.append(p, self._start)
        y, edges = self._ode.integrator(
            y0, self._grid, self._segments, p, self._atol, self._rtol / finer, self._edges
        )
        self._edges = edges if self._edges is None else self._edges
        return self._path(y)

    def dense(self, system: System, x0: Array) -> tuple[Path, Index]:
        """At so many times that the largest value among them is the peak; and their segments."""
        count = self._ode.count
        y0, p = np.append(x0, np.zeros(count)), np.append(system.p, self._start)
        elapsed, y, k = self._ode.integrator.dense(
            y0, self._grid, self._segments, p, self._atol, self._rtol, self._edges
        )
        cuts, t = [1, 1 + system.nu, 1 + 2 * system.nu], self._start + elapsed
        since, u, slope, rest = np.split(self._segments[k], cuts, axis=1)
        u = u + slope * (elapsed[:, None] - since)
        return Path(t, y[:, :-count], u, np.column_stack([t, rest]), y[:, -count:]), k

    def summits(self, system: System, x0: Array) -> Array:
        """The times at which each state is greatest, and each path constraint nearest to broken."""
        path, k = self.dense(system, x0)
        values = path.x
        if len(system.path_equal):
            excess = system.running_and_path(path.x, path.u, path.clock)[1]
            values = np.hstack([values, np.where(system.path_equal, np.abs(excess), excess)])
        at_rows = values[np.flatnonzero(np.diff(k, prepend=-1, append=-1)).clip(max=len(k) - 1)]
        missed = values.max(axis=0) > at_rows.max(axis=0) + 1e-7 * peak(values)
        return np.unique(path.t[values.argmax(axis=0)[missed]])

    def batched(self, p: Array, x0: Array) -> list[Path | None]:
        """A run for each row, but None where the first run's steps are too long for it."""
        assert self._edges is not None
        y0 = np.pad(x0, ((0, 0), (0, self._ode.count)))
        p = np.pad(p, ((0, 0), (0, 1)), constant_values=self._start)
        runs = self._ode.integrator.batched(
            y0, self._grid, self._segments, p, self._atol, self._rtol, self._edges
        )
        return [None if y is None else self._path(y) for y in runs]

    def _path(self, y: Array) -> Path:
        y = y[self._rows]
        return Path(
            self._t, y[:, : -self._ode.count], self._u, self._clock, y[:, -self._ode.count :]
        )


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
    return integrate(system, *with_rows(t, u, extra), x0)


def with_rows(t: Array, u: Array, times: Array) -> tuple[Array, Array]:
    """The same policy, with a row at each of these `times` too."""
    extra = np.setdiff1d(times, t)
    after = np.searchsorted(t, extra)
    share = ((extra - t[after - 1]) / (t[after] - t[after - 1]))[:, None]
    between = u[after - 1] + share * (u[after] - u[after - 1])
    return np.insert(t, after, extra), np.insert(u, after, between, axis=0)


def amounts_of(system: System, path: Path, p: Array | None = None) -> Array:
    """The cost, the burden and each outcome, with what is counted at the end."""
    amounts = path.totals[-1, 1:].copy()
    if final := system.equations.final_amounts:
        amounts[:2] += at_points(final, path.x[-1:], path.clock[-1], system.p if p is None else p)[
            0
        ][0]
    return amounts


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
