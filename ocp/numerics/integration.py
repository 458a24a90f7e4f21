"""Adaptive integration of a given policy. It shares no code with either method's steps."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Index, finite, peak
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.nonordinary import delayed, discrete, fractional
from ocp.numerics.nonordinary.grid import Task
from ocp.numerics.runge_kutta import DormandPrince
from ocp.numerics.system import System
from ocp.runtime import deadline

_DENSE_ROWS = 3001
_PROBES = 17  # rows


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
        self.rates = sx_function("rates", e.inputs, [ca.vertcat(e.f, integrands)])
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
    if system.problem.model.step:
        return system.clock(t)
    middles = (t[1:] + t[:-1]) / 2
    middles = np.concatenate([t[:1], middles, middles[-1:] if len(middles) else t])
    middles = np.where(middles[1:] > t, middles[1:], middles[:-1])
    if len(t) > 2:  # a row that is doubled at an end has no segment of its own
        for end, beside in ((0, 1), (-1, -2)):
            middles[end] = middles[beside if t[end] == t[beside] else end]
    return system.clock(t, middles)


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
        lengths = elapsed[1:] - elapsed[:-1]
        first = (lengths > 0).nonzero()[0]
        self._rows = first.searchsorted(np.arange(len(t)))
        slopes = (u[1:] - u[:-1])[first] / (t[1:] - t[:-1])[first, None]
        self._segments = np.concatenate(
            [elapsed[first, None], u[first], slopes, clock[first, 1:]], 1
        )
        self._grid = np.append(elapsed[first], elapsed[-1])
        self._edges: Array | None = None
        # Estimate the integrands' sizes. Half the points are perturbed, in case one is zero.
        some = np.arange(2 * _PROBES) // 2 * (len(t) - 1) // (_PROBES - 1)
        nudged, at_start = u[some], x0[None].repeat(len(some), axis=0)
        nudged[1::2] *= 1 - 1e-3
        (sizes,) = at_points(self._ode.integrands, at_start, nudged, clock[some], system.p)
        totals = peak(finite(sizes, posinf=0, neginf=0)) * (t[-1] - t[0])
        self._atol = small * np.append(
            absolute_tolerances(np.where(system.x0 != 0, system.x0, x0)),
            1e-3 * np.where(totals > 0, totals, 1e-3),
        )

    def __call__(self, p: Array, x0: Array, finer: float = 1) -> Path:
        """Later runs start from the first run's step sizes, so their order does not matter."""
        deadline.remaining()
        y0, p = np.append(x0, np.zeros(self._ode.count)), np.append(p, self._start)
        if len(self._grid) == 1:
            return self._path(y0[None])
        y, edges = self._ode.integrator(
            y0, self._grid, self._segments, p, self._atol, self._rtol / finer, self._edges
        )
        self._edges = edges if self._edges is None else self._edges
        return self._path(y)

    def dense(self, system: System, x0: Array) -> tuple[Path, Index]:
        """At so many times that the largest value among them is the peak; and their segments."""
        count = self._ode.count
        if len(self._grid) == 1:
            return self(system.p, x0), np.zeros(len(self._t), int)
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


class PulsedIntegrator(PolicyIntegrator):
    """The same, in pieces. A pulse acts between two rows that have its time."""

    def __init__(self, system: System, t: Array, u: Array, *more: Any, **named: Any) -> None:
        self._system, self._u, self._clock = system, u, row_clock(system, t)
        doubled, self._pulses = np.flatnonzero(np.diff(t) == 0), dict[int, list[int]]()
        for time, pulse in system.problem.firings:
            rows = doubled[
                np.abs(t[doubled] - time)
                <= 1e-9 * (system.problem.end.guess - system.problem.start)
            ]
            if rows.size:
                self._pulses.setdefault(int(rows[-1]) + 1, []).append(pulse)
        self._pieces = [
            PolicyIntegrator(system, t[first:last], u[first:last], *more, **named)
            for first, last in itertools.pairwise([0, *self._pulses, len(t)])
        ]

    def _chained(self, p: Array, x: Array, run: Callable[[PolicyIntegrator, Array], Path]) -> Path:
        paths, so_far = [], np.zeros(1)
        for row, piece in zip([0, *self._pulses], self._pieces, strict=True):
            for pulse in self._pulses.get(row, ()):
                x, amounts = self._system.after_pulse(pulse, x, self._u[row], self._clock[row], p)
                so_far = so_far + np.pad(amounts, (0, len(so_far) - len(amounts)))
            path = run(piece, x)
            paths.append(replace(path, totals=path.totals + so_far))
            x, so_far = path.x[-1], paths[-1].totals[-1]
        return Path(
            *(
                np.concatenate(parts)
                for parts in zip(*(vars(p).values() for p in paths), strict=True)
            )
        )

    def __call__(self, p: Array, x0: Array, finer: float = 1) -> Path:
        return self._chained(p, x0, lambda piece, x: piece(p, x, finer))

    def dense(self, system: System, x0: Array) -> tuple[Path, Index]:
        segments = [np.array([-1])]

        def run(piece: PolicyIntegrator, x: Array) -> Path:
            path, k = piece.dense(system, x)
            segments.append(segments[-1][-1] + 1 + k)
            return path

        return self._chained(system.p, x0, run), np.concatenate(segments[1:])


