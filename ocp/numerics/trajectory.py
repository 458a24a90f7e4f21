"""What either method returns before the check: polynomials on intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Index, Mask, finite, peak
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System

BINDS = 1e-8  # the share of the objective above which a multiplier counts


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
    """Each Legendre polynomial's coefficients, in a column. `leg2poly` takes a millisecond."""
    columns = np.eye(terms)
    for n in range(2, terms):  # Bonnet's recursion
        raised = np.append(0, columns[:-1, n - 1])
        columns[:, n] = ((2 * n - 1) * raised - (n - 1) * columns[:, n - 2]) / n
    return columns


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
    multipliers there, as the point masses of a measure.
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
        if self.path_multipliers.size and self.mixed.any():
            u = self._project(x, u, clock, k)
        return Points(k, s, clock, x, u, costate)

    @cached_property
    def _series(self) -> Array:
        return np.concatenate([self.x, self.costate, self.u], axis=2)

    @cached_property
    def _limits(self) -> Array:
        """The bounds, and the values beyond which a control is put on them."""
        (low, high), close = self.bounds, 1e-9 * np.minimum(self.scales.controls, self.u_peak)
        return np.array([low, high, low + close, high - close])

    @cached_property
    def u_peak(self) -> Array:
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
        return np.asarray(self.mixed & (~idle | self.system.path_equal))

    @cached_property
    def mixed(self) -> Mask:
        """The path constraints that depend on a nodal control."""
        return np.asarray(self.system.path_uses[1][:, self.nodal].any(axis=1))

    def _project(self, x: Array, u: Array, clock: Array, k: Index) -> Array:
        """Newton's steps onto the mixed constraints that are broken, or that the answer rides."""
        system, scales, u = self.system, self.scales, u.copy()
        for _ in range(4):
            excess = system.running_and_path(x, u, clock)[1] / scales.path
            excess *= (self._riding[k] | (excess > 0)) & self.mixed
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
