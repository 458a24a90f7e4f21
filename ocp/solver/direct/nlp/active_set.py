"""Newton's method where only the controls' bounds constrain, from a guess that is close.

Each step solves its quadratic programme by the primal-dual active-set method. It needs two or
three steps where a barrier needs six, but has no line search: it gives up at a long step.
"""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.runtime import deadline
from ocp.solver.direct.nlp.condensing import inverses
from ocp.solver.direct.nlp.riccati import Riccati
from ocp.solver.direct.transcription.nodal_nlp import Expansion, NodalNlp, Point
from ocp.solver.direct.transcription.outcome import Stop

_GUESSES = 8  # of the active set, in one step
_DAMPINGS = (0, 0.1, 1, 10, 100)  # tried in turn, until the Hessian is positive definite
_FAR = 2.0  # a step of so many times a state's size has left the linearisation behind
_LEFT = 30  # times the tolerance: the error left in the controls. The objective's is its square


class _Quadratic:
    """A step's programme, by stages with the vector (states at the start, 1, controls).

    The constant 1 carries the defects and the gradient, so factoring leaves nothing to solve.
    """

    def __init__(self, nlp: NodalNlp) -> None:
        self._nlp, n, d, na, nq = nlp, nlp.n, nlp.degree, nlp.na, nlp.nq
        self._width = width = na + 1 + d * nq
        # An interval's linearised equations: a matrix for its inner states, and their right sides.
        by_states = nlp.rule.derivative[:, None, :, None] * np.eye(na)[:, None]
        self._constant = np.zeros((d * na, d * na + width))
        self._constant[:, : d * na] = by_states[:, :, 1:].reshape(d * na, -1)
        self._constant[:, d * na : d * na + na] = -by_states[:, :, 0].reshape(d * na, na)
        (rows, columns), point = nlp.entries, np.arange(d)[:, None]
        self._signs = np.where(columns < na, -1.0, 1.0)
        columns = columns + np.where(columns < na, point * na, d * na + 1 + point * nq)
        self._places = (point * na + rows) * (d * na + width) + columns
        self._spread = np.zeros((n, d, na + nq, width))  # from a stage's vector to each point's
        self._spread[:, :, na:, na + 1 :] = np.eye(d * nq).reshape(d, nq, -1)
        self._moves = np.zeros((n, na + 1, width))
        self._moves[:, na, na] = 1
        self._first, self._own = np.eye(na + 1)[na], np.arange(na + 1, width)

    def linearise(self, at: Expansion) -> None:
        """Raises `LinAlgError` unless each interval's equations can be solved for its states."""
        n, d, na, self._at = self._nlp.n, self._nlp.degree, self._nlp.na, at
        equations = self._constant[None].repeat(n, axis=0)
        equations.reshape(n, -1)[:, self._places] += at.slopes * self._signs
        equations[:, :, (d + 1) * na] = at.defects.reshape(n, -1)
        self._inverse = inverses(equations[:, :, : d * na], na)
        inner = self._inverse @ equations[:, :, d * na :]
        self._spread[:, :, :na] = inner.reshape(n, d, na, -1)
        self._moves[:, :na] = inner[:, -na:]
        self.damp(0)

    def damp(self, damping: float) -> None:
        """By this multiple of the mean square of the change over time."""
        nlp, spread, na = self._nlp, self._spread, self._nlp.na
        self._bent = bent = self._at.hessian @ spread
        if damping:
            bent += damping * nlp.shares[..., None, None] * spread
        bent[..., na] += self._at.gradient
        shape = (nlp.n, -1, self._width)
        self._costs = spread.reshape(shape).mT @ bent.reshape(shape)
        self._costs[:, na] = self._costs[:, :, na]

    def solve(self, held: Mask, targets: Array) -> tuple[Array, Array]:
        """The controls' changes, and the gradient in them. Only those `held` have `targets`.

        Raises `LinAlgError` unless there is a unique minimum.
        """
        na, kept = self._nlp.na, np.ones((self._nlp.n, 1, self._width))
        kept[:, 0, na + 1 :] = ~held
        costs, moves = self._costs * (kept * kept.mT), self._moves * kept
        linear = self._costs[:, na] + np.vecmat(targets, self._costs[:, na + 1 :])
        costs[:, na] = costs[:, :, na] = linear * kept[:, 0]
        costs[:, self._own, self._own] += held
        moves[:, :, na] += np.matvec(self._moves[:, :, na + 1 :], targets)
        self._riccati = Riccati(costs, moves, self._own[:0])
        self._z, self._later = self._riccati.follow(self._first)
        self._z[:, na + 1 :] += targets
        gradient = np.matvec(self._costs, self._z) + np.vecmat(self._later, self._moves)
        return self._z[:, na + 1 :], gradient[:, na + 1 :]

    def step(self) -> tuple[Array, Array]:
        """The last solution as the change of (x, u) at each point, and the new multipliers."""
        nlp, z = self._nlp, self._z[:, None]
        forces = np.matvec(self._bent[:, :, : nlp.na], z)
        forces[:, -1] += self._later[:, : nlp.na]
        multipliers = np.vecmat(forces.reshape(nlp.n, -1), self._inverse)
        return np.matvec(self._spread, z), multipliers.reshape(forces.shape)

    def correction(self, defects: Array) -> Array:
        """The change of (x, u) that mends these `defects`, under the last solution's feedback."""
        n, na = self._nlp.n, self._nlp.na
        direct = np.matvec(self._inverse, defects.reshape(n, -1)).reshape(defects.shape)
        shifts = np.zeros((n, na + 1))
        shifts[:, :na] = direct[:, -1]
        change = np.matvec(self._spread, self._riccati.follow(0 * self._first, shifts)[0][:, None])
        change[..., :na] += direct
        return np.asarray(change)


