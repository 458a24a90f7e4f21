"""Each control as a function of its values, in one of the `Shape`s."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.piecewise import lagrange_weights
from ocp.solver.direct.setup import Setup, Shape


@dataclass(frozen=True)
class Basis:
    """Tables by interval have one more row, for a pulse at the very end."""

    shape: Shape
    nodes: Array  # of the mesh's rule
    first: Index  # by interval, its first value
    fresh: Mask  # the intervals at whose start the control may jump
    interval: Index  # for each value, an interval that it belongs to
    time: Array  # for each value, a time to guess it at

    def at(self, k: Index, s: Array) -> tuple[Index, Array]:
        """The values that make up the control at these places, and their weights."""
        if self.shape is Shape.NODAL:  # a left end takes the first collocation point's
            return (self.first[k] + self.nodes[1:].searchsorted(s))[:, None], np.ones((len(k), 1))
        if self.shape is Shape.HELD:
            return self.first[k, None], np.ones((len(k), 1))
        return self.first[k, None] + np.arange(2), np.column_stack([1 - s, s])

    def between(self, k: Index, s: Array) -> tuple[Index, Array]:
        """As `at`, for places that need not be nodes."""
        if self.shape is not Shape.NODAL:
            return self.at(k, s)
        points = self.nodes[1:]
        return self.first[k, None] + np.arange(len(points)), lagrange_weights(points, s)


def basis_of(setup: Setup, j: int) -> Basis:
    ocp = setup.ocp
    mesh = setup.mesh
    shape = Shape(setup.shapes[j])
    nodes = mesh.rule.nodes
    if shape is Shape.NODAL:
        first = np.arange(mesh.count + 1) * mesh.degree
        k = mesh.k[mesh.inner]
        time = mesh.t[mesh.inner] * (1 - 1e-6) + 1e-6 * mesh.middles[k]
        return Basis(shape, nodes, first, np.ones(mesh.count + 1, bool), k, time)
    steps = ocp.phase_steps[np.append(mesh.phase, ocp.phases.count), j]
    fresh = np.diff(steps, prepend=steps[0] - 1) != 0
    if ocp.pointwise[j]:
        fresh |= shape is Shape.HELD or mesh.may_jump
    fresh[-1] &= ocp.stepped[j]
    if shape is Shape.HELD:
        time = np.append(mesh.middles, mesh.edges[-1])[fresh]
        return Basis(shape, nodes, np.cumsum(fresh) - 1, fresh, np.flatnonzero(fresh), time)
    first = np.minimum(np.arange(mesh.count + 1), mesh.count - 1) + np.cumsum(fresh) - 1
    # A value beside a jump is guessed from the middle of its interval, clear of that jump.
    interval = np.empty(first[-1] + 2, int)
    time = np.empty(len(interval))
    interval[first[:-1] + 1] = np.arange(mesh.count)
    interval[first[:-1]] = np.arange(mesh.count)
    time[first[:-1] + 1] = mesh.middles
    time[first[:-1]] = np.where(fresh[:-1], mesh.middles, mesh.edges[:-1])
    return Basis(shape, nodes, first, fresh, interval, time)
