"""Pontryagin's conditions, tested on an answer's rows with the multipliers that it carries.

With H = running + costate . f, they are (Bryson and Ho, 1975, chapters 2 and 3):

    adjoint         the costate falls at the rate dH/dx, and ends at the end terms' gradient;
    minimum         no change of the controls lowers H, or its integral over a step;
    transversality  the costate of a free initial value is 0, and H balances a free end.

Path constraints and events add point masses to these gradients. With a delay tau, what H gains from
a delayed term at t + tau counts at t.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import (
    Array,
    Index,
    Mask,
    equal_runs,
    finite,
    peak,
    running_integral,
    trapezoid_weights,
    with_neighbours,
)
from ocp.numerics.delays import sides_of
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import locate
from ocp.solver.form.extremal import Extremal, Points
from ocp.solver.form.hamiltonian import Hamiltonian
from ocp.solver.form.mesh import radau
from ocp.solver.form.tabulation import policy_of
from ocp.solver.runs import ENDS, follow
from ocp.solver.tuning import CHECK

_WORTH_A_TRIAL = 1e-4  # of the objective


class Residuals(NamedTuple):
    conditions: dict[str, float]  # relative residuals
    chattering: float  # what alternating a control could gain at most, which they leave out
    misses: Array  # by interval, the adjoint residual of the stretch that holds it
    costate: Array  # by row; with one more row at each end, for the far side of any event there


def residuals(extremal: Extremal, rows: Points, path_multipliers: Array) -> Residuals:
    ocp = extremal.ocp
    nx = ocp.nx
    masses = _point_masses(extremal, rows, path_multipliers)
    anticipated = extremal.anticipated(rows)[0]
    slope = anticipated[:, :nx] - ocp.adjoint(rows.x, rows.u, rows.clock, rows.costate)
    if ocp.discrete:  # a step acts all at once, as it begins
        masses[rows.starts, :nx] += slope[rows.starts] * extremal.mesh.lengths[:, None]
        slope = 0 * slope
    misses = _adjoint(extremal, rows, slope, masses[:, :nx])
    gain, chattering = _pointwise_gain(extremal, rows)
    gain += _averaged_gain(extremal, rows, masses[:, nx:])
    first = extremal.sensitivity[0] + masses[0, :nx]
    conditions = {
        "adjoint": float(misses.max()),
        "minimum": gain,
        "transversality": max(_free_start(extremal, first), _free_end(extremal, rows)),
    }
    costate = rows.costate
    if ocp.discrete:
        costate = costate + masses[:-2, :nx]
    before = rows.costate[0] + masses[0, :nx]
    return Residuals(conditions, chattering, misses, np.vstack([before, costate, masses[-1, :nx]]))


def _point_masses(extremal: Extremal, rows: Points, path_multipliers: Array) -> Array:
    """The gradients in x and u that sit at single rows.

    Two more rows hold those of the events at the end, and that of the end terms.
    """
    ocp = extremal.ocp
    e = ocp.equations
    mesh = extremal.mesh
    own = ocp.nx + ocp.nu
    masses = np.zeros((len(rows.t) + 2, own + len(ocp.lag_sources)))
    if (active := np.flatnonzero(path_multipliers.any(axis=1))).size:
        at = (rows.x[active], rows.u[active], rows.clock[active])
        gradients = ocp.path_gradient(*at, path_multipliers[active])
        # In discrete time, a constraint at any node of a step reads the state as the step begins.
        np.add.at(masses, rows.starts[rows.k[active]] if ocp.discrete else active, gradients)
    starts = np.append(rows.starts, len(rows.t))
    for i, (knot, event, clock) in enumerate(ocp.links):
        assert extremal.at_links
        x, u, costate, multipliers, _ = (values[i : i + 1] for values in extremal.at_links)
        edge = mesh.knots[knot]
        clock = np.append(mesh.edges[edge], clock[1:])[None]
        extremal.fill_in_delays(clock, clock[:, 0])
        function = e.jump_gradient(event.kind, event.which)
        masses[starts[edge]] += at_points(function, x, u, clock, ocp.p, costate, multipliers)[0][0]
    at_end = (extremal.final[None], extremal.end_clock, ocp.p, extremal.multipliers.final)
    masses[-1] = at_points(e.end_gradient, *at_end)[0][0]
    masses = np.nan_to_num(masses)
    for i, source in enumerate(ocp.lag_sources):
        held = np.flatnonzero(masses[:, own + i])
        if source >= own or not len(held):
            continue
        t = np.append(rows.t, [mesh.edges[-1]] * 2)[held]
        middles = np.append(mesh.middles[rows.k], [mesh.edges[-1]] * 2)[held]
        sides = sides_of(ocp, t, middles) - extremal.delays[i]
        k, s = locate(mesh.edges, t - extremal.delays[i], sides)
        row = starts[k] + ((s > 1e-9) & (not ocp.discrete))
        begun = sides > mesh.edges[0]
        np.add.at(masses[:, source], row[begun], masses[held[begun], own + i])
    return masses[:, :own]


def _adjoint(extremal: Extremal, rows: Points, slope: Array, masses: Array) -> Array:
    """The adjoint equations in integral form, over some stretches of whole intervals."""
    ocp = extremal.ocp
    scales = extremal.scales
    falls = running_integral(rows.t, slope) + np.cumsum(masses[:-2], axis=0)
    starts = rows.starts
    every = -(-len(starts) // CHECK.stretches)
    marks = np.append(starts[::every], len(rows.k) - 1)
    costate = np.vstack([extremal.sensitivity[::every], masses[-2] + masses[-1]])
    size = peak(np.vstack([extremal.sensitivity, costate[-1]]))
    size += trapezoid_weights(rows.t) @ np.abs(slope) + 1e-3 * scales.objective / scales.states
    misses = np.abs(np.diff(costate + falls[marks], axis=0)) / size
    for i in np.flatnonzero(peak(misses) > 1e-3):
        # A stiff costate damps a residual quickly, so divide by its rate of decay.
        at = (rows.x[marks], rows.u[marks], rows.clock[marks])
        unit = np.eye(1, len(size), int(i)).repeat(len(marks), axis=0)
        damping = (ocp.adjoint(*at, unit) - ocp.adjoint(*at, 0 * unit))[:, i]
        decays = np.minimum(damping[1:], damping[:-1]) * np.diff(rows.t[marks])
        misses[:, i] /= np.maximum(1, decays / 20)
    return np.asarray(misses.max(axis=1)[np.searchsorted(marks, starts, "right") - 1])


def _constrained(extremal: Extremal) -> Mask:
    """The intervals where a path constraint binds, and those near them."""
    return with_neighbours(extremal.binds, 2)


def _pointwise_gain(extremal: Extremal, rows: Points) -> tuple[float, float]:
    """What the best control at each instant would gain, where no path constraint binds.

    The second part is from a distant minimum of H to which it does not pay to move and stay. Only
    alternating between the two gains that, and the answer is a local optimum all the same.
    """
    ocp = extremal.ocp
    scales = extremal.scales
    free = ocp.pointwise & ~ocp.delayed_controls & ~_constrained(extremal)[rows.k, None]
    if not free.any():
        return 0.0, 0.0
    low, high = (np.where(free, bound[rows.k], rows.u) for bound in extremal.bounds)
    law = Hamiltonian(ocp, rows.x, rows.clock, rows.costate, low, high, scales.controls, rows.u)
    best, gain = law.minimum()
    if len(ocp.path_equal):
        allowed = ocp.excesses(rows.x, rows.u, rows.clock).clip(0) + 1e-6 * scales.path
        gain = gain * (ocp.excesses(rows.x, best, rows.clock) <= allowed).all(axis=1)
    weights = trapezoid_weights(rows.t) / scales.objective
    total = float(weights @ gain)
    if total < _WORTH_A_TRIAL or len(ocp.path_equal) + len(ocp.final_equal):
        return total, 0.0
    inside = ((rows.u > low) & (rows.u < high)).any(axis=1)
    distant = inside & (gain > 10 * np.abs(law.minimum(search=False)[1]))
    moved = policy_of(extremal, rows._replace(u=np.where(distant[:, None], best, rows.u)))
    pays = follow(ocp.problem, moved, ENDS, 1e-8).objective <= extremal.objective
    chattering = 0.0 if pays else float(weights @ (gain * distant))
    return total - chattering, chattering


def _control_gradients(
    extremal: Extremal, rows: Points, masses: Array
) -> tuple[Index, Array, Array]:
    """The objective's gradient in the controls, as masses; with their intervals and controls.

    The slope of H is integrated by a finer rule than the method's own. The last mass is that of the
    events at the end.
    """
    ocp = extremal.ocp
    mesh = extremal.mesh
    rule = radau(mesh.degree + 2)
    fine = extremal.at(
        np.arange(mesh.count).repeat(len(rule.nodes)), np.tile(rule.nodes, mesh.count)
    )
    slope = ocp.control_derivatives(fine.x, fine.u, fine.clock, fine.costate)[1]
    slope = slope + extremal.anticipated(fine)[0][:, ocp.nx :]
    spread = finite(slope, posinf=0, neginf=0) * np.outer(mesh.lengths, rule.weights).reshape(-1, 1)
    last = extremal.at_links.u[-1] if extremal.at_links else rows.u[-1]
    k = np.concatenate([fine.k, rows.k, rows.k[-1:]])
    order = k.argsort(kind="stable")
    return (
        k[order],
        np.vstack([fine.u, rows.u, last])[order],
        np.vstack([spread, masses[:-1]])[order],
    )


def _averaged_gain(extremal: Extremal, rows: Points, masses: Array) -> float:
    """The first-order gain from moving a control towards a bound over a whole stretch.

    This is the minimum condition for a step, a pulse, a limited rate or a delayed control, and
    along a constraint. A tenth of the way counts, since the move ignores curvature.
    """
    ocp = extremal.ocp
    constrained = _constrained(extremal)
    if not ((ocp.stepped | ocp.rated | ocp.delayed_controls).any() or constrained.any()):
        return 0.0
    k, u, gradients = _control_gradients(extremal, rows, masses)
    phase = extremal.mesh.phase[k]
    phase[-1] += (ocp.phase_steps[-1] != ocp.phase_steps[-2]).any()
    gain = 0.0
    for j, control in enumerate(ocp.controls):
        low = ocp.phase_low[phase, j]
        high = ocp.phase_high[phase, j]
        reach = extremal.scales.controls[j]
        targets = [np.maximum(low, u[:, j] - reach), np.minimum(high, u[:, j] + reach)]
        stretches: Index
        tested = np.ones(len(k), bool)
        if control.rate:
            stretches = np.zeros(len(k), int)
            if control.initial is not None:
                targets = [np.clip(control.initial, low, high)]
            elif control.before is not None:
                targets = [np.clip(control.before, low, high)]
        elif ocp.stepped[j]:
            stretches = ocp.phase_steps[phase, j]
        elif ocp.delayed_controls[j]:
            stretches = k * CHECK.stretches // extremal.mesh.count
        else:
            stretches = 1 * (tested := constrained[k])
        for first, last in equal_runs(stretches):
            if tested[first]:
                moves = [(target - u[:, j])[first:last] for target in targets]
                gain += max(0.0, *(-gradients[first:last, j] @ move for move in moves))
    return gain / 10 / extremal.scales.objective


def _free_start(extremal: Extremal, costate: Array) -> float:
    """A free initial value has no costate, unless it lies on a bound.

    The costate does not see what a value does by setting a time or a history. The search tests
    those values by simulating their neighbours.
    """
    ocp = extremal.ocp
    x0 = extremal.initial
    room = np.where(costate > 0, x0 - ocp.x_low, ocp.x_high - x0)
    room[ocp.lag_sources[ocp.lag_sources < ocp.nx]] = 0
    if ocp.problem.has_decided_times:
        timed = [name in ocp.problem.model.timing_names for name in ocp.problem.undecided]
        room[ocp.equations.decided][timed] = 0
    gains = np.abs(costate) * np.clip(room, 0, extremal.scales.states)
    return float(gains.max() / extremal.scales.objective)


def _free_end(extremal: Extremal, rows: Points) -> float:
    """At a free final time, the Hamiltonian balances the time derivative of the end terms.

    That holds where the model has no memory, and the end is clear of constraints and other knots.
    """
    ocp = extremal.ocp
    if not ocp.free_end or ocp.has_memory or _constrained(extremal)[-1]:
        return 0.0
    end = extremal.mesh.edges[-1]
    horizon = extremal.mesh.horizon
    gaps = ocp.phases.gaps(extremal.timings)
    if (gaps.t[gaps.slopes[:, -1] != 0] < 1e-5 * horizon).any():
        return 0.0
    by_time = ocp.end_jacobian(extremal.final, extremal.end_clock)[:, -1]
    last = (rows.x[-1:], rows.u[-1:], rows.clock[-1:], rows.costate[-1:])
    slope = (
        np.append(1, extremal.multipliers.final) @ by_time + ocp.control_derivatives(*last)[0][0]
    )
    room = end - ocp.problem.end.low if slope > 0 else ocp.problem.end.high - end
    return float(abs(slope) * np.clip(room, 0, horizon) / extremal.scales.objective)
