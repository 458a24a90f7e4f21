"""The gradients of the constraints on the states, which take backward passes.

They only shape a step. The Lagrangian's gradient is always exact, so they may be rough without
changing the answer (Diehl, Walther, Bock and Kostina, 2010). That is used in two ways:

- They lag behind, and in between follow the constraints' own changes (Schubert, 1970).
- A district's beds depend on little but its own and its neighbours' controls. The rest is dropped,
  so that constraints far apart can share a pass (Curtis, Powell and Reid, 1974).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask, finite
from ocp.numerics.evaluation import at_points
from ocp.runtime import deadline
from ocp.solver.indirect.shooting import Point, Shooting
from ocp.solver.options import is_large
from ocp.solver.tuning import STEP

# By constraint of the model, the controls and other decisions that it mostly depends on.
Reaches = dict[int, Mask]


class Row(NamedTuple):
    places: Index
    values: Array


class ImplicitRows:
    """`known` has the gradient of each constraint that has been asked for lately."""

    def __init__(self, shooting: Shooting, reaches: Reaches) -> None:
        self._shooting = shooting
        self._reaches = reaches
        self.known: dict[int, Row] = {}
        self._spent = shooting.work.spent  # when they were last worked out again
        self._exact_at: Point | None = None
        ocp = shooting.ocp
        entries = shooting.grid.count * ocp.nx * (ocp.nx + 2 * ocp.nu)
        self.by_transitions = entries <= STEP.transition_entries and not ocp.has_memory
        self.by_transitions &= not is_large(ocp.problem) or bool(shooting.decisions.straight.any())
        if self.by_transitions or len(shooting.decisions.timed):
            # A small model's gradients are kept whole.
            whole = np.ones(shooting.decisions.owners.max(initial=0) + 1, bool)
            reaches.update(
                dict.fromkeys(shooting.constraint_of(np.arange(shooting.final.stop)), whole)
            )

    def are_fresh(self, point: Point) -> bool:
        return self._exact_at is point or not self.known

    def forget(self, reaches: bool) -> None:
        """With `reaches`, nothing is dropped from here on."""
        self.known = {}
        if reaches:
            self._reaches.update({key: reach | True for key, reach in self._reaches.items()})

    def shares_passes(self, constraint: int) -> bool:
        """Whether it is known to reach only a few of the controls."""
        return constraint in self._reaches and not self._reaches[constraint].all()

    def _passes(self, rows: Index) -> list[list[int]]:
        """The `rows` in sets that can share one. A constraint's first row has one to itself."""
        alone = []
        shared: list[tuple[list[int], Mask]] = []
        for row, constraint in zip(rows.tolist(), self._shooting.constraint_of(rows), strict=True):
            if not self.shares_passes(constraint):
                alone.append([row])
                continue
            reach = self._reaches[constraint]
            if fitting := next((one for one in shared if not one[1][reach].any()), None):
                fitting[0].append(row)
                fitting[1][reach] = True
            else:
                shared.append(([row], reach.copy()))
        return alone + [own for own, _ in shared]

    def _cost(self, rows: Index) -> float:
        """As `Work` counts it."""
        shooting = self._shooting
        ocp = shooting.ocp
        lasts = np.array([own[-1] for own in self._passes(rows)], int)
        stages = 2.0 * (shooting.stage_of(lasts) + 1).sum()
        if self.by_transitions:
            stages = min(stages, shooting.grid.count * ocp.nx)
        return float(stages * shooting.work.of_stage(ocp.nx + ocp.nu))

    def gradients(self, point: Point, rows: Index, binding: Mask) -> list[Row]:
        """The new ones are worked out, and those that are `binding` again if that is affordable."""
        shooting = self._shooting
        new = np.array([row not in self.known for row in rows.tolist()], bool)
        if new.all():
            self._exact_at = point
        credit = STEP.work_for_rows * (shooting.work.spent - self._spent)
        again = self._cost(rows[new | binding]) - self._cost(rows[new]) <= credit
        self._work_out(point, rows[new | (binding & again)])
        if again:
            self._spent = shooting.work.spent
        self.known = {row: self.known[row] for row in rows.tolist()}
        timed = shooting.decisions.timed
        for row, (_, values) in self.known.items() if len(timed) else ():
            values[timed] = shooting.in_timings(point)[:, 1 + row]
        return [*self.known.values()]

    def follow(self, before: Point, after: Point) -> None:
        """Makes each gradient predict the change that a step has just brought."""
        step = after.z - before.z
        for row, (places, values) in self.known.items():
            own = step[places]
            miss = after.constraints[row] - before.constraints[row] - values @ own
            direction = np.abs(values) * own
            length = direction @ own
            if abs(miss) * np.abs(own).max(initial=0) < length:  # no entry is more than doubled
                values += miss / length * direction

    def _work_out(self, point: Point, rows: Index) -> None:
        shooting = self._shooting
        owners = shooting.decisions.owners
        if self.by_transitions and len(rows) > shooting.ocp.nx:
            everywhere = np.arange(len(owners))
            jacobian = finite(self._by_transitions(point, rows), posinf=0, neginf=0)
            self.known.update(
                zip(rows.tolist(), (Row(everywhere, g) for g in jacobian), strict=True)
            )
            return
        # The latest row of a constraint shows best how far it reaches, so that comes first.
        constraints = shooting.constraint_of(rows)
        pairs = zip(constraints, rows.tolist(), strict=True)
        firsts = [*{c: row for c, row in pairs if c not in self._reaches}.values()]
        for batch in (np.array(firsts, int), np.setdiff1d(rows, firsts)):
            for own in self._passes(batch):
                deadline.remaining()
                weights = np.zeros(shooting.count)
                weights[own] = 1
                gradient = shooting.gradient_of(point, weights)
                for row, constraint in zip(own, shooting.constraint_of(np.array(own)), strict=True):
                    if constraint not in self._reaches:
                        self._note_reach(constraint, gradient)
                    reach = self._reaches.get(constraint)
                    places = (
                        np.arange(len(owners)) if reach is None else np.flatnonzero(reach[owners])
                    )
                    self.known[row] = Row(places, gradient[places])

    def _note_reach(self, constraint: int, gradient: Array) -> None:
        """The fewest controls that have nearly all of its `gradient`; or all, if those are many."""
        masses = np.bincount(self._shooting.decisions.owners, np.abs(gradient))
        if not masses.any():
            return
        order = masses.argsort()
        reach = np.ones(len(masses), bool)
        reach[order] = masses[order].cumsum() > STEP.dropped * masses.sum()
        self._reaches[constraint] = reach | (reach.mean() > 1 / 3)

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
