"""Newton's method where only bounds constrain, from a guess that is close.

Each step solves its quadratic programme by the primal-dual active-set method (Hintermüller, Ito and
Kunisch, 2002). It needs two or three steps where a barrier needs six, but has no line search: it
gives up at a long step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.runtime import deadline
from ocp.solver.direct.attempts import Stop
from ocp.solver.direct.nlp.condensing import Condenser, Factors, Quadratic
from ocp.solver.direct.nlp.staged_nlp import StagedDuals, StagedNlp, StagedResult, Values

_GUESSES = 8  # of the active set, in one step
_DAMPINGS = (0.1, 1, 10, 100)  # tried in turn, until the Hessian is positive definite
_STIFFNESS = 1e10  # of the spring that holds a variable on its bound, for each share of the horizon
_FAR = 2.0  # a step of so many times a state's size has left the linearisation behind
_LEFT = 30  # times the tolerance: the error left in the controls. The objective's is its square


class _Step(NamedTuple):
    point: Array
    costates: Array  # the change of the defects' multipliers
    active: Mask  # by bound
    factors: Factors
    exact: bool  # whether the active set settled, and no damping was needed


def _step(nlp: StagedNlp, quadratic: Quadratic, at: Values, active: Mask) -> _Step | None:
    derivatives = quadratic.linearised.at
    # A Hamiltonian that is concave in a control has no minimum nearby to be damped towards.
    convex = (derivatives.hessian.diagonal(0, 2, 3)[..., nlp.na :] >= 0).all()
    dampings = iter(_DAMPINGS if convex else ())
    damping: float | None = 0.0
    step = None
    guesses = 0
    while damping is not None and guesses < _GUESSES:
        springs = _STIFFNESS * nlp.weights * active
        if not (factors := quadratic.factored(springs, damping)):
            damping = next(dampings, None)
            continue
        gradient = derivatives.gradient.copy()
        gradient[nlp.size :] += nlp.linear.transposed_times(springs * at.constraints, nlp.variables)
        point, costates = factors.solve(gradient, at.defects)
        # A held variable that strains against its bound stays; a free one that passes it joins.
        excess = at.constraints + nlp.jacobian_times(derivatives, point)
        following = excess > 0
        settled = np.array_equal(following, active)
        tol = nlp.setup.options.tol
        last = settled and np.abs(point[: nlp.size]).max() ** 2 <= _LEFT * tol
        if last and springs @ excess**2 > tol / 100:
            # With the springs' forces as multipliers, they need not give.
            gradient[nlp.size :] += nlp.linear.transposed_times(springs * excess, nlp.variables)
            point, costates = factors.solve(gradient, at.defects)
        step = _Step(point, costates, following, factors, settled and not damping)
        if settled:
            break
        active = following
        guesses += 1
    return None if damping is None else step


def solve(nlp: StagedNlp, budget: int) -> StagedResult:
    tol = nlp.setup.options.tol
    condenser = Condenser(nlp)
    w = nlp.start()
    multipliers = nlp.carried()
    reach = np.abs(nlp.inputs.values) * nlp.shares.ravel()[nlp.inputs.rows // max(nlp.nq, 1)]
    reach = np.bincount(nlp.inputs.columns, reach, nlp.variables)
    active = None
    before = np.inf

    def moved(point: Array) -> Array:
        point[nlp.size :] = point[nlp.size :].clip(nlp.low, nlp.high)
        return point

    for count in range(1, budget + 1):
        deadline.remaining()
        at = nlp.evaluate(w)
        derivatives = nlp.differentiate(at, multipliers)
        try:
            quadratic = condenser.linearised(derivatives).weighted(multipliers.constraints)
        except np.linalg.LinAlgError:
            return StagedResult(Stop.UNDEFINED, w, multipliers, count)
        if active is None:
            presses = derivatives.gradient[nlp.size :][nlp.bounded] * nlp.signs < 0
            active = presses & (at.constraints > -1e-3)
        step = _step(nlp, quadratic, at, active)
        states = np.abs(step.point[: nlp.size]).max() if step else np.inf
        if not step or not states < _FAR:
            return StagedResult(Stop.NOT_CONVEX, w, multipliers, count)
        w = moved(w + step.point)
        multipliers = StagedDuals(multipliers.defects + step.costates, multipliers.constraints)
        active = step.active
        # Controls act through their integrals, so a brief change counts for less.
        controls = step.point[nlp.size :]
        length = max(states, np.sqrt(reach @ controls**2), np.abs(controls).max() / 10)
        # Where it converges quadratically, the square of a step is about the error left.
        if step.exact and length**2 <= _LEFT * tol and length <= max(before / 4, tol):
            if length**2 > tol / 100:  # defects count in the objective to first order
                w = moved(w + step.factors.solve(np.zeros(len(w)), nlp.evaluate(w).defects)[0])
            return StagedResult(Stop.CONVERGED, w, multipliers, count)
        before = float(length)
    return StagedResult(Stop.BUDGET, w, multipliers, budget)
