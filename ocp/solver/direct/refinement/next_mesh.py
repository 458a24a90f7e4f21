"""The next mesh: finer where the errors are, and with switches where linear controls jump."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Mask, group_indices
from ocp.solver.direct.collocation import MeshSolution
from ocp.solver.direct.refinement.error_estimate import Estimate
from ocp.solver.direct.refinement.switches import (
    find_switches,
    is_steep,
    with_switches,
    without_idle_switches,
)
from ocp.solver.direct.setup import Setup, Shape
from ocp.solver.form.mesh import Edge, Mesh
from ocp.solver.tuning import MESH, REFINEMENT

_ARC = 3  # intervals: in fewer, a control may only be jumping where a constraint begins to bind


def pinned(setup: Setup) -> Setup:
    """`setup` with its switches left where they are."""
    kinds = np.where(setup.mesh.kinds == Edge.SWITCH, Edge.PINNED, setup.mesh.kinds)
    return replace(setup, mesh=replace(setup.mesh, kinds=kinds))


def finer_mesh(setup: Setup, errors: Estimate, excess: Array) -> Mesh:
    """Cuts each interval whose errors are `excess` times too large. The same mesh if none is."""
    mesh = setup.mesh
    h = mesh.lengths
    needs = (excess > 1) & (h > 1e-8 * mesh.horizon)
    if not needs.any() or setup.ocp.discrete:
        return mesh
    order = np.where(errors.smooth, mesh.degree + 1, 3)
    parts = np.ceil((REFINEMENT.aim * np.clip(excess, 1, 1e30)) ** (1 / order))
    parts = np.where(needs, np.clip(parts, 2, 3 if setup.is_large else 6), 1)
    parts[errors.jumps] = np.minimum(parts[errors.jumps], 2)
    parent, place = group_indices(parts.astype(int))
    times = mesh.edges[parent] + h[parent] * place / parts[parent]
    # A wanted edge takes the place of the nearest even cut.
    inside = needs & (np.abs(errors.wanted - mesh.middles) < 0.4999 * h)
    wanted = np.where(inside, errors.wanted, np.nan)
    taken = np.abs(times - wanted[parent]) <= h[parent] / parts[parent] / 2
    times = np.concatenate([times[(place > 0) & ~taken], wanted[inside]])
    if needs[-1] and errors.wanted[-1] > mesh.edges[-1] - 0.3 * h[-1]:
        # Costates vanish at the end, and the controls can fall off there in a thin layer.
        layer = mesh.edges[-1] - h[-1] * 0.3 ** np.arange(1, 6)
        times = np.append(times[times < mesh.edges[-2]], layer)
    return mesh.cut(times)


def _switching(setup: Setup) -> Mask:
    """The linear controls that go by switches. None does with a fractional order."""
    return np.asarray(setup.linear & (setup.shapes != Shape.NODAL) & ~setup.ocp.is_fractional.any())


def rides_a_constraint(found: MeshSolution) -> bool:
    """Whether a path constraint binds where a control that goes by switches is off its bounds."""
    extremal = found.extremal
    if not _switching(found.setup).any():
        return False
    low, high = extremal.bounds
    room = np.minimum(extremal.u[:, 0] - low, high - extremal.u[:, 0])
    between = (room > 1e-4 * extremal.scales.controls)[:, found.setup.linear].any(axis=1)
    arc = (between & extremal.binds).sum() >= _ARC
    return bool(arc and extremal.binding[between].sum() > REFINEMENT.riding)


def without_switches(setup: Setup) -> Setup:
    """`setup` with a value at each node for its linear controls, and edges that stay put.

    This is for where a path constraint binds. The control must then follow it closely, and moving a
    switch moves the nodes past its junctions, which makes the NLP rough.
    """
    return pinned(replace(setup, shapes=np.where(setup.linear, Shape.NODAL, setup.shapes)))


def reshaped(found: MeshSolution, finer: Mesh, rough: Mask, concave: Mask) -> Setup | None:
    """The next setup, if the switches or the controls' shapes must change or are still moving.

    The linear controls go by switches, and so do any that turn out `concave`.
    """
    setup = found.setup
    extremal = found.extremal
    mesh = setup.mesh
    linear = setup.ocp.pointwise & ((setup.shapes != Shape.NODAL) | concave)
    if not linear.any() or setup.ocp.is_fractional.any():
        return None
    if (setup.shapes[linear] == Shape.NODAL).any():
        return replace(setup, mesh=finer, shapes=np.where(linear, Shape.HELD, setup.shapes))
    shortest, longest = MESH.stretch
    squeezed = found.stretch < shortest * 1.01
    moving = (squeezed | (found.stretch > longest * 0.99)).any()
    ramps = (setup.shapes[linear] == Shape.RAMP).all()
    new = find_switches(extremal, linear)
    if ramps:  # only a jump that spoils the answer is worth a switch
        new = [switch for switch in new if rough[switch.first - 1 : switch.last + 1].any()]
        new = [switch for switch in new if is_steep(extremal, linear, switch)]
    changed = without_idle_switches(extremal, linear, squeezed)
    if len(changed.edges) < len(mesh.edges):
        new = []
    elif new:
        changed = with_switches(mesh, new)
    if ramps and not moving and not new and np.array_equal(changed.kinds, mesh.kinds):
        return None
    # The refinement carries over, but not next to a new switch: the switch was its cause.
    cuts = np.setdiff1d(finer.edges, mesh.edges)
    owner = np.searchsorted(changed.edges, cuts) - 1
    fresh = ~np.isin(changed.edges, mesh.edges) | np.isin(changed.edges, [one.t for one in new])
    changed = changed.cut(cuts[~(fresh[owner] | fresh[owner + 1])])
    return replace(setup, mesh=changed, shapes=np.where(linear, Shape.RAMP, setup.shapes))
