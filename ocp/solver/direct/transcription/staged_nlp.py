"""Radau collocation of one degree as dense arrays by interval, for the solvers that go by stages.

It is the NLP of `radau.py`, scaled so that the objective is about 1. A point is one flat vector:
the states at the collocation points, and then the free `Decisions`. States that feed nothing
back are left out, and integrated at the end. The rows c <= 0 (or == 0) are the path constraints,
the final ones, the linear limits and the bounds, in this order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.integration import Path
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.transcription.answer import Answer, interpolated, with_passive
from ocp.solver.direct.transcription.blocks import Blocks, Scaled
from ocp.solver.direct.transcription.decisions import Decisions
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.outcome import Stop
from ocp.solver.direct.transcription.setup import SLACK, WEIGHT, Setup
from ocp.solver.direct.transcription.stages import Entries, Stages

_MAX_ENTRIES = 2.5e7  # of one matrix for each interval; about five such arrays are held
# Dense factors grow with the cube of the states. Sparse ones grow with the number of parts, where
# the model falls into parts that share only the controls, as scenarios do.
_MANY, _APART = 70, 0.34  # states; the largest part's share of them


class Values(NamedTuple):
    objective: float
    defects: Array  # by interval, collocation point and state
    rows: Array
    variables: Array
    inputs: Array  # of the model at each point, in the user's units


class Multipliers(NamedTuple):
    defects: Array
    rows: Array


class Derivatives(NamedTuple):
    """By interval and point, in the states and the inputs that can move."""

    dynamics: Array
    path: Array
    final: Array  # at the last point
    hessian: Array  # of the Lagrangian
    gradient: Array  # of the Lagrangian, flat


class Outcome(NamedTuple):
    stop: Stop
    point: Array
    multipliers: Multipliers
    iterations: int
    nonconvex: bool = False  # whether there was negative curvature near the answer


def fits(setup: Setup) -> bool:
    """Whether the dense matrices are small enough. IPOPT's sparse factors take less memory."""
    mesh, system = setup.mesh, setup.system
    active = setup.layers[0]
    side = mesh.degree * (active.sum() + system.nu)
    if active.sum() > _MANY and system.problem.model.derived(Blocks).largest_part < _APART:
        return False
    return bool(system.has_choices and mesh.count * side**2 <= _MAX_ENTRIES)


