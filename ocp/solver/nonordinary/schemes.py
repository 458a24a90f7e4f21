"""Each kind of dynamics on a mesh, as linear relations between a state's unknowns and rates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Index
from ocp.numerics.nonordinary.fractional import weights_for
from ocp.solver.direct.transcription.mesh import radau

Matrix = sparse.csr_array

DEGREE = 3
_FORGOTTEN = 1e-13


@dataclass(frozen=True)
class Scheme:
    """The unknowns z begin with the state at the `times`, and `left` z = `right` f.

    The rates f are taken at points: point i is the share `s` of the way through the interval `k`,
    has the quadrature weight `weights`, and its state is the unknown `node`.
    """

    edges: Array
    k: Index
    s: Array
    weights: Array
    node: Index
    times: Array
    left: Matrix
    right: Matrix

    @property
    def t(self) -> Array:
        return np.asarray(self.edges[self.k] * (1 - self.s) + self.edges[self.k + 1] * self.s)

    @property
    def middles(self) -> Array:
        return np.asarray((self.edges[1:] + self.edges[:-1]) / 2)

    def state_at(self, t: Array, side: Array) -> Matrix:
        """From the unknowns, by collocation's polynomials."""
        (k, s), powers = locate(self.edges, t, side), np.arange(DEGREE + 1)
        values = s[:, None] ** powers @ np.linalg.inv(radau(DEGREE).nodes[:, None] ** powers)
        rows = np.arange(len(k))[:, None]
        return entries(rows, DEGREE * k[:, None] + powers, values, len(k), self.left.shape[1])


def locate(edges: Array, t: Array, side: Array) -> tuple[Index, Array]:
    """The intervals that hold the times `side`, and the shares of them at the times `t`."""
    k = np.clip(np.searchsorted(edges, side) - 1, 0, len(edges) - 2)
    return k, ((t - edges[k]) / np.diff(edges)[k]).clip(0, 1)


def entries(
    rows: ArrayLike, columns: ArrayLike, values: Array | float, height: int, width: int
) -> Matrix:
    i, j, v = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
    keep = v != 0
    return Matrix((v[keep].astype(float), (i[keep], j[keep])), shape=(height, width))


def _discrete(edges: Array) -> Scheme:
    """The last point is the final time, where only constraints on the states hold."""
    n = len(edges) - 1
    steps, every = np.arange(n), np.arange(n + 1)
    left = entries(steps[:, None], steps[:, None] + [0, 1], np.array([-1.0, 1]), n, n + 1)
    last, right = 1.0 * (every == n), entries(steps, steps, 1.0, n, n + 1)
    return Scheme(edges, every.clip(max=n - 1), last, 1 - last, every, edges, left, right)


def _collocation(edges: Array) -> Scheme:
    """Radau's. Each interval's left end is a point too, for the path constraints."""
    rule, h, n = radau(DEGREE), np.diff(edges), len(edges) - 1
    k, i = np.divmod(np.arange(n * (DEGREE + 1)), DEGREE + 1)
    node, inner = DEGREE * k + i, np.flatnonzero(i)
    rows = np.arange(n * DEGREE).reshape(n, DEGREE, 1)
    left = entries(rows, node.reshape(n, 1, -1), rule.derivative, n * DEGREE, n * DEGREE + 1)
    right = entries(rows.ravel(), inner, h[k[inner]], n * DEGREE, len(k))
    times = np.append(edges[0], (edges[k] + h[k] * rule.nodes[i])[inner])
    return Scheme(edges, k, rule.nodes[i], h[k] * rule.weights[i], node, times, left, right)


def _fractional(edges: Array, order: float) -> Scheme:
    """The further unknowns are the memory at each interval's start, as far as that is recalled."""
    base, nodes = _collocation(edges), radau(DEGREE).nodes[1:]
    w, n, count = weights_for(order, edges, nodes, nodes, 0.6), len(edges) - 1, len(base.times)
    kept = (w.recall[:, 0] > _FORGOTTEN) & (np.arange(n) > 0)[:, None]
    memory = np.where(kept, count + np.cumsum(kept).reshape(kept.shape) - 1, 0)
    rows, size = np.arange(1, count).reshape(n, DEGREE, 1), count + int(kept.sum())
    points = np.flatnonzero(base.s).reshape(n, 1, DEGREE)
    left = sparse.eye_array(size, format="csr") - entries(rows, np.array(0), 1.0, size, size)
    left -= entries(rows, memory[:, None], w.recall * kept[:, None], size, size)
    left -= entries(memory[1:], memory[:-1], w.decay[:-1] * (kept[1:] & kept[:-1]), size, size)
    right = entries(rows, points, w.local, size, len(base.k))
    right = right + entries(
        memory[1:, :, None], points[:-1], w.gain[:-1] * kept[1:, :, None], size, len(base.k)
    )
    return replace(base, left=Matrix(left[1:]), right=Matrix(right[1:]))


def scheme_for(problem: Problem, edges: Array) -> Scheme:
    if problem.model.step:
        return _discrete(edges)
    return _fractional(edges, problem.order) if problem.model.order else _collocation(edges)
