"""A policy as a plan: for each step or week, the mean of each control and what comes of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from ocp.files.time_columns import days_in
from ocp.model.language.expression import family_of
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors, running_integral
from ocp.numerics.evaluation import at_points
from ocp.numerics.simulation.stepping import Rates
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, amounts_of, with_rows
from ocp.solver.solution import Solution

_WEEKS = (2, 1100)  # a horizon of fewer or more is cut into about `_ROWS` round periods
_ROWS = 20
_DIGITS = 7  # of a column's largest value
_RESIDUE = 1e-6  # of that value
_AT_A_BOUND = 1e-5  # of a control's largest value


def rounded_column(values: Array) -> Array:
    if not (largest := np.abs(values).max(initial=0)):
        return values + 0.0
    rounded = np.round(values, _DIGITS - 1 - math.floor(math.log10(largest)))
    return np.where(np.abs(values) < _RESIDUE * largest, 0.0, rounded)


def dates_at(problem: Problem, times: Array) -> list[datetime] | None:
    """None unless the file gives the date of the start, or counts in calendar years."""
    calendar = problem.calendar
    origin = calendar.first_date
    if not (origin and (calendar.date or calendar.unit)):
        return None
    try:
        return [calendar.moment_at(origin, t) for t in times.tolist()]
    except (OverflowError, ValueError):  # beyond the year 9999
        return None


@dataclass(frozen=True)
class Plan:
    """By period between `edges`. `amounts` holds the cost, the burden and each outcome.

    What is counted at the final time goes in the last period, so each column adds up to its total.
    A pulse at the very end, with controls of its own, has a period of no length.
    """

    problem: Problem
    edges: Array
    means: Array
    amounts: Array

    @property
    def dates(self) -> list[datetime] | None:
        """Of the edges, if the file gives the date of the start."""
        return dates_at(self.problem, self.edges)

    def without_residue(self) -> Plan:
        """A solver stops a little short of a bound, which would read as a trace of use."""
        system = System(self.problem)
        width = np.where(system.high - system.low < np.inf, system.high - system.low, 0)
        names = np.array([*map(family_of, self.problem.controls)])
        means = self.means.copy()
        for family in set(names.tolist()):
            own = names == family
            exact = self.means[:, own]
            values = rounded_column(exact)
            close = np.maximum(_AT_A_BOUND * np.abs(exact).max(), 1e-7 * width[own])
            for bound in (system.low, system.high, system.off):
                values = np.where(np.abs(exact - bound[own]) <= close, bound[own], values)
            means[:, own] = values + 0.0
        return replace(self, means=means)

    def merged(self, most: int) -> Plan:
        """With equal neighbours joined, and then as many at a time as leaves at `most` periods."""
        sizes = np.abs(self.means).max(axis=0)
        changes = (np.abs(np.diff(self.means, axis=0)) > 1e-3 * sizes).any(axis=1)
        first = np.flatnonzero(np.append(True, changes))
        if len(first) > most:
            regular = np.arange(0, len(self.means), math.ceil(len(self.means) / most))
            busy = np.add.reduceat(np.append(changes, False), regular) > 0
            first = regular[np.append(True, busy[1:] | busy[:-1])]
        edges = np.append(self.edges[first], self.edges[-1])
        lengths = np.maximum(np.diff(self.edges), 1e-12 * np.ptp(edges))[:, None]
        means = np.add.reduceat(self.means * lengths, first) / np.add.reduceat(lengths, first)
        return Plan(self.problem, edges, means, np.add.reduceat(self.amounts, first))


def _edges(problem: Problem, path: Trajectory) -> Array:
    end = float(path.t[-1])
    start = problem.start
    free = [c for c in problem.limits.values() if not c.is_held]
    changes = {n: c.changes(start, end) for n, c in problem.limits.items() if c.step}
    for j, (name, spec) in enumerate(problem.model.controls.items()):
        if spec.pulsed and problem.model.guards:  # its value changes well before a state's pulse
            changes[name] = path.t[1:][np.diff(path.u[:, j]) != 0].tolist()
    inner = sorted({t for times in changes.values() for t in times if start < t < end})
    if not inner and problem.steps:
        inner = problem.steps[1:-1]
    pulsed = [problem.model.controls[n].pulsed for n, c in problem.limits.items() if c.step]
    if not inner or (pulsed and all(pulsed) and any(not control.step for control in free)):
        length = 7 / (days_in(problem.model.unit) or 1)
        days = days_in(problem.model.unit)
        if not _WEEKS[0] * (1 if days else 2) <= (end - start) / length <= _WEEKS[1]:
            power = 10.0 ** math.floor(math.log10((end - start) / _ROWS))
            length = next(n * power for n in (1, 2, 5, 10) if n * power * _ROWS >= end - start)
        count = math.ceil((end - start) / length - 1e-6)
        inner = sorted(inner + [float(f"{start + k * length:.14g}") for k in range(1, count)])
    edges = np.array([start, *inner, end])
    return np.asarray(edges[np.append(np.diff(edges) > 1e-9 * (end - start), True)])


def _totals_at(system: System, path: Trajectory, times: Array) -> Array:
    """By Hermite's cubic between the rows, where the integrals and their integrands are known."""
    i = np.clip(np.searchsorted(path.t, times) - 1, 0, len(path.t) - 2)
    rates = np.zeros_like(path.totals)
    if system.problem.model.economics:  # without it, a plan has no amounts
        integrands = system.problem.model.derived(Rates).integrands
        rows = np.append(i, i + 1)
        found = at_points(integrands, path.x[rows], path.u[rows], path.clock[rows], system.p)[0]
        rates[rows] = found[:, : rates.shape[1]]
    length = (path.t[i + 1] - path.t[i])[:, None]
    s = (times - path.t[i])[:, None] / length
    rise = path.totals[i + 1] - path.totals[i]
    bend = (1 - s) * (length * rates[i] - rise) - s * (length * rates[i + 1] - rise)
    return np.asarray(path.totals[i] + s * rise + s * (1 - s) * np.nan_to_num(bend, False, 0, 0, 0))


@ignoring_float_errors
def plan_of(solution: Solution, since: float | None = None) -> Plan:
    system = System(solution.problem)
    path = solution.path
    edges = _edges(solution.problem, path)
    if since is not None:
        edges = np.append(since, edges[edges > since + 1e-9 * np.ptp(edges)])
    t, u = with_rows(path.t, path.u, edges[:-1])
    if system.problem.steps:  # each value lasts for its step
        t = t.repeat(2)[1:]
        u = u.repeat(2, axis=0)[:-1]
    applied = running_integral(t, u)[np.searchsorted(t, edges)]
    means = np.diff(applied, axis=0) / np.diff(edges)[:, None]
    pulsed = np.array([spec.pulsed for spec in system.problem.model.controls.values()], bool)
    if path.t[-1] == path.t[-2] and not np.allclose(path.u[-1, pulsed], means[-1, pulsed], 1e-9, 0):
        edges = np.append(edges, edges[-1])
        means = np.vstack([means, np.where(pulsed, path.u[-1], means[-1])])
    distinct, which = np.unique(means, return_inverse=True)
    means = np.array([float(f"{mean:.11g}") for mean in distinct.tolist()])[which]  # no noise
    totals = _totals_at(system, path, edges)[:, 1:]
    totals[0] = 0 if since is None else totals[0]
    totals[-1] = amounts_of(system, path)
    return Plan(solution.problem, edges, means, np.diff(totals, axis=0))