class NonordinaryIntegrator(PolicyIntegrator):
    """The same, with delays, a fractional order or discrete time. It runs from the start."""

    def __init__(
        self, system: System, t: Array, u: Array, x0: Array, rtol: float, ode: ControlledOde | None
    ) -> None:
        self._system, self._t, self._u, self._rtol = system, t, u, rtol
        self._ode = ode or system.problem.model.derived(ControlledOde)

    def __call__(self, p: Array, x0: Array, finer: float = 1) -> Path:
        system, t, count = self._system, self._t, self._ode.count
        task = Task(system, self._ode.rates, t, self._u, np.append(x0, np.zeros(count)), self._rtol)
        model, clock = system.problem.model, row_clock(system, t)
        if model.lags:
            run = delayed.integrate(task, clock)
        else:
            run = (discrete if model.step else fractional).integrate(task)
        y = run.y[np.searchsorted(run.t, t + 1e-12 * np.ptp(t), "right") - 1]
        return Path(t, y[:, :-count], self._u, clock, y[:, -count:])

    def dense(self, system: System, x0: Array) -> tuple[Path, Index]:
        """On so many rows that a smooth peak is missed by about a millionth."""
        t, u = self._t, self._u
        if not system.problem.model.step:
            t, u = with_rows(t, u, np.linspace(t[0], t[-1], _DENSE_ROWS)[1:-1])
        path = NonordinaryIntegrator(system, t, u, x0, self._rtol, self._ode)(system.p, x0)
        return path, np.searchsorted(np.unique(self._t), t, "right") - 1

    def summits(self, system: System, x0: Array) -> Array:
        return np.zeros(0)  # another run would cost as much as the first


def integrator_for(
    system: System, t: Array, u: Array, x0: Array, rtol: float, ode: ControlledOde | None = None
) -> PolicyIntegrator:
    if system.problem.model.nonordinary:
        return NonordinaryIntegrator(system, t, u, x0, rtol, ode)
    kind = PulsedIntegrator if system.problem.firings else PolicyIntegrator
    return kind(system, t, u, x0, rtol, ode=ode)


def integrate(
    system: System, t: Array, u: Array, x0: Array | None = None, rtol: float = 1e-10
) -> Path:
    x0 = system.x0 if x0 is None else x0
    return integrator_for(system, t, u, x0, rtol)(system.p, x0)


def through_peaks(system: System, t: Array, u: Array, x0: Array) -> Path:
    """As `integrate`, with more rows where a state or a path constraint peaks between the given."""
    integrator = integrator_for(system, t, u, x0, 1e-10)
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
    if steps := system.problem.steps:
        times = np.array([t for t in steps if t <= grid[-1] + 1e-9 * np.ptp(grid)])
        return times, times + 1e-9 * np.ptp(grid)
    marks = [t for t in system.problem.landmarks if grid[0] < t < grid[-1]]
    grid = np.sort(np.append(grid, np.setdiff1d(marks, grid))) if marks else grid
    breaks = np.array(system.problem.breaks(float(grid[-1])))
    if len(breaks):
        nearest = np.interp(grid, breaks, np.arange(len(breaks))).round().astype(int)
        apart = np.abs(grid - breaks[nearest]) > 1e-9 * (grid[-1] - grid[0])
        apart[[0, -1]] = True
        grid = np.sort(np.concatenate([grid[apart], breaks, breaks]))
    ends = {t for t, _ in system.problem.firings} & {grid[0], grid[-1]}
    if ends:
        grid = np.sort(
            np.concatenate([grid[(grid > grid[0]) & (grid < grid[-1])], grid[[0, -1]], [*ends]])
        )
    return grid, row_clock(system, grid)[:, 1]
