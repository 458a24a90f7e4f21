"""Event location: the first time along an arc at which a guard's condition comes to hold."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import legendre_basis
from ocp.numerics.simulation.stepping import Arc, Rows, State, Task

_PLACES = (5, 33)  # in each step: so many that the largest value among them is a peak
_SAMPLED_STATES = 4000  # at all the places of one step, so a larger model has fewer
_CORRECTIONS = 5


class Crossing(NamedTuple):
    """It is `located` unless the condition jumped, as at a break or in discrete time."""

    t: float
    guard: int
    located: bool


def sampled(task: Task, state: State, rows: Rows, arc: Arc) -> tuple[Rows, Array]:
    """Many rows in each step, and y there. The `state` is that at the arc's end."""
    if task.system.problem.model.step:
        dense = rows
        y = arc.y[arc.edges.searchsorted(rows.t)]
    else:
        edges = arc.curve.edges
        h = np.diff(edges)
        count = int(np.clip(_SAMPLED_STATES // task.system.nx, *_PLACES))
        places = np.linspace(0, 1, count)
        t = (edges[:-1, None] * (1 - places) + edges[1:, None] * places).ravel()
        middles = (edges[:-1] + h / 2).repeat(count)
        dense = rows.at(t, middles)
        coefficients = arc.curve.coefficients
        y = (legendre_basis(places, coefficients.shape[1]) @ coefficients).reshape(len(t), -1)
    return Rows(dense.t, dense.u, task.clock(state, dense.clock)), y


def watched(task: Task, state: State, y: Array, clock: Array) -> tuple[Array, Mask]:
    """By row and guard: the condition that would switch it next, and whether that holds."""
    system = task.system
    (values,) = at_points(system.equations.guards, y[:, : system.nx], clock, task.p)
    guards = system.problem.model.guards.values()
    strict = [guard.strict[int(mode)] for guard, mode in zip(guards, state.modes, strict=True)]
    return values, np.where(strict, values > 0, values >= 0)


def first_crossing(
    task: Task, state: State, rows: Rows, arc: Arc, advance_to: Callable[[float], Arc]
) -> tuple[Crossing | None, Arc]:
    """The crossing, if there is one, and the arc up to it.

    The curve brackets it. Newton's method then finds it on the integrated state itself, and lands
    just beyond it, so that the condition does hold there.
    """
    after = task.after(state, arc)
    dense, y = sampled(task, after, rows, arc)
    values, holds = watched(task, state, y, dense.clock)
    holds[0] = False  # the guards have been settled there
    if not holds.any():
        return None, arc
    i = int(holds.any(axis=1).argmax())
    low, high = dense.t[i - 1 : i + 1].tolist()
    shares = np.nan_to_num(values[i - 1] / (values[i - 1] - values[i])).clip(0, 1)
    guard = int(np.where(holds[i], shares, np.inf).argmin())
    if low == high or task.system.problem.model.step:
        return Crossing(high, guard, False), advance_to(high)
    beyond = 1e-2 * task.accuracy.rtol * task.system.horizon
    slope = (values[i, guard] - values[i - 1, guard]) / (high - low)
    time = low + shares[guard] * (high - low)
    before = None
    for _ in range(_CORRECTIONS):
        time = min(max(time, low) + beyond, high)
        arc = advance_to(time)
        clock = rows.at(np.array([time]), np.array([(low + high) / 2])).clock
        value, held = watched(task, state, arc.y[-1:], task.clock(task.after(state, arc), clock))
        miss = float(value[0, guard])
        if before and time != before[0] and (secant := (miss - before[1]) / (time - before[0])) > 0:
            slope = secant
        if not slope > 0 or (held[0, guard] and miss < 100 * beyond * slope):
            break
        before = (time, miss)
        time -= miss / slope
    return Crossing(float(arc.edges[-1]), guard, True), arc
