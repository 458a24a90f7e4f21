"""The sweep's first grid, and the way from one grid to a finer one."""

from __future__ import annotations

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, peak
from ocp.numerics.piecewise import between_rows, cut, with_times
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.trajectory import Trajectory
from ocp.solver.form.grading import for_memory, graded_edges, with_last_layer
from ocp.solver.form.ocp import Ocp
from ocp.solver.indirect.answer import path_of
from ocp.solver.indirect.passes import Grid
from ocp.solver.indirect.rounds import Round
from ocp.solver.indirect.shooting import Point, Shooting
from ocp.solver.indirect.stages import NODES
from ocp.solver.indirect.work import Work
from ocp.solver.tuning import SWEEP

_CLOSE = 1e-9  # of the horizon: no step is cut shorter
_LAST_LAYER = [0.3, 0.1, 0.03, 0.01, 0.003, 0.001]


def first_grid(
    ocp: Ocp, start: Trajectory, scales: Scales, steps: int, tol: float, work: Work
) -> tuple[Shooting, Point]:
    """The coarsest of at least so many `steps` that follows the `start` at all, and its policy."""
    edges = ocp.phases.knots.t
    if not ocp.discrete:
        edges = for_memory(ocp, graded_edges(ocp, [start], scales.states, steps), tol)
        edges = with_last_layer(edges, _LAST_LAYER) if ocp.pointwise.any() else edges
        edges = with_times(ocp.phases.knots.t, edges, _CLOSE)
    size = np.maximum(peak(start.x), scales.states)
    while True:
        shooting = Shooting(Grid(ocp, edges), scales, tol, work)
        point = shooting.at(_decisions_along(shooting, start))
        x = point.run.y[:, :-1]
        arrives = (np.abs(x[-1] - start.x[-1]) < SWEEP.first_error * size) & (peak(x) < 2 * size)
        if point.objective < np.inf and (arrives.all() or ocp.discrete):
            return shooting, point
        if ocp.discrete:
            raise SolveError("its first policy cannot be simulated")
        edges = _cut(edges, np.full(len(edges) - 1, 2))


def finer_grid(now: Round, parts: Array) -> tuple[Shooting, Point, Array]:
    """With each step cut into so many `parts`: the same policy there, and the same multipliers."""
    old = now.shooting
    ocp = old.ocp
    edges = old.grid.mesh.edges if ocp.discrete else _cut(old.grid.mesh.edges, parts)
    new = Shooting(
        Grid(ocp, edges), measure_scales(ocp, path_of(now.point), old.scales), old.tol, old.work
    )
    decisions = new.decisions
    z = decisions.carried(old.decisions, now.point.z * old.decisions.sizes) / decisions.sizes
    point = new.at(z.clip(decisions.low, decisions.high))
    if point.objective == np.inf:
        raise SolveError("its policy cannot be simulated with shorter steps")
    return new, point, _carried(old, new, now.slope.multipliers)


def _cut(edges: Array, parts: Array) -> Array:
    parts = np.minimum(parts, np.ceil(np.diff(edges) / np.ptp(edges) / _CLOSE))
    if parts.sum() > SWEEP.most_steps:
        raise SolveError(
            f"{SWEEP.most_steps} Runge-Kutta steps are too few: the model may be stiff or unstable"
        )
    return cut(edges, parts)


def _decisions_along(shooting: Shooting, path: Trajectory) -> Array:
    grid = shooting.grid
    decisions = shooting.decisions
    edges = grid.mesh.edges
    t = edges[grid.edge, None].repeat(2, axis=1)
    t[grid.steps, 1] = edges[1:]
    middles = np.append(grid.mesh.middles, np.inf)[grid.edge, None]
    sides = t + (1e-6 * (middles - t)).clip(max=1e-6 * grid.mesh.horizon)
    u = between_rows(path.t, path.u, t.ravel(), sides.ravel()).reshape(decisions.places.shape)
    z = decisions.packed(decisions.averaged(u), path.x[0], float(edges[-1]))
    return z.clip(decisions.low, decisions.high)


def _carried(old: Shooting, new: Shooting, multipliers: Array) -> Array:
    """To a finer grid. Those of the path constraints stay at their times."""
    own = multipliers / old.sizes
    found = np.zeros(new.count)
    # A node's place counts its stage's start, middle and end. A middle may have become an edge.
    edges = new.grid.mesh.edges.searchsorted(old.grid.mesh.edges - 1e-13 * old.ocp.horizon)
    first = len(NODES) * new.grid.steps[edges[:-1]]
    last = len(NODES) * new.grid.steps[edges[1:] - 1] + 2
    places = np.zeros((old.grid.count, len(NODES)), int)
    places[old.grid.steps] = np.column_stack([first, (first + last) // 2, last])
    places[old.grid.links] = len(NODES) * new.grid.links[:, None]
    nodes = (len(NODES) * new.stage + new.node).searchsorted(places[old.stage, old.node])
    found[new.path].reshape(len(new.stage), -1)[nodes] = own[old.path].reshape(len(old.stage), -1)
    found[new.final] = own[old.final]
    found[new.rates.stop :] = own[old.rates.stop :]
    if old.rates.stop - old.rates.start == new.rates.stop - new.rates.start:
        found[new.rates] = own[old.rates]
    return found * new.sizes
