"""Optima that no mesh can hold, told by how one start's answers change as the mesh gets finer."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Mask, merged, running_integral
from ocp.numerics.policy import Policy
from ocp.solver.form.extremal import Extremal

_GROWTH = 3  # of a control's peak, from the first mesh to a later one
_BRIEF = 0.01  # of the horizon: how long an impulse lasts at most
_SWINGS = 20  # fewer, each across the control's whole range, may be true switches
_PERIODS = 100  # of an alternating policy
_RESTLESS = 0.15  # of the horizon: for so long, a chattering control swings every few intervals


def _impulse(history: list[Extremal], j: int, name: str) -> str | None:
    """An impulse keeps its area as it narrows. A steep but finite control does not."""
    peaks = np.array([np.abs(one.path.u[:, j]).max() for one in history])
    tallest = history[int(peaks.argmax())].path
    size = np.abs(tallest.u[:, j])
    t = tallest.t
    tall = size > size.max() / 2
    brief = np.diff(t) @ tall[1:] < _BRIEF * np.ptp(t)
    weighty = running_integral(t, size * tall)[-1] > _BRIEF * running_integral(t, size)[-1]
    if not (brief and weighty and min(peaks.max(), 2 * peaks[-1]) > _GROWTH * peaks[0]):
        return None
    bound = "max" if tallest.u[size.argmax(), j] > 0 else "min"
    return (
        f"the best {name} is an impulse near t = {t[size.argmax()]:.3g}: the finer the "
        f"mesh, the higher and briefer it gets\n    give {name} a `{bound}`"
    )


def _chatters(history: list[Extremal]) -> Mask:
    """By control: whether it keeps swinging across its range on the finest mesh."""
    finest = max(history, key=lambda one: one.mesh.count)
    u = finest.nodes.u
    lengths = finest.mesh.lengths
    moves = np.abs(np.diff(u, axis=0, prepend=u[:1])) / np.ptp(u, axis=0)
    found = finest.ocp.pointwise & (moves.sum(axis=0) > _SWINGS)
    for j in np.flatnonzero(found):
        swings = np.convolve(np.bincount(finest.nodes.k, moves[:, j]), np.ones(5))[2:-2]
        found[j] = lengths @ (swings > 0.9) > _RESTLESS * lengths.sum()
    return np.asarray(found)


def remedy(history: list[Extremal]) -> str | None:
    """What to tell the user, if the answers in `history` tend to an impulse or to chattering."""
    if len(history) < 2:
        return None
    ocp = history[0].ocp
    chatters = _chatters(history)
    for j in np.flatnonzero(ocp.pointwise).tolist():
        name = ocp.problem.controls[j]
        if np.isinf(ocp.high[j] - ocp.low[j]) and (found := _impulse(history, j, name)):
            return found
        if chatters[j] and len(history) > 2:  # two meshes show no trend
            return (
                f"the best {name} chatters: the finer the mesh, the faster it alternates\n"
                f"    give {name} a `step`, the shortest time for which it can be held"
            )
    return None


def alternating(first: Extremal, history: list[Extremal]) -> Policy | None:
    """The policy of `first`, with the controls that chatter switched between their bounds.

    Each keeps its mean over every period. The meshes' own swings are slow, and fall by chance.
    """
    ocp = first.ocp
    if ocp.nu != history[0].ocp.nu:
        return None
    swung = _chatters(history) & np.isfinite(ocp.high - ocp.low)
    if not swung.any():
        return None
    edges = merged(
        first.mesh.edges, np.linspace(first.mesh.edges[0], first.mesh.edges[-1], _PERIODS + 1)
    )
    lengths = np.diff(edges)
    middles = first.when(edges[:-1] + lengths / 2)
    means = middles.u
    low, high = (bound[middles.k] for bound in first.bounds)
    shares = np.divide(means - low, high - low, np.zeros_like(means), where=swung & (low < high))
    drops = edges[:-1, None] + shares * lengths[:, None]
    t = merged(edges, drops.ravel().clip(max=edges[-1]))
    period = edges.searchsorted(t[:-1], "right") - 1
    levels = np.where(t[:-1, None] < drops[period], high[period], low[period])
    u = np.where(swung, levels, means[period]).repeat(2, axis=0)
    return ocp.policy(first.mesh, t.repeat(2)[1:-1], u, first.initial)
