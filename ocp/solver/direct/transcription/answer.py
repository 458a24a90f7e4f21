"""How the values that an NLP solver found become an `Extremal`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import fit, legendre_basis
from ocp.solver.direct.setup import Shape
from ocp.solver.direct.transcription.transcription import Duals, Transcription
from ocp.solver.form.extremal import AtLinks, Extremal, Multipliers


class Answer(NamedTuple):
    """In the user's units. Arrays go by stage and node."""

    objective: float
    decisions: Array  # the values of their slots
    x: Array
    duals: Duals
    room: Array  # how far each path constraint is from binding, in units of its size
    sensitivity: Array | None = None  # by stage, of the states that have a fractional order


def extremal_of(transcription: Transcription, answer: Answer) -> Extremal:
    """Its mesh has the edges where the solver put them."""
    setup = transcription.setup
    ocp = transcription.ocp
    mesh = transcription.mesh
    decisions = transcription.decisions
    flows = transcription.stages.flows
    nodes = mesh.rule.nodes
    if len(decisions.times):
        edges = decisions.edges(answer.decisions)
        mesh = replace(mesh, edges=np.maximum.accumulate(edges))
    nodal = setup.shapes == Shape.NODAL
    inputs = decisions.at_nodes(answer.decisions)[..., : ocp.nu]
    u = inputs[flows]
    u[:, 0] = np.where(nodal, mesh.rule.to_left @ u[:, 1:], u[:, 0])
    controls = fit(nodes, u)
    if ocp.problem.model.constraints:
        _keep_means(controls, ocp.phase_low[mesh.phase], ocp.phase_high[mesh.phase], nodal)
    path = _without_barrier(transcription, answer)
    costate, sensitivity = _costates(transcription, answer, _touching(transcription, path))
    count = len(ocp.path_equal)
    of_flows = path[flows, :, :count].reshape(len(mesh.k), count)
    opening = bool(ocp.links) and ocp.links[0].event.kind is EventKind.OPENING
    extremal = Extremal(
        ocp=ocp,
        scales=setup.scales,
        mesh=mesh,
        objective=answer.objective,
        x=fit(nodes, answer.x[flows]),
        u=controls,
        costate=fit(nodes, costate),
        sensitivity=sensitivity,
        multipliers=Multipliers(mesh.k, mesh.s, of_flows, answer.duals.final),
        nodal=nodal,
        initial=answer.x[0, -1 if opening else 0],
        final=answer.x[-1, -1],
        at_links=_at_links(transcription, answer, inputs, path) if ocp.links else None,
    )
    return extremal.remeasured()


def _touching(transcription: Transcription, path: Array) -> Mask:
    """The intervals that end on a knot where a limit on the states binds.

    A stock does so as it runs out, just before a delivery.
    """
    ocp = transcription.ocp
    mesh = transcription.mesh
    on_states = np.flatnonzero(~ocp.path_uses[1].any(axis=1))
    binds = path[transcription.stages.flows, -1][:, on_states].any(axis=1)
    return np.asarray(binds & np.isin(np.arange(mesh.count) + 1, mesh.knots))


def _costates(transcription: Transcription, answer: Answer, touching: Mask) -> tuple[Array, Array]:
    """By interval and node; and the sensitivity to the state as each interval begins.

    At a collocation point the costate is the multiplier over the quadrature weight. At an edge it
    is the sensitivity of the later defects to the state, which is more accurate
    (Garg et al., 2011). But the costate jumps where an interval ends `touching` a limit, so that
    interval keeps its own value.
    """
    ocp = transcription.ocp
    stages = transcription.stages
    rule = transcription.mesh.rule
    defects = answer.duals.defects[stages.flows]
    costate = np.empty_like(defects)
    costate[:, 1:] = defects[:, 1:] / rule.weights[1:, None]
    sensitivity = -rule.derivative[:, 0] @ defects[:, 1:]
    ordinary = costate.copy()
    ordinary[:, 0] = sensitivity
    if not ocp.discrete:
        adjacent = np.flatnonzero(np.diff(stages.flows) == 1)
        ordinary[adjacent, -1] = sensitivity[adjacent + 1]
        if stages.is_flow[-1] and not ocp.has_memory:
            clock = ocp.end_clock(transcription.decisions.edges(answer.decisions)[-1])
            gradients = ocp.end_jacobian(answer.x[-1, -1], clock)[:, :-1]
            ordinary[-1, -1] = gradients[0] + answer.duals.final @ gradients[1:]
        ordinary[touching, -1] = costate[touching, -1]
    if answer.sensitivity is None:
        return ordinary, sensitivity
    costate[:, 0] = rule.to_left @ costate[:, 1:]
    sensitivity[:, ocp.is_fractional] = answer.sensitivity[stages.flows]
    return np.where(ocp.is_fractional, costate, ordinary), sensitivity


def _without_barrier(transcription: Transcription, answer: Answer) -> Array:
    """The path multipliers, without the small ones that a barrier leaves where there is room."""
    multipliers = answer.duals.path
    if not multipliers.size:
        return multipliers
    mesh = transcription.mesh
    shares = np.maximum(np.outer(transcription.stages.h / mesh.horizon, mesh.rule.weights), 1e-3)
    density = np.abs(multipliers) * transcription.path_sizes[:, None] / shares[..., None]
    binds = (density / transcription.setup.scales.objective > answer.room) | (answer.room < 1e-7)
    return np.asarray(multipliers * binds)


def _at_links(transcription: Transcription, answer: Answer, u: Array, path: Array) -> AtLinks:
    ocp = transcription.ocp
    events = transcription.stages.events
    x = answer.x[events, 0]
    multipliers = np.zeros((len(events), len(ocp.path_equal) + 1))
    multipliers[:, : path.shape[2]] = path[events].sum(axis=1)
    # A control that has no steps takes no part in an event, and stays as it was.
    flowing = transcription.stages.flows.searchsorted(events).clip(1) - 1
    u = np.where(ocp.stepped, u[events, 0], u[transcription.stages.flows[flowing], -1])
    costs = np.zeros(len(events))
    for i, (_, event, clock) in enumerate(ocp.links):
        if event.kind is EventKind.PULSE:
            function = ocp.equations.jump_function(event.kind, event.which)
            costs[i] = at_points(function, x[i : i + 1], u[i], clock, ocp.p)[1][0, 0]
    return AtLinks(
        x, u, answer.duals.defects[events].sum(axis=1), multipliers, np.nan_to_num(costs)
    )


def _keep_means(series: Array, low: Array, high: Array, nodal: Mask) -> None:
    """Shift each polynomial that passes a bound, so that clipping it leaves its mean as it was.

    A changed mean costs the optimum next to nothing, but it moves the states off the constraints.
    """
    reach = np.abs(series[:, 1:]).sum(axis=1)
    k, j = np.nonzero(nodal & ((series[:, 0] - reach < low) | (series[:, 0] + reach > high)))
    values = series[k, :, j] @ legendre_basis(np.linspace(0, 1, 401)[1::2], series.shape[1]).T
    means = values.mean(axis=1)
    low = low[k, j, None]
    high = high[k, j, None]
    shift = np.zeros(len(k))
    for _ in range(8):
        clipped = np.clip(values + shift[:, None], low, high)
        inside = ((clipped > low) & (clipped < high)).mean(axis=1)
        shift += (means - clipped.mean(axis=1)) / np.maximum(inside, 0.05)
    series[k, 0, j] += shift
