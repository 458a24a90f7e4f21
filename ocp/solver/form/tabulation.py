"""An extremal as a table of rows, which is the form in which it is checked and handed over."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Index, group_indices, peak
from ocp.numerics.policy import Policy
from ocp.numerics.scaling import violations
from ocp.solver.form.extremal import Extremal, Points
from ocp.solver.tuning import CHECK

_ROUNDS = 4


def close_rows(extremal: Extremal, tol: float, finer: float = 1) -> tuple[Points, Array]:
    """Rows so close that straight lines between them can stand for the polynomials.

    They include every node, so the path multipliers are returned by row.
    """
    points = extremal.nodes
    multipliers = extremal.multipliers.path
    if extremal.ocp.discrete:
        return points, multipliers
    for rounds in range(_ROUNDS + 1):
        first = (points.k[1:] == points.k[:-1]).nonzero()[0]
        middle = extremal.at(points.k[first], (points.s[first] + points.s[first + 1]) / 2)
        counts = _cuts(extremal, points, first, middle, tol, finer)
        if counts.max() == 1 or counts.sum() > CHECK.most_rows or rounds == _ROUNDS:
            break
        row, place = group_indices(counts)
        s = points.s[row] + np.append(np.diff(points.s), 0)[row] * place / counts[row]
        points = extremal.at(points.k[row], s)
        multipliers = multipliers[row] * (place == 0)[:, None]
    if len(extremal.scales.path) + len(extremal.scales.final):
        points = points._replace(u=_with_equal_areas(extremal, points, first, middle, tol))
    return points, multipliers


def _with_equal_areas(
    extremal: Extremal, points: Points, first: Index, middle: Points, tol: float
) -> Array:
    """Controls whose straight lines enclose the polynomials' area, by Simpson's rule.

    Chords err always to one side, and a constraint's price makes that count to first order.
    """
    ocp = extremal.ocp
    u = points.u
    lengths = np.diff(points.t)[first, None]
    missing = np.zeros_like(u)
    spans = np.zeros((len(u), 1))
    for ends in (first, first + 1):
        missing[ends] += lengths * (2 * middle.u - u[first] - u[first + 1]) / 3
        spans[ends] += lengths
    low, high = (bound[points.k] for bound in extremal.bounds)
    moves = (u > low) & (u < high) & extremal.nodal & (spans > 0)
    moved = np.where(moves, np.clip(u + missing / spans, low, high), u)
    excess = ocp.excesses(points.x, moved, points.clock) / extremal.scales.path
    broken = violations(excess, ocp.path_equal)[:, extremal.mixed] > 5 * tol  # at a kink
    return np.where(broken.any(axis=1, keepdims=True), u, moved)


def _cuts(
    extremal: Extremal, points: Points, first: Index, middle: Points, tol: float, finer: float
) -> Index:
    """Into how many parts the segment after each row must be cut. `first` begin a segment."""
    ocp = extremal.ocp
    scales = extremal.scales
    horizon = extremal.mesh.horizon
    running, path = ocp.running_and_path(points.x, points.u, points.clock)
    middle_running, middle_path = ocp.running_and_path(middle.x, middle.u, middle.clock)

    def bow(ends: Array, centre: Array) -> Array:
        """How far the curve is from the middle of each chord."""
        return np.asarray(np.abs(centre - (ends[:-1] + ends[1:]).take(first, axis=0) / 2))

    # Without a constraint, an error in the controls costs only its square.
    constrained = len(scales.path) + len(scales.final) > 0
    control_tol = (30 * tol if constrained else 0.2 * np.sqrt(tol)) / finer
    control_size = np.maximum(np.minimum(scales.controls, extremal.u_peak), 1e-4 * scales.controls)
    length = points.t[first + 1] - points.t[first]
    excesses = [
        bow(points.u, middle.u) / (control_size * control_tol),
        bow(points.x, middle.x) / (scales.states * 5e-4),  # so that figures look smooth
        (length[:, None] * (100 / horizon)) ** 2,
    ]
    if len(scales.path):
        chord = (points.u[first] + points.u[first + 1]) / 2
        off = np.abs(ocp.excesses(middle.x, chord, middle.clock) - middle_path)
        near = (middle_path > -1e-3 * scales.path) / scales.path
        excesses.append((bow(path, middle_path) + off * finer) * near / (4 * tol))
    excess = peak(np.concatenate(excesses, axis=1).T)
    # A reader's trapezoid rule should give the objective to 3e-5. Cutting a segment into n parts
    # divides its error by n^2, and these counts meet that budget with the fewest rows.
    errors = np.cbrt(2 / 3 * bow(running, middle_running) * length / scales.objective / 3e-5)
    if (errors**3).sum() > 1.5:
        excess = np.maximum(excess, errors**2 * errors.sum())
    parts = np.where(excess > 1.5, np.ceil(np.sqrt(excess)), 1)
    room = np.maximum(length / (1e-10 * horizon), 1)
    counts = np.ones(len(points.k), int)
    counts[first] = np.minimum(parts, np.minimum(room, 32))
    return counts


def policy_of(extremal: Extremal, rows: Points) -> Policy:
    """Two rows share an edge. Both stay only where something jumps or may jump."""
    ocp = extremal.ocp
    mesh = extremal.mesh
    before = rows.starts[1:] - 1
    changes = np.abs(rows.u[before + 1] - rows.u[before]) / extremal.scales.controls
    jumps = (changes > 1e-9).any(axis=1)
    jumps &= ~((changes < 1e-6) & extremal.nodal | (changes == 0)).all(axis=1)
    keep = np.ones(len(rows.k), bool)
    keep[before] = jumps
    t = rows.t[keep]
    u = rows.u[keep]
    if extremal.at_links and ocp.links[-1].knot == ocp.phases.count:
        t = np.append(t, t[-1])
        u = np.vstack([u, np.where(ocp.stepped, extremal.at_links.u[-1], u[-1])])
    return ocp.policy(mesh, t, u, extremal.initial)


def rough_policy(extremal: Extremal) -> Policy:
    return policy_of(extremal, extremal.nodes)
