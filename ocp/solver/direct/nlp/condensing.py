"""Newton's equations for a `StagedNlp`, with the states inside each interval eliminated."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.nlp.riccati import Riccati
from ocp.solver.direct.transcription.staged_nlp import Derivatives, StagedNlp


class Condensed:
    """Minimises d'(H + C' diag(weights) C + damping M) d / 2 + g'd along the linearised dynamics.

    H is the Lagrangian's Hessian, C the rows' Jacobian, and d'M d the mean square of the change
    over time. Call `linearise`, `weigh`, `factor` and `solve` in this order; each may be repeated.
    """

    def __init__(self, nlp: StagedNlp) -> None:
        self._nlp, stages, n, m, na = nlp, nlp.stages, nlp.n, nlp.m, nlp.na
        by_states = np.kron(nlp.rule.derivative, np.eye(na))
        self._by_inner = by_states[:, na:]
        self._sides = np.zeros((n, nlp.degree, na, stages.width))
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
        self._choosing = ~stages.padding.all(axis=1)
        stage, place = np.nonzero(stages.padding)
        self._padding = (stage, stages.handed + place, stages.handed + place)

    def linearise(self, slopes: Derivatives) -> bool:
        """Whether each interval's equations can be solved for its states."""
        nlp, self._slopes = self._nlp, slopes
        n, d, na, inner = nlp.n, nlp.degree, nlp.na, self._spread[:, nlp.lead :]
        matrix = np.tile(self._by_inner, (n, 1, 1))
        for i in range(d):
            matrix.reshape(n, d, na, d, na)[:, i, :, i] -= slopes.dynamics[:, i, :, :na]
        try:
            self._inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return False
        self._sides[..., na:] = slopes.dynamics[..., na:] @ inner[:, :, na:, na:]
        self._states = self._inverse @ self._sides.reshape(n, d * na, -1)
        inner[:, :, :na] = self._states.reshape(n, d, na, -1)
        self._moves[:, :na] = inner[:, -1, :na]
        self._costs: Array | None = None
        return True

    def weigh(self, weights: Array) -> None:
        nlp, slopes, self._weights = self._nlp, self._slopes, weights
        if self._costs is not None and not nlp.final_rows.stop:
            return  # only the linear rows have weights, and they join in `factor`
        self._hessian, self._metric = slopes.hessian, None
        if nlp.final_rows.stop:
            self._hessian = (slopes.path.mT * nlp.by_point(weights)[:, :, None]) @ slopes.path
            self._hessian += slopes.hessian
            self._hessian[-1, -1] += (slopes.final.T * weights[nlp.final_rows]) @ slopes.final
        self._costs = self._by_stage(self._hessian @ self._spread)
        np.add.at(self._costs.ravel(), self._rough.rows, self._rough.values)

    def _by_stage(self, bent: Array) -> Array:
        shape = (self._nlp.n, -1, self._nlp.stages.width)
        return np.asarray(self._spread.reshape(shape).mT @ bent.reshape(shape))

    def factor(self, damping: float) -> bool:
        """Whether the form is positive definite along the dynamics, as a step downhill needs."""
        nlp, squares, self._damping = self._nlp, self._squares, damping
        assert self._costs is not None
        costs = self._costs.copy()
        if damping:
            if self._metric is None:
                self._metric = self._by_stage(nlp.shares[..., None, None] * self._spread)
            costs += damping * self._metric
        weights = self._weights[nlp.linear_rows][squares.columns]
        np.add.at(costs.ravel(), squares.rows, squares.values * weights)
        costs[self._padding] = 1
        try:
            self._riccati = Riccati(costs, self._moves, self._choosing, nlp.stages.initial)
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
