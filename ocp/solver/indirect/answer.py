"""A round of the sweep as an `Extremal`, which is what the check takes from either method."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, finite
from ocp.numerics.piecewise import fit
from ocp.numerics.trajectory import Trajectory
from ocp.solver.form.extremal import AtLinks, Extremal, Multipliers
from ocp.solver.indirect.passes import at_nodes
from ocp.solver.indirect.rounds import Round
from ocp.solver.indirect.shooting import Point
from ocp.solver.indirect.stages import NODES, SIMPSON


def path_of(point: Point) -> Trajectory:
    """At the start of each stage. Of the totals it has the objective."""
    run = point.run
    grid = point.grid
    y = run.y[:-1]
    t = grid.mesh.edges[grid.edge]
    return Trajectory(
        t, y[:, :-1], run.controls[:, 0], run.clock[:, 0], y[:, -1:], run.clock[-1, 0]
    )


def extremal_of(found: Round, objective: float) -> Extremal:
    shooting = found.shooting
    ocp = shooting.ocp
    grid = found.point.grid
    run = found.point.run
    back = found.slope.back
    steps = grid.steps
    mesh = grid.mesh
    masses, final = shooting.masses(found.slope.multipliers)
    x = grid.nodes(run.y, run.halfway, steps)
    costate = finite(back.dynamics[steps] / (mesh.lengths[:, None] * SIMPSON)[..., None])
    sensitivity = _after_masses(found, masses)
    if ocp.has_memory:
        sensitivity = np.where(ocp.is_fractional, sensitivity, costate[:, 0])
    if ocp.discrete:  # as in collocation, a line leads to the next state
        x = x + NODES[:, None] * (run.y[steps + 1, None, :-1] - x)
        sensitivity = back.costate[steps + 1, :-1]
        costate = sensitivity[:, None].repeat(len(NODES), axis=1)
    elif not ocp.has_memory:
        costate[:, 0] = sensitivity
    by_node = _spread(found, masses)[steps].reshape(len(steps) * len(NODES), -1)
    k = np.arange(mesh.count).repeat(len(NODES))
    links = grid.links
    at_links = AtLinks(
        x=run.y[links, :-1],
        u=run.controls[links, 0],
        costate=back.costate[links + 1, :-1],
        multipliers=np.pad(masses[links, 0], ((0, 0), (0, 1))),
        cost=run.y[links + 1, -1] - run.y[links, -1],
    )
    extremal = Extremal(
        ocp=ocp,
        scales=shooting.scales,
        mesh=mesh,
        objective=objective,
        x=fit(NODES, x),
        u=fit(NODES, at_nodes(run.controls[steps])),
        costate=fit(NODES, costate),
        sensitivity=sensitivity,
        multipliers=Multipliers(k, np.tile(NODES, mesh.count), by_node, final),
        nodal=ocp.pointwise,
        initial=run.y[0, :-1],
        final=run.y[-1, :-1],
        at_links=at_links if len(links) else None,
    )
    return extremal.remeasured()


def _spread(found: Round, masses: Array) -> Array:
    """Where the controls ride a constraint for a whole step, most of its price is halfway."""
    shooting = found.shooting
    prices = shooting.prices(found.slope.multipliers)
    ridden = prices.all(axis=1, keepdims=True) & shooting.rides
    spread = masses.copy()
    moved = prices * ridden * SIMPSON[1]
    spread[:, 1] += moved.sum(axis=1)
    spread[:, 2] -= moved[:, 1]
    opens = np.isin(np.arange(len(masses)), shooting.stage[shooting.node == 0])[:, None]
    spread[:, 0] -= moved[:, 0] * opens
    spread[:-1, 2] -= (moved[:, 0] * ~opens)[1:]
    return spread


def _after_masses(found: Round, masses: Array) -> Array:
    """The costate as each step begins, without the jump that a constraint makes there."""
    shooting = found.shooting
    ocp = shooting.ocp
    run = found.point.run
    steps = shooting.grid.steps
    costate = found.slope.back.costate[steps, :-1]
    binds = np.flatnonzero(masses[steps, 0].any(axis=1))
    if len(binds):
        k = steps[binds]
        at = (run.y[k, :-1], run.controls[k, 0], run.clock[k, 0], masses[k, 0])
        costate[binds] -= ocp.path_gradient(*at)[:, : ocp.nx]
    return costate
