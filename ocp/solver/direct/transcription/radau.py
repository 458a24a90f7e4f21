"""Radau collocation on one mesh: from a problem to an NLP, and from its answer back."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, Index
from ocp.numerics.integration import Path
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.transcription.answer import Answer, interpolated
from ocp.solver.direct.transcription.blocks import Blocks
from ocp.solver.direct.transcription.decisions import Decisions, Slots, Table, Triplets
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.setup import LARGE, WEIGHT, Setup
from ocp.solver.direct.transcription.sparse_nlp import Nlp, NlpResult, assemble


class Transcription:
    """The variables are the `Decisions`, and then the states at the collocation points."""

    def __init__(self, setup: Setup, guess: Path | Trajectory) -> None:
        self.setup, self.system, self.mesh = setup, setup.system, setup.mesh
        self._guess, self._decisions = guess, Decisions(setup, guess)
        self._rows = Table(2)
        self._gather, self._linear, self._scatter = Triplets(), Triplets(), Triplets()
        self._blocks = self.system.problem.model.derived(Blocks)
        self._enforced = setup.enforced
        self._points = np.flatnonzero(self.mesh.inner | self._enforced.any(axis=1))
        self._z, self._y = np.full((2, len(self.mesh.k), 1), -1)
        self._z[self._points, 0] = np.arange(len(self._points)) * self._blocks.point.n_in
        self._y[self._points, 0] = np.arange(len(self._points)) * self._blocks.point.n_out
        self._z_end = len(self._points) * self._blocks.point.n_in
        self._y_end = len(self._points) * self._blocks.point.n_out
        self._add_states()
        self._add_decisions()
        self._add_dynamics()
        self._add_constraints()

    def _new_rows(self, low: ArrayLike, high: ArrayLike) -> Index:
        """Rows of the constraints, numbered from 1."""
        return 1 + self._rows.add(low, high)

    def _add_states(self) -> None:
        system, mesh, lower_bounds = self.system, self.mesh, self.setup.lower_bounds
        table = Table(5)
        table.add(*self._decisions.slots)
        guess = self.setup.guessed(self._guess, mesh.t[mesh.inner], "x")
        low = -np.inf if lower_bounds is None else lower_bounds
        inner = table.add(low, np.inf, guess, self.setup.scales.states, 0)
        self.slots = Slots(*table.columns())
        self._state_slots = np.vstack([self._decisions.initial, inner])[np.cumsum(mesh.inner)]
        states = np.arange(system.nx)
        self._gather.add(self._z[self._points] + states, self._state_slots[self._points], 1)
        self._gather.add(self._z_end + states, inner[-1], 1)

    def _add_decisions(self) -> None:
        decisions, nx = self._decisions, self.system.nx
        rows, slots, factors = decisions.inputs
        nodes, places = np.divmod(rows, self.system.nu + 2)
        used = self._z[nodes, 0] >= 0
        self._gather.add((self._z[nodes, 0] + nx + places)[used], slots[used], factors[used])
        self._gather.add(self._z_end + nx + self.system.nu, decisions.knots[-1], 1)
        rows, slots, factors = decisions.limits
        self._linear.add(self._new_rows(-np.inf, decisions.ceilings)[rows], slots, factors)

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
        rows, columns = (
            self._defects[mesh.nodes[:, 1:], None],
            self._state_slots[mesh.nodes[:, None]],
        )
        self._linear.add(rows, columns, -mesh.rule.derivative[..., None] / scales.states)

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
        low, high = self._rows.columns()
        shift = 1e-7 * (self.system.nx > LARGE)
        return Nlp(
            *assemble(self._blocks, slots, matrices, clock[:, 1:], self.system.p, len(low), shift),
            guess=slots.scaled(np.clip(slots.guess, slots.low, slots.high)),
            bounds=(slots.scaled(slots.low), slots.scaled(slots.high)),
            row_bounds=(low, high),
            multipliers=self._carried_multipliers() if warm else None,
        )

    def _carried_multipliers(self) -> Array:
        assert isinstance(self._guess, Trajectory)
        defects, path, final = self.setup.carried(self._guess)
        multipliers = np.zeros(self._rows.length + 1)
        multipliers[self._defects] = defects
        multipliers[self._path_rows] = path[self._enforced]
        multipliers[self._final_rows] = final[self._finals]
        return multipliers[1:]

    def read(self, result: NlpResult) -> tuple[Trajectory, Mesh]:
        scales, values = self.setup.scales, self.slots.values(result.variables)
        multipliers = np.append(0, result.multipliers) / self._weight
        u = self._decisions.at_nodes(values)[:, :-2]
        final, path_multipliers = np.zeros(len(scales.final)), np.zeros(self._enforced.shape)
        final[self._finals] = multipliers[self._final_rows]
        path_multipliers[self._enforced] = multipliers[self._path_rows]
        defect_multipliers = multipliers[self._defects] / scales.states
        knots, x, objective = (
            values[self._decisions.knots],
            values[self._state_slots],
            result.objective / self._weight,
        )
        return interpolated(
            self.setup,
            Answer(
                self.setup.edges_through(knots),
                x,
                u,
                defect_multipliers,
                path_multipliers / scales.path,
                final / scales.final,
                objective,
            ),
        )
