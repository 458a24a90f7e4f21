"""The problem on one grid, as a nonlinear programme in the decisions alone (single shooting).

    minimise  objective(z)  subject to  low <= z <= high  and  constraints(z) <= 0 (or == 0).

One forward pass gives all the values, and one backward pass the gradient of the Lagrangian. The
constraints are in units of their sizes, and come in this order: the path constraints by node, the
final ones, the controls' rates up and down, and the order of the knots.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.arrays import Array, Index, Mask, finite, peak
from ocp.numerics.scaling import Scales
from ocp.solver.indirect.decisions import Decisions
from ocp.solver.indirect.passes import Backward, Forward, Grid, at_nodes
from ocp.solver.tuning import MESH, SWEEP

_DIFFERENCE = 1e-6  # of a timing's size
_INSIDE = 1e-10  # of a control's size: so far from a bound, a slope such as that of u^0.5 is finite


@dataclass(frozen=True, eq=False)
class Point:
    z: Array
    grid: Grid  # with its knots where `z` puts them
    run: Forward
    objective: float  # infinite where the pass failed
    constraints: Array
    _kept: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def unresolved(self) -> Mask:
        """The steps that are too long for this path. They may be unstable, and mean nothing."""
        steps = self.grid.steps
        x = self.run.y[:, :-1]
        if self.grid.ocp.discrete:
            return np.zeros(len(steps), bool)
        bows = np.abs(self.run.halfway[steps] - (x[steps] + x[steps + 1]) / 2)
        return np.asarray(~(bows <= SWEEP.largest_bow * peak(x)).all(axis=1))


class Slope(NamedTuple):
    """The Lagrangian's `gradient` at some `multipliers`, and the Hamiltonian's `curvature`."""

    multipliers: Array
    gradient: Array
    curvature: Array
    back: Backward


class Shooting:
    """The path constraints hold at the `nodes`: the end of each step, and the start of each phase.

    A node is twice its stage's place, plus 1 for the stage's end.
    """

    def __init__(self, grid: Grid, scales: Scales) -> None:
        self.grid = grid
        self.ocp = ocp = grid.ocp
        self.scales = scales
        self.decisions = Decisions(grid, scales)
        opening = 2 * grid.steps[grid.first_mesh.knots[:-1]]
        kinds = [link.event.kind for link in ocp.links]
        closing = 2 * grid.links[np.array([kind is EventKind.CLOSING for kind in kinds], bool)]
        ends = 2 * grid.steps[: 0 if ocp.discrete else None] + 1
        self.nodes = np.sort(np.concatenate([opening, ends, closing]))
        self.uses_controls = ocp.path_uses[1].any(axis=1)
        # No control flows at the final instant, so only the states' constraints hold there.
        self._waived = np.isin(self.nodes, closing)[:, None] & self.uses_controls
        self.path = slice(0, len(self.nodes) * len(ocp.path_equal))
        self.final = slice(self.path.stop, self.path.stop + len(ocp.final_equal))
        self.rates = slice(self.final.stop, self.final.stop + 2 * len(self.decisions.rated[0]))
        self.count = self.rates.stop + len(ocp.phases.gaps(ocp.phases.timings).t)
        self.equal = np.zeros(self.count, bool)
        self.equal[self.path] = (ocp.path_equal & ~self._waived).ravel()
        self.equal[self.final] = ocp.final_equal
        self.sizes = np.ones(self.count)
        self.sizes[self.path] = np.tile(scales.path, len(self.nodes))
        self.sizes[self.final] = scales.final
        self.passes = 0.0  # made so far, forward or backward

    def at(self, z: Array) -> Point:
        ocp = self.ocp
        decisions = self.decisions
        grid = self.grid
        order = np.zeros(0)
        if ocp.phases.moves:
            timings = decisions.timings(z)
            grid = grid.moved(timings - ocp.phases.timings)
            order = MESH.shortest_phase - ocp.phases.gaps(timings).t / ocp.horizon
        self.passes += 1
        run = grid.forward(decisions.initial(z), decisions.controls(z))
        path = np.where(self._waived, -self.scales.path, self.by_node(run.path))
        values = np.concatenate([path.ravel(), run.final, self._rates(z, grid), order])
        complete = np.isfinite(run.y[-1]).all() and np.isfinite(values).all()
        return Point(z, grid, run, run.objective if complete else np.inf, values / self.sizes)

    def by_node(self, by_stage: Array) -> Array:
        """From values at the start and the end of each stage."""
        return by_stage[self.nodes // 2, self.nodes % 2]

    def _rates(self, z: Array, grid: Grid) -> Array:
        first, k, most = self.decisions.rated
        if not len(first):
            return most
        straight = self.decisions.straight[self.decisions.control[first]]
        most = most * np.where(straight, grid.mesh.lengths[k], 1)
        change = z[first + 1] - z[first]
        return np.concatenate([change - most, -change - most])

    def violations(self, constraints: Array) -> Array:
        return np.where(self.equal, np.abs(constraints), np.maximum(constraints, 0))

    def masses(self, multipliers: Array) -> tuple[Array, Array]:
        """Those of the path constraints by stage, and of the final ones, in their own units."""
        own = multipliers / self.sizes
        path = np.zeros((self.grid.count, 2, len(self.scales.path)))
        path[self.nodes // 2, self.nodes % 2] = own[self.path].reshape(len(self.nodes), -1)
        return path, own[self.final]

    def slope(self, point: Point, multipliers: Array) -> Slope:
        decisions = self.decisions
        run = point.run
        back = self._backward(point, 1, multipliers)
        if not np.isfinite(back.controls).all():
            inside = np.minimum(decisions.high - _INSIDE, np.maximum(point.z, decisions.low + _INSIDE))
            near = self.at(np.where(decisions.low < decisions.high, inside, point.z))
            run = near.run
            back = self._backward(near, 1, multipliers)
        gradient = self._in_decisions(back)
        first = decisions.rated[0]
        up, down = multipliers[self.rates].reshape(2, len(first))
        gradient[first + 1] += up - down
        gradient[first] -= up - down
        if len(decisions.timed):
            gradient[decisions.timed] = self.in_timings(point) @ np.append(1, multipliers)
        gradient[decisions.low == decisions.high] = 0
        return Slope(multipliers, gradient, self._curvature(run, back), back)

    def _backward(
        self, point: Point, weight: float, multipliers: Array, stop: int | None = None
    ) -> Backward:
        self.passes += (stop or self.grid.count) / self.grid.count
        return point.grid.backward(point.run, weight, *self.masses(multipliers), stop)

    def _in_decisions(self, back: Backward) -> Array:
        decisions = self.decisions
        gradient = decisions.gathered(back.controls)
        gradient[decisions.of_states] = back.costate[0, decisions.free_states]
        return gradient * decisions.sizes

    def _curvature(self, run: Forward, back: Backward) -> Array:
        """In each decision, with the states and costates held. What is concave counts as flat."""
        steps = self.grid.steps
        costate = (back.costate[steps] + back.costate[steps + 1])[:, :-1] / 2
        at = (run.halfway[steps], at_nodes(run.controls[steps])[:, 1], run.clock[steps, 1], costate)
        curvature = finite(self.ocp.control_derivatives(*at)[2], posinf=0).clip(0)
        return self.decisions.over_time(curvature[:, None]) * self.decisions.sizes**2

    def in_timings(self, point: Point) -> Array:
        """By `timed` decision, the slopes of the objective and then of each constraint.

        They are few, and move every clock and delay, so they go by central differences.
        """
        if "in timings" not in point._kept:
            slopes = np.zeros((len(self.decisions.timed), 1 + self.count))
            for row, i in zip(slopes, self.decisions.timed, strict=True):
                step = _DIFFERENCE * (np.arange(len(point.z)) == i)
                for sign in (1, -1):
                    other = self.at(point.z + sign * step)
                    row += sign * np.append(other.objective, other.constraints) / (2 * _DIFFERENCE)
            point._kept["in timings"] = finite(slopes, posinf=0, neginf=0)
        return point._kept["in timings"]

    def stage_of(self, rows: Index) -> Index:
        """That at which each of these path or final constraints is evaluated."""
        node = np.minimum(rows // max(len(self.scales.path), 1), len(self.nodes) - 1)
        return np.where(rows < self.path.stop, self.nodes[node] // 2, self.grid.count - 1)

    def gradient_of(self, point: Point, row: int) -> Array:
        """Of one path or final constraint, but for the `timed` decisions."""
        stop = int(self.stage_of(np.array(row))) + 1
        unit = np.zeros(self.count)
        unit[row] = 1
        return self._in_decisions(self._backward(point, 0, unit, stop))

    def peaks(self, constraints: Array) -> Mask:
        """The constraints that no neighbour in time stands for.

        Over one step of the controls, a path constraint is held by holding its local maxima.
        """
        heights = np.where(self.equal, np.abs(constraints), constraints)
        along = heights[self.path].reshape(len(self.nodes), -1)
        apart = (self.nodes[1:, None] % 2 == 0) & self.uses_controls
        apart |= self.ocp.path_uses[1] @ self.decisions.straight
        # From each node to the next: 1 for a rise, -1 for a fall, and 0 for the same value.
        trends = np.sign(np.round(np.diff(along, axis=0), 13))
        highest = ~self._waived
        highest[1:] &= (trends > 0) | apart
        trends = np.pad(np.where(apart, -1, trends), ((0, 1), (0, 0)), constant_values=-1)
        changes = np.where(trends != 0, np.arange(len(trends))[:, None], len(trends))
        next_change = np.minimum.accumulate(changes[::-1])[::-1]
        highest &= np.take_along_axis(trends, next_change, axis=0) < 0
        return np.append(highest, np.ones(self.count - self.path.stop, bool))
