"""Optima that no mesh can hold, told by how the answers change as the mesh gets finer."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Mask, merged
from ocp.numerics.trajectory import Trajectory

_GROWTH = 3  # of a control's peak, from the first mesh to a later one
_BRIEF = 0.01  # of the horizon: how long an impulse lasts at most
_SWINGS = 20  # fewer, each across the control's whole range, may be true switches
_PERIODS = 100  # of an alternating policy
_RESTLESS = 0.15  # of the horizon: for so long, a chattering control swings every few intervals


def _impulse(history: list[Trajectory], j: int, name: str) -> str | None:
    paths = [trajectory.path() for trajectory in history]
    peaks = np.array([np.abs(path.u[:, j]).max() for path in paths])
    tallest = paths[peaks.argmax()]
    size, t = np.abs(tallest.u[:, j]), tallest.t
    brief = np.diff(t) @ (size[1:] > size.max() / 2) < _BRIEF * np.ptp(t)
    if not (brief and peaks.max() > _GROWTH * peaks[0]):
        return None
    bound = "max" if tallest.u[size.argmax(), j] > 0 else "min"
    return (
        f"the best {name} is an impulse near t = {t[size.argmax()]:.3g}: the finer the "
        f"mesh, the higher and briefer it gets\n    give {name} a `{bound}`"
    )


def _chatters(history: list[Trajectory]) -> Mask:
    """By control: whether it keeps swinging across its range on the finest mesh."""
    system, finest = history[0].system, max(history, key=lambda one: len(one.middles))
    u, lengths = finest.path().u, np.diff(finest.edges)
    moves = np.abs(np.diff(u, axis=0, prepend=u[:1])) / np.ptp(u, axis=0)
    found = system.pointwise & (moves.sum(axis=0) > _SWINGS)
    for j in np.flatnonzero(found):
        swings = np.convolve(np.bincount(finest.node_k, moves[:, j]), np.ones(5))[2:-2]
        found[j] = lengths @ (swings > 0.9) > _RESTLESS * lengths.sum()
    return np.asarray(found)


def remedy(history: list[Trajectory]) -> str | None:
    """What to tell the user, if the answers in `history` tend to an impulse or to chattering."""
    if len(history) < 2:
        return None
    system, chatters = history[0].system, _chatters(history)
    for j in np.flatnonzero(system.pointwise).tolist():
        name = system.problem.controls[j]
        if np.isinf(system.high[j] - system.low[j]) and (found := _impulse(history, j, name)):
            return found
        if chatters[j]:
            return (
                f"the best {name} chatters: the finer the mesh, the faster it alternates\n"
                f"    give {name} a `step`, the shortest time for which it can be held"
            )
    return None


def alternating(history: list[Trajectory]) -> tuple[Array, Array] | None:
    """The first answer's times and controls, with those that chatter switched between their bounds.

    Each keeps its mean over every period. The meshes' own swings are slow, and fall by chance.
    """
    if len(history) < 2:
        return None
    first, system = history[0], history[0].system
    swung = _chatters(history) & np.isfinite(system.high - system.low)
    if not swung.any():
        return None
    edges = merged(first.edges, np.linspace(first.edges[0], first.edges[-1], _PERIODS + 1))
    starts, lengths = edges[:-1], np.diff(edges)
    means, (low, high) = first.when(starts + lengths / 2).u, system.bounds(starts + lengths / 2)
    shares = np.divide(means - low, high - low, np.zeros_like(means), where=swung & (low < high))
    drops = starts[:, None] + shares * lengths[:, None]
    t = merged(edges, drops.ravel().clip(max=edges[-1]))
    period = edges.searchsorted(t[:-1], "right") - 1
    levels = np.where(t[:-1, None] < drops[period], high[period], low[period])
    return t.repeat(2)[1:-1], np.where(swung, levels, means[period]).repeat(2, axis=0)
