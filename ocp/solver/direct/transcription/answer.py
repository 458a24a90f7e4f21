"""How the values that an NLP solver found become a `Trajectory`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.evaluation import at_points
from ocp.numerics.scaling import measure_scales
from ocp.numerics.trajectory import Trajectory, fit
from ocp.solver.direct.transcription.blocks import Blocks
from ocp.solver.direct.transcription.control_basis import NODAL
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.setup import Setup


class Answer(NamedTuple):
    """In the user's units, by node. The defects are h f - D x."""

    edges: Array
    x: Array
    u: Array
    defect_multipliers: Array
    path_multipliers: Array
    final: Array
    objective: float


def with_passive(setup: Setup, active: Array, z: Array, regimes: Array) -> tuple[Array, Array]:
    """All states by interval and node, from those of the first layer; and `Blocks.point` at z.

    `z` has rows for the last nodes of each interval, and gets the other states too.
    """
    system, mesh, (first, *layers) = setup.system, setup.mesh, setup.layers
    x = np.zeros((*active.shape[:2], system.nx))
    x[..., first], function = active, system.problem.model.derived(Blocks).point.value
    (values,) = at_points(function, z, regimes, system.p)
    for i, layer in enumerate(layers):
        values = at_points(function, z, regimes, system.p)[0] if i else values
        rates = values.reshape(mesh.count, -1, values.shape[1])[:, -mesh.degree :, : system.nx]
        x[:, 1:, layer] = gains = mesh.rule.integral @ rates[..., layer]
        x[..., layer] += (system.x0[layer] + gains[:, -1].cumsum(0) - gains[:, -1])[:, None]
        z[:, : system.nx] = x[:, -len(z) // mesh.count :].reshape(-1, system.nx)
    return x, values


def interpolated(setup: Setup, answer: Answer) -> tuple[Trajectory, Mesh]:
    """The answer as polynomials, and the mesh with its edges where the solver put them."""
    system, mesh, rule = setup.system, setup.mesh, setup.mesh.rule
    moved = mesh if (answer.edges == mesh.edges).all() else replace(mesh, edges=answer.edges)
    clock, nodal = system.clock(moved.t, mesh.middles[mesh.k]), setup.shapes == NODAL
    x, u, defects = (
        values.reshape(*mesh.nodes.shape, values.shape[1])
        for values in (answer.x, answer.u.copy(), answer.defect_multipliers)
    )
    u[:, 0] = np.where(nodal, rule.to_left @ u[:, 1:], u[:, 0])
    scales = measure_scales(system, answer.x, answer.u, clock, setup.scales)

    # At a collocation point the costate is the multiplier over the quadrature weight. At an
    # edge it is the sensitivity of the later defects to the state, which is more accurate.
    costate = np.empty_like(defects)
    costate[:, 1:] = defects[:, 1:] / rule.weights[1:, None]
    costate[:, 0] = -rule.derivative[:, 0] @ defects[:, 1:]
    costate[:-1, -1] = costate[1:, 0]
    at_end = system.endpoint(x[-1, -1], clock[-1])[1][:, :-1]
    costate[-1, -1] = at_end[0] + answer.final @ at_end[1:]

    multipliers, controls = answer.path_multipliers, fit(rule.nodes, u)
    if multipliers.size:  # a barrier leaves small ones where a constraint has room
        at_nodes = u.reshape(answer.u.shape)
        room = -system.running_and_path(answer.x, at_nodes, clock)[1] / scales.path
        shares = np.maximum(np.diff(mesh.cells, prepend=0), 1e-3)[:, None]
        density = np.abs(multipliers) * scales.path / scales.objective / shares
        multipliers = multipliers * ((density > room) | (room < 1e-7))
    if system.problem.model.constraints:
        _keep_means(controls, *setup.bounds, nodal)
    series = fit(rule.nodes, x), controls, fit(rule.nodes, costate)
    return Trajectory(
        system,
        scales,
        moved.edges,
        *series,
        mesh.k,
        mesh.s,
        nodal,
        multipliers,
        answer.final,
        answer.objective,
    ), moved


def _keep_means(series: Array, low: Array, high: Array, nodal: Mask) -> None:
    """Shift each polynomial that passes a bound, so that clipping it leaves its mean as it was.

    A changed mean costs the optimum next to nothing, but it moves the states off the constraints.
    """
    reach = np.abs(series[:, 1:]).sum(axis=1)
    k, j = np.nonzero(nodal & ((series[:, 0] - reach < low) | (series[:, 0] + reach > high)))
    values = (
        series[k, :, j] @ legendre.legvander(np.linspace(-1, 1, 401)[1::2], series.shape[1] - 1).T
    )
    means, low, high, shift = (
        values.mean(axis=1),
        low[k, j, None],
        high[k, j, None],
        np.zeros(len(k)),
    )
    for _ in range(8):
        clipped = np.clip(values + shift[:, None], low, high)
        inside = ((clipped > low) & (clipped < high)).mean(axis=1)
        shift += (means - clipped.mean(axis=1)) / np.maximum(inside, 0.05)
    series[k, 0, j] += shift
