"""Scaling: the typical size of every quantity along a path. Tolerances are relative to these."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.structure import Constraint
from ocp.numerics.arrays import Array, finite, peak, trapezoid_weights
from ocp.numerics.system import System

_NEGLIGIBLE, _LEAST = 1e-10, 1e-4  # of the first path's objective, and of its states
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
    problem, sizes = system.problem, finite(swing, posinf=0)
    for i, constraint in enumerate(constraints):
        sides = [constraint.right] + [constraint.left] * (constraint.kind != "integral")
        for side in sides:
            constant = problem.model.scope.depends(side.node) <= {"parameter"}
            if constant and (value := abs(problem.constant(side))) > 1e-9 * sizes[i]:
                sizes[i] = value
                break
    return _usable(sizes)


def _objective_size(t: Array, running: Array, terminal: float, prior: Scales | None) -> float:
    """The objective's value, unless its terms nearly cancel."""
    weights = trapezoid_weights(t)
    size = float(
        max(abs(weights @ running + terminal), 1e-2 * (weights @ np.abs(running) + abs(terminal)))
    )
    if not prior:
        return size if 0 < size < np.inf else 1.0
    before = min(prior.objective, prior.negligible / _NEGLIGIBLE)
    size = max(size, _FALL * before) if 0 < size < np.inf else before
    return max(size, prior.negligible)


def measure_scales(
    system: System, x: Array, u: Array, clock: Array, prior: Scales | None
) -> Scales:
    """Sizes along one path.

    The check is relative to them, so their floors come from the first path: an iterate that blew
    up must not excuse the errors of a later one.
    """
    t = clock[:, 0]
    states = _usable(peak(x), prior.states if prior else 1.0)
    least = prior.least if prior else _LEAST * states
    states, controls = np.maximum(states, least), system.high - system.low
    if not (bounded := (controls > 0) & (controls < np.inf)).all():
        seen = (
            _usable(peak(u), prior.controls, _FALL * prior.controls) if prior else _usable(peak(u))
        )
        controls = np.where(bounded, controls, seen)
    ends, slopes = system.endpoint(x[-1], clock[-1])
    objective = _objective_size(t, system.running_and_path(x, u, clock)[0], ends[0], prior)
    path = final = np.zeros(0)
    if len(system.path_equal):
        by_state, by_control = system.path_slopes(x, u, clock)
        swing = peak(np.abs(by_state) @ states + np.abs(by_control) @ controls)
        path = _constraint_sizes(system, system.equations.path_constraints, swing)
    if len(system.final_equal):
        swing = np.abs(slopes[1:]) @ np.append(states, t[-1] - t[0])
        final = _constraint_sizes(system, system.equations.end_constraints, swing)
    if integrals := system.nx - len(system.problem.states):  # a budget is its total's size
        states[-integrals:] = np.maximum(states[-integrals:], final[-integrals:])
    negligible = prior.negligible if prior else _NEGLIGIBLE * objective
    return Scales(states, controls, objective, path, final, negligible, least)


def violations(excess: Array, equal: np.ndarray) -> Array:
    """How far each constraint is broken, given the values of g in g <= 0 or g == 0."""
    return np.where(equal, np.abs(excess), np.maximum(excess, 0))
