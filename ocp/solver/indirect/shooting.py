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
from ocp.solver.indirect.passes import Backward, Forward, Grid
from ocp.solver.indirect.stages import NODES, SIMPSON
from ocp.solver.indirect.work import Work
from ocp.solver.tuning import MESH, SWEEP

_MEAN_BOW = SIMPSON - [0.5, 0, 0.5]  # from a value at each node, to the mean above their chord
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
    def bows(self) -> Array:
        """By step, how far each state is from its chord halfway."""
        steps = self.grid.steps
        x = self.run.y[:, :-1]
        bows = np.abs(self.run.halfway[steps] - (x[steps] + x[steps + 1]) / 2)
        return np.asarray(bows * (not self.grid.ocp.discrete))

    @cached_property
    def unresolved(self) -> Mask:
        """The steps that are too long for this path. They may be unstable, and mean nothing."""
        return np.asarray(~(self.bows <= SWEEP.largest_bow * peak(self.run.y[:, :-1])).all(axis=1))


class Slope(NamedTuple):
    """The Lagrangian's `gradient` at some `multipliers`, and the Hamiltonian's `curvature`."""

    multipliers: Array
    gradient: Array
    curvature: Array
    back: Backward


class Shooting:
    """The path constraints hold at the nodes: each phase's start, and each step's middle and end.

    `stage` and `node` say where those are, in order of time. Halfway through a step they only stop
    the controls from ringing, and give way a little.

    Straight controls cannot follow a curved limit, so a constraint that they `ride` is not held
    halfway. It counts its bow at the step's ends instead. Its mean over time is then exact to high
    order, and the final policy is projected onto it.
    """

    def __init__(self, grid: Grid, scales: Scales, tol: float, work: Work) -> None:
        self.grid = grid
        self.ocp = ocp = grid.ocp
        self.scales = scales
        self.decisions = Decisions(grid, scales)
        held = np.zeros((grid.count, len(NODES)), bool)
        held[grid.steps[grid.first_mesh.knots[:-1]], 0] = True
        held[grid.steps, 1:] = not ocp.discrete
        held[grid.links, 0] = [link.event.kind is EventKind.CLOSING for link in ocp.links]
        self.stage, self.node = np.nonzero(held)
        self._uses_controls = ocp.path_uses[1].any(axis=1)
        self.rides = ocp.path_uses[1] @ ocp.pointwise
        self.halfway = self.node == 1
        # No control flows at the final instant, so only the states' constraints hold there.
        self._waived = np.isin(self.stage, grid.links)[:, None] & self._uses_controls
        self._waived[self.halfway] = self.rides | ocp.path_equal
        self._beside, self._shares = self._steps_beside()
        self.path = slice(0, self._waived.size)
        self.final = slice(self.path.stop, self.path.stop + len(ocp.final_equal))
        self.rates = slice(self.final.stop, self.final.stop + 2 * len(self.decisions.rated[0]))
        self.count = self.rates.stop + len(ocp.phases.gaps(ocp.phases.timings).t)
        self.equal = np.zeros(self.count, bool)
        self.equal[self.path] = (ocp.path_equal & ~self._waived).ravel()
        self.equal[self.final] = ocp.final_equal
        self.sizes = np.ones(self.count)
        self.sizes[self.path] = np.tile(scales.path, len(self.stage))
        self.sizes[self.final] = scales.final
        self.tol = tol
        self.work = work
        self.margin = 0.0  # by which each inequality on the path or at the end is tightened

    def _steps_beside(self) -> tuple[Index, Array]:
        """For each node, the stages before and after it, and their shares of its time."""
        grid = self.grid
        is_end = self.node == 2
        lengths = np.zeros(grid.count)
        lengths[grid.steps] = grid.first_mesh.lengths
        beside = np.column_stack([self.stage, self.stage + is_end])
        shares = lengths[beside] * np.column_stack([is_end, np.append(self.halfway[1:], False)])
        return beside, shares / (shares.sum(axis=1, keepdims=True) + 1e-300)

    def at(self, z: Array) -> Point:
        ocp = self.ocp
        decisions = self.decisions
        grid = self.grid
        order = np.zeros(0)
        if ocp.phases.moves:
            timings = decisions.timings(z)
            grid = grid.moved(timings - ocp.phases.timings)
            order = MESH.shortest_phase - ocp.phases.gaps(timings).t / ocp.horizon
        self._count_pass(grid.count)
        run = grid.forward(decisions.initial(z), decisions.controls(z))
        path = run.path[self.stage, self.node]
        path[self.halfway] -= SWEEP.halfway_slack * self.tol * self.scales.path
        if self.rides.any():
            bows = (_MEAN_BOW @ run.path)[self._beside] * self.rides
            path += (self._shares[..., None] * bows).sum(axis=1)
        path = np.where(self._waived, -self.scales.path, path)
        values = np.concatenate([path.ravel(), run.final, self._rates(z, grid), order])
        complete = np.isfinite(run.y[-1]).all() and np.isfinite(values).all()
        values /= self.sizes
        values[: self.final.stop] += self.margin * ~self.equal[: self.final.stop]
        return Point(z, grid, run, run.objective if complete else np.inf, values)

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
        """Those of the path constraints by stage and node, and of the final ones, in own units."""
        own = multipliers / self.sizes
        path = np.zeros((self.grid.count, len(NODES), len(self.scales.path)))
        path[self.stage, self.node] = own[self.path].reshape(len(self.stage), -1)
        return path, own[self.final]

    def prices(self, multipliers: Array) -> Array:
        """Those of the path constraints, each shared out between the stages beside its node."""
        own = (multipliers / self.sizes)[self.path].reshape(len(self.stage), 1, -1)
        prices = np.zeros((self.grid.count, 2, len(self.scales.path)))
        for side in range(2):
            np.add.at(
                prices[:, 1 - side], self._beside[:, side], own[:, 0] * self._shares[:, [side]]
            )
        return prices

    def slope(self, point: Point, multipliers: Array, weight: float = 1) -> Slope:
        """With this `weight` on the objective."""
        decisions = self.decisions
        run = point.run
        back = self._backward(point, weight, multipliers)
        if not np.isfinite(back.controls).all():
            inside = np.minimum(
                decisions.high - _INSIDE, np.maximum(point.z, decisions.low + _INSIDE)
            )
            near = self.at(np.where(decisions.low < decisions.high, inside, point.z))
            run = near.run
            back = self._backward(near, weight, multipliers)
        gradient = self._in_decisions(back)
        first = decisions.rated[0]
        up, down = multipliers[self.rates].reshape(2, len(first))
        gradient[first + 1] += up - down
        gradient[first] -= up - down
        if len(decisions.timed):
            gradient[decisions.timed] = self.in_timings(point) @ np.append(weight, multipliers)
        gradient[decisions.low == decisions.high] = 0
        return Slope(multipliers, gradient, self._curvature(run, back, weight), back)

    def _backward(self, point: Point, weight: float, multipliers: Array) -> Backward:
        self._count_pass(2 * self.grid.count)
        path, final = self.masses(multipliers)
        if self.rides.any():
            prices = self.prices(multipliers).sum(axis=1) * self.rides
            path += _MEAN_BOW[:, None] * prices[:, None]
        return point.grid.backward(point.run, weight, path, final)

    def _count_pass(self, stages: int) -> None:
        self.work.add_pass(stages, self.ocp.nx + self.ocp.nu, self.grid.calls)

    def _in_decisions(self, back: Backward) -> Array:
        decisions = self.decisions
        gradient = decisions.gathered(back.controls)
        gradient[decisions.of_states] = back.costate[0, decisions.free_states]
        return np.asarray(gradient * decisions.sizes)

    def _curvature(self, run: Forward, back: Backward, weight: float) -> Array:
        """In each decision, with the states and costates held. What is concave counts as flat."""
        steps = self.grid.steps
        costate = back.dynamics[steps].sum(axis=1) / self.grid.mesh.lengths[:, None]
        at = (run.halfway[steps], run.controls[steps].mean(axis=1), run.clock[steps, 1], costate)
        curvature = self.ocp.control_derivatives(*at)[2]
        if weight != 1:
            curvature -= (1 - weight) * self.ocp.control_derivatives(*at[:3], 0 * costate)[2]
        curvature = finite(curvature, posinf=0).clip(0)
        return np.asarray(self.decisions.over_time(curvature[:, None]) * self.decisions.sizes**2)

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
        node = np.minimum(rows // max(len(self.scales.path), 1), len(self.stage) - 1)
        return np.where(rows < self.path.stop, self.stage[node], self.grid.count - 1)

    def constraint_of(self, rows: Index) -> list[int]:
        """Which of the model's path and final constraints each of these is."""
        width = len(self.scales.path)
        own = np.where(rows < self.path.stop, rows % max(width, 1), rows - self.path.stop + width)
        return [*own.tolist()]

    def gradient_of(self, point: Point, weights: Array) -> Array:
        """Of a weighted sum of path and final constraints, but for their bows."""
        stop = int(self.stage_of(np.flatnonzero(weights)[-1:])[0]) + 1
        gradient = self._in_decisions(
            point.grid.backward(point.run, 0, *self.masses(weights), stop)
        )
        self._count_pass(2 * stop)
        gradient[self.decisions.timed] = self.in_timings(point)[:, 1:] @ weights
        return finite(gradient, posinf=0, neginf=0)

    def peaks(self, constraints: Array) -> Mask:
        """The constraints that no neighbour in time stands for.

        Over one step of the controls, a path constraint is held by holding its local maxima.
        """
        heights = np.where(self.equal, np.abs(constraints), constraints)
        along = heights[self.path].reshape(len(self.stage), -1).copy()
        # A middle that does not rise above its step's ends is passed over.
        middles = np.flatnonzero(self.halfway)
        sunk = along[middles] <= np.maximum(along[middles - 1], along[middles + 1])
        along[middles] = np.where(sunk, along[middles - 1], along[middles])
        apart = (self.node[1:, None] == 0) & self._uses_controls
        steered = self.ocp.path_uses[1] @ self.decisions.straight
        apart |= steered
        # From each node to the next: 1 for a rise, -1 for a fall, and 0 for the same value.
        trends = np.sign(np.round(np.diff(along, axis=0), 13))
        highest = ~self._waived
        highest[1:] &= (trends > 0) | apart
        trends = np.pad(np.where(apart, -1, trends), ((0, 1), (0, 0)), constant_values=-1)
        changes = np.where(trends != 0, np.arange(len(trends))[:, None], len(trends))
        next_change = np.minimum.accumulate(changes[::-1])[::-1]
        highest &= np.take_along_axis(trends, next_change, axis=0) < 0
        highest[middles] = ~sunk
        return np.append(highest, np.ones(self.count - self.path.stop, bool))

    def edge_rows(self, constraints: Array) -> Mask:
        """The path constraints at the edges, but for those that repeat the one before at a knot."""
        along = constraints[self.path].reshape(len(self.stage), -1)
        found = ~self._waived & ~self.halfway[:, None]
        found[1:] &= (along[1:] != along[:-1]) | self._uses_controls
        return np.append(found, np.zeros(self.count - self.path.stop, bool))
