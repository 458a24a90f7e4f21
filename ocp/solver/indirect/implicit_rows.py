"""The gradients of the constraints on the states, each of which costs a backward pass.

They only shape a step. The Lagrangian's gradient is always exact, so they may lag behind without
changing the answer (Diehl, Walther, Bock and Kostina, 2010). In between, they follow the
constraints' own changes by the sparse secant update of Schubert (1970).
"""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask, finite
from ocp.numerics.evaluation import at_points
from ocp.runtime import deadline
from ocp.solver.indirect.shooting import Point, Shooting
from ocp.solver.tuning import STEP


class ImplicitRows:
    """`known` has the gradient of each constraint that has been asked for lately."""

    def __init__(self, shooting: Shooting) -> None:
        self._shooting = shooting
        self.known: dict[int, Array] = {}
        self._spent = shooting.work.spent  # when they were last worked out again
        self._exact_at: Point | None = None
        ocp = shooting.ocp
        entries = shooting.grid.count * ocp.nx * (ocp.nx + 2 * ocp.nu)
        self.by_transitions = entries <= STEP.transition_entries and not ocp.has_memory

    def are_exact(self, point: Point) -> bool:
        return self._exact_at is point or not self.known

    def forget(self) -> None:
        self.known = {}

    def _cost(self, rows: Index) -> float:
        """As `Work` counts it."""
        shooting = self._shooting
        ocp = shooting.ocp
        stages = 2.0 * (shooting.stage_of(rows) + 1).sum()
        if self.by_transitions:
            stages = min(stages, shooting.grid.count * ocp.nx)
        return float(stages * shooting.work.of_stage(ocp.nx + ocp.nu))

    def jacobian(self, point: Point, rows: Index, binding: Mask) -> Array:
        """The new ones are worked out, and those that are `binding` again if that is affordable."""
        shooting = self._shooting
        new = np.array([row not in self.known for row in rows.tolist()], bool)
        if new.all():
            self._exact_at = point
        credit = STEP.work_for_rows * (shooting.work.spent - self._spent)
        again = self._cost(rows[new | binding]) - self._cost(rows[new]) <= credit
        new |= binding & again
        new = rows[new]
        self.known.update(zip(new.tolist(), self._gradients(point, new), strict=True))
        if again:
            self._spent = shooting.work.spent
        self.known = {row: self.known[row] for row in rows.tolist()}
        jacobian = np.reshape([*self.known.values()], (len(rows), len(point.z)))
        jacobian[:, shooting.decisions.timed] = shooting.in_timings(point)[:, 1 + rows].T
        return jacobian

    def follow(self, before: Point, after: Point) -> None:
        """Makes each gradient predict the change that a step has just brought."""
        step = after.z - before.z
        for row, gradient in self.known.items():
            miss = after.constraints[row] - before.constraints[row] - gradient @ step
            direction = np.abs(gradient) * step
            length = direction @ step
            if abs(miss) * np.abs(step).max() < length:  # no entry is more than doubled
                gradient += miss / length * direction

    def _gradients(self, point: Point, rows: Index) -> list[Array]:
        shooting = self._shooting
        if self.by_transitions and len(rows) > shooting.ocp.nx:
            return [*finite(self._by_transitions(point, rows), posinf=0, neginf=0)]
        gradients = []
        for row in rows.tolist():
            deadline.remaining()
            gradients.append(shooting.gradient_of(point, np.eye(1, shooting.count, row)[0]))
        return gradients

    def _by_transitions(self, point: Point, rows: Index) -> Array:
        """All at once, from each stage's Jacobian. The `rows` are in order of time."""
        shooting = self._shooting
        decisions = shooting.decisions
        count = shooting.grid.count
        nx = shooting.ocp.nx
        units = np.tile(np.eye(nx + 1)[:nx], (count, 1))
        by_stage = self._adjoints(point, np.arange(count).repeat(nx), units, None)
        by_stage = by_stage.reshape(count, nx, -1)
        stages = shooting.stage_of(rows)
        own = self._adjoints(point, stages, np.zeros((len(rows), nx + 1)), rows)
        firsts = stages.searchsorted(np.arange(count + 1))
        costates = np.zeros((len(rows), nx))
        jacobian = np.zeros((decisions.count, len(rows)))
        nu = shooting.ocp.nu
        for k in range(stages[-1], -1, -1):
            first = firsts[k]
            found = costates[first:] @ by_stage[k]
            found[: firsts[k + 1] - first] = own[first : firsts[k + 1]]
            costates[first:] = found[:, :nx]
            jacobian[decisions.places[k, 0], first:] += found[:, nx : nx + nu].T
            jacobian[decisions.places[k, 1], first:] += found[:, nx + nu :].T
        jacobian[decisions.of_states] = costates[:, decisions.free_states].T
        shooting.work.add_pass(count * (nx + 5 + len(rows) / 50), nx + nu)
        return np.asarray(jacobian.T * decisions.sizes, order="C")

    def _adjoints(self, point: Point, stages: Index, costates: Array, rows: Index | None) -> Array:
        """The gradients in x and u over single stages, of `costates` after them or of `rows`."""
        shooting = self._shooting
        ocp = shooting.ocp
        run = point.run
        found = np.empty((len(stages), ocp.nx + 2 * ocp.nu))
        for stage, batch, _ in point.grid.batches:
            own = slice(*stages.searchsorted([batch.start, batch.stop]))
            k = stages[own]
            if not len(k):
                continue
            multipliers = np.zeros((len(k), stage.backward.nnz_in(4)))
            if rows is not None:
                multipliers[np.arange(len(k)), self._columns(rows[own])] = (
                    1 / shooting.sizes[rows[own]]
                )
            given = (
                run.y[k],
                run.controls[k].reshape(len(k), -1),
                run.clock[k].reshape(len(k), -1),
            )
            at = (costates[own], *given, multipliers, np.zeros(0), ocp.p)
            before, controls, *_ = at_points(stage.backward, *at)
            found[own] = np.hstack([before[:, :-1], controls.reshape(len(k), -1)])
        return found

    def _columns(self, rows: Index) -> Index:
        """The place of each constraint among those of its stage."""
        shooting = self._shooting
        if rows[0] >= shooting.final.start:
            return rows - shooting.final.start
        width = len(shooting.scales.path)
        return np.asarray(shooting.node[rows // width] * width + rows % width)
