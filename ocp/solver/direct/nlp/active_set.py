"""Newton's method where only the controls' bounds constrain, from a guess that is close.

Each step solves its quadratic programme by the primal-dual active-set method. It needs two or
three steps where a barrier needs six, but has no line search: it gives up at a long step.
"""

from __future__ import annotations

import numpy as np

from ocp.runtime import deadline
from ocp.solver.direct.nlp.condensing import Condensed
from ocp.solver.direct.transcription.outcome import Stop
from ocp.solver.direct.transcription.staged_nlp import Multipliers, Outcome, StagedNlp

_STIFF = 1e10  # the spring that holds a control on its bound, against an objective of about 1
_GUESSES = 8  # of the active set, in one step
_DAMPINGS = (0, 0.1, 1, 10, 100)  # tried in turn, until the Hessian is positive definite
_FAR = 2.0  # a step of so many times a state's size has left the linearisation behind


def solve(nlp: StagedNlp, budget: int) -> Outcome:
    newton, w, size, tol = Condensed(nlp), nlp.start(), nlp.size, nlp.setup.tol
    multipliers, held, before = nlp.carried(), None, np.inf
    for count in range(1, budget + 1):
        deadline.remaining()
        at = nlp.evaluate(w)
        slopes = nlp.differentiate(at, multipliers)
        if not newton.linearise(slopes):
            return Outcome(Stop.UNDEFINED, w, multipliers, count)
        if held is None:
            forces = -slopes.gradient[size:][nlp.bounded] * nlp.signs
            held = (forces > 0) & (at.rows > -1e-3)
        # A Hamiltonian that is concave in a control has no minimum nearby to be damped towards.
        convex = (slopes.hessian.diagonal(0, 2, 3)[..., nlp.na :] >= 0).all()
        for _ in range(_GUESSES):
            springs, forces = _STIFF * nlp.weights * held, forces * held
            newton.weigh(springs)
            damping = next(filter(newton.factor, _DAMPINGS if convex else (0,)), None)
            if damping is None:
                return Outcome(Stop.NOT_CONVEX, w, multipliers, count)
            gradient = slopes.gradient + nlp.row_gradient(slopes, forces + springs * at.rows)
            step, change = newton.solve(gradient, at.defects)
            beyond = at.rows + nlp.row_changes(slopes, step)
            forces = forces + springs * beyond
            tried, held = held, np.where(held, forces, beyond) > 0
            if settled := bool((held == tried).all()):
                break
        if not np.abs(step[:size]).max() < _FAR:
            return Outcome(Stop.NOT_CONVEX, w, multipliers, count)
        w = w + step
        w[size:] = np.clip(w[size:], nlp.low, nlp.high)
        multipliers = Multipliers(multipliers.defects + change, multipliers.rows)
        # Controls act through their integrals, so a brief change counts for less.
        moves = np.abs(step[size:])
        length = max(np.abs(step[:size]).max(), np.sqrt(nlp.reach @ moves**2), moves.max() / 10)
        # Where it converges quadratically, the square of a step is about the error left.
        if settled and not damping and length**2 <= tol / 10 and length <= max(before / 4, tol):
            return Outcome(Stop.CONVERGED, w, multipliers, count)
        before = length
    return Outcome(Stop.BUDGET, w, multipliers, budget)
