"""Scaling: the typical size of every quantity along a path. Tolerances are relative to these."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.structure import Constraint
from ocp.numerics.arrays import Array, finite, peak, running_integral
from ocp.numerics.system import System


@dataclass(frozen=True)
class Scales:
    states: Array
    controls: Array
    objective: float
    path: Array
    final: Array
    negligible: float  # an objective below this counts as zero
    least: Array  # no state's size is taken to be below this


def _with_minimum(size: Array, prior: Array | None) -> Array:
    """Positive scales. One that is nearly zero is bounded below by the `prior` path's."""
    size = finite(size, posinf=0)
    if prior is None:
        return np.where(size > 0, size, 1.0)
    return np.where(size > 0, np.maximum(size, 1e-6 * prior), prior)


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
    return _with_minimum(sizes, None)


def measure_scales(
    system: System, x: Array, u: Array, clock: Array, prior: Scales | None
) -> Scales:
    """Sizes along one path. The objective's is its value, unless its terms nearly cancel."""
    t = clock[:, 0]
    states = _with_minimum(peak(x), prior.states if prior else None)
    least = prior.least if prior else 1e-4 * states
    states = np.maximum(states, least)
    width = system.high - system.low
    bounded = np.isfinite(width) & (width > 0)
    controls = np.where(bounded, width, _with_minimum(peak(u), prior.controls if prior else None))
    running = system.running_and_path(x, u, clock)[0]
    ends, slopes = system.endpoint(x[-1], clock[-1])
    net, gross = running_integral(t, np.column_stack([running, np.abs(running)]))[-1]
    size = max(abs(net + ends[0]), 1e-2 * (gross + abs(ends[0])))
    objective = float(
        _with_minimum(np.array([size]), np.array([prior.objective]) if prior else None)[0]
    )
    negligible = prior.negligible if prior else 1e-10 * objective
    swing = np.zeros(0)
    if len(system.path_equal):
        by_state, by_control = system.path_slopes(x, u, clock)
        swing = peak(np.abs(by_state) @ states + np.abs(by_control) @ controls)
    final_swing = np.abs(slopes[1:]) @ np.append(states, t[-1] - t[0])
    final = _constraint_sizes(system, system.equations.end_constraints, final_swing)
    if integrals := system.nx - len(system.problem.states):  # a budget is its total's size
        states[-integrals:] = np.maximum(states[-integrals:], final[-integrals:])
    return Scales(
        states,
        controls,
        max(objective, negligible),
        _constraint_sizes(system, system.equations.path_constraints, swing),
        final,
        negligible,
        least,
    )


def violations(excess: Array, equal: np.ndarray) -> Array:
    """How far each constraint is broken, given the values of g in g <= 0 or g == 0."""
    return np.where(equal, np.abs(excess), np.maximum(excess, 0))
