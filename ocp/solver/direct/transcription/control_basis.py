"""Each control as a function of its values, in one of the `Shape`s."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask
from ocp.solver.direct.setup import Setup, Shape
from ocp.solver.form.mesh import Edge


@dataclass(frozen=True)
class Basis:
    """Tables by interval have one more row, for a pulse at the very end."""

    shape: Shape
    nodes: Array  # of the mesh's rule
    first: Index  # by interval, its first value
    shares: Array  # by interval: how far a ramp has got from that value to the next, at each end
    fresh: Mask  # the intervals at whose start the control may jump
    interval: Index  # for each value, an interval that it belongs to
    time: Array  # for each value, a time to guess it at

    def at(self, k: Index, s: Array) -> tuple[Index, Array]:
        """The values that make up the control at these places, and their weights."""
        if self.shape is Shape.NODAL:  # a left end takes the first collocation point's
            return (self.first[k] + self.nodes[1:].searchsorted(s))[:, None], np.ones((len(k), 1))
        if self.shape is Shape.HELD:
            return self.first[k, None], np.ones((len(k), 1))
        share = self.shares[k, 0] * (1 - s) + self.shares[k, 1] * s
        return self.first[k, None] + np.arange(2), np.column_stack([1 - share, share])


def basis_of(setup: Setup, j: int) -> Basis:
    ocp = setup.ocp
    mesh = setup.mesh
    shape = Shape(setup.shapes[j])
    nodes = mesh.rule.nodes
    none = np.zeros((0, 2))
    if shape is Shape.NODAL:
        first = np.arange(mesh.count + 1) * mesh.degree
        k = mesh.k[mesh.inner]
        time = mesh.t[mesh.inner] * (1 - 1e-6) + 1e-6 * mesh.middles[k]
        return Basis(shape, nodes, first, none, np.ones(mesh.count + 1, bool), k, time)
    steps = ocp.phase_steps[np.append(mesh.phase, ocp.phases.count), j]
    fresh = np.diff(steps, prepend=steps[0] - 1) != 0
    # The echoes of a delayed control's edges are no edges of its own.
    own = (mesh.kinds != Edge.ECHO) | ~ocp.delayed_controls[j]
    if ocp.pointwise[j]:
        fresh |= own if shape is Shape.HELD else mesh.may_jump
    fresh[-1] &= ocp.stepped[j]
    if shape is Shape.HELD:
        time = np.append(mesh.middles, mesh.edges[-1])[fresh]
        return Basis(shape, nodes, np.cumsum(fresh) - 1, none, fresh, np.flatnonzero(fresh), time)
    corners = np.flatnonzero(own)
    piece = np.minimum(np.cumsum(own) - 1, len(corners) - 2)
    first = piece + np.cumsum(fresh) - 1
    ends = np.column_stack([mesh.edges, np.append(mesh.edges[1:], mesh.edges[-1])])
    left = mesh.edges[corners[piece], None]
    shares = (ends - left) / (mesh.edges[corners[piece + 1], None] - left)
    # A value beside a jump is guessed from the middle of its interval, clear of that jump.
    begins = corners[:-1]
    interval = np.empty(first[-1] + 2, int)
    time = np.empty(len(interval))
    interval[first[begins] + 1] = corners[1:] - 1
    time[first[begins] + 1] = mesh.middles[corners[1:] - 1]
    interval[first[begins]] = begins
    time[first[begins]] = np.where(fresh[begins], mesh.middles[begins], mesh.edges[begins])
    return Basis(shape, nodes, first, shares, fresh, interval, time)
