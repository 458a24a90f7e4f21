"""The numbers of a heat map: a row for each member of a group, and a column for each period."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, running_integral
from ocp.numerics.trajectory import with_rows
from ocp.output.members import Breakdown, fold, is_pulsed, pulse_rows
from ocp.solver.solution import Solution

_PULSE_PERIODS = 60  # few enough for a single pulse to be seen


class HeatMap(NamedTuple):
    """`cells` has a column between each two `edges`. It is NaN where no pulse falls."""

    edges: Array
    cells: Array
    scale: str  # what the cells are, in words


def _means(solution: Solution, values: Array, edges: Array) -> Array:
    """Over each period, so that nothing brief is missed. A discrete value lasts for its step."""
    t = solution.t
    if solution.problem.steps:
        t = t.repeat(2)[1:]
        values = values.repeat(2, axis=0)[:-1]
    t, values = with_rows(t, values, edges[1:-1])
    integrals = running_integral(t, values)[np.searchsorted(t, edges)]
    return np.asarray(np.diff(integrals, axis=0) / np.diff(edges)[:, None])


def _at_pulses(solution: Solution, found: Breakdown, edges: Array) -> Array:
    times, rows = pulse_rows(solution, found.family)
    cells = np.full((len(edges) - 1, found.values.shape[1]), np.nan)
    np.fmax.at(cells, np.searchsorted(edges[1:-1], times, "right"), found.values[rows])
    return cells


def heat_map(solution: Solution, found: Breakdown, periods: int) -> HeatMap:
    """Members differ in size, so each is measured by its own peak, or by its own upper bound."""
    problem = solution.problem
    scope = problem.model.scope
    pulsed = is_pulsed(problem, found.family)
    edges = np.linspace(solution.t[0], solution.t[-1], (_PULSE_PERIODS if pulsed else periods) + 1)
    cells = _at_pulses(solution, found, edges) if pulsed else _means(solution, found.values, edges)
    if scope.kinds[found.family] == "state":
        peaks = np.where(found.sizes > 0, found.sizes, 1)
        return HeatMap(edges, (cells / peaks).T, "share of its own peak")
    if scope.kinds[found.family] == "control":
        highs = np.array([problem.limits[name].high for name in scope.members(found.family)])
        highs = fold(problem, found.family, highs, found.group)
        if np.isfinite(highs).all() and highs.min() >= 0 and np.ptp(highs) > 1e-9 * highs.max():
            shares = cells / np.where(highs > 0, highs, 1)
            return HeatMap(edges, shares.T, "share of its own upper bound")
    return HeatMap(edges, cells.T, "in its own units")