def _moved(nlp: NodalNlp, point: Point, change: Array, multipliers: Array) -> Point:
    u = (point.u + change[..., nlp.na :]).clip(nlp.low, nlp.high)
    return Point(point.x + change[..., : nlp.na], u, multipliers)


def _pressure(nlp: NodalNlp, point: Point, at: Expansion) -> Array:
    """The Lagrangian's gradient in the controls."""
    rows, columns = nlp.entries
    terms = at.slopes * point.multipliers[..., rows]
    return np.asarray(
        at.gradient[..., nlp.na :] + terms @ np.equal.outer(columns - nlp.na, range(nlp.nq))
    )


def solve(nlp: NodalNlp, budget: int) -> tuple[Stop, Point, int]:
    """How it ended, where, and after how many iterations."""
    quadratic, point, before, tol = _Quadratic(nlp), nlp.start, np.inf, nlp.setup.tol
    fixed = (nlp.low == nlp.high).reshape(nlp.n, -1)
    for count in range(1, budget + 1):
        deadline.remaining()
        try:
            quadratic.linearise(at := nlp.expansion(point))
        except np.linalg.LinAlgError:
            return Stop.UNDEFINED, point, count
        down, up = ((bound - point.u).reshape(nlp.n, -1) for bound in (nlp.low, nlp.high))
        if count == 1:
            slope = _pressure(nlp, point, at).reshape(nlp.n, -1)
            low, high = fixed | (slope > 0) & (down > -1e-3), (slope < 0) & (up < 1e-3)
        # A Hamiltonian that is concave in a control has no minimum nearby to be damped towards.
        convex = (at.hessian.diagonal(0, 2, 3)[..., nlp.na :] >= 0).all()
        dampings, damped, guesses, settled = iter(_DAMPINGS[1:] if convex else ()), False, 0, False
        while not settled and guesses < _GUESSES:
            try:
                moves, slope = quadratic.solve(
                    low | high, np.where(low, down, np.where(high, up, 0))
                )
            except np.linalg.LinAlgError:
                if not (damping := next(dampings, None)):
                    return Stop.NOT_CONVEX, point, count
                quadratic.damp(damping)
                damped = True
                continue
            tried, free, guesses = (low, high), ~(low | high), guesses + 1
            low = fixed | low & (slope > 0) | free & (moves < down)
            high = ~fixed & (high & (slope < 0) | free & (moves > up))
            settled = not ((low ^ tried[0]) | (high ^ tried[1])).any()
        change, multipliers = quadratic.step()
        states, controls = np.abs(change[..., : nlp.na]).max(), np.abs(change[..., nlp.na :])
        if not states < _FAR:
            return Stop.NOT_CONVEX, point, count
        point = _moved(nlp, point, change, multipliers)
        # Controls act through their integrals, so a brief change counts for less.
        mean_square = np.vdot(nlp.shares, np.square(controls).sum(axis=2))
        length = max(states, np.sqrt(mean_square), controls.max() / 10)
        # Where it converges quadratically, the square of a step is about the error left.
        if settled and not damped and length**2 <= _LEFT * tol and length <= max(before / 4, tol):
            if length**2 > tol / 100:  # defects count in the objective to first order
                point = _moved(nlp, point, quadratic.correction(nlp.defects(point)), multipliers)
            return Stop.CONVERGED, point, count
        before = length
    return Stop.BUDGET, point, budget
