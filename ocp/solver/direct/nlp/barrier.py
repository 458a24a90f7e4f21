"""The iterates of the interior-point method: where they start, and what they leave as an answer.

A constraint c <= 0 has a slack s > 0 with c + s = 0, and a multiplier y > 0 with s y = mu * weight.
The weights are shares of the horizon, so mu means the same on every mesh. An equality has s = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.nlp.staged_nlp import StagedDuals, StagedNlp, Values
from ocp.solver.tuning import INTERIOR_POINT

# A variable this near to an active bound is put on it. The states do not follow, and an epidemic
# magnifies the difference, so it must be far nearer where there is a constraint to be upset.
_ON_BOUND = 1e-4
_ON_BOUND_WITH_CONSTRAINTS = 1e-8


class Iterate(NamedTuple):
    point: Array
    values: Values
    slacks: Array
    multipliers: StagedDuals


def _inside(nlp: StagedNlp, w: Array, room: Array) -> Array:
    """`w` with the `room` that each bound asks for."""
    margins = np.zeros((2, nlp.variables))
    margins[(nlp.signs > 0).astype(int), nlp.bounded] = room
    below, above = np.minimum(margins, (nlp.high - nlp.low) / 4)
    return np.append(w[: nlp.size], np.clip(w[nlp.size :], nlp.low + below, nlp.high - above))


def _centred(
    nlp: StagedNlp, w: Array, at: Values, s: Array, old: StagedDuals, mu: float
) -> Iterate:
    s[nlp.bound_rows] = -at.constraints[nlp.bound_rows]  # so that no step can cross a bound
    y = np.where(nlp.equal, old.constraints, mu * nlp.weights / s)
    return Iterate(w, at, s * ~nlp.equal, StagedDuals(old.defects, y))


def cold_start(nlp: StagedNlp, mu: float) -> Iterate:
    push = INTERIOR_POINT.bound_push
    w = _inside(nlp, nlp.start(), np.full(len(nlp.bounded), push))
    at = nlp.evaluate(w)
    none = StagedDuals(np.zeros_like(at.defects), np.zeros_like(at.constraints))
    return _centred(nlp, w, at, np.maximum(np.abs(at.constraints), push), none, mu)


def warm_start(nlp: StagedNlp, mu: float) -> Iterate:
    """Each slack and its multiplier move to the central path, and keep their difference."""
    bounds = nlp.bound_rows
    w = nlp.start()
    carried = nlp.carried()
    at = nlp.evaluate(w)
    of_bounds = -nlp.differentiate(at, carried).gradient[nlp.size :][nlp.bounded] * nlp.signs
    close = at.constraints[bounds] > -INTERIOR_POINT.bound_push / 10
    carried.constraints[bounds] = np.maximum(of_bounds, 0) * close
    difference = np.maximum(-at.constraints, 0) - carried.constraints / nlp.weights
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * mu)) / 2
    s = np.where(difference > 0, larger, mu / larger)
    w = _inside(nlp, w, np.minimum(s[bounds], np.sqrt(mu)))
    return _centred(nlp, w, nlp.evaluate(w), s, carried, mu)


def without_barrier(nlp: StagedNlp, now: Iterate) -> Array:
    """The point, with its variables on their active bounds."""
    s = now.slacks
    active = now.multipliers.constraints > s * nlp.weights
    near = _ON_BOUND_WITH_CONSTRAINTS if nlp.bound_rows.start else _ON_BOUND
    on = (active & (s < near))[nlp.bound_rows]
    w = now.point.copy()
    w[nlp.size + nlp.bounded[on]] += (nlp.signs * s[nlp.bound_rows])[on]
    return w
