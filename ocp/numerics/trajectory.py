"""What either method returns before the check: polynomials on intervals, and rows from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Index, Mask, finite, group_indices, peak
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

    @property
    def starts(self) -> Index:
        """Each interval's first row, where the rows are in order and leave out no interval."""
        return self.k.searchsorted(np.arange(self.k[-1] + 1))


def fit(places: Array, values: Array) -> Array:
    """Legendre coefficients of the polynomials through `values` (interval, place, quantity)."""
    return _to_series(tuple(places.tolist())) @ values


@cache
def _to_series(places: tuple[float, ...]) -> Array:
    vandermonde = legendre.legvander(2 * np.array(places) - 1, len(places) - 1)
    return np.asarray(np.linalg.inv(vandermonde), float)


@cache
def _from_powers(terms: int) -> Array:
    """Each Legendre polynomial's coefficients, in a column."""
    polynomials = (legendre.leg2poly(unit) for unit in np.eye(terms))
    return np.column_stack([np.pad(one, (0, terms - len(one))) for one in polynomials])


def evaluate(coefficients: Array, k: Index, s: Array) -> Array:
    powers = np.empty((coefficients.shape[1], len(s)))
    powers[0], centred = 1, 2 * s - 1
    for i in range(1, len(powers)):
        np.multiply(powers[i - 1], centred, out=powers[i])
    basis = powers.T @ _from_powers(len(powers))
    return np.asarray((basis[:, None, :] @ coefficients.take(k, axis=0))[:, 0])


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
        low, high, near_low, near_high = self._limits.take(k, axis=1)
        u = np.where(u < near_low, low, np.where(u > near_high, high, u))
        if self.path_multipliers.size and self._mixed.any():
            u = self._project(x, u, clock, k)
        return Points(k, s, clock, x, u, costate)

    @cached_property
    def _series(self) -> Array:
        return np.concatenate([self.x, self.costate, self.u], axis=2)

    @cached_property
    def _limits(self) -> Array:
        """The bounds, and the values beyond which a control is put on them."""
        (low, high), close = self.bounds, 1e-9 * np.minimum(self.scales.controls, self._u_peak)
        return np.array([low, high, low + close, high - close])

    @cached_property
    def _u_peak(self) -> Array:
        return peak(self.u[:, 0])

    def path(self) -> Path:
        """At the nodes, as a first guess."""
        nodes = self.at(self.node_k, self.node_s)
        return Path(nodes.t, nodes.x, nodes.u, nodes.clock, np.zeros((len(nodes.t), 3)))

    def when(self, t: Array) -> Points:
        k = self.edges[1:-1].searchsorted(t, side="right")
        left = self.edges[k]
        return self.at(k, ((t - left) / (self.edges[k + 1] - left)).clip(0, 1))

    @cached_property
    def _riding(self) -> Mask:
        """The mixed constraints that hold as equalities throughout each interval."""
        idle = (self.path_multipliers == 0) & (self.node_s > 0)[:, None]
        idle = np.logical_or.reduceat(idle, np.flatnonzero(self.node_s == 0))
        return np.asarray(self._mixed & (~idle | self.system.path_equal))

    @cached_property
    def _mixed(self) -> Mask:
        return np.asarray(self.system.path_uses[1][:, self.nodal].any(axis=1))

    def _project(self, x: Array, u: Array, clock: Array, k: Index) -> Array:
        """Newton's steps onto the mixed constraints that are broken, or that the answer rides."""
        system, scales, u = self.system, self.scales, u.copy()
        for _ in range(4):
            excess = system.running_and_path(x, u, clock)[1] / scales.path
            excess *= (self._riding[k] | (excess > 0)) & self._mixed
            if not len(rows := np.flatnonzero((np.abs(excess) > 1e-8).any(axis=1))):
                break
            low, high, at, excess = (
                self.bounds[0][k[rows]],
                self.bounds[1][k[rows]],
                u[rows],
                excess[rows],
            )
            slopes = system.path_slopes(x[rows], at, clock[rows])[1] / scales.path[:, None]
            slopes *= self.nodal * scales.controls
            # A control leaves a bound only to mend a broken constraint, and as a last resort.
            inward = np.where(slopes > 0, (at > low)[:, None], (at < high)[:, None])
            free = ((at > low) & (at < high))[:, None] + 1e-4 * (inward & (excess > 0)[..., None])
            norm = (free * slopes**2).sum(axis=2) + 1e-14
            move = finite(((excess / norm)[..., None] * free * slopes).sum(axis=1)).clip(-1, 1)
            u[rows] = np.clip(at - move * scales.controls, low, high)
        return u

    def rows(self, tol: float, finer: float = 1) -> tuple[Points, Array]:
        """Rows so close that straight lines between them can stand for the polynomials.

        They include every node, so the path multipliers are returned by row.
        """
        points, multipliers = self.at(self.node_k, self.node_s), self.path_multipliers
        for rounds in range(5):
            first = (points.k[1:] == points.k[:-1]).nonzero()[0]
            middle = self.at(points.k[first], (points.s[first] + points.s[first + 1]) / 2)
            counts = self._cuts(points, first, middle, tol, finer)
            if counts.max() == 1 or counts.sum() > _MAX_ROWS or rounds == 4:
                break
            row, place = group_indices(counts)
            s = points.s[row] + np.append(np.diff(points.s), 0)[row] * place / counts[row]
            points, multipliers = (
                self.at(points.k[row], s),
                multipliers[row] * (place == 0)[:, None],
            )
        if len(self.scales.path) + len(self.scales.final):
            points = points._replace(u=self._with_equal_areas(points, first, middle, tol))
        return points, multipliers

    def _with_equal_areas(self, points: Points, first: Index, middle: Points, tol: float) -> Array:
        """Controls whose straight lines enclose the polynomials' area, by Simpson's rule.

        Chords err always to one side, and a constraint's price makes that count to first order.
        """
        u, lengths = points.u, np.diff(points.t)[first, None]
        missing, spans = np.zeros_like(u), np.zeros((len(u), 1))
        for ends in (first, first + 1):
            missing[ends] += lengths * (2 * middle.u - u[first] - u[first + 1]) / 3
            spans[ends] += lengths
        low, high = (bound[points.k] for bound in self.bounds)
        moves = (u > low) & (u < high) & self.nodal & (spans > 0)
        moved = np.where(moves, np.clip(u + missing / spans, low, high), u)
        excess = self.system.running_and_path(points.x, moved, points.clock)[1] / self.scales.path
        broken = violations(excess, self.system.path_equal)[:, self._mixed] > 5 * tol  # at a kink
        return np.where(broken.any(axis=1, keepdims=True), u, moved)

    def _cuts(
        self, points: Points, first: Index, middle: Points, tol: float, finer: float
    ) -> Index:
        """Into how many parts the segment after each row must be cut. `first` begin a segment."""
        system, scales = self.system, self.scales
        running, path = system.running_and_path(points.x, points.u, points.clock)
        middle_running, middle_path = system.running_and_path(middle.x, middle.u, middle.clock)

        def bow(ends: Array, centre: Array) -> Array:
            return np.asarray(np.abs(centre - (ends[:-1] + ends[1:]).take(first, axis=0) / 2))

        length = points.t[first + 1] - points.t[first]
        horizon = self.edges[-1] - self.edges[0]
        constrained = len(scales.path) + len(scales.final) > 0
        control_tol = (30 * tol if constrained else 0.2 * np.sqrt(tol)) / finer
        control_size = np.maximum(np.minimum(scales.controls, self._u_peak), 1e-4 * scales.controls)
        excesses = [
            bow(points.u, middle.u) / (control_size * control_tol),
            bow(points.x, middle.x) / (scales.states * 5e-4),
            (length[:, None] * (100 / horizon)) ** 2,
        ]
        if len(scales.path):
            chord = (points.u[first] + points.u[first + 1]) / 2
            off = np.abs(system.running_and_path(middle.x, chord, middle.clock)[1] - middle_path)
            near = (middle_path > -1e-3 * scales.path) / scales.path
            excesses.append((bow(path, middle_path) + off * finer) * near / (4 * tol))
        excess = peak(np.concatenate(excesses, axis=1).T)
        # Cutting a segment into n parts divides its trapezoid error by n^2. These counts meet
        # the budget with the fewest rows.
        errors = np.cbrt(2 / 3 * bow(running, middle_running) * length / scales.objective / 3e-5)
        if (errors**3).sum() > 1.5:
            excess = np.maximum(excess, errors**2 * errors.sum())
        counts = np.ones(len(points.k), int)
        parts = np.where(excess > 1.5, np.ceil(np.sqrt(excess)), 1)
        room = np.maximum(length / (1e-10 * horizon), 1)
        counts[first] = np.minimum(parts, np.minimum(room, 32))
        return counts
