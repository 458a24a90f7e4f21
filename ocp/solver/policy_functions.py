"""A policy given in Python, as numbers and functions of the time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp.errors import InputError, suggest
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, peak

_FIRST_ROWS = 1001
_MOST_ROWS = 50_000
# Of a control's size, and of the horizon.
_MISS = 1e-7
_JUMP = 1e-11


def sampled_policy(
    problem: Problem, policy: Mapping[str, Any], until: float | None
) -> dict[str, Array]:
    """Rows between which straight lines follow the functions. A jump is located."""
    given = dict[str, Any]()
    known = [*problem.controls, *problem.decided]
    for key, value in policy.items():
        if (name := problem.model.scope.resolve(key)) not in {*known, *problem.interventions}:
            raise InputError(
                f"the policy: '{key}' is an unknown control\n    {suggest(key, known)}"
            )
        given |= dict.fromkeys(problem.members(name), value)

    def values(times: Array) -> Array:
        try:
            found = [
                [float(f(t) if callable(f) else f) for f in given.values()] for t in times.tolist()
            ]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the policy: {error}\n    give numbers, or functions of t alone"
            ) from None
        if not np.isfinite(found).all():
            raise InputError(
                "the policy has no value at some time\n    let each function return a number"
            )
        return np.reshape(found, (len(times), -1))

    t = np.array(
        problem.steps
        or np.linspace(problem.start, max(until or problem.start, problem.end.guess), _FIRST_ROWS)
    )
    u = values(t)
    pending = np.arange(0 if problem.steps else len(t) - 1)
    while pending.size and len(t) < _MOST_ROWS:
        middles = values(times := (t[pending] + t[pending + 1]) / 2)
        off = (np.abs(middles - (u[pending] + u[pending + 1]) / 2) > _MISS * peak(u)).any(axis=1)
        rows = pending[off & (t[pending + 1] - t[pending] > _JUMP * np.ptp(t))]
        keep = np.isin(pending, rows)
        t = np.insert(t, rows + 1, times[keep])
        u = np.insert(u, rows + 1, middles[keep], axis=0)
        pending = ((rows + np.arange(len(rows)))[:, None] + np.arange(2)).ravel()
    jumps = np.flatnonzero(np.diff(t) <= _JUMP * np.ptp(t))
    t[jumps] = t[jumps + 1]
    return {"t": t, **dict(zip(given, u.T, strict=True))}
