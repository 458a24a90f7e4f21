"""What every transcription starts from: the mesh, the controls' shapes and the scales."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.model.controls import Range
from ocp.numerics.arrays import Array, Index, Mask
from ocp.numerics.compartments import Compartments
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System
from ocp.numerics.trajectory import Points, Trajectory
from ocp.solver.direct.transcription.blocks import Blocks
from ocp.solver.direct.transcription.control_basis import NODAL, Layout, lay_out
from ocp.solver.direct.transcription.mesh import PLAIN, SWITCH, Mesh

LARGE = 40  # states
WEIGHT = 1e3  # the objective's size in the NLP: large, so that the barrier resolves faint terms
STRETCH = (0.2, 4.0)  # how far one solve may change the time between two switches
SLACK = 1e-9  # keeps an interior where constraints coincide


class Knots(NamedTuple):
    """The edges from which all other times follow in proportion, and where each may go."""

    times: Array
    low: Array
    high: Array
    phase: Index  # for each interval, the knot before it
    elastic: Index  # the phases next to a switch


@dataclass(frozen=True)
class Setup:
    """The choices behind one NLP.

    `end` is the range of the final time. With `floating`, the breaks move in proportion to it.
    `lower_bounds` on the states only keep the iterations in a sensible region.
    `tol` is the error allowed in the final answer, and `distance` that of a warm start's guess.
    """

    system: System
    mesh: Mesh
    shapes: Index
    linear: Mask
    scales: Scales
    compartments: Compartments
    end: Range
    floating: bool = False
    tol: float = 1e-10
    lower_bounds: Array | None = None
    distance: float = 1e-5

    @property
    def smooth(self) -> bool:
        system = self.system
        free = system.low < system.high
        return not len(system.path_equal) and bool((self.shapes[free] == NODAL).all())

    @property
    def only_bounds(self) -> bool:
        """Whether only the controls are free, and only their bounds limit them."""
        system = self.system
        free_ends = self.end.free or (system.x_low < system.x_high).any()
        moving = free_ends or (self.mesh.kinds == SWITCH).any()
        return self.smooth and not (moving or system.problem.model.constraints)

    @property
    def layers(self) -> list[Mask]:
        """See `Blocks.layers`."""
        system = self.system
        return system.problem.model.derived(Blocks).layers(system.x_low < system.x_high)

    @cached_property
    def layouts(self) -> list[Layout]:
        return [lay_out(self.system, j, shape, self.mesh) for j, shape in enumerate(self.shapes)]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The controls' bounds, by interval."""
        return self.system.bounds(self.mesh.middles)

    @cached_property
    def knots(self) -> Knots:
        mesh = self.mesh
        is_knot = (mesh.kinds != PLAIN) & (not self.floating)
        is_knot[[0, -1]] = True
        times, moves = mesh.edges[is_knot], mesh.kinds[is_knot] == SWITCH
        low, high = np.where(moves, -np.inf, times), np.where(moves, np.inf, times)
        low[-1], high[-1] = self.end.low, self.end.high
        return Knots(
            times, low, high, np.cumsum(is_knot)[:-1] - 1, np.flatnonzero(moves[1:] | moves[:-1])
        )

    @cached_property
    def _has_nodal(self) -> Mask:
        return np.asarray(self.system.path_uses[1] @ (self.shapes == NODAL))

    @cached_property
    def enforced(self) -> Mask:
        """Which path constraint holds at which node.

        All hold at the collocation points. One also holds at an interval's left end if a value
        that it depends on is new there, unless a nodal control has no value at that node.
        """
        system, mesh = self.system, self.mesh
        by_state, by_control = system.path_uses
        fresh = np.array([layout.fresh for layout in self.layouts], bool)
        fresh = fresh.reshape(system.nu, len(mesh.middles)).T & (system.low < system.high)
        left = fresh @ by_control.T
        left[0] |= by_state @ (system.x_low < system.x_high)
        enforced = np.tile(mesh.inner[:, None], len(system.path_equal))
        enforced[mesh.first] = left & ~self._has_nodal
        return enforced & system.has_choices

    @cached_property
    def path_band(self) -> tuple[Array, Array]:
        """Scaled bounds. An equality with no nodal control has too many rows to be exact."""
        equal = self.system.path_equal
        high = np.where(equal, 1e-7 * ~self._has_nodal, SLACK)
        return np.where(equal, -high, -np.inf), high

    @cached_property
    def final_band(self) -> tuple[Array, Array]:
        """With nothing to choose, there are no rows: the check alone decides."""
        equal = self.system.final_equal[: None if self.system.has_choices else 0]
        return np.where(equal, 0, -np.inf), np.where(equal, 0, SLACK)

    def _stretched(self, t: Array, end: float) -> Array:
        edges = self.mesh.edges
        return np.asarray(edges[0] + (t - edges[0]) * ((end - edges[0]) / (edges[-1] - edges[0])))

    def sampled(self, guess: Trajectory, t: Array) -> Points:
        """The guess at these times, stretched to the mesh's horizon."""
        return guess.when(self._stretched(t, guess.edges[-1]))

    def guessed(self, guess: Path | Trajectory, t: Array, what: str) -> Array:
        """As `sampled`, for one of x, u and costate, and also from a path."""
        if isinstance(guess, Trajectory):
            return np.asarray(getattr(self.sampled(guess, t), what))
        t = self._stretched(t, guess.t[-1])
        columns = [np.interp(t, guess.t, values) for values in getattr(guess, what).T]
        return np.reshape(columns, (-1, len(t))).T

    def carried(self, guess: Trajectory) -> tuple[Array, Array, Array]:
        """The guess's multipliers for the scaled defects, path constraints and final ones."""
        mesh, scales, weight = self.mesh, self.scales, WEIGHT / self.scales.objective
        defects = self.guessed(guess, mesh.t, "costate") * mesh.weights[:, None] * scales.states
        path = np.zeros(self.enforced.shape)
        for i, masses in enumerate(guess.path_multipliers.T):
            if self.enforced[:, i].any() and masses.any():
                path[self.enforced[:, i], i] = _moved_measure(
                    masses, guess, mesh, self.enforced[:, i]
                )
        return (
            weight * defects,
            weight * path * scales.path,
            weight * guess.multipliers * scales.final,
        )

    def edges_through(self, knots: Array) -> Array:
        """The mesh's edges, with its knots at these times."""
        return np.interp(self.mesh.edges, self.knots.times, knots)


def _moved_measure(masses: Array, guess: Trajectory, mesh: Mesh, enforced: Mask) -> Array:
    """A path constraint's multipliers, from the nodes of `guess` to those `enforced` on `mesh`.

    Along an arc they are a density, which is spread. An atom goes whole to the nearest node.
    """
    old = replace(mesh, edges=guess.edges, degree=int((guess.node_k == 0).sum()) - 1)
    shares = np.diff(old.cells, prepend=0)
    density = np.pad(np.abs(masses[old.inner]) / shares[old.inner], 1)
    spread = np.zeros(len(masses))
    spread[old.inner] = np.minimum(density[1:-1], 2 * np.maximum(density[2:], density[:-2]))
    spread *= shares * np.sign(masses)
    moved = np.diff(np.interp(mesh.cells[enforced], old.cells, np.cumsum(spread)), prepend=0)
    # Of two nodes at one time, the left end of an interval counts as the later.
    before, now = (m.t / np.ptp(m.edges) + 1e-9 * ~m.inner for m in (old, mesh))
    nearest = np.interp(before, now[enforced], np.arange(len(moved))).round().astype(int)
    return np.asarray(moved + np.bincount(nearest, masses - spread, len(moved)))
