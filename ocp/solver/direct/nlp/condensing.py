"""Newton's equations for a `StagedNlp`, with the states inside each stage eliminated.

A step d minimises  d'(H + C' diag(weights) C + damping M) d / 2 + g'd  along the linearised
dynamics. H is the Lagrangian's Hessian, C the constraints' Jacobian, and d'M d the mean square of
the change over time. Each class here holds one stage of that work, so that the later ones can be
repeated cheaply:

    Condenser(nlp).linearised(derivatives).weighted(weights).factored(weights, damping).solve(g, r)
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.nlp.riccati import Riccati
from ocp.solver.direct.nlp.staged_nlp import Derivatives, StagedNlp

_CACHED = 60_000  # entries of the matrices that are worked on together, so that they stay in cache
_SMALL = 12  # states: with fewer, one call of LAPACK is faster


def inverses(matrices: Array, block: int) -> Array:
    """By Schur complements, since products of matrices run faster than LAPACK's LU."""
    side = matrices.shape[1]
    if side == block or block < _SMALL:
        return np.asarray(np.linalg.inv(matrices), float)
    i = side // block // 2 * block
    first = inverses(matrices[:, :i, :i], block)
    right = first @ matrices[:, :i, i:]
    below = matrices[:, i:, :i] @ first
    last = inverses(matrices[:, i:, i:] - matrices[:, i:, :i] @ right, block)
    inverse = np.empty_like(matrices)
    inverse[:, i:, i:] = last
    inverse[:, i:, :i] = -last @ below
    inverse[:, :i, i:] = -right @ last
    inverse[:, :i, :i] = first - right @ inverse[:, i:, :i]
    return inverse


def _summed_over_points(left: Array, right: Array) -> Array:
    """left' right, by stage."""
    shape = (len(left), -1, left.shape[-1])
    return np.asarray(left.reshape(shape).mT @ right.reshape(shape))


