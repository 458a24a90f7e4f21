"""A trajectory as a table of rows, which is the form in which it is checked and handed over."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Index, group_indices, peak
from ocp.numerics.scaling import violations
from ocp.numerics.trajectory import Points, Trajectory

_MAX_ROWS = 20_000


def close_rows(trajectory: Trajectory, tol: float, finer: float = 1) -> tuple[Points, Array]:
    """Rows so close that straight lines between them can stand for the polynomials.

    They include every node, so the path multipliers are returned by row.
    """
    points = trajectory.at(trajectory.node_k, trajectory.node_s)
    multipliers = trajectory.path_multipliers
    for rounds in range(5):
        first = (points.k[1:] == points.k[:-1]).nonzero()[0]
        middle = trajectory.at(points.k[first], (points.s[first] + points.s[first + 1]) / 2)
        counts = _cuts(trajectory, points, first, middle, tol, finer)
        if counts.max() == 1 or counts.sum() > _MAX_ROWS or rounds == 4:
            break
        row, place = group_indices(counts)
        s = points.s[row] + np.append(np.diff(points.s), 0)[row] * place / counts[row]
        points = trajectory.at(points.k[row], s)
        multipliers = multipliers[row] * (place == 0)[:, None]
    if len(trajectory.scales.path) + len(trajectory.scales.final):
        points = points._replace(u=_with_equal_areas(trajectory, points, first, middle, tol))
    return points, multipliers


def _with_equal_areas(
    trajectory: Trajectory, points: Points, first: Index, middle: Points, tol: float
) -> Array:
    """Controls whose straight lines enclose the polynomials' area, by Simpson's rule.

    Chords err always to one side, and a constraint's price makes that count to first order.
    """
    u, lengths = points.u, np.diff(points.t)[first, None]
    missing, spans = np.zeros_like(u), np.zeros((len(u), 1))
    for ends in (first, first + 1):
        missing[ends] += lengths * (2 * middle.u - u[first] - u[first + 1]) / 3
        spans[ends] += lengths
    low, high = (bound[points.k] for bound in trajectory.bounds)
    moves = (u > low) & (u < high) & trajectory.nodal & (spans > 0)
    moved = np.where(moves, np.clip(u + missing / spans, low, high), u)
    system, sizes = trajectory.system, trajectory.scales.path
    excess = system.running_and_path(points.x, moved, points.clock)[1] / sizes
    broken = violations(excess, system.path_equal)[:, trajectory.mixed] > 5 * tol  # at a kink
    return np.where(broken.any(axis=1, keepdims=True), u, moved)


def _cuts(
    trajectory: Trajectory, points: Points, first: Index, middle: Points, tol: float, finer: float
) -> Index:
    """Into how many parts the segment after each row must be cut. `first` begin a segment."""
    system, scales = trajectory.system, trajectory.scales
    running, path = system.running_and_path(points.x, points.u, points.clock)
    middle_running, middle_path = system.running_and_path(middle.x, middle.u, middle.clock)

    def bow(ends: Array, centre: Array) -> Array:
        return np.asarray(np.abs(centre - (ends[:-1] + ends[1:]).take(first, axis=0) / 2))

    length = points.t[first + 1] - points.t[first]
    horizon = trajectory.edges[-1] - trajectory.edges[0]
    constrained = len(scales.path) + len(scales.final) > 0
    control_tol = (30 * tol if constrained else 0.2 * np.sqrt(tol)) / finer
    control_size = np.maximum(
        np.minimum(scales.controls, trajectory.u_peak), 1e-4 * scales.controls
    )
    excesses = [
        bow(points.u, middle.u) / (control_size * control_tol),
        bow(points.x, middle.x) / (scales.states * 5e-4),
        (length[:, None] * (100 / horizon)) ** 2,
    ]
    if len(scales.path):
        chord = (points.u[first] + points.u[first + 1]) / 2
        off = np.abs(system.running_and_path(middle.x, chord, middle.clock)[1] - middle_path)
        near = (middle_path > -1e-3 * scales.path) / scales.path
        excesses.append((bow(path, middle_path) + off * finer) * near / (4 * tol))
    excess = peak(np.concatenate(excesses, axis=1).T)
    # Cutting a segment into n parts divides its trapezoid error by n^2. These counts meet
    # the budget with the fewest rows.
    errors = np.cbrt(2 / 3 * bow(running, middle_running) * length / scales.objective / 3e-5)
    if (errors**3).sum() > 1.5:
        excess = np.maximum(excess, errors**2 * errors.sum())
    counts = np.ones(len(points.k), int)
    parts = np.where(excess > 1.5, np.ceil(np.sqrt(excess)), 1)
    room = np.maximum(length / (1e-10 * horizon), 1)
    counts[first] = np.minimum(parts, np.minimum(room, 32))
    return counts


def without_repeats(trajectory: Trajectory, rows: Points) -> Points:
    """Two rows share an edge. Both stay only where something jumps or may jump."""
    first = rows.starts[1:] - 1
    changes = np.abs(rows.u[first + 1] - rows.u[first]) / trajectory.scales.controls
    jumps = (changes > 1e-9).any(axis=1)
    jumps &= ~((changes < 1e-6) & trajectory.nodal | (changes == 0)).all(axis=1)
    if breaks := trajectory.system.problem.breaks(float(rows.t[-1])):
        jumps |= np.isin(rows.t[first], breaks)
    keep = np.ones(len(rows.k), bool)
    keep[first] = jumps
    return Points._make(column[keep] for column in rows)
