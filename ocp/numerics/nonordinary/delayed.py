"""Delays, by the method of steps: the classical Runge-Kutta method, and cubics through the past.

The grid has an edge wherever a jump or a kink propagates to, and is halved until two runs agree.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable

import casadi as ca
import numpy as np

from ocp.model.language.expression import number
from ocp.model.language.scope import Formula
from ocp.numerics.arrays import Array, peak
from ocp.numerics.evaluation import recurrence, sx_function
from ocp.numerics.nonordinary.grid import Run, Task, cut, with_times
from ocp.numerics.system import System
from ocp.runtime import deadline

_BATCH = 32
_FIRST_STEPS, _MOST_STEPS = 100, 200_000
_MOST_KINKS = 400
_PLACES = np.array([0, 0.5, 1])


def propagated(times: Iterable[float], delays: Iterable[float], generations: int) -> Array:
    """Each of the `times`, after any few of the `delays`. A kink gets smoother with each."""
    found, lags = np.array([*times]), np.array([0, *set(delays)])
    for generation in range(generations):
        later = np.unique(np.round(found[:, None] + lags, 12))
        if generation and len(later) > _MOST_KINKS:
            break
        found = later
    return found


def history(system: System, times: Array) -> Array:
    """By time and delayed term, what it is before the start. `times` has a column for each."""
    problem, columns = system.problem, []
    model, (x, u) = problem.model, (np.zeros((len(times), n)) for n in (system.nx, system.nu))
    for lag, t in zip(model.lags.values(), times.T, strict=True):
        formula = model.history.get(lag.name)
        if not formula:
            usual = problem.initial[lag.name].guess if lag.name in problem.initial else None
            value = problem.limits[lag.name].off if usual is None else usual
            formula = Formula(number(value), lag.entry)
        early = np.minimum(t, problem.start)
        clock = system.clock(early, np.minimum(early, np.nextafter(problem.start, -np.inf)))
        constant = formula.node.op == "number"
        columns.append(
            np.full(len(t), formula.node.value)
            if constant
            else system.values([formula], x, u, clock)[:, 0]
        )
    return np.column_stack(columns)


@functools.lru_cache(maxsize=16)
def _step(rates: ca.Function) -> ca.Function:
    """Each step takes its length, and the controls and the clock at its three `_PLACES`."""
    x, u, clock, p = rates.sx_in()
    y, h = ca.vertcat(x, ca.SX.sym("totals", rates.numel_out(0) - x.numel())), ca.SX.sym("h")
    given = [ca.SX.sym("given", u.numel() + clock.numel()) for _ in _PLACES]

    def slope(at: ca.SX, place: int) -> ca.SX:
        return rates(
            at[: x.numel()], *ca.vertsplit(given[place], [0, u.numel(), given[0].numel()]), p
        )

    first = slope(y, 0)
    second = slope(y + h / 2 * first, 1)
    third = slope(y + h / 2 * second, 1)
    end = y + h / 6 * (first + 2 * second + 2 * third + slope(y + h * third, 2))
    outputs = [end, h * first, h * slope(end, 2)]
    return sx_function("step", [y, ca.vertcat(h, *given), p], outputs)


class Past:
    """The delayed terms at the `times`, as far as the states on the `grid` are known."""

    def __init__(self, task: Task, grid: Array, times: Array, middles: Array) -> None:
        problem = task.system.problem
        lags, delays = [*problem.model.lags.values()], np.array(problem.delays)
        when, side = times[:, None] - delays, (times + 1e-6 * (middles - times))[:, None] - delays
        self.values, begun = history(task.system, when), side > problem.start
        self.columns = [i for i, lag in enumerate(lags) if lag.name in problem.initial]
        self._states = [problem.states.index(lags[i].name) for i in self.columns]
        for i, lag in enumerate(lags):
            if lag.name in problem.limits:
                applied = task.controls(when[:, i], side[:, i])[:, problem.controls.index(lag.name)]
                self.values[:, i] = np.where(begun[:, i], applied, self.values[:, i])
        self.steps = np.clip(np.searchsorted(grid, side[:, self.columns]) - 1, 0, len(grid) - 2)
        self._shares = (when[:, self.columns] - grid[self.steps]) / np.diff(grid)[self.steps]
        self._begun = begun[:, self.columns]
        self.steps[~self._begun] = -1

    def __call__(self, rows: slice, y: Array, before: Array, after: Array) -> Array:
        """`before` and `after` are each step's slopes at its ends, times its length."""
        k, s, j = self.steps[rows], self._shares[rows], self._states
        rise = y[k + 1, j] - y[k, j]
        bow = (1 - s) * (before[k, j] - rise) - s * (after[k, j] - rise)
        values = self.values[rows].copy()
        cubic = y[k, j] + s * rise + s * (1 - s) * bow
        values[:, self.columns] = np.where(self._begun[rows], cubic, values[:, self.columns])
        return values


