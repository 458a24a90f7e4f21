"""Radau collocation on one mesh: from a problem to an NLP, and from its answer back."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, Index
from ocp.numerics.integration import Path
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.transcription.control_basis import RAMP
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.setup import LARGE, SLACK, STRETCH, WEIGHT, Answer, Setup
from ocp.solver.direct.transcription.sparse_nlp import (
    Blocks,
    Nlp,
    NlpResult,
    Slots,
    Triplets,
    assemble,
)


class Transcription:
    def __init__(self, setup: Setup, guess: Path | Trajectory) -> None:
        self.setup, self.system, self.mesh = setup, setup.system, setup.mesh
        self._guess = guess
        self._slots: list[list[Array]] = []
        self._rows: list[list[Array]] = []
        self._n_slots = self._n_rows = 0
        self._gather, self._linear, self._scatter = Triplets(), Triplets(), Triplets()
        self._blocks = self.system.problem.model.derived(Blocks)
        self._layouts = setup.layouts
        self._enforced = setup.enforced
        self._points = np.flatnonzero(self.mesh.inner | self._enforced.any(axis=1))
        self._z = np.arange(len(self._points))[:, None] * self._blocks.point.n_in
        self._y = np.full((len(self.mesh.k), 1), -1)
        self._y[self._points, 0] = np.arange(len(self._points)) * self._blocks.point.n_out
        self._z_end = len(self._points) * self._blocks.point.n_in
        self._y_end = len(self._points) * self._blocks.point.n_out
        self._add_states()
        self._add_times()
        self._control_slots = [self._add_control(j) for j in range(self.system.nu)]
        self._add_dynamics()
        self._add_constraints()
        self.slots = Slots(*map(np.concatenate, zip(*self._slots, strict=True)))

    def _new_slots(self, *columns: ArrayLike) -> Index:
        """Slots with these low, high, guess, size and origin."""
        arrays = np.broadcast_arrays(*columns)
        self._slots.append([np.array(array, float).ravel() for array in arrays])
        self._n_slots += arrays[0].size
        return np.arange(self._n_slots - arrays[0].size, self._n_slots).reshape(arrays[0].shape)

    def _new_rows(self, low: ArrayLike, high: ArrayLike) -> Index:
        """Rows of the constraints, numbered from 1."""
        arrays = np.broadcast_arrays(low, high)
        self._rows.append([np.array(array, float).ravel() for array in arrays])
        self._n_rows += arrays[0].size
        return 1 + np.arange(self._n_rows - arrays[0].size, self._n_rows).reshape(arrays[0].shape)

    def _add_states(self) -> None:
        system, mesh, lower_bounds = self.system, self.mesh, self.setup.lower_bounds
        guess = self.setup.guessed(self._guess, np.append(mesh.edges[0], mesh.t[mesh.inner]), "x")
        low = np.full(guess.shape, -np.inf if lower_bounds is None else lower_bounds)
        high = np.full(guess.shape, np.inf)
        low[0], high[0] = system.x_low, system.x_high
        slots = self._new_slots(low, high, guess, self.setup.scales.states, 0)
        self._state_slots = slots[np.cumsum(mesh.inner)]
        self._gather.add(self._z + np.arange(system.nx), self._state_slots[self._points], 1)
        self._gather.add(self._z_end + np.arange(system.nx), slots[-1], 1)

    def _add_times(self) -> None:
        """Times and interval lengths are linear in the knots."""
        mesh, nx = self.mesh, self.system.nx
        knots, low, high, phase, elastic = self.setup.knots
        self._knot_slots = slots = self._new_slots(low, high, knots, knots[-1] - knots[0], knots)
        lengths = np.diff(knots)
        self._portion = np.diff(mesh.edges) / lengths[phase]
        k = mesh.k[self._points]
        share = (mesh.t[self._points] - knots[phase[k]]) / lengths[phase[k]]
        t_rows = self._z[:, 0] + nx + self.system.nu
        self._gather.add(t_rows, slots[phase[k]], 1 - share)
        self._gather.add(t_rows, slots[phase[k] + 1], share)
        self._gather.add(t_rows + 1, slots[phase[k]], -self._portion[k])
        self._gather.add(t_rows + 1, slots[phase[k] + 1], self._portion[k])
        self._gather.add(self._z_end + nx, slots[-1], 1)
        rows = self._new_rows(np.full(len(elastic), STRETCH[0]), STRETCH[1])
        self._linear.add(rows, slots[elastic + 1], 1 / lengths[elastic])
        self._linear.add(rows, slots[elastic], -1 / lengths[elastic])

    def _add_control(self, j: int) -> Index:
        system, layout, control = self.system, self._layouts[j], self.system.controls[j]
        middles = self.mesh.middles[layout.interval]
        low, high = (bound[:, j] for bound in system.bounds(middles))
        within = (middles > control.opens) & (middles < control.closes)
        if self.setup.shapes[j] == RAMP and control.rate and control.initial is not None:
            first = np.flatnonzero(within)[:1]
            low[first] = high[first] = control.initial
        size = self.setup.scales.controls[j]
        slots = self._new_slots(
            low, high, self.setup.guessed(self._guess, layout.time, "u")[:, j], size, 0
        )
        rows, nodes = self._z[:, 0] + system.nx + j, self._points
        self._gather.add(rows, slots[layout.left[nodes]], 1 - layout.share[nodes])
        self._gather.add(rows, slots[layout.right[nodes]], layout.share[nodes])
        if control.rate:
            free = low < high
            pairs = np.flatnonzero(within[1:] & within[:-1] & (free[1:] | free[:-1]))
            self._limit_rate(j, slots[pairs], slots[pairs + 1], layout.interval[pairs])
        return slots

    def _limit_rate(self, j: int, before: Index, after: Index, intervals: Index) -> None:
        control = self.system.controls[j]
        assert control.rate
        lengths = control.step or np.diff(self.mesh.edges)[intervals]
        for sign in (1, -1):
            limit = np.full(len(before), SLACK + bool(control.step))
            rows = self._new_rows(-np.inf, limit)
            self._linear.add(rows, after, sign / (control.rate * lengths))
            self._linear.add(rows, before, -sign / (control.rate * lengths))
            if not control.step:
                phase, share = self.setup.knots.phase[intervals], self._portion[intervals] / lengths
                self._linear.add(rows, self._knot_slots[phase + 1], -share)
                self._linear.add(rows, self._knot_slots[phase], share)

    def _add_dynamics(self) -> None:
        """The objective, and a defect h f - D x for each state at each collocation point."""
        mesh, scales, nx = self.mesh, self.setup.scales, self.system.nx
        self._weight = WEIGHT / scales.objective
        y = self._y[mesh.inner]
        self._scatter.add(0, y[:, 0] + nx, self._weight * mesh.weights[mesh.inner])
        self._scatter.add(0, self._y_end, self._weight)
        self._defects = np.zeros((len(mesh.k), nx), int)
        self._defects[mesh.inner] = self._new_rows(np.zeros((len(y), nx)), 0)
        self._scatter.add(self._defects[mesh.inner], y + np.arange(nx), 1 / scales.states)
        for rule, _, nodes in mesh.by_degree():
            rows, columns = self._defects[nodes[:, 1:], None], self._state_slots[nodes[:, None]]
            self._linear.add(rows, columns, -rule.derivative[..., None] / scales.states)

    def _add_constraints(self) -> None:
        system, scales = self.system, self.setup.scales
        nodes, which = np.nonzero(self._enforced)
        self._path_rows = self._new_rows(*(bound[which] for bound in self.setup.path_band))
        columns = self._y[nodes, 0] + system.nx + 1 + which
        self._scatter.add(self._path_rows, columns, 1 / scales.path[which])
        self._final_rows = self._new_rows(*self.setup.final_band)
        self._finals = which = np.arange(len(self._final_rows))
        self._scatter.add(self._final_rows, self._y_end + 1 + which, 1 / scales.final[which])

    def nlp(self, warm: bool) -> Nlp:
        mesh, slots = self.mesh, self.slots
        clock = self.system.clock(mesh.t, mesh.middles[mesh.k])[self._points]
        matrices = (self._gather, self._linear, self._scatter)
        low, high = map(np.concatenate, zip(*self._rows, strict=True))
        shift = 1e-7 * (self.system.nx > LARGE)
        return Nlp(
            *assemble(
                self._blocks, slots, matrices, clock[:, 1:], self.system.p, self._n_rows, shift
            ),
            guess=slots.scaled(np.clip(slots.guess, slots.low, slots.high)),
            bounds=(slots.scaled(slots.low), slots.scaled(slots.high)),
            row_bounds=(low, high),
            multipliers=self._carried_multipliers() if warm else None,
        )

    def _carried_multipliers(self) -> Array:
        assert isinstance(self._guess, Trajectory)
        defects, path, final = self.setup.carried(self._guess)
        multipliers = np.zeros(self._n_rows + 1)
        multipliers[self._defects] = defects
        multipliers[self._path_rows] = path[self._enforced]
        multipliers[self._final_rows] = final[self._finals]
        return multipliers[1:]

    def read(self, result: NlpResult) -> tuple[Trajectory, Mesh]:
        scales, values = self.setup.scales, self.slots.values(result.variables)
        multipliers = np.append(0, result.multipliers) / self._weight
        u = np.zeros((len(self.mesh.k), self.system.nu))
        for j, layout in enumerate(self._layouts):
            own = values[self._control_slots[j]]
            u[:, j] = own[layout.left] + layout.share * (own[layout.right] - own[layout.left])
        final, masses = np.zeros(len(scales.final)), np.zeros(self._enforced.shape)
        final[self._finals] = multipliers[self._final_rows]
        masses[self._enforced] = multipliers[self._path_rows]
        pulls = multipliers[self._defects] / scales.states
        knots, x, objective = (
            values[self._knot_slots],
            values[self._state_slots],
            result.objective / self._weight,
        )
        return self.setup.interpolated(
            Answer(knots, x, u, pulls, masses / scales.path, final / scales.final, objective)
        )
