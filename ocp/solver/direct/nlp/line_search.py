"""Newton's steps to a strict local minimum: full ones near it, and safeguarded ones from afar."""

from __future__ import annotations

import numpy as np

from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.nlp.newton import Iterate, Newton
from ocp.solver.direct.transcription.setup import Answer

_FULL_STEPS = 10
_MAX_STEPS = 300
_NEAR = 1e-3  # a step this short leaves too little gain to tell by the objective
_DAMPING = (1e-2, 1e4)


def converge(newton: Newton, guess: Trajectory, safeguarded: bool) -> Answer | None:
    """Full steps come first, since they cost a third as much."""
    start = newton.start(guess)
    try:
        return _full_steps(newton, start) or (_descend(newton, start) if safeguarded else None)
    except np.linalg.LinAlgError:
        return None


def _full_steps(newton: Newton, at: Iterate) -> Answer | None:
    tol, sides, before = newton.setup.tol, None, np.inf
    for _ in range(_FULL_STEPS):
        step = newton.step(at, sides)
        if not (step.plan.convex and np.abs(step.x).max() < 2):
            break
        at, sides = newton.moved(at, step), step.plan.sides
        # Where it converges quadratically, the square of a step is about the error left.
        if step.plan.settled and step.size**2 <= tol and step.size <= max(before / 4, tol):
            return newton.answer(at, step.objective)
        before = step.size
    return None


def _restored(newton: Newton, at: Iterate) -> tuple[Iterate, float]:
    """The states that these controls lead to, and their objective; or else infinity."""
    for _ in range(8):
        step = newton.step(at, held=True)
        at = newton.moved(at, step)
        if step.size < 1e-4:
            return at, step.objective
        if not step.size < 1e3:
            break
    return at, np.inf


def _descend(newton: Newton, at: Iterate) -> Answer | None:
    """Levenberg's damping and a line search, with the dynamics met at every trial.

    An epidemic grows exponentially, so a linearised path is soon far from the true one.
    """
    (at, objective), damping = _restored(newton, at), 0.0
    while objective < np.inf and damping < _DAMPING[1] and newton.steps < _MAX_STEPS:
        step = newton.step(at, newton.bounds_met(at) if damping else None, damping)
        if step.plan.convex and step.size < _NEAR and (answer := _full_steps(newton, at)):
            return answer
        for share in (1, 0.3, 0.1) if step.plan.convex else ():
            trial, value = _restored(newton, newton.moved(at, step, share))
            if value < objective:
                at, objective = trial, value
                if share == 1:
                    damping = damping / 3 if damping > _DAMPING[0] / 10 else 0
                break
        else:
            damping = max(5 * damping, _DAMPING[0])
    return None