class StagedNlp:
    """`weights` are the rows' shares of the horizon, and `shares` those of the points."""

    def __init__(self, setup: Setup, guess: Path | Trajectory) -> None:
        self.setup, self._guess, mesh, system = setup, guess, setup.mesh, setup.system
        self._decisions = Decisions(setup, guess)
        self._blocks = system.problem.model.derived(Blocks)
        self.active = setup.layers[0]
        self.n, self.degree, self.na = mesh.count, mesh.degree, int(self.active.sum())
        self.rule = mesh.rule
        self.lead = int(setup.enforced[mesh.first].any())  # whether left ends count as points
        self.m, self.size = self.degree + self.lead, self.n * self.degree * self.na
        self._nodes = np.flatnonzero(mesh.inner | bool(self.lead))
        self._regimes = system.clock(mesh.t, mesh.middles[mesh.k])[self._nodes, 1:]
        self._enforced = np.flatnonzero(setup.enforced[self._nodes])
        self._sizes = setup.scales.states[self.active]
        lengths = np.diff(mesh.edges)[:, None] / (mesh.edges[-1] - mesh.edges[0])
        self.shares = lengths * np.append([0.1 / self.degree] * self.lead, self.rule.weights[1:])
        self._lay_out()
        self._add_rows()

    def _lay_out(self) -> None:
        setup, decisions, system = self.setup, self._decisions, self.setup.system
        slots, scales, edges = decisions.slots, setup.scales, setup.mesh.edges
        self._variable = np.where(slots.low < slots.high, np.cumsum(slots.low < slots.high) - 1, -1)
        self.variables, self._base = len(slots.free), slots.values(np.zeros(len(slots.free)))
        self._fixed = decisions.at_nodes(self._base)[self._nodes]
        point = np.full(len(setup.mesh.k), -1)
        point[self._nodes] = np.arange(len(self._nodes))
        rows, columns, factors = decisions.inputs
        nodes, which = np.divmod(rows, system.nu + 2)
        keep = (point[nodes] >= 0) & (self._variable[columns] >= 0)
        nodes, which, columns, factors = nodes[keep], which[keep], columns[keep], factors[keep]
        self._moving, place = np.unique(which, return_inverse=True)
        self.nq = len(self._moving)
        sizes = np.append(scales.controls, [edges[-1] - edges[0]] * 2)
        self._input_sizes = sizes[self._moving]
        self.inputs = Entries(
            point[nodes] * self.nq + place,
            self._variable[columns],
            factors * slots.size[columns] / sizes[which],
        )
        moves = np.isin(range(len(sizes)), self._moving)
        sizes = np.append(scales.states * self.active, sizes * moves)
        outputs = np.concatenate([sizes[: system.nx], [scales.objective], scales.path])
        self._point = Scaled(self._blocks.point, system.p, outputs, sizes)
        outputs = np.append(scales.objective, scales.final)
        self._end = Scaled(self._blocks.end, system.p, outputs, sizes)
        self.initial = np.flatnonzero((system.x_low < system.x_high)[self.active])
        self._x0 = self._base[decisions.initial][self.active] / self._sizes

    def _add_rows(self) -> None:
        slots, system = self._decisions.slots, self.setup.system
        rows, columns, factors = self._decisions.limits
        ceilings = self._decisions.ceilings
        ceilings = ceilings - Entries(rows, columns, factors).times(self._base, len(ceilings))
        keep = self._variable[columns] >= 0
        used, rows = np.unique(rows[keep], return_inverse=True)
        self.low, self.high = slots.scaled(slots.low), slots.scaled(slots.high)
        below, above = np.flatnonzero(np.isfinite(self.low)), np.flatnonzero(np.isfinite(self.high))
        self.bounded = np.append(below, above)  # the variable of each bound, and its direction
        self.signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self.linear = Entries(
            np.append(rows, len(used) + np.arange(len(self.bounded))),
            np.append(self._variable[columns[keep]], self.bounded),
            np.append((factors * slots.size[columns])[keep], self.signs),
        )
        self._ceilings = np.concatenate([ceilings[used], -self.low[below], self.high[above]])
        rows, columns, factors = self._decisions.roughness
        keep = self._variable[columns] >= 0
        self.roughness = Entries(
            rows[keep], self._variable[columns[keep]], (factors * slots.size[columns])[keep]
        )
        points = self.inputs.rows // max(self.nq, 1)
        uses = self.inputs._replace(rows=points // self.m)
        self.stages = Stages(
            self.n, self.na, self.variables, self.initial, uses, self.linear, self.roughness
        )

        point, which = np.divmod(self._enforced, max(len(system.path_equal), 1))
        self.equal = np.concatenate(
            [system.path_equal[which], system.final_equal, np.zeros(len(self._ceilings), bool)]
        )
        self.path_rows = slice(0, len(which))
        self.final_rows = slice(len(which), len(which) + len(system.final_equal))
        self.linear_rows = slice(self.final_rows.stop, None)
        self.bound_rows = slice(self.final_rows.stop + len(used), None)
        reach = np.zeros(self.variables)  # the share of the horizon on which each variable acts
        np.add.at(reach, uses.columns, np.abs(uses.values) * self.shares.ravel()[points])
        reach[: len(self.initial)] = 1
        limits = np.full(len(self._ceilings), np.inf)
        np.minimum.at(limits, self.linear.rows, reach[self.linear.columns])
        self.weights = np.concatenate(
            [self.shares.ravel()[point], np.ones(len(system.final_equal)), limits]
        )

    def start(self) -> Array:
        setup, slots, mesh = self.setup, self._decisions.slots, self.setup.mesh
        x = setup.guessed(self._guess, mesh.t[mesh.inner], "x")[:, self.active] / self._sizes
        return np.append(x, slots.scaled(np.clip(slots.guess, slots.low, slots.high)))

    def carried(self) -> Multipliers:
        """The guess's multipliers. Those of the limits and the bounds are left at zero."""
        assert isinstance(self._guess, Trajectory)
        defects, path, final = (part / WEIGHT for part in self.setup.carried(self._guess))
        rows = [path[self._nodes].ravel()[self._enforced], final, np.zeros(len(self._ceilings))]
        defects = defects[self.setup.mesh.inner][:, self.active]
        return Multipliers(defects.reshape(self.n, self.degree, -1), np.concatenate(rows))

    def _states(self, w: Array, first: Array) -> Array:
        """By interval and node, with the left ends."""
        x = np.empty((self.n, self.degree + 1, self.na))
        x[:, 1:] = w[: self.size].reshape(self.n, self.degree, self.na)
        x[1:, 0], x[0, 0] = x[:-1, -1], first
        x[0, 0, self.initial] = w[self.size : self.size + len(self.initial)]
        return x

    def _inputs(self, variables: Array) -> Array:
        return self.inputs.times(variables, self.n * self.m * self.nq).reshape(self.n * self.m, -1)

    def _rough(self, variables: Array) -> Array:
        return self.roughness.times(variables, 0)

    def evaluate(self, w: Array) -> Values:
        nx, x = self.setup.system.nx, self._states(w, self._x0)
        variables = np.clip(w[self.size :], self.low, self.high)
        z = np.zeros((self.n * self.m, nx + self._fixed.shape[1]))
        z[:, :nx][:, self.active] = x[:, 1 - self.lead :].reshape(len(z), -1) * self._sizes
        z[:, nx:] = self._fixed
        z[:, nx + self._moving] += self._inputs(variables) * self._input_sizes
        values = self._point.values(z, self._regimes)
        ends = self._end.values(z[-1:], self._regimes[-1:])[0]
        inner = values.reshape(self.n, self.m, -1)[:, self.lead :]
        linear = self.linear.times(w[self.size :], len(self._ceilings)) - self._ceilings
        rows = np.concatenate([values[:, self.na + 1 :].ravel()[self._enforced], ends[1:], linear])
        rows[: self.final_rows.stop] -= SLACK * ~self.equal[: self.final_rows.stop]
        objective = float((inner[..., self.na] @ self.rule.weights[1:]).sum() + ends[0])
        objective += float(np.square(self._rough(variables)).sum() / 2)
        return Values(
            objective, inner[..., : self.na] - self.rule.derivative @ x, rows, variables, z
        )

    def by_point(self, rows: Array) -> Array:
        """The path constraints' entries of `rows`, by interval, point and constraint."""
        table = np.zeros((self.n, self.m, len(self.setup.system.path_equal)))
        table.ravel()[self._enforced] = rows[self.path_rows]
        return table

    def differentiate(self, at: Values, multipliers: Multipliers) -> Derivatives:
        n, m, na, lead, width = self.n, self.m, self.na, self.lead, self.na + self.nq
        weights = np.zeros((n, m, na + 1 + len(self.setup.system.path_equal)))
        weights[:, lead:, :na], weights[:, lead:, na] = multipliers.defects, self.rule.weights[1:]
        weights[..., na + 1 :] = self.by_point(multipliers.rows)
        slopes, bends = (
            matrices.reshape(n, m, -1, width)
            for matrices in self._point.derivatives(
                at.inputs, self._regimes, weights.reshape(n * m, -1)
            )
        )
        at_end = np.append(1, multipliers.rows[self.final_rows])
        (ends,), (end_bends,) = self._end.derivatives(
            at.inputs[-1:], self._regimes[-1:], at_end[None]
        )
        bends[-1, -1] += end_bends
        by_input = (weights[:, :, None] @ slopes)[:, :, 0]
        by_input[-1, -1] += at_end @ ends
        gradient = self._flat(
            by_input, multipliers.rows, -self.rule.derivative.T @ multipliers.defects
        )
        gradient[self.size :] += self.roughness.transposed_times(
            self._rough(at.variables), self.variables
        )
        return Derivatives(slopes[:, lead:, :na], slopes[:, :, na + 1 :], ends[1:], bends, gradient)

    def _flat(self, by_input: Array, rows: Array, by_state: Array) -> Array:
        """A gradient from its terms at the points, in the linear rows, and at the nodes."""
        by_state[:, 1 - self.lead :] += by_input[..., : self.na]
        by_state[:-1, -1] += by_state[1:, 0]
        by_variable = self.inputs.transposed_times(by_input[..., self.na :].ravel(), self.variables)
        by_variable += self.linear.transposed_times(rows[self.linear_rows], self.variables)
        by_variable[: len(self.initial)] += by_state[0, 0, self.initial]
        return np.append(by_state[:, 1:], by_variable)

    def row_changes(self, slopes: Derivatives, step: Array) -> Array:
        """The rows' Jacobian times `step`."""
        linear = self.linear.times(step[self.size :], len(self._ceilings))
        if not self.final_rows.stop:
            return linear
        x = self._states(step, np.zeros(self.na))[:, 1 - self.lead :]
        z = np.concatenate([x, self._inputs(step[self.size :]).reshape(self.n, self.m, -1)], axis=2)
        path = (slopes.path @ z[..., None]).ravel()[self._enforced]
        return np.concatenate([path, slopes.final @ z[-1, -1], linear])

    def row_gradient(self, slopes: Derivatives, rows: Array) -> Array:
        """The rows' transposed Jacobian times `rows`."""
        by_input = (self.by_point(rows)[:, :, None] @ slopes.path)[:, :, 0]
        by_input[-1, -1] += rows[self.final_rows] @ slopes.final
        return self._flat(by_input, rows, np.zeros((self.n, self.degree + 1, self.na)))

    def read(self, w: Array, multipliers: Multipliers) -> tuple[Trajectory, Mesh]:
        setup = self.setup
        system, scales, mesh = setup.system, setup.scales, setup.mesh
        at, slots = self.evaluate(w), self._decisions.slots
        values = np.clip(slots.values(w[self.size :]), slots.low, slots.high)
        x = with_passive(setup, self._states(w, self._x0) * self._sizes, at.inputs, self._regimes)[
            0
        ]
        defects = np.zeros_like(x)
        defects[:, 1:, self.active] = multipliers.defects / self._sizes * scales.objective
        path = np.zeros((len(mesh.k), len(scales.path)))
        path[self._nodes] = self.by_point(multipliers.rows).reshape(len(self._nodes), -1)
        answer = Answer(
            setup.edges_through(values[self._decisions.knots]),
            x.reshape(-1, system.nx),
            self._decisions.at_nodes(values)[:, :-2],
            defects.reshape(-1, system.nx),
            path * scales.objective / scales.path,
            multipliers.rows[self.final_rows] * scales.objective / scales.final,
            (at.objective - np.square(self._rough(at.variables)).sum() / 2) * scales.objective,
        )
        return interpolated(setup, answer)
