"""The iterates of the interior-point method: where they start, and what they leave as an answer.

A row c <= 0 has a slack s > 0 with c + s = 0, and a multiplier y > 0 with s y = mu * weight. The
weights are shares of the horizon, so mu means the same on every mesh. An equality has s = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.transcription.staged_nlp import Multipliers, StagedNlp, Values

COLD = 0.1  # the first barrier parameter, against an objective of about 1
_PUSH = 1e-2  # how far inside its bounds a cold start begins
# A variable this near to an active bound is put on it. The states do not follow, and an epidemic
# magnifies the difference, so it must be far nearer where there is a constraint to be upset.
_ON_BOUND, _ON_BOUND_WITH_ROWS = 1e-4, 1e-8


class Iterate(NamedTuple):
    point: Array
    values: Values
    slacks: Array
    multipliers: Multipliers


def _inside(nlp: StagedNlp, w: Array, room: Array) -> Array:
    """`w` with the `room` that each bound asks for."""
    margins = np.zeros((2, nlp.variables))
    margins[(nlp.signs > 0).astype(int), nlp.bounded] = room
    below, above = np.minimum(margins, (nlp.high - nlp.low) / 4)
    return np.append(w[: nlp.size], np.clip(w[nlp.size :], nlp.low + below, nlp.high - above))


def _centred(
    nlp: StagedNlp, w: Array, at: Values, s: Array, old: Multipliers, mu: float
) -> Iterate:
    s[nlp.bound_rows] = -at.rows[nlp.bound_rows]  # so that no step can cross a bound
    y = np.where(nlp.equal, old.rows, mu * nlp.weights / s)
    return Iterate(w, at, s * ~nlp.equal, Multipliers(old.defects, y))


def cold_start(nlp: StagedNlp) -> Iterate:
    w = _inside(nlp, nlp.start(), np.full(len(nlp.bounded), _PUSH))
    at = nlp.evaluate(w)
    none = Multipliers(np.zeros_like(at.defects), np.zeros_like(at.rows))
    return _centred(nlp, w, at, np.maximum(np.abs(at.rows), _PUSH), none, COLD)


def warm_start(nlp: StagedNlp, mu: float) -> Iterate:
    """Each row's slack and multiplier move to the central path, and keep their difference."""
    w, carried, bounds = nlp.start(), nlp.carried(), nlp.bound_rows
    at = nlp.evaluate(w)
    pressure = -nlp.differentiate(at, carried).gradient[nlp.size :][nlp.bounded] * nlp.signs
    carried.rows[bounds] = np.maximum(pressure, 0) * (at.rows[bounds] > -_PUSH / 10)
    lead = np.maximum(-at.rows, 0) - carried.rows / nlp.weights
    larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * mu)) / 2
    s = np.where(lead > 0, larger, mu / larger)
    w = _inside(nlp, w, np.minimum(s[bounds], np.sqrt(mu)))
    return _centred(nlp, w, nlp.evaluate(w), s, carried, mu)


def without_barrier(nlp: StagedNlp, now: Iterate) -> tuple[Array, Multipliers]:
    """Variables go onto their active bounds."""
    w, _, s, (_, y) = now
    active = nlp.equal | (y > s * nlp.weights)
    near = _ON_BOUND_WITH_ROWS if nlp.bound_rows.start else _ON_BOUND
    on = (active & (s < near))[nlp.bound_rows]
    w = w.copy()
    w[nlp.size + nlp.bounded[on]] += (nlp.signs * s[nlp.bound_rows])[on]
    return w, now.multipliers
