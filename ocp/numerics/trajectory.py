"""What either method returns before the check: polynomials on intervals, and rows from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Index, Mask, group_indices, peak
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales, violations
from ocp.numerics.system import System

BINDS = 1e-8  # the share of the objective above which a multiplier counts
_MAX_ROWS = 20_000


class Points(NamedTuple):
    """Values at place `s`, from 0 to 1, of the intervals `k`."""

    k: Index
    s: Array
    clock: Array
    x: Array
    u: Array
    costate: Array

    @property
    def t(self) -> Array:
        return self.clock[:, 0]


def fit(places: Array, values: Array) -> Array:
    """Legendre coefficients of the polynomials through `values` (interval, place, quantity)."""
    return _to_series(tuple(places.tolist())) @ values


@cache
def _to_series(places: tuple[float, ...]) -> Array:
    vandermonde = legendre.legvander(2 * np.array(places) - 1, len(places) - 1)
    return np.asarray(np.linalg.inv(vandermonde), float)


def evaluate(coefficients: Array, k: Index, s: Array) -> Array:
    basis = legendre.legvander(2 * s - 1, coefficients.shape[1] - 1)
    return np.asarray((basis[:, None, :] @ coefficients[k])[:, 0])


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A candidate optimum in standard form (see `Equations`).

    `x`, `u` and `costate` hold Legendre coefficients by interval, order and quantity. The
    method's own nodes are (`node_k`, `node_s`), and `path_multipliers` holds the path constraints'
    multipliers there, as point path_multipliers of a measure.
    `nodal` marks the controls that have a value of their own at each node.
    """

    system: System
    scales: Scales
    edges: Array
    x: Array
    u: Array
    costate: Array
    node_k: Index
    node_s: Array
    nodal: Mask
    path_multipliers: Array
    multipliers: Array
    objective: float

    @cached_property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.system.bounds(self.middles)

    @cached_property
    def binding(self) -> Array:
        """What each path constraint costs in each interval, as a share of the objective."""
        total = np.zeros((len(self.middles), self.path_multipliers.shape[1]))
        np.add.at(total, self.node_k, np.abs(self.path_multipliers))
        return total * self.scales.path / self.scales.objective

    def at(self, k: Index, s: Array) -> Points:
        """Interpolated values. Controls are projected on their bounds and on mixed constraints."""
        t = self.edges[k] * (1 - s) + self.edges[k + 1] * s
        clock = self.system.clock(t, self.middles[k])
        values, nx = evaluate(self._series, k, s), self.system.nx
        x, costate, u = values[:, :nx], values[:, nx : 2 * nx], values[:, 2 * nx :]
        low, high = self.bounds[0][k], self.bounds[1][k]
        close = 1e-9 * np.minimum(self.scales.controls, self._u_peak)
        u = np.where(u < low + close, low, np.where(u > high - close, high, u))
        if self.path_multipliers.size and self.nodal.any():
            u = self._project(x, u, clock, low, high)
        return Points(k, s, clock, x, u, costate)

    @cached_property
    def _series(self) -> Array:
        return np.concatenate([self.x, self.costate, self.u], axis=2)

    @cached_property
    def _u_peak(self) -> Array:
        return peak(self.u[:, 0])

    def path(self) -> Path:
        """At the nodes, as a first guess."""
        nodes = self.at(self.node_k, self.node_s)
        return Path(nodes.t, nodes.x, nodes.u, nodes.clock, np.zeros((len(nodes.t), 3)))

    def when(self, t: Array) -> Points:
        k = np.clip(np.searchsorted(self.edges, t, side="right") - 1, 0, len(self.edges) - 2)
        return self.at(k, np.clip((t - self.edges[k]) / np.diff(self.edges)[k], 0, 1))

    def _project(self, x: Array, u: Array, clock: Array, low: Array, high: Array) -> Array:
        system = self.system
        for _ in range(3):
            excess = system.running_and_path(x, u, clock)[1]
            excess *= violations(excess, system.path_equal) > 1e-8 * self.scales.path
            if not excess.any():
                break
            slopes = system.path_slopes(x, u, clock)[1] * (self.nodal * self.scales.controls)
            slopes *= np.where(
                slopes * excess[..., None] > 0, (u > low)[:, None], (u < high)[:, None]
            )
            norm = (slopes**2).sum(axis=2) + (1e-6 * self.scales.path) ** 2
            move = np.nan_to_num(((excess / norm)[..., None] * slopes).sum(axis=1))
            u = np.clip(u - move * self.scales.controls, low, high)
        return u

    def rows(self, tol: float, finer: float = 1) -> tuple[Points, Array]:
        """Rows so close that straight lines between them can stand for the polynomials.

        They include every node, so the path_multipliers are returned by row.
        """
        points, path_multipliers = self.at(self.node_k, self.node_s), self.path_multipliers
        for _ in range(4):
            counts = self._cuts(points, tol, finer)
            if counts.max() == 1 or counts.sum() > _MAX_ROWS:
                break
            row, place = group_indices(counts)
            s = points.s[row] + np.append(np.diff(points.s), 0)[row] * place / counts[row]
            points, path_multipliers = (
                self.at(points.k[row], s),
                path_multipliers[row] * (place == 0)[:, None],
            )
        return points, path_multipliers

    def _cuts(self, points: Points, tol: float, finer: float) -> Index:
        """Into how many parts the segment after each row must be cut."""
        system, scales = self.system, self.scales
        first = np.flatnonzero(np.diff(points.k) == 0)
        middle = self.at(points.k[first], (points.s[first] + points.s[first + 1]) / 2)
        running, path = system.running_and_path(points.x, points.u, points.clock)
        middle_running, middle_path = system.running_and_path(middle.x, middle.u, middle.clock)

        def bow(ends: Array, centre: Array) -> Array:
            return np.asarray(np.abs(centre - (ends[first] + ends[first + 1]) / 2))

        length = points.t[first + 1] - points.t[first]
        horizon = self.edges[-1] - self.edges[0]
        constrained = len(scales.path) + len(scales.final) > 0
        control_tol = (tol if constrained else 0.2 * np.sqrt(tol)) / finer
        control_size = np.maximum(np.minimum(scales.controls, self._u_peak), 1e-4 * scales.controls)
        excess = np.column_stack([
            bow(points.u, middle.u) / control_size / control_tol,
            bow(points.x, middle.x) / scales.states / 5e-4,
            bow(path, middle_path) * (middle_path > -1e-3 * scales.path) / scales.path / tol,
            (length * 100 / horizon) ** 2,
        ]).max(axis=1)  # fmt: skip
        # Cutting a segment into n parts divides its trapezoid error by n^2. These counts meet
        # the budget with the fewest rows.
        errors = np.cbrt(2 / 3 * bow(running, middle_running) * length / scales.objective / 3e-5)
        if (errors**3).sum() > 1.5:
            excess = np.maximum(excess, errors**2 * errors.sum())
        counts = np.ones(len(points.k), int)
        parts = np.where(excess > 1.5, np.ceil(np.sqrt(np.nan_to_num(excess))), 1)
        room = np.maximum(length / (1e-10 * horizon), 1)
        counts[first] = np.minimum(parts, np.minimum(room, 32))
        return counts
