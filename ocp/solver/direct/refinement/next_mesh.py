"""The next mesh: finer where the errors are, and with switches where linear controls jump."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Mask, group_indices
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.collocation import Stage
from ocp.solver.direct.refinement.error_estimate import Estimate
from ocp.solver.direct.refinement.switches import (
    find_switches,
    steep,
    with_switches,
    without_idle_switches,
)
from ocp.solver.direct.transcription.control_basis import HELD, NODAL, RAMP
from ocp.solver.direct.transcription.mesh import BREAK, SWITCH, Mesh
from ocp.solver.direct.transcription.setup import LARGE, STRETCH, Setup

_MATTERS = 1e-4  # the share of the objective that a constraint must cost to shape the controls
_MARGIN = 6  # refinement aims this far below the tolerance, since each pass has a fixed cost


def switch_count(setup: Setup) -> int:
    return int((setup.mesh.kinds == SWITCH).sum())


def frozen(setup: Setup) -> Setup:
    """`setup` with its switches pinned where they are."""
    kinds = np.where(setup.mesh.kinds == SWITCH, BREAK, setup.mesh.kinds)
    return replace(setup, mesh=replace(setup.mesh, kinds=kinds))


def finer_mesh(mesh: Mesh, trajectory: Trajectory, errors: Estimate, excess: Array) -> Mesh:
    """Cuts each interval whose errors are `excess` times too large. `mesh` itself if none is."""
    h = np.diff(mesh.edges)
    needs = (excess > 1) & (h > 1e-8 * (mesh.edges[-1] - mesh.edges[0]))
    if not needs.any():
        return mesh
    order = np.where(errors.smooth, mesh.degree + 1, 3)
    most = 3 if trajectory.system.nx > LARGE else 6
    parts = np.ceil((_MARGIN * np.clip(excess, 1, 1e30)) ** (1 / order))
    parts = np.where(needs, np.clip(parts, 2, most), 1)
    parts[errors.jumps] = np.minimum(parts[errors.jumps], 2)
    parent, place = group_indices(parts.astype(int))
    times = mesh.edges[parent] + h[parent] * place / parts[parent]
    # A wanted edge takes the place of the nearest even cut.
    wanted = np.where(
        needs & (np.abs(errors.wanted - mesh.middles) < 0.4999 * h), errors.wanted, np.nan
    )
    taken = np.abs(times - wanted[parent]) <= h[parent] / parts[parent] / 2
    times = np.concatenate([times[(place > 0) & ~taken], wanted[np.isfinite(wanted)]])
    if needs[-1] and errors.wanted[-1] > mesh.edges[-1] - 0.3 * h[-1]:
        # Costates vanish at the end, and the controls can fall off there in a thin layer.
        times = np.append(
            times[times < mesh.edges[-2]], mesh.edges[-1] - h[-1] * 0.3 ** np.arange(1, 6)
        )
    return mesh.cut(times)


def rides(stage: Stage) -> bool:
    """Whether a path constraint binds where a linear control is between its bounds."""
    trajectory, (low, high) = stage.trajectory, stage.trajectory.bounds
    room = np.minimum(trajectory.u[:, 0] - low, high - trajectory.u[:, 0])
    between = (room > 1e-4 * trajectory.scales.controls)[:, stage.setup.linear].any(axis=1)
    return bool(trajectory.binding[between].sum() > _MATTERS)


def without_switches(setup: Setup) -> Setup:
    """`setup` with a value at each node for its linear controls, and edges that stay put.

    This is for where a path constraint binds. The control must then follow it closely, and moving a
    switch moves the nodes past its junctions, which makes the NLP rough.
    """
    return frozen(replace(setup, shapes=np.where(setup.linear, NODAL, setup.shapes)))


def reshaped(stage: Stage, finer: Mesh, rough: Mask, concave: Mask) -> Setup | None:
    """The next setup, if the switches or the controls' shapes must change or are still moving.

    The linear controls go by switches, and so do any that turn out `concave`.
    """
    setup, trajectory, mesh = stage.setup, stage.trajectory, stage.setup.mesh
    linear = setup.system.pointwise & ((setup.shapes != NODAL) | concave)
    if not linear.any():
        return None
    if (setup.shapes[linear] == NODAL).any():
        return replace(setup, mesh=finer, shapes=np.where(linear, HELD, setup.shapes))
    squeezed = stage.stretch < STRETCH[0] * 1.01
    moving = (squeezed | (stage.stretch > STRETCH[1] * 0.99)).any()
    found = find_switches(trajectory, mesh, linear)
    if (setup.shapes[linear] == RAMP).all():  # only a jump that spoils the answer is worth a switch
        found = [jump for jump in found if rough[jump[1] - 1 : jump[2] + 1].any()]
        found = [jump for jump in found if steep(trajectory, mesh, linear, *jump[1:])]
    changed = without_idle_switches(trajectory, mesh, linear, squeezed)
    if len(changed.edges) < len(mesh.edges):
        found = []
    elif found:
        changed = with_switches(mesh, found)
    same = np.array_equal(changed.kinds, mesh.kinds) and not found
    if same and not moving and (setup.shapes[linear] == RAMP).all():
        return None
    # The refinement carries over, but not next to a new switch: the switch was its cause.
    cuts = np.setdiff1d(finer.edges, mesh.edges)
    owner = np.searchsorted(changed.edges, cuts) - 1
    new = ~np.isin(changed.edges, mesh.edges) | np.isin(changed.edges, [j[0] for j in found])
    changed = changed.cut(cuts[~(new[owner] | new[owner + 1])])
    return replace(setup, mesh=changed, shapes=np.where(linear, RAMP, setup.shapes))
