"""Pontryagin's conditions, tested on an answer's rows with the multipliers that it carries."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Index, equal_runs, peak, running_integral, trapezoid_weights
from ocp.numerics.hamiltonian import Hamiltonian
from ocp.numerics.integration import integrate, objective_of
from ocp.numerics.trajectory import BINDS, Points, Trajectory

_WORTH_A_TRIAL = 1e-4  # of the objective


def residuals(
    trajectory: Trajectory, rows: Points, path_multipliers: Array
) -> tuple[dict[str, float], float, Array]:
    """Relative residuals of the adjoint equations, the minimum condition and transversality.

    Also what chattering could gain at most, which the residuals leave out; and by interval, the
    adjoint residual of the stretch that holds it.
    """
    system = trajectory.system
    by_state, by_control = np.zeros_like(rows.x), np.zeros_like(rows.u)
    if path_multipliers.size:
        slopes = system.path_slopes(rows.x, rows.u, rows.clock)
        by_state, by_control = (
            np.einsum("rc,rci->ri", path_multipliers, np.nan_to_num(s)) for s in slopes
        )
    at_end = np.append(1, trajectory.multipliers) @ system.endpoint(rows.x[-1], rows.clock[-1])[1]
    gain, chattering = _pointwise_gain(trajectory, rows)
    gain += _averaged_gain(trajectory, rows, by_control)
    misses = _adjoint(trajectory, rows, by_state, at_end[:-1])
    conditions = {
        "adjoint": float(misses.max()),
        "minimum": gain,
        "transversality": max(
            _free_start(trajectory, rows, by_state[0]), _free_end(trajectory, rows, at_end[-1])
        ),
    }
    return conditions, chattering, misses


def _adjoint(trajectory: Trajectory, rows: Points, jumps: Array, final: Array) -> Array:
    """The adjoint equations in integral form, over up to 20 stretches of whole intervals."""
    rate = trajectory.system.adjoint(rows.x, rows.u, rows.clock, rows.costate)
    change = running_integral(rows.t, rate) - np.cumsum(jumps, axis=0)
    starts = rows.starts
    marks = np.append(starts[:: -(-len(starts) // 20)], len(rows.k) - 1)
    costate = np.vstack([rows.costate[marks[:-1]], final])
    scales = trajectory.scales
    size = peak(rows.costate) + trapezoid_weights(rows.t) @ np.abs(rate)
    size += 1e-3 * scales.objective / scales.states
    misses = np.abs(np.diff(costate - change[marks], axis=0)) / size
    for i in np.flatnonzero(peak(misses) > 1e-3):
        # A stiff costate damps a residual quickly, so divide by its rate of decay.
        at, unit = (
            (rows.x[marks], rows.u[marks], rows.clock[marks]),
            np.eye(len(size))[[i] * len(marks)],
        )
        system = trajectory.system
        damping = (system.adjoint(*at, unit) - system.adjoint(*at, 0 * unit))[:, i]
        misses[:, i] /= np.maximum(
            1, np.minimum(damping[1:], damping[:-1]) * np.diff(rows.t[marks]) / 20
        )
    return np.asarray(misses.max(axis=1)[np.searchsorted(marks, starts, "right") - 1])


def _constrained(trajectory: Trajectory) -> np.ndarray:
    """The intervals where a path constraint binds, and their neighbours."""
    binds = trajectory.binding.sum(axis=1) > BINDS
    return np.convolve(binds, np.ones(5), "full")[2:-2] > 0


def _pointwise_gain(trajectory: Trajectory, rows: Points) -> tuple[float, float]:
    """What the best control at each instant would gain, where no path constraint binds.

    The second part is from a distant minimum of H to which it does not pay to move and stay. Only
    alternating between the two gains that, and the answer is a local optimum all the same.
    """
    system, scales = trajectory.system, trajectory.scales
    free = system.pointwise & ~_constrained(trajectory)[rows.k, None]
    if not free.any():
        return 0.0, 0.0
    low, high = (np.where(free, bound[rows.k], rows.u) for bound in trajectory.bounds)
    law = Hamiltonian(system, rows.x, rows.clock, rows.costate, low, high, scales.controls, rows.u)
    best, gain = law.minimum()
    if len(system.path_equal):
        allowed = (
            np.maximum(system.running_and_path(rows.x, rows.u, rows.clock)[1], 0)
            + 1e-6 * scales.path
        )
        gain = gain * (system.running_and_path(rows.x, best, rows.clock)[1] <= allowed).all(axis=1)
    weights = trapezoid_weights(rows.t) / scales.objective
    total = float(weights @ gain)
    if total < _WORTH_A_TRIAL or len(system.path_equal) + len(system.final_equal):
        return total, 0.0
    inside = ((rows.u > low) & (rows.u < high)).any(axis=1)
    distant = inside & (gain > 10 * np.abs(law.minimum(search=False)[1]))
    moved = integrate(system, rows.t, np.where(distant[:, None], best, rows.u), rows.x[0], 1e-8)
    chattering = float(weights @ (gain * distant)) * (
        objective_of(system, moved) > trajectory.objective
    )
    return total - chattering, chattering


def _averaged_gain(trajectory: Trajectory, rows: Points, by_constraints: Array) -> float:
    """The first-order gain from moving a control towards a bound over a whole stretch.

    This is the minimum condition for a step, for a limited rate, and along a constraint. A
    tenth of the way counts, since the move ignores curvature.
    """
    system, gain = trajectory.system, 0.0
    if not (system.stepped.any() or system.rated.any() or _constrained(trajectory).any()):
        return gain
    slope = system.control_derivatives(rows.x, rows.u, rows.clock, rows.costate)[1]
    gradients = (
        np.nan_to_num(slope, posinf=0, neginf=0) * trapezoid_weights(rows.t)[:, None]
        + by_constraints
    )
    low, high = (bound[rows.k] for bound in trajectory.bounds)
    for j, control in enumerate(system.controls):
        stretches: Index = np.where(_constrained(trajectory), 0, -1)[rows.k]
        reach = trajectory.scales.controls[j]
        targets = [
            np.maximum(low[:, j], rows.u[:, j] - reach),
            np.minimum(high[:, j], rows.u[:, j] + reach),
        ]
        if control.rate:
            stretches = np.zeros(len(rows.k), int)
            if control.initial is not None:
                targets = [np.clip(control.initial, low[:, j], high[:, j])]
        elif control.step:
            stretches = system.steps(j, trajectory.middles)[rows.k]
        for first, last in equal_runs(stretches):
            if stretches[first] >= 0:
                moves = [(target - rows.u[:, j])[first:last] for target in targets]
                gain += max(0.0, *(-gradients[first:last, j] @ move for move in moves))
    return gain / 10 / trajectory.scales.objective


def _free_start(trajectory: Trajectory, rows: Points, jump: Array) -> float:
    """A free initial value has no costate, unless it lies on a bound."""
    system, scales = trajectory.system, trajectory.scales
    pull = rows.costate[0] + jump
    room = np.where(pull > 0, rows.x[0] - system.x_low, system.x_high - rows.x[0])
    return float((np.abs(pull) * np.clip(room, 0, scales.states)).max() / scales.objective)


def _free_end(trajectory: Trajectory, rows: Points, slope: float) -> float:
    """At a free final time, the Hamiltonian balances the time derivative of the end terms."""
    problem, end = trajectory.system.problem, trajectory.edges[-1]
    if not problem.end.free:
        return 0.0
    last = (column[-1:] for column in (rows.x, rows.u, rows.clock, rows.costate))
    length, slope = end - problem.start, slope + trajectory.system.control_derivatives(*last)[0][0]
    on_break = np.isclose(problem.breaks(end + 1e-3 * length), end, rtol=0, atol=1e-5 * length)
    if on_break.any() or _constrained(trajectory)[-1]:
        return 0.0  # the objective has a corner there, or the costates jump
    room = end - problem.end.low if slope > 0 else problem.end.high - end
    return float(abs(slope) * np.clip(room, 0, length) / trajectory.scales.objective)
