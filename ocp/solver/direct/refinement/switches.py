"""Finds where linear controls jump, and makes those times variables of the NLP."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Mask, peak
from ocp.numerics.trajectory import BINDS, Trajectory
from ocp.solver.direct.transcription.mesh import BREAK, PLAIN, SWITCH, Mesh

_VISIBLE = 0.02  # of a control's size


def _sizes(trajectory: Trajectory) -> Array:
    scales = trajectory.scales.controls
    return np.clip(peak(trajectory.u[:, 0]), 1e-3 * scales, scales)


def _jumps(means: Array, limits: Mask, binds: Mask, mesh: Mesh) -> list[tuple[float, int, int]]:
    """The time of each jump in a control's interval means, and the edges that it spans.

    A jump within an interval shows as two changes in a row. Their weighted mean time keeps the
    area under the control. A true jump has a bound (`limits`) or a binding constraint (`binds`)
    on one side. Any other is ringing, and so is an overshoot next to a constraint's own jump.
    """
    change = np.concatenate([[0], np.diff(means), [0, 0]])  # by edge
    change[:-1][mesh.kinds != PLAIN] = 0
    left, found = change.copy(), []
    while abs(left[i := int(np.abs(left).argmax())]) > _VISIBLE / 2:
        sign = np.sign(left[i])
        other = max((i - 1, i + 1), key=lambda e: sign * left[e])
        span = sorted({i, other} if sign * left[other] > 1e-4 else {i})
        first, last, size = span[0], span[-1], abs(change[span].sum())
        outside = np.maximum(sign * change[[first - 1, last + 1]], 0)
        left[span] = 0
        sides = [first - 1, last]
        overshoot = sign * change[[first - 1, last + 1]] < -2 * size
        abrupt = size > 4 * outside.sum() and (limits[sides] | (binds[sides] & ~overshoot)).any()
        if size > _VISIBLE and (abrupt or limits[sides].all()):
            found.append((float(np.average(mesh.edges[span], weights=change[span])), first, last))
    return found


def find_switches(trajectory: Trajectory, mesh: Mesh, linear: Mask) -> list[tuple[float, int, int]]:
    """The jumps of the `linear` controls that are at no knot yet, in order of time."""
    sizes, (low, high), means = _sizes(trajectory), trajectory.bounds, trajectory.u[:, 0]
    limits = np.minimum(means - low, high - means) < 1e-3 * sizes
    binds = trajectory.binding.sum(axis=1) > BINDS
    found = []
    for j in np.flatnonzero(linear):
        found += _jumps(means[:, j] / sizes[j], limits[:, j], binds, mesh)
    apart: list[tuple[float, int, int]] = []
    for jump in sorted(found):
        # Controls that trade places jump together: they share one switch.
        reach = 0.3 * (mesh.edges[jump[1] + 1] - mesh.edges[jump[1]])
        if not apart or jump[0] - apart[-1][0] > reach:
            apart.append(jump)
    return apart


def steep(trajectory: Trajectory, mesh: Mesh, linear: Mask, first: int, last: int) -> bool:
    """Whether the ramps at these edges are steeper than nearby. Long ones only seem to jump."""
    rises = np.abs(trajectory.u[:, 1] / _sizes(trajectory))[:, linear].max(axis=1)
    slopes = np.pad(rises / np.diff(mesh.edges), 1)[first - 1 : last + 3]
    return bool(slopes[1:-1].max() >= 3 * min(slopes[0], slopes[-1]))


def with_switches(mesh: Mesh, switches: list[tuple[float, int, int]]) -> Mesh:
    """`mesh` with a switch at each time, in place of the plain edges that the jump spans."""
    times = np.array([time for time, _, _ in switches])
    spanned = mesh.edges[[edge for _, first, last in switches for edge in (first, last)]]
    mesh = mesh.cut(times)
    mesh = replace(mesh, kinds=np.where(np.isin(mesh.edges, times), SWITCH, mesh.kinds))
    return mesh.without(np.isin(mesh.edges, spanned) & (mesh.kinds == PLAIN))


def without_idle_switches(trajectory: Trajectory, mesh: Mesh, linear: Mask, squeezed: Mask) -> Mesh:
    """Drops the switches at which nothing jumps, or that have run into another knot.

    `squeezed` marks the edges that end a phase which the last solve shrank as far as it could.
    """
    n = mesh.count
    before = trajectory.at(np.arange(n - 1), np.ones(n - 1)).u
    after = trajectory.at(np.arange(1, n), np.zeros(n - 1)).u
    jump = (np.abs(after - before) / _sizes(trajectory))[:, linear].max(axis=1, initial=0)
    idle = np.concatenate([[False], jump < _VISIBLE / 4, [False]]) & (mesh.kinds == SWITCH)
    gone = np.zeros(n + 1, bool)
    knots = np.flatnonzero(mesh.kinds != PLAIN)
    for first, last in itertools.pairwise(knots):
        share = (mesh.edges[last] - mesh.edges[first]) / (mesh.edges[-1] - mesh.edges[0])
        if squeezed[last] and share < (2e-2 if idle[first] or idle[last] else 2e-3):
            gone[first + 1 : last] = True
            drop_first = mesh.kinds[last] == BREAK or (idle[first] and not idle[last])
            gone[first if drop_first else last] = True
            idle[[first, last]] = False
    kinds = np.where(idle, PLAIN, mesh.kinds)
    return replace(mesh, kinds=kinds).without(gone & (kinds != BREAK))
