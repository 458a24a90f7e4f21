"""How each control is written in the NLP's variables.

NODAL   a value at every collocation point: for a control with curvature in the Hamiltonian
HELD    constant on each step; or on each interval, for the first look at a linear control
RAMP    straight on each interval, and continuous between knots: for a limited rate, and for
        a linear control once its switches are known. It has too few values to chatter
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.system import System
from ocp.solver.direct.transcription.mesh import PLAIN, Mesh

NODAL, HELD, RAMP = range(3)


@dataclass(frozen=True)
class Layout:
    """A control at a node is (1 - share) times its value `left` plus share times `right`."""

    left: Index
    right: Index
    share: Array
    interval: Index  # for each value: an interval that it belongs to, and a time to guess it at
    time: Array
    fresh: Mask  # the intervals at whose start the control may jump


def lay_out(system: System, j: int, shape: int, mesh: Mesh) -> Layout:
    control, k, none = system.controls[j], mesh.k, np.zeros(len(mesh.k))
    if shape == NODAL:
        value: Index = np.cumsum(mesh.inner) - mesh.inner
        time = (mesh.t * (1 - 1e-9) + 1e-9 * mesh.middles[k])[mesh.inner]
        return Layout(value, value, none, k[mesh.inner], time, np.ones(len(mesh.middles), bool))
    window = (mesh.middles > control.opens).astype(int) + (mesh.middles > control.closes)
    window += np.searchsorted(np.ravel(control.pauses), mesh.middles)
    fresh = np.diff(window, prepend=-1) != 0
    if control.step:
        fresh[1:] |= np.diff(system.steps(j, mesh.middles)) != 0
    elif not control.rate and control.low < control.high:
        fresh |= (mesh.kinds[:-1] != PLAIN) | (shape == HELD)
    if shape == HELD:
        value = (np.cumsum(fresh) - 1)[k]
        return Layout(value, value, none, np.flatnonzero(fresh), mesh.middles[fresh], fresh)
    intervals = np.arange(len(fresh))
    left = intervals + np.cumsum(fresh) - 1
    interval, time = np.empty(left[-1] + 2, int), np.empty(left[-1] + 2)
    # The end of a piece is guessed from the middle of its interval, clear of the jump.
    interval[left + 1], time[left + 1] = intervals, mesh.middles
    interval[left], time[left] = intervals, np.where(fresh, mesh.middles, mesh.edges[:-1])
    return Layout(left[k], left[k] + 1, mesh.s, interval, time, fresh)


def first_shapes(system: System, linear: Mask) -> Index:
    mixed = system.path_uses[1].any(axis=0)
    shapes = np.where(system.pointwise & (~linear | mixed), NODAL, HELD)
    return np.where(system.rated & ~system.stepped, RAMP, shapes)
