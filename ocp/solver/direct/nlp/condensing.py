"""Newton's equations for a `StagedNlp`, with the states inside each interval eliminated."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.nlp.riccati import Riccati
from ocp.solver.direct.transcription.staged_nlp import Derivatives, StagedNlp

_CACHED = 60_000  # entries of the matrices that are worked on together, so that they stay in cache
_SMALL = 12  # states: with fewer, one call of LAPACK is faster


def inverses(matrices: Array, block: int) -> Array:
    """By Schur complements, since products of matrices run faster than LAPACK's LU."""
    if (side := matrices.shape[1]) == block or block < _SMALL:
        return np.asarray(np.linalg.inv(matrices), float)
    i = side // block // 2 * block
    first = inverses(matrices[:, :i, :i], block)
    right, below = first @ matrices[:, :i, i:], matrices[:, i:, :i] @ first
    inverse = np.empty_like(matrices)
    inverse[:, i:, i:] = last = inverses(matrices[:, i:, i:] - matrices[:, i:, :i] @ right, block)
    inverse[:, i:, :i] = lower = -last @ below
    inverse[:, :i, i:], inverse[:, :i, :i] = -right @ last, first - right @ lower
    return inverse


def _by_stage(spread: Array, bent: Array) -> Array:
    shape = (len(spread), -1, spread.shape[-1])
    return np.asarray(spread.reshape(shape).mT @ bent.reshape(shape))


class Condensed:
    """Minimises d'(H + C' diag(weights) C + damping M) d / 2 + g'd along the linearised dynamics.

    H is the Lagrangian's Hessian, C the rows' Jacobian, and d'M d the mean square of the change
    over time. Call `linearise`, `weigh`, `factor` and `solve` in this order; each may be repeated.
    """

    def __init__(self, nlp: StagedNlp) -> None:
        self._nlp, stages, n, m, na = nlp, nlp.stages, nlp.n, nlp.m, nlp.na
        by_states = np.kron(nlp.rule.derivative, np.eye(na))
        self._by_inner = by_states[:, na:]
        count = max(1, _CACHED // max(nlp.degree * na, stages.width) ** 2)
        self._parts = [slice(k, k + count) for k in range(0, n, count)]
        self._inverse = np.empty((n, *self._by_inner.shape))
        self._hessian = np.empty((n, m, na + nlp.nq, na + nlp.nq))
        self._costs, self._factors = np.empty((2, n, stages.width, stages.width))
        self._metric: Array | None = None
        self._sides = np.zeros((min(n, count), nlp.degree, na, stages.width))
        self._sides[..., :na] = -by_states[:, :na].reshape(nlp.degree, na, na)
        # From a stage's vector to the change of the states and the inputs at each of its points.
        self._spread = np.zeros((n, m, na + nlp.nq, stages.width))
        self._spread[:, : nlp.lead, :na, :na] = np.eye(na)
        stage, point, which = np.unravel_index(nlp.inputs.rows, (n, m, max(nlp.nq, 1)))
        places = stages.place(stage, nlp.inputs.columns)
        self._spread[stage, point, na + which, places] = nlp.inputs.values
        self._moves = np.zeros((n, stages.handed, stages.width))
        self._moves[stages.carries] = 1
        self._squares, self._rough = stages.squares(nlp.linear), stages.squares(nlp.roughness)
        stage, place = np.nonzero(stages.padding)
        self._padding = (stage, stages.handed + place, stages.handed + place)

    def linearise(self, slopes: Derivatives) -> bool:
        """Whether each interval's equations can be solved for its states."""
        nlp, self._slopes = self._nlp, slopes
        d, na = nlp.degree, nlp.na
        for part in self._parts:
            dynamics, inner = slopes.dynamics[part], self._spread[part, nlp.lead :]
            matrices = np.tile(self._by_inner, (n := len(inner), 1, 1))
            for i in range(d):
                matrices.reshape(n, d, na, d, na)[:, i, :, i] -= dynamics[:, i, :, :na]
            try:
                self._inverse[part] = inverse = inverses(matrices, na)
            except np.linalg.LinAlgError:
                return False
            sides = self._sides[:n]
            sides[..., na:] = dynamics[..., na:] @ inner[:, :, na:, na:]
            inner[:, :, :na] = (inverse @ sides.reshape(n, d * na, -1)).reshape(n, d, na, -1)
        self._moves[:, :na] = self._spread[:, -1, :na]
        self._weighed = False
        return True

    def weigh(self, weights: Array) -> None:
        nlp, slopes, self._weights = self._nlp, self._slopes, weights
        if self._weighed and not nlp.final_rows.stop:
            return  # only the linear rows have weights, and they join in `factor`
        self._metric, self._weighed, by_point = None, True, nlp.by_point(weights)[:, :, None]
        for part in self._parts:
            path, hessian = slopes.path[part], self._hessian[part]
            np.add(slopes.hessian[part], (path.mT * by_point[part]) @ path, out=hessian)
            if part is self._parts[-1]:
                hessian[-1, -1] += (slopes.final.T * weights[nlp.final_rows]) @ slopes.final
            self._costs[part] = _by_stage(self._spread[part], hessian @ self._spread[part])
        np.add.at(self._costs.ravel(), self._rough.rows, self._rough.values)

    def factor(self, damping: float) -> bool:
        """Whether the form is positive definite along the dynamics, as a step downhill needs."""
        nlp, squares, self._damping = self._nlp, self._squares, damping
        costs = self._factors
        costs[:] = self._costs
        if damping:
            if self._metric is None:
                self._metric = _by_stage(self._spread, nlp.shares[..., None, None] * self._spread)
            costs += damping * self._metric
        weights = self._weights[nlp.linear_rows][squares.columns]
        np.add.at(costs.ravel(), squares.rows, squares.values * weights)
        costs[self._padding] = 1
        try:
            self._riccati = Riccati(costs, self._moves, nlp.stages.initial)
        except np.linalg.LinAlgError:
            return False
        return True

    def _bent(self, change: Array) -> Array:
        """The Hessians at the collocation points, times a change of their states and inputs."""
        nlp = self._nlp
        bent = np.matvec(self._hessian[:, nlp.lead :], change)
        if self._damping:
            bent += self._damping * nlp.shares[:, nlp.lead :, None] * change
        return np.asarray(bent)

    def solve(self, gradient: Array, defects: Array) -> tuple[Array, Array]:
        """The step, and the change of the defects' multipliers."""
        nlp, stages, inner = self._nlp, self._nlp.stages, self._spread[:, self._nlp.lead :]
        n, d, na = nlp.n, nlp.degree, nlp.na
        by_state = gradient[: nlp.size].reshape(n, d, na)
        change = np.zeros((n, d, na + nlp.nq))
        change[..., :na] = np.matvec(self._inverse, defects.reshape(n, -1)).reshape(n, d, na)
        forces = self._bent(change)
        forces[..., :na] += by_state
        linear = np.vecmat(forces, inner).sum(axis=1)
        linear.ravel()[stages.homes] += gradient[nlp.size :]
        shifts = np.zeros((n, stages.handed))
        shifts[:, :na] = change[:, -1, :na]
        z, later = self._riccati.solve(linear, shifts)
        change += np.matvec(inner, z[:, None])
        forces = self._bent(change)[..., :na] + by_state
        forces[:, -1] += later[:, :na]
        multipliers = np.vecmat(forces.reshape(n, -1), self._inverse).reshape(n, d, na)
        return np.append(change[..., :na], z.ravel()[stages.homes]), multipliers
