"""A guess, read at the places of another mesh."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.piecewise import Piecewise, between_rows
from ocp.numerics.trajectory import Trajectory
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.mesh import Mesh

Seed = Trajectory | Extremal  # what a solve starts from


def initial_state(guess: Seed) -> Array:
    return guess.initial if isinstance(guess, Extremal) else guess.x[0]


def sampled(guess: Seed, mesh: Mesh, t: Array, side: Array) -> tuple[Array, Array, Array]:
    """The states, controls and costates, stretched to the mesh. A path has no costates."""
    start = mesh.edges[0]
    end = guess.mesh.edges[-1] if isinstance(guess, Extremal) else guess.t[-1]
    if end != mesh.edges[-1]:
        t = start + (t - start) * ((end - start) / mesh.horizon)
        side = start + (side - start) * ((end - start) / mesh.horizon)
    if isinstance(guess, Trajectory):
        x = between_rows(guess.t, guess.x, t, side)
        return x, between_rows(guess.t, guess.u, t, side), 0 * x
    points = guess.when(t, side)
    x = Piecewise(guess.mesh.edges, guess.x)(t, side) if guess.ocp.discrete else points.x
    if guess.at_links:  # a pulse at the very end has controls of its own
        points.u[side >= end] = guess.at_links.u[-1]
    return x, points.u, points.costate


def moved_measure(masses: Array, old: Mesh, mesh: Mesh, enforced: Mask) -> Array:
    """A path constraint's multipliers, from the nodes of the `old` mesh to those `enforced`.

    Along an arc they are a density, which is spread. An atom goes whole to the nearest node.
    """
    shares = np.diff(old.cells, prepend=0)
    density = np.pad(np.abs(masses[old.inner]) / shares[old.inner], 1)
    spread = np.zeros(len(masses))
    spread[old.inner] = np.minimum(density[1:-1], 2 * np.maximum(density[2:], density[:-2]))
    spread *= shares * np.sign(masses)
    moved = np.diff(np.interp(mesh.cells[enforced], old.cells, np.cumsum(spread)), prepend=0)
    # Of two nodes at one time, the left end of an interval counts as the later.
    before, now = ((m.t - m.t[0]) / m.horizon + 1e-9 * ~m.inner for m in (old, mesh))
    nearest = np.interp(before, now[enforced], np.arange(len(moved))).round().astype(int)
    return np.asarray(moved + np.bincount(nearest, masses - spread, len(moved)))
