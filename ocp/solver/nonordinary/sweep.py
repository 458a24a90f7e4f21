"""The sweep on a `Transcription`: states forward, adjoints backward, and a step of the controls.

The adjoints are the transposed equations, so those of a delay look ahead. The step is L-BFGS-B's,
and final and integral constraints enter through an augmented Lagrangian.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from ocp.errors import SolveError
from ocp.numerics.arrays import Array
from ocp.numerics.evaluation import nonzeros
from ocp.runtime import deadline
from ocp.solver.direct.transcription.outcome import Stop
from ocp.solver.direct.transcription.setup import WEIGHT
from ocp.solver.direct.transcription.sparse_nlp import Nlp, NlpResult
from ocp.solver.nonordinary.transcription import Transcription

_PASSES, _UPDATES = 400, 12
_STEP = 0.1  # of a control's size: the first step


def derivatives(nlp: Nlp, w: Array) -> tuple[Array, Any]:
    """The objective's gradient, and the rows' Jacobian."""
    pattern = nlp.jacobian.sparsity_out(1)
    entries = (nonzeros(nlp.jacobian, w, None)[1], pattern.row(), pattern.colind())
    return nonzeros(nlp.gradient, w, None)[1], sparse.csc_array(entries, shape=pattern.shape)


def reach_of(transcription: Transcription) -> Array:
    """The share of the horizon on which each of the controls' unknowns acts."""
    controls, h = transcription.controls, np.diff(transcription.controls.edges)
    shares = np.tile(h / 2 / h.sum(), len(controls.left))
    ends = (controls.left.ravel(), controls.right.ravel())
    return np.asarray(sum(np.bincount(end, shares, controls.count) for end in ends))


class _Passes:
    def __init__(self, transcription: Transcription, nlp: Nlp) -> None:
        self._nlp, self._of, self.w, self.count = nlp, transcription, nlp.guess.copy(), 0
        self._states = np.setdiff1d(np.arange(transcription.first_control), transcription.starts)
        self.metric = np.sqrt(reach_of(transcription)) / _STEP
        self.multipliers, self.penalty = np.zeros(len(nlp.row_bounds[0])), 10 * WEIGHT
        self.objective, self.excess, self._worst = 0.0, np.zeros(0), 0.0
        self.estimates = np.zeros(len(transcription.system.final_equal))
        self._factor(self.w)

    def _factor(self, w: Array) -> None:
        self._gradient, self._jacobian = derivatives(self._nlp, w)
        self._lu: Any = splu(self._jacobian[self._of.defects, self._states])

    def _forward(self, w: Array) -> tuple[float, Array] | None:
        """Newton's method, which keeps its factors while they serve."""
        before = np.inf
        for _ in range(40):
            (value,), rows = nonzeros(self._nlp.values, w, None)
            if (miss := np.abs(rows[self._of.defects]).max()) < 1e-12:
                return value, rows
            if not miss < 1e6:
                break
            if miss > before / 5:
                self._factor(w)
            w[self._states], before = w[self._states] - self._lu.solve(rows[self._of.defects]), miss
        return None

    def __call__(self, v: Array) -> tuple[float, Array]:
        deadline.remaining()
        self.count, w, of = self.count + 1, self.w.copy(), self._of
        w[of.first_control :] = v / self.metric
        if not (found := self._forward(w)):
            return 2 * abs(self._worst) + WEIGHT, np.zeros_like(v)
        self._factor(w)
        self.w, self.objective, self.excess = w, found[0], found[1][of.final_rows]
        pulls = self.estimates + self.penalty * self.excess
        pulls = np.where(of.system.final_equal, pulls, np.maximum(pulls, 0))
        self.multipliers[:], self.multipliers[of.final_rows] = 0, pulls
        direct = self._gradient + self._jacobian.T @ self.multipliers
        self.multipliers[of.defects] = -self._lu.solve(direct[self._states], "T")
        slopes = (self._gradient + self._jacobian.T @ self.multipliers)[of.first_control :]
        value = (
            self.objective + (pulls @ pulls - self.estimates @ self.estimates) / 2 / self.penalty
        )
        self._worst = max(self._worst, abs(float(value)))
        return float(value), slopes / self.metric


def _minimised(passes: _Passes, v: Array, bounds: list[tuple[float, float]], tol: float) -> Array:
    """Within bounds, L-BFGS-B's first step is the whole gradient. So it is scaled to 1 at most."""
    size = max(float(np.linalg.norm(passes(v)[1])), 1)

    def scaled(point: Array) -> tuple[float, Array]:
        value, slopes = passes(point)
        return value / size, slopes / size

    rules: Any = {"ftol": tol / 1e4, "gtol": 1e-9 / size, "maxcor": 20}
    rules["maxfun"] = _PASSES - passes.count
    return np.asarray(
        minimize(scaled, v, jac=True, method="L-BFGS-B", bounds=bounds, options=rules).x
    )


def sweep(transcription: Transcription, nlp: Nlp, tol: float) -> NlpResult:
    if transcription.enforced.size or len(nlp.row_bounds[0]) > transcription.final_rows.stop:
        raise SolveError(
            "the problem has path constraints or rates, whose multipliers it cannot find",
            "not_applicable",
        )
    try:
        passes, controls = _Passes(transcription, nlp), slice(transcription.first_control, None)
        bounds = [*zip(*(bound[controls] * passes.metric for bound in nlp.bounds), strict=True)]
        v, stop = nlp.guess[controls] * passes.metric, Stop.BUDGET
        for _ in range(_UPDATES):
            v = _minimised(passes, v, bounds, tol)
            passes(v)
            pulls = passes.multipliers[transcription.final_rows].copy()
            settled = np.abs(pulls - passes.estimates).max(initial=0) / passes.penalty < tol / 3
            if settled or passes.count >= _PASSES:
                stop = Stop.CONVERGED if settled and passes.count < _PASSES else stop
                break
            passes.estimates, passes.penalty = pulls, 3 * passes.penalty
    except RuntimeError as error:  # a singular matrix
        raise SolveError(f"the states' equations have no solution ({error})") from None
    return NlpResult(stop, passes.w, passes.multipliers, passes.objective, passes.count, False)