class Condenser:
    """What stays the same from one iterate to the next. Its arrays serve each in turn."""

    def __init__(self, nlp: StagedNlp) -> None:
        self.nlp = nlp
        vectors = nlp.vectors
        n = nlp.n
        na = nlp.na
        by_states = (nlp.rule.derivative[:, None, :, None] * np.eye(na)[:, None]).reshape(
            nlp.degree * na, -1
        )
        self._by_inner = by_states[:, na:]
        self._by_left = -by_states[:, :na].reshape(nlp.degree, na, na)
        count = max(1, _CACHED // max(nlp.degree * na, vectors.width) ** 2)
        self.parts = [slice(k, k + count) for k in range(0, n, count)]
        self._inverse = np.empty((n, *self._by_inner.shape))
        # From a stage's vector to the change of the states and the inputs at each of its points.
        self._to_points = np.zeros((n, nlp.m, na + nlp.nq, vectors.width))
        self._to_points[:, : nlp.lead, :na, :na] = np.eye(na)
        stage, point, which = np.unravel_index(nlp.inputs.rows, (n, nlp.m, max(nlp.nq, 1)))
        self._to_points[stage, point, na + which, vectors.place(stage, nlp.inputs.columns)] = (
            nlp.inputs.values
        )
        self._transitions = np.zeros((n, vectors.handed, vectors.width))
        self._transitions[vectors.carries] = 1
        self.flows = np.ones((n, 1, 1))
        self.flows[nlp.explicit] = 0
        self.linear_squares = vectors.squares(nlp.linear)
        self.rough_squares = vectors.squares(nlp.roughness)
        stage, place = np.nonzero(vectors.padding)
        self.padding = (stage, vectors.handed + place, vectors.handed + place)

    def linearised(self, at: Derivatives) -> Linearised:
        """Raises `LinAlgError` unless each stage's equations can be solved for its states."""
        nlp = self.nlp
        d = nlp.degree
        na = nlp.na
        for part in self.parts:
            by_state = at.dynamics[part, ..., :na]
            inner = self._to_points[part, nlp.lead :]
            sides = at.dynamics[part, ..., na:] @ inner[:, :, na:]
            sides[..., :na] += self._by_left
            if len(nlp.explicit):  # those stages read their left end
                sides[..., :na] += by_state * (1 - self.flows[part, None])
                by_state = by_state * self.flows[part, None]
            n = len(inner)
            matrices = self._by_inner[None].repeat(n, axis=0)
            for i in range(d):
                matrices.reshape(n, d, na, d, na)[:, i, :, i] -= by_state[:, i]
            self._inverse[part] = inverse = inverses(matrices, na)
            inner[:, :, :na] = (inverse @ sides.reshape(n, d * na, -1)).reshape(n, d, na, -1)
        self._transitions[:, :na] = self._to_points[:, -1, :na]
        as_read = self._to_points
        if len(nlp.explicit):
            as_read = as_read.copy()
            as_read[nlp.explicit, :, :na] = np.eye(na, nlp.vectors.width)
        return Linearised(self, at, self._inverse, self._to_points, as_read, self._transitions)


@dataclass(frozen=True)
class Linearised:
    condenser: Condenser
    at: Derivatives
    inverse: Array  # from a stage's defects to the change of its inner states
    to_points: Array  # from a stage's vector to the change of (x, inputs) at each point
    as_read: Array  # the same, for the states that the model reads there
    transitions: Array

    @cached_property
    def metric(self) -> Array:
        """M, by stage."""
        shares = self.condenser.nlp.shares[..., None, None]
        return _summed_over_points(self.as_read, shares * self.as_read)

    def weighted(self, weights: Array) -> Quadratic:
        """With the weights of the path and the final constraints. The linear ones come later."""
        nlp = self.condenser.nlp
        at = self.at
        hessians = at.hessian
        if nlp.path_rows.stop:
            hessians = hessians + (at.path.mT * nlp.by_point(weights)[:, :, None]) @ at.path
        at_end = at.end_hessian + (at.final.T * weights[nlp.final_rows]) @ at.final
        costs = np.empty((nlp.n, nlp.vectors.width, nlp.vectors.width))
        for part in self.condenser.parts:
            costs[part] = _summed_over_points(
                self.as_read[part], hessians[part] @ self.as_read[part]
            )
        last = self.to_points[-1, -1]
        costs[-1] += last.T @ at_end @ last
        rough = self.condenser.rough_squares
        np.add.at(costs.ravel(), rough.rows, rough.values)
        return Quadratic(self, hessians, at_end, costs)


@dataclass(frozen=True)
class Quadratic:
    linearised: Linearised
    hessians: Array  # by stage and point
    at_end: Array
    costs: Array  # by stage, in its vector

    def factored(self, weights: Array, damping: float) -> Factors | None:
        """None unless the form is positive definite along the dynamics, as a descent needs."""
        condenser = self.linearised.condenser
        nlp = condenser.nlp
        costs = self.costs + damping * self.linearised.metric if damping else self.costs.copy()
        squares = condenser.linear_squares
        np.add.at(
            costs.ravel(), squares.rows, squares.values * weights[nlp.linear_rows][squares.columns]
        )
        costs[condenser.padding] = 1
        try:
            return Factors(self, damping, Riccati(costs, self.linearised.transitions, nlp.initial))
        except np.linalg.LinAlgError:
            return None


@dataclass(frozen=True)
class Factors:
    quadratic: Quadratic
    damping: float
    riccati: Riccati

    def _forces(self, change: Array) -> Array:
        """The Hessians at the collocation points, times a change of their states and inputs.

        An explicit stage's points do not read its inner states, so they put no force on those.
        """
        condenser = self.quadratic.linearised.condenser
        nlp = condenser.nlp
        forces = np.matvec(self.quadratic.hessians[:, nlp.lead :], change)
        if self.damping:
            forces += self.damping * nlp.shares[:, nlp.lead :, None] * change
        forces *= condenser.flows
        forces[-1, -1] += self.quadratic.at_end @ change[-1, -1]
        return np.asarray(forces)

    def solve(self, gradient: Array, defects: Array) -> tuple[Array, Array]:
        """The step, and the change of the defects' multipliers."""
        linearised = self.quadratic.linearised
        nlp = linearised.condenser.nlp
        vectors = nlp.vectors
        inner = linearised.to_points[:, nlp.lead :]
        n = nlp.n
        na = nlp.na
        by_state = gradient[: nlp.size].reshape(defects.shape)
        # First the change that mends the defects while each stage's vector stays put.
        change = np.zeros((n, nlp.degree, na + nlp.nq))
        change[..., :na] = np.matvec(linearised.inverse, defects.reshape(n, -1)).reshape(
            defects.shape
        )
        forces = self._forces(change)
        forces[..., :na] += by_state
        linear = np.vecmat(forces, inner).sum(axis=1)
        linear.ravel()[vectors.homes] += gradient[nlp.size :]
        shifts = np.zeros((n, vectors.handed))
        shifts[:, :na] = change[:, -1, :na]
        z, later = self.riccati.solve(linear, shifts)
        change += np.matvec(inner, z[:, None])
        forces = self._forces(change)[..., :na] + by_state
        forces[:, -1] += later[:, :na]
        multipliers = np.vecmat(forces.reshape(n, -1), linearised.inverse).reshape(defects.shape)
        return np.append(change[..., :na], z.ravel()[vectors.homes]), multipliers