def _on_grid(task: Task, grid: Array) -> tuple[Array, Array, Array]:
    """The states and totals, and the slopes that `Past` takes."""
    system, h, count = task.system, np.diff(grid), len(grid) - 1
    times, middles = (grid[:-1, None] + h[:, None] * _PLACES).ravel(), (grid[:-1] + h / 2).repeat(3)
    given = np.hstack([task.controls(times, middles), system.clock(times, middles)])
    past, step = Past(task, grid, times, middles), _step(task.rates)
    y, (before, after) = np.tile(task.y0, (count + 1, 1)), np.zeros((2, count, len(task.y0)))
    needs = np.maximum.accumulate(past.steps.reshape(count, -1).max(axis=1, initial=-1))
    first = 0
    while first < count:
        # Steps that need only what is known are taken once, and shorter delays by iteration.
        last = min(max(int(np.searchsorted(needs, first)), first + 8), first + _BATCH, count)
        n, rows, explicit = last - first, slice(3 * first, 3 * last), needs[last - 1] < first
        y[first + 1 : last + 1] = y[first]
        for _ in range(1 if explicit else 50):
            given[rows, -past.values.shape[1] :] = past(rows, y, before, after)
            data = np.column_stack([h[first:last], given[rows].reshape(n, -1)])
            previous, (ends, *slopes) = y[last].copy(), recurrence(step, y[first], data, system.p)
            y[first : last + 1], (before[first:last], after[first:last]) = ends, slopes
            if explicit or np.allclose(y[last], previous, task.rtol / 1e3, 0):
                break
        if not np.isfinite(y[last]).all():
            y[last:] = np.nan
            break
        first = last
    return y, before, after


def integrate(task: Task, clock: Array) -> Run:
    """It fills in the delayed terms of the `clock` of the policy's rows."""
    problem, rows = task.system.problem, np.unique(task.t)
    kinks = [propagated(task.jumps, problem.delays, 3)]
    for lag, delay in zip(problem.model.lags.values(), problem.delays, strict=True):
        kinks += [rows + delay] * (lag.name in problem.limits)
    grid = with_times(rows, np.concatenate(kinks))
    grid = cut(grid, np.ceil(np.diff(grid) * _FIRST_STEPS / np.ptp(grid)))
    coarse = _on_grid(task, grid)[0]
    for halvings in itertools.count():
        deadline.remaining()
        grid = cut(grid, np.full(len(grid) - 1, 2))
        y, *slopes = _on_grid(task, grid)
        sizes = np.maximum(np.abs(coarse), 1e-3 * peak(np.nan_to_num(y))) + 1e-300
        good = (np.abs(y[::2] - coarse) / sizes).max(axis=1) <= 15 * max(task.rtol, 1e-9)
        if good.all() or len(grid) > _MOST_STEPS or (halvings > 5 and not np.isfinite(y[-1]).all()):
            break
        coarse = y
    if not good.all():
        y[2 * int(good.argmin()) - 1 :] = np.nan
    past = Past(task, grid, task.t, clock[:, 1])
    clock[:, -len(problem.delays) :] = past(slice(None), y, *slopes)
    return Run(grid, y)
