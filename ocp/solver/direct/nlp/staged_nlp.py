"""A transcription as dense arrays by stage, for the solvers that go by stages.

It is scaled so that the objective is about 1. A point w is one flat vector: the states at the
collocation points, and then the free decisions. States that feed nothing back are left out, and
integrated at the end. The constraints c <= 0 (or == 0) are the path constraints, the final ones,
the linear limits and the bounds, in this order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index
from ocp.numerics.evaluation import at_points
from ocp.solver.direct.attempts import Stop
from ocp.solver.direct.blocks import Scaled
from ocp.solver.direct.nlp.stage_vectors import StageVectors
from ocp.solver.direct.transcription.answer import Answer
from ocp.solver.direct.transcription.transcription import Duals, Transcription
from ocp.solver.direct.transcription.triplets import Triplets
from ocp.solver.tuning import NLP


class Values(NamedTuple):
    objective: float
    defects: Array  # by stage, collocation point and state
    constraints: Array
    decisions: Array
    inputs: Array  # of the model at each point and then at the end, in the user's units


class StagedDuals(NamedTuple):
    defects: Array
    constraints: Array


class Derivatives(NamedTuple):
    """By stage and point, in the states and the inputs that can move."""

    dynamics: Array  # Jacobians
    path: Array
    final: Array
    hessian: Array  # of the Lagrangian
    end_hessian: Array
    gradient: Array  # of the Lagrangian, flat


class StagedResult(NamedTuple):
    stop: Stop
    point: Array
    multipliers: StagedDuals
    iterations: int
    nonconvex: bool = False  # whether there was negative curvature near the answer


class StagedNlp:
    """It has `n` stages of `m` points, each with `na` states and `nq` other inputs that move.

    `shares` are the points' of the horizon, and `weights` the constraints'.
    """

    def __init__(self, tr: Transcription) -> None:
        self.transcription = tr
        self.setup = setup = tr.setup
        self.rule = tr.mesh.rule
        self.active = setup.layers[0]
        self.n = tr.stages.count
        self.degree = tr.mesh.degree
        self.na = int(self.active.sum())
        self.size = self.n * self.degree * self.na
        self.explicit = np.flatnonzero(tr.stages.explicit)
        self.lead = int(tr.enforced[:, 0].any())  # whether the stages' left ends are points too
        self.m = self.degree + self.lead
        self._data = tr.data[:, 1 - self.lead :]
        self._enforced = np.flatnonzero(tr.enforced[:, 1 - self.lead :])
        self._columns = tr.enforced.shape[2]
        self._sizes = setup.scales.states[self.active]
        lengths = np.where(tr.stages.is_flow, tr.stages.h / tr.mesh.horizon, 1 / self.n)
        weights = np.append([0.1 / self.degree] * self.lead, self.rule.weights[1:])
        self.shares = np.outer(lengths, weights)
        self._lay_out_inputs()
        self._lay_out_constraints()

    def _lay_out_inputs(self) -> None:
        tr = self.transcription
        ocp = tr.ocp
        scales = self.setup.scales
        slots = tr.decisions.slots
        width = ocp.nu + 2
        self.variables = len(slots.free)
        inputs, fixed = slots.on_variables(tr.decisions.inputs, tr.stages.t.size * width)
        self._fixed = fixed.reshape(self.n, -1, width)[:, 1 - self.lead :]
        node, which = np.divmod(inputs.rows, width)
        stage, place = np.divmod(node, self.degree + 1)
        keep = place >= 1 - self.lead
        point = (stage * self.m + place - 1 + self.lead)[keep]
        moves = np.bincount(which[keep], minlength=width) > 0
        self._moving = np.flatnonzero(moves)
        self.nq = len(self._moving)
        sizes = np.append(scales.controls, [tr.mesh.horizon] * 2)
        self._input_sizes = sizes[moves]
        rows = point * self.nq + (np.cumsum(moves) - 1)[which[keep]]
        self.inputs = Triplets(rows, inputs.columns[keep], (inputs.values / sizes[which])[keep])
        self._uses = self.inputs._replace(rows=point)
        sizes = np.append(scales.states * self.active, sizes * moves)
        kept = np.append(self.active, np.ones(1 + self._columns))
        self._terms = [(t.stages, Scaled(t.block, ocp.p, t.sizes * kept, sizes)) for t in tr.terms]
        self._end = Scaled(
            self.setup.blocks.end, ocp.p, np.append(scales.objective, scales.final), sizes
        )
        initial = tr.decisions.initial[self.active]
        self.initial = np.flatnonzero(slots.variable[initial] >= 0)
        self._x0 = slots.low[initial] / self._sizes

    def _lay_out_constraints(self) -> None:
        tr = self.transcription
        decisions = tr.decisions
        slots = decisions.slots
        limits, constant = slots.on_variables(decisions.limits, decisions.limit_count)
        used, rows = np.unique(limits.rows, return_inverse=True)
        self.low = slots.scaled(slots.low)
        self.high = slots.scaled(slots.high)
        below = np.flatnonzero(np.isfinite(self.low))
        above = np.flatnonzero(np.isfinite(self.high))
        self.bounded = np.append(below, above)  # the variable of each bound, and its direction
        self.signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        bounds = Triplets(len(used) + np.arange(len(self.bounded)), self.bounded, self.signs)
        self.linear = Triplets.joined([limits._replace(rows=rows), bounds])
        self._ceilings = np.concatenate([-constant[used], -self.low[below], self.high[above]])
        self.roughness = slots.on_variables(decisions.roughness, 0)[0]
        by_stage = self._uses._replace(rows=self._uses.rows // self.m)
        self.vectors = StageVectors(
            self.n, self.na, self.variables, self.initial, by_stage, self.linear, self.roughness
        )
        finals = tr.final_equal
        equal = tr.equal[:, 1 - self.lead :].ravel()[self._enforced]
        self.equal = np.concatenate([equal, finals, np.zeros(len(self._ceilings), bool)])
        self.path_rows = slice(0, len(equal))
        self.final_rows = slice(len(equal), len(equal) + len(finals))
        self.linear_rows = slice(self.final_rows.stop, None)
        self.bound_rows = slice(self.final_rows.stop + len(used), None)
        # A linear row weighs as much as the share of the horizon on which its variables act.
        acts = self._uses._replace(values=np.abs(self._uses.values))
        reach = acts.transposed_times(self.shares.ravel(), self.variables)
        reach[: len(self.initial)] = 1
        reach[reach == 0] = 1
        of_linear = np.full(len(self._ceilings), np.inf)
        np.minimum.at(of_linear, self.linear.rows, reach[self.linear.columns])
        of_path = self.shares.ravel()[self._enforced // max(self._columns, 1)]
        self.weights = np.concatenate([of_path, np.ones(len(finals)), of_linear])

    def start(self) -> Array:
        tr = self.transcription
        return np.append(tr.states[:, 1:, self.active] / self._sizes, tr.decisions.slots.start)

    def carried(self) -> StagedDuals:
        """The guess's multipliers. Those of the limits and the bounds are left at zero."""
        tr = self.transcription
        scales = self.setup.scales
        duals = tr.carried()
        path = (duals.path * tr.path_sizes[:, None])[:, 1 - self.lead :].ravel()[self._enforced]
        rows = np.concatenate([path, duals.final * scales.final, np.zeros(len(self._ceilings))])
        defects = duals.defects[:, 1:, self.active] * self._sizes
        return StagedDuals(defects / scales.objective, rows / scales.objective)

    def _states(self, w: Array, first: Array) -> Array:
        """By stage and node, with the left ends."""
        x = np.empty((self.n, self.degree + 1, self.na))
        x[:, 1:] = w[: self.size].reshape(self.n, self.degree, self.na)
        x[1:, 0] = x[:-1, -1]
        x[0, 0] = first
        x[0, 0, self.initial] = w[self.size : self.size + len(self.initial)]
        return x

    def _as_read(self, x: Array) -> Array:
        """The states that the model reads at each point."""
        read = x[:, 1 - self.lead :]
        if len(self.explicit):
            read = read.copy()
            read[self.explicit] = x[self.explicit, :1]
        return read

    def _moves(self, decisions: Array) -> Array:
        return self.inputs.times(decisions, self.n * self.m * self.nq).reshape(self.n, self.m, -1)

    def _end_inputs(self, z: Array, x: Array) -> Array:
        """The last point's, but with the last state."""
        last = z[-1, -1:].copy()
        last[0, : len(self.active)][self.active] = x[-1, -1] * self._sizes
        last[0, -2] += self.transcription.stages.h[-1] * self.transcription.ocp.discrete
        return last

    def evaluate(self, w: Array) -> Values:
        nx = len(self.active)
        x = self._states(w, self._x0)
        decisions = np.clip(w[self.size :], self.low, self.high)
        z = np.zeros((self.n, self.m, nx + self._fixed.shape[2]))
        z[..., :nx][..., self.active] = self._as_read(x) * self._sizes
        z[..., nx:] = self._fixed
        z[..., nx + self._moving] += self._moves(decisions) * self._input_sizes
        values = np.empty((self.n, self.m, self.na + 1 + self._columns))
        for stages, block in self._terms:
            own = block.values(*self._flat_points(stages, z, self._data))
            values[stages] = own.reshape(len(stages), self.m, -1)
        last = self._end_inputs(z, x)
        ends = self._end.values(last, self.transcription.end_data)[0]
        linear = self.linear.times(w[self.size :], len(self._ceilings)) - self._ceilings
        constraints = np.concatenate(
            [values[..., self.na + 1 :].ravel()[self._enforced], ends[1:], linear]
        )
        constraints[: self.final_rows.stop] -= NLP.slack * ~self.equal[: self.final_rows.stop]
        inner = values[:, self.lead :]
        objective = (inner[..., self.na] @ self.rule.weights[1:]).sum() + ends[0]
        objective += self._roughness_cost(decisions)
        defects = inner[..., : self.na] - self.rule.derivative @ x
        return Values(
            float(objective),
            defects,
            constraints,
            decisions,
            np.vstack([z.reshape(-1, z.shape[2]), last]),
        )

    def _flat_points(self, stages: Index, *tables: Array) -> list[Array]:
        """The rows of the points of these stages."""
        whole = len(stages) == self.n
        return [(t if whole else t[stages]).reshape(len(stages) * self.m, -1) for t in tables]

    def _roughness_cost(self, decisions: Array) -> float:
        return float(np.square(self.roughness.times(decisions, 0)).sum() / 2)

    def by_point(self, constraints: Array) -> Array:
        """The path constraints' entries, by stage, point and constraint."""
        table = np.zeros((self.n, self.m, self._columns))
        table.ravel()[self._enforced] = constraints[self.path_rows]
        return table

    def differentiate(self, at: Values, multipliers: StagedDuals) -> Derivatives:
        n = self.n
        m = self.m
        na = self.na
        weights = np.zeros((n, m, na + 1 + self._columns))
        weights[:, self.lead :, :na] = multipliers.defects
        weights[:, self.lead :, na] = self.rule.weights[1:]
        weights[..., na + 1 :] = self.by_point(multipliers.constraints)
        z = at.inputs[:-1].reshape(n, m, -1)
        parts = [
            block.derivatives(*self._flat_points(stages, z, self._data, weights))
            for stages, block in self._terms
        ]
        jacobians, hessians = (self._by_stage([part[i] for part in parts]) for i in range(2))
        at_end = np.append(1, multipliers.constraints[self.final_rows])
        (ends,), (end_hessian,) = self._end.derivatives(
            at.inputs[-1:], self.transcription.end_data, at_end[None]
        )
        by_input = (weights[:, :, None] @ jacobians)[:, :, 0]
        by_state = -self.rule.derivative.T @ multipliers.defects
        gradient = self._flat(by_input, at_end @ ends, multipliers.constraints, by_state)
        if len(self.roughness.rows):
            rough = self.roughness.times(at.decisions, 0)
            gradient[self.size :] += self.roughness.transposed_times(rough, self.variables)
        dynamics = jacobians[:, self.lead :, :na]
        return Derivatives(
            dynamics, jacobians[:, :, na + 1 :], ends[1:], hessians, end_hessian, gradient
        )

    def _by_stage(self, parts: list[Array]) -> Array:
        """One table, from a part for each term."""
        shape = (self.m, *parts[0].shape[1:])
        if len(parts) == 1:
            return parts[0].reshape(self.n, *shape)
        table = np.empty((self.n, *shape))
        for (stages, _), part in zip(self._terms, parts, strict=True):
            table[stages] = part.reshape(len(stages), *shape)
        return table

    def _flat(self, by_input: Array, at_end: Array, constraints: Array, by_state: Array) -> Array:
        """A gradient, from its terms at the points, the end, the linear rows and the nodes."""
        na = self.na
        if len(self.explicit):
            by_state[self.explicit, 0] += by_input[self.explicit, :, :na].sum(axis=1)
            by_input[self.explicit, :, :na] = 0
        by_input[-1, -1] += at_end
        by_state[:, 1 - self.lead :] += by_input[..., :na]
        by_state[:-1, -1] += by_state[1:, 0]
        by_variable = self.inputs.transposed_times(by_input[..., na:].ravel(), self.variables)
        by_variable += self.linear.transposed_times(constraints[self.linear_rows], self.variables)
        by_variable[: len(self.initial)] += by_state[0, 0, self.initial]
        return np.append(by_state[:, 1:], by_variable)

    def jacobian_times(self, at: Derivatives, step: Array) -> Array:
        """The constraints' Jacobian times a `step`."""
        linear = self.linear.times(step[self.size :], len(self._ceilings))
        if not self.final_rows.stop:
            return linear
        x = self._states(step, np.zeros(self.na))
        z = np.concatenate([self._as_read(x), self._moves(step[self.size :])], axis=2)
        path = (at.path @ z[..., None]).ravel()[self._enforced]
        return np.concatenate([path, at.final @ np.append(x[-1, -1], z[-1, -1, self.na :]), linear])

    def transposed_jacobian_times(self, at: Derivatives, constraints: Array) -> Array:
        by_input = (self.by_point(constraints)[:, :, None] @ at.path)[:, :, 0]
        none = np.zeros((self.n, self.degree + 1, self.na))
        return self._flat(by_input, constraints[self.final_rows] @ at.final, constraints, none)

    def read(self, w: Array, multipliers: StagedDuals) -> Answer:
        tr = self.transcription
        scales = self.setup.scales
        slots = tr.decisions.slots
        at = self.evaluate(w)
        x = np.zeros((self.n, self.degree + 1, len(self.active)))
        x[..., self.active] = self._states(w, self._x0) * self._sizes
        self._integrate_the_rest(x, at.inputs[:-1].reshape(self.n, self.m, -1))
        defects = np.zeros_like(x)
        defects[:, 1:, self.active] = multipliers.defects / self._sizes * scales.objective
        path, room = np.zeros((2, *tr.enforced.shape))
        path[:, 1 - self.lead :] = self.by_point(multipliers.constraints) * scales.objective
        room[:, 1 - self.lead :] = -self.by_point(at.constraints)
        final = multipliers.constraints[self.final_rows] * scales.objective / scales.final
        return Answer(
            objective=(at.objective - self._roughness_cost(at.decisions)) * scales.objective,
            decisions=np.clip(slots.values(w[self.size :]), slots.low, slots.high),
            x=x,
            duals=Duals(defects, path / tr.path_sizes[:, None], final),
            room=room,
        )

    def _integrate_the_rest(self, x: Array, z: Array) -> None:
        """Fills in the states that feed nothing back, layer by layer."""
        tr = self.transcription
        nx = len(self.active)
        for layer in self.setup.layers[1:]:
            z[..., :nx] = self._as_read(x)
            changes = np.empty((self.n, self.m, layer.sum()))
            for term in tr.terms:
                given = self._flat_points(term.stages, z, self._data)
                values = at_points(term.block.value, *given, tr.ocp.p)[0][:, :nx][:, layer]
                changes[term.stages] = values.reshape(len(term.stages), self.m, -1)
            gains = self.rule.integral @ changes[:, self.lead :]
            x[:, 1:, layer] = gains
            x[..., layer] += (tr.ocp.x0[layer] + gains[:, -1].cumsum(0) - gains[:, -1])[:, None]
