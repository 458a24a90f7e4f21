"""Optima that no mesh can hold, told by how the answers change as the mesh gets finer."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import peak
from ocp.numerics.trajectory import Trajectory

_GROWTH = 3  # of a control's peak, from the first mesh to a later one
_BRIEF = 0.01  # of the horizon: how long an impulse lasts at most
_SWINGS = 20  # fewer, each across the control's whole range, may be true switches
_RESTLESS = 0.15  # of the horizon: for so long, a chattering control swings every few intervals


def remedy(history: list[Trajectory]) -> str | None:
    """What to tell the user, if the answers in `history` tend to an impulse or to chattering."""
    if len(history) < 2:
        return None
    paths = [trajectory.path() for trajectory in history]
    system, finest = history[0].system, max(history, key=lambda one: len(one.middles))
    peaks, lengths = np.array([peak(path.u) for path in paths]), np.diff(finest.edges)
    u = finest.path().u
    moves = np.abs(np.diff(u, axis=0, prepend=u[:1])) / np.ptp(u, axis=0)
    for j in np.flatnonzero(system.pointwise):
        name, width = system.problem.controls[j], system.high[j] - system.low[j]
        tallest = paths[peaks[:, j].argmax()]
        size, t = np.abs(tallest.u[:, j]), tallest.t
        brief = np.diff(t) @ (size[1:] > size.max() / 2) < _BRIEF * np.ptp(t)
        if np.isinf(width) and brief and peaks[:, j].max() > _GROWTH * peaks[0, j]:
            bound = "max" if tallest.u[size.argmax(), j] > 0 else "min"
            return (
                f"the best {name} is an impulse near t = {t[size.argmax()]:.3g}: the finer the "
                f"mesh, the higher and briefer it gets\n    give {name} a `{bound}`"
            )
        swings = np.convolve(np.bincount(finest.node_k, moves[:, j]), np.ones(5))[2:-2]
        if moves[:, j].sum() > _SWINGS and lengths @ (swings > 0.9) > _RESTLESS * lengths.sum():
            return (
                f"the best {name} chatters: the finer the mesh, the faster it alternates\n"
                f"    give {name} a `step`, the shortest time for which it can be held"
            )
    return None
