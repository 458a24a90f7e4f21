"""Finds where linear controls jump, so that those times can become variables of the NLP.

This is switching-time optimisation (Maurer et al., 2005), with the structure read off a first mesh.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.mesh import Edge, Mesh
from ocp.solver.tuning import REFINEMENT


class Switch(NamedTuple):
    """The time of a jump, and the first and the last edge over which the mesh has spread it."""

    t: float
    first: int
    last: int


def _sizes(extremal: Extremal) -> Array:
    scales = extremal.scales.controls
    return np.clip(extremal.u_peak, 1e-3 * scales, scales)


def _jumps(means: Array, on_bound: Mask, binds: Mask, mesh: Mesh) -> list[Switch]:
    """The jumps in one control's means by interval.

    A jump within an interval shows as two changes in a row. Their weighted mean time keeps the
    area under the control. A true jump has a bound or a binding constraint on one side. Any other
    is ringing, and so is an overshoot next to a constraint's own jump.
    """
    change = np.concatenate([[0], np.diff(means), [0, 0]])  # by edge
    change[:-1][mesh.may_jump] = 0
    left = change.copy()
    found = []
    while abs(left[i := int(np.abs(left).argmax())]) > REFINEMENT.visible_jump / 2:
        sign = np.sign(left[i])
        other = max((i - 1, i + 1), key=lambda edge: sign * left[edge])
        span = sorted({i, other} if sign * left[other] > 1e-4 else {i})
        left[span] = 0
        size = abs(change[span].sum())
        beside = sign * change[[span[0] - 1, span[-1] + 1]]
        sides = [span[0] - 1, span[-1]]
        held = on_bound[sides] | (binds[sides] & (beside >= -2 * size))
        abrupt = size > 4 * beside.clip(0).sum() and held.any()
        if size > REFINEMENT.visible_jump and (abrupt or on_bound[sides].all()):
            t = float(np.average(mesh.edges[span], weights=change[span]))
            found.append(Switch(t, span[0], span[-1]))
    return found


def find_switches(extremal: Extremal, linear: Mask) -> list[Switch]:
    """The jumps of the `linear` controls that are at no knot or switch yet, in order of time."""
    mesh = extremal.mesh
    sizes = _sizes(extremal)
    low, high = extremal.bounds
    means = extremal.u[:, 0]
    on_bound = np.minimum(means - low, high - means) < 1e-3 * sizes
    found = []
    for j in np.flatnonzero(linear):
        found += _jumps(means[:, j] / sizes[j], on_bound[:, j], extremal.binds, mesh)
    apart: list[Switch] = []
    for switch in sorted(found):
        # Controls that trade places jump together: they share one switch.
        if not apart or switch.t - apart[-1].t > 0.3 * mesh.lengths[switch.first]:
            apart.append(switch)
    return apart


def is_steep(extremal: Extremal, linear: Mask, switch: Switch) -> bool:
    """Whether the ramps there are steeper than nearby. Long ones only seem to jump."""
    rises = np.abs(extremal.u[:, 1] / _sizes(extremal))[:, linear].max(axis=1)
    slopes = np.pad(rises / extremal.mesh.lengths, 1)[switch.first - 1 : switch.last + 3]
    return bool(slopes[1:-1].max() >= 3 * min(slopes[0], slopes[-1]))


def with_switches(mesh: Mesh, switches: list[Switch]) -> Mesh:
    """`mesh` with each switch in place of the plain edges that its jump spans."""
    times = np.array([switch.t for switch in switches])
    spanned = mesh.edges[[edge for switch in switches for edge in switch[1:]]]
    mesh = mesh.cut(times)
    new = np.isin(mesh.edges, times) & (mesh.kinds != Edge.KNOT)
    mesh = replace(mesh, kinds=np.where(new, Edge.SWITCH, mesh.kinds))
    return mesh.without(np.isin(mesh.edges, spanned) & (mesh.kinds == Edge.PLAIN))


def without_idle_switches(extremal: Extremal, linear: Mask, squeezed: Mask) -> Mesh:
    """Drops the switches at which nothing jumps, or that have run into another or into a knot.

    `squeezed` marks the edges that end a phase which the last solve shrank as far as it could.
    """
    mesh = extremal.mesh
    n = mesh.count
    before = extremal.at(np.arange(n - 1), np.ones(n - 1)).u
    after = extremal.at(np.arange(1, n), np.zeros(n - 1)).u
    jump = (np.abs(after - before) / _sizes(extremal))[:, linear].max(axis=1, initial=0)
    idle = np.pad(jump < REFINEMENT.visible_jump / 4, 1) & (mesh.kinds == Edge.SWITCH)
    gone = np.zeros(n + 1, bool)
    for first, last in itertools.pairwise(np.flatnonzero(mesh.kinds >= Edge.SWITCH)):
        share = (mesh.edges[last] - mesh.edges[first]) / mesh.horizon
        if squeezed[last] and share < (2e-2 if idle[first] or idle[last] else 2e-3):
            gone[first + 1 : last] = True
            drop_first = mesh.kinds[last] == Edge.KNOT or (idle[first] and not idle[last])
            gone[first if drop_first else last] = True
            idle[[first, last]] = False
    kinds = np.where(idle, Edge.PLAIN, mesh.kinds)
    return replace(mesh, kinds=kinds).without(gone & (kinds != Edge.KNOT))
