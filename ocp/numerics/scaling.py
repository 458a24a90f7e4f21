"""Scaling: the typical size of every quantity along a path. Tolerances are relative to these."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.structure import Constraint
from ocp.numerics.arrays import Array, Mask, finite, peak, trapezoid_weights
from ocp.numerics.evaluation import at_points
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory

_NEGLIGIBLE = 1e-10  # of the first path's objective: a smaller one counts as zero
_LEAST = 1e-4  # of a state's size on the first path: it is never taken to be smaller
_FALL = 1e-6  # the most that the objective's or a control's size falls from path to path


@dataclass(frozen=True)
class Scales:
    states: Array
    controls: Array
    objective: float
    path: Array
    final: Array
    negligible: float  # an objective below this counts as zero
    least: Array  # no state's size is taken to be below this


def _usable(size: Array, fallback: Array | float = 1.0, floor: Array | float = 0.0) -> Array:
    """At least `floor`; but `fallback` where `size` is zero or not finite."""
    return np.where((size > 0) & (size < np.inf), np.maximum(size, floor), fallback)


def _constraint_sizes(system: System, constraints: list[Constraint], swing: Array) -> Array:
    """A constraint's constant side, if it has one; else how far its variables can move it."""
    problem = system.problem
    model = problem.model
    sizes = finite(swing, posinf=0)
    undecided = problem.undecided
    for i, constraint in enumerate(constraints):
        for side in [constraint.right] + [constraint.left] * (constraint.kind != "integral"):
            constant = model.scope.depends(side.node) <= {"parameter"}
            if constant and undecided:
                constant = model.reached([side]).isdisjoint(undecided)
            if constant and (value := abs(problem.constant(side))) > 1e-9 * sizes[i]:
                sizes[i] = value
                break
    return _usable(sizes)


def _objective_size(
    system: System, path: Trajectory, terminal: float, prior: Scales | None
) -> float:
    """The objective's value, unless its terms nearly cancel."""
    running = system.running_and_path(path.x, path.u, path.clock)[0]
    weights = trapezoid_weights(path.t)
    integral = float(weights @ running)
    jumps = np.diff(path.totals[:, 0])[path.t[1:] == path.t[:-1]]
    value = abs(integral + jumps.sum() + terminal)
    terms = weights @ np.abs(running) + np.abs(jumps).sum() + abs(terminal)
    size = float(max(value, 1e-2 * terms))
    if not prior:
        return size if 0 < size < np.inf else 1.0
    before = min(prior.objective, prior.negligible / _NEGLIGIBLE)
    size = max(size, _FALL * before) if 0 < size < np.inf else before
    return max(size, prior.negligible)


def _control_sizes(system: System, u: Array, prior: Scales | None) -> Array:
    """Each control's range; or where that is not finite, the most that it reaches."""
    widths = system.high - system.low
    bounded = (widths > 0) & (widths < np.inf)
    if bounded.all():
        return np.asarray(widths)
    seen = _usable(peak(u), prior.controls, _FALL * prior.controls) if prior else _usable(peak(u))
    return np.where(bounded, widths, seen)


def measure_scales(system: System, path: Trajectory, prior: Scales | None = None) -> Scales:
    """Sizes along one path.

    The check is relative to them, so their floors come from the first path: an iterate that blew
    up must not excuse the errors of a later one.
    """
    e = system.equations
    states = _usable(peak(path.x), prior.states if prior else 1.0)
    widths = (system.x_high - system.x_low)[e.decided]
    states[e.decided] = _usable(widths, states[e.decided])
    least = prior.least if prior else _LEAST * states
    states = np.maximum(states, least)
    controls = _control_sizes(system, path.u, prior)
    terminal = system.end_values(path.x[-1], path.end_clock)[0]
    objective = _objective_size(system, path, terminal, prior)
    along = final = np.zeros(0)
    if len(system.path_equal):
        sizes = np.append(states, controls)
        swing = peak(at_points(e.path_swings, path.x, path.u, path.clock, system.p, sizes)[0])
        along = _constraint_sizes(system, e.path_constraints, swing)
    if len(along) > len(e.path_constraints):
        along[len(e.path_constraints) :] = guard_sizes(system, path)
    if len(system.final_equal):
        sizes = np.append(states, path.t[-1] - path.t[0])
        swing = at_points(e.final_swings, path.x[-1:], path.end_clock, system.p, sizes)[0][0]
        final = _constraint_sizes(system, e.end_constraints, swing)
    if count := e.totals.stop - e.totals.start:  # a budget is its total's size
        states[e.totals] = np.maximum(states[e.totals], final[-count:])
    negligible = prior.negligible if prior else _NEGLIGIBLE * objective
    return Scales(states, controls, objective, along, final, negligible, least)


def guard_sizes(system: System, path: Trajectory) -> Array:
    """For each guard, the furthest that it gets from being switched on."""
    clock = path.clock.copy()
    clock[:, system.equations.modes] = 0
    return _usable(peak(at_points(system.equations.guards, path.x, clock, system.p)[0]))


def violations(excess: Array, equal: Mask) -> Array:
    """How far each constraint is broken, given the values of g in g <= 0 or g == 0."""
    return np.where(equal, np.abs(excess), np.maximum(excess, 0))
