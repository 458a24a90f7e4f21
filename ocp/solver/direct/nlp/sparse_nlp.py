"""A transcription as sparse matrices round small functions, for IPOPT.

    z = S v,    y = (block(z_1), ..., block(z_n), end(z_end)),    [f; g] = A v + B y,

with constant sparse S, A and B. So the Jacobian is A + B diag(y') S and the Hessian is
S' diag(y'') S, and a new mesh needs no new derivative.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.attempts import Stop
from ocp.solver.direct.blocks import Block
from ocp.solver.direct.transcription.answer import Answer
from ocp.solver.direct.transcription.memory import Caputo, Delays, Places
from ocp.solver.direct.transcription.slots import Slots, Table
from ocp.solver.direct.transcription.transcription import Duals, Transcription
from ocp.solver.direct.transcription.triplets import Triplets
from ocp.solver.form.extremal import Extremal
from ocp.solver.tuning import NLP


@dataclass(frozen=True)
class Nlp:
    """Minimise f(w) with w and g(w) within their bounds. The functions are in CasADi's NLP form."""

    values: ca.Function
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function
    guess: Array
    bounds: tuple[Array, Array]
    row_bounds: tuple[Array, Array]
    multipliers: Array | None = None  # given for a warm start


class NlpResult(NamedTuple):
    stop: Stop
    variables: Array
    rows: Array
    multipliers: Array
    objective: float
    iterations: int
    nonconvex: bool = False  # whether the solver met negative curvature near its answer


def path_bands(tr: Transcription) -> tuple[Array, Array]:
    """The scaled bounds of each `enforced` row.

    An equality that no nodal control can follow has too many rows to be exact.
    """
    loose = np.append(~tr.has_nodal, [False] * tr.setup.blocks.conditions)
    high = np.where(tr.equal, 1e-7 * loose, NLP.slack)[tr.enforced]
    return np.where(tr.equal[tr.enforced], -high, -np.inf), high


def final_bands(tr: Transcription) -> tuple[Array, Array]:
    return np.where(tr.final_equal, 0, -np.inf), np.where(tr.final_equal, 0, NLP.slack)


def state_floors(tr: Transcription, floors: bool) -> Array:
    """With `floors`, a compartment may dip only a little below zero."""
    positive = floors and tr.setup.compartments.positive
    return np.where(positive, -NLP.negative_floor * tr.setup.scales.states, -np.inf)


def _local_sizes(tr: Transcription) -> Array:
    """Of the states, by stage. Those that an earlier answer takes very low go by their size there.

    What grows back from such a trough is sensitive to its relative error.
    """
    sizes = tr.setup.scales.states
    # IPOPT's matrices are shifted for these, by an amount that assumes the usual sizes.
    shifted = tr.setup.is_large or tr.ocp.is_fractional.any()
    if shifted or not isinstance(tr.guess, Extremal):
        return np.broadcast_to(sizes, tr.states[:, :1].shape)
    local = (tr.states.max(axis=1, keepdims=True) / NLP.trough).clip(NLP.deepest * sizes, sizes)
    return np.where(tr.setup.compartments.positive & (tr.states > 0).all(axis=(0, 1)), local, sizes)


class SparseNlp:
    """Its slots are the decisions, the states at the collocation points, and those of a scheme.

    Row 0 of A and B is the objective. Points are the nodes at which the model is evaluated.
    """

    def __init__(self, tr: Transcription, floors: bool) -> None:
        self._tr = tr
        ocp = tr.ocp
        self._weight = NLP.objective_size / tr.setup.scales.objective
        self._sizes = _local_sizes(tr)
        table = Table(5)
        table.add(*tr.decisions.slots.columns)
        inner = table.add(state_floors(tr, floors), np.inf, tr.states[:, 1:], self._sizes, 0)
        left = np.vstack([tr.decisions.initial, inner[:-1, -1]])
        self._states = np.concatenate([left[:, None], inner], axis=1)
        self._caputo = None
        if ocp.is_fractional.any():
            self._caputo = Caputo(tr, self._states[..., ocp.is_fractional], table)
        self._slots = Slots(table.columns())
        used = np.asarray(tr.enforced.any(axis=2))
        used[:, 1:] = True
        self._points = [np.argwhere(used[term.stages]) for term in tr.terms]
        for points, term in zip(self._points, tr.terms, strict=True):
            points[:, 0] = term.stages[points[:, 0]]
        self._stage, self._node = np.concatenate(self._points).T
        self._point = np.full(used.shape, -1)
        self._point[self._stage, self._node] = np.arange(len(self._stage))
        self._rows = Table(2)
        self._gather = self._gathered()
        self._linear, self._scatter = self._equations()

    def _gathered(self) -> Triplets:
        """S: the inputs of each point, and then of the end."""
        tr = self._tr
        ocp = tr.ocp
        stages = tr.stages
        decisions = tr.decisions
        width = tr.terms[0].block.n_in
        first = np.arange(len(self._stage) + 1) * width
        read = self._states[self._stage, self._node * ~stages.explicit[self._stage]]
        states = np.vstack([read, self._states[-1, -1]])
        node, which = np.divmod(decisions.inputs.rows, ocp.nu + 2)
        point = self._point.ravel()[node]
        inputs = decisions.inputs._replace(rows=first[point] + ocp.nx + which)
        end_slopes = decisions.timings.slopes[-1:]
        parts = [
            Triplets.of(first[:, None] + np.arange(ocp.nx), states, 1),
            inputs.where(point >= 0),
            decisions.linear_in_times(first[-1:] + ocp.nx + ocp.nu, tr.mesh.edges[-1], end_slopes),
        ]
        if len(ocp.lag_sources):
            places = Places(
                np.append(stages.t[self._stage, self._node], tr.mesh.edges[-1]),
                np.append(stages.middle[self._stage], tr.mesh.edges[-1]),
                first + ocp.nx + ocp.nu + 2,
                np.ones(len(first)),
            )
            flows = places.row[self._point[stages.flows, 1:]]
            slopes = np.vstack([decisions.time_slopes()[self._stage, self._node], end_slopes])
            parts.append(Delays(tr, self._states, places, slopes, flows).inputs(self._slots.guess))
        return Triplets.joined(parts)

    def _equations(self) -> tuple[Triplets, Triplets]:
        """A and B."""
        tr = self._tr
        nx = tr.ocp.nx
        rule = tr.mesh.rule
        scales = tr.setup.scales
        outputs = self._point * tr.terms[0].block.n_out
        end = len(self._stage) * tr.terms[0].block.n_out
        limits = tr.decisions.limits
        limit_rows = 1 + self._rows.add(np.full(tr.decisions.limit_count, -np.inf), 0)
        self._defects = 1 + self._rows.add(0 * self._states[:, 1:], 0)
        self._path_rows = 1 + self._rows.add(*path_bands(tr))
        self._final_rows = 1 + self._rows.add(*final_bands(tr))
        self._defect_sizes = np.broadcast_to(self._sizes, self._defects.shape).copy()
        slopes = -rule.derivative[..., None] / self._sizes[:, None]
        linear = [limits._replace(rows=limit_rows[limits.rows])]
        if self._caputo:
            own = np.ix_(tr.stages.flows, np.arange(tr.mesh.degree), tr.ocp.is_fractional)
            slopes.transpose(0, 1, 3, 2)[own] = 0
            self._defect_sizes[own] = self._caputo.sizes
            linear.append(
                Triplets.of(self._defects[own], self._caputo.changes, -1 / self._caputo.sizes)
            )
            linear.append(self._caputo.relations(self._rows, self._slots.guess))
        linear.append(Triplets.of(self._defects[:, :, None], self._states[:, None], slopes))
        stage, node, which = np.nonzero(tr.enforced)
        finals = np.arange(len(self._final_rows))
        scatter = [
            Triplets.of(0, outputs[:, 1:] + nx, self._weight * rule.weights[1:]),
            Triplets.of([0], end, self._weight),
            Triplets.of(
                self._defects, outputs[:, 1:, None] + np.arange(nx), 1 / self._defect_sizes
            ),
            Triplets.of(
                self._path_rows,
                outputs[stage, node] + nx + 1 + which,
                1 / tr.path_sizes[stage, which],
            ),
            Triplets.of(self._final_rows, end + 1 + finals, 1 / scales.final[finals]),
        ]
        return Triplets.joined(linear), Triplets.joined(scatter)

    def nlp(self, warm: bool) -> Nlp:
        tr = self._tr
        slots = self._slots
        groups = [
            (term.block, tr.data[tuple(points.T)])
            for term, points in zip(tr.terms, self._points, strict=True)
        ]
        groups.append((tr.setup.blocks.end, tr.end_data[None]))
        height = self._rows.length + 1
        inputs = sum(block.n_in * len(data) for block, data in groups)
        outputs = sum(block.n_out * len(data) for block, data in groups)
        functions = _assemble(
            groups,
            tr.ocp.p,
            _affine(slots, self._gather, inputs),
            _affine(slots, self._linear, height),
            self._scatter.to_casadi(height, outputs),
            shift=1e-7 * tr.setup.is_large,
        )
        low, high = self._rows.columns()
        return Nlp(
            *functions,
            guess=slots.start,
            bounds=(slots.scaled(slots.low), slots.scaled(slots.high)),
            row_bounds=(low, high),
            multipliers=self._carried() if warm and not self._caputo else None,
        )

    def _carried(self) -> Array:
        tr = self._tr
        duals = tr.carried()
        multipliers = np.zeros(self._rows.length + 1)
        multipliers[self._defects] = duals.defects[:, 1:] * self._defect_sizes
        multipliers[self._path_rows] = (duals.path * tr.path_sizes[:, None])[tr.enforced]
        multipliers[self._final_rows] = (duals.final * tr.setup.scales.final)[
            : len(self._final_rows)
        ]
        return self._weight * multipliers[1:]

    def read(self, result: NlpResult) -> Answer:
        tr = self._tr
        values = self._slots.values(result.variables)
        multipliers = np.append(0, result.multipliers) / self._weight
        defects = np.zeros(self._states.shape)
        defects[:, 1:] = multipliers[self._defects] / self._defect_sizes
        path = np.zeros(tr.enforced.shape)
        path[tr.enforced] = multipliers[self._path_rows]
        room = np.zeros(tr.enforced.shape)
        room[tr.enforced] = -result.rows[self._path_rows - 1]
        final = np.zeros(len(tr.ocp.final_equal))
        final[: len(self._final_rows)] = multipliers[self._final_rows]
        return Answer(
            objective=result.objective / self._weight,
            decisions=values[: len(tr.decisions.slots.low)],
            x=values[self._states],
            duals=Duals(defects, path / tr.path_sizes[:, None], final / tr.setup.scales.final),
            room=room,
            sensitivity=self._caputo.sensitivity(multipliers) if self._caputo else None,
        )


def _affine(slots: Slots, matrix: Triplets, height: int) -> tuple[ca.DM, ca.DM]:
    linear, constant = slots.on_variables(matrix, height)
    return linear.to_casadi(height, len(slots.free)), ca.DM(constant.tolist())


def _assemble(
    groups: list[tuple[Block, Array]],
    p: Array,
    inputs: tuple[ca.DM, ca.DM],
    rows: tuple[ca.DM, ca.DM],
    scatter: ca.DM,
    shift: float,
) -> tuple[ca.Function, ca.Function, ca.Function, ca.Function]:
    """The NLP's values, gradient, Jacobian and Hessian. A group is a block, and its data.

    `shift` is added to the Hessian's diagonal. It changes the steps, and not where they end.
    """
    gather, z0 = inputs
    linear, constant = rows
    height = linear.size1()
    w = ca.MX.sym("w", gather.size2())
    none = ca.MX.sym("p", 0)

    def by_group(vector: Any, widths: list[int]) -> list[Any]:
        counts = [len(data) for _, data in groups]
        parts = ca.vertsplit(vector, [0, *np.cumsum(np.multiply(widths, counts)).tolist()])
        return [ca.reshape(part, -1, count) for part, count in zip(parts, counts, strict=True)]

    z = by_group(z0 + gather @ w, [block.n_in for block, _ in groups])
    given = [[own, ca.DM(data.T), ca.DM(p)] for own, (_, data) in zip(z, groups, strict=True)]

    def everywhere(name: str, arguments: list[list[Any]]) -> Any:
        results = []
        for (block, data), own in zip(groups, arguments, strict=True):
            shared = [i == 2 for i in range(len(own))]
            results.append(ca.vec(getattr(block, name).map(len(data), shared, [False])(*own)))
        # With the parameters in place, CasADi drops a result that they make zero.
        return ca.densify(ca.vertcat(*results))

    def block_diagonal(which: int, nonzeros: Any) -> Any:
        pattern = ca.diagcat(*(b.patterns[which] for b, data in groups for _ in range(len(data))))
        return ca.sparsity_cast(nonzeros, pattern) if pattern.nnz() else ca.MX(pattern)

    f, g = ca.vertsplit(
        constant + linear @ w + scatter @ everywhere("value", given), [0, 1, height]
    )
    jacobians = block_diagonal(0, everywhere("jacobian", given))
    gradient = ca.densify(((scatter[0, :] @ jacobians) @ gather).T)
    jacobian = linear[1:, :] + scatter[1:, :] @ (jacobians @ gather)
    sigma = ca.MX.sym("sigma")
    multipliers = ca.MX.sym("multipliers", height - 1)
    weights = ca.densify(scatter.T @ ca.vertcat(sigma, multipliers))
    weighted = by_group(weights, [block.n_out for block, _ in groups])
    arguments = [[*own, weight] for own, weight in zip(given, weighted, strict=True)]
    hessian = gather.T @ (block_diagonal(1, everywhere("hessian", arguments)) @ gather)
    if shift:
        hessian = hessian + shift * ca.DM.eye(w.numel())
    return (  # IPOPT never reads the values that come with a derivative, so they are left empty
        ca.Function("nlp", [w, none], [f, g], ["x", "p"], ["f", "g"]),
        ca.Function("nlp_grad_f", [w, none], [ca.MX(1, 1), gradient]),
        ca.Function("nlp_jac_g", [w, none], [ca.MX(height - 1, 1), jacobian]),
        ca.Function("nlp_hess_l", [w, none, sigma, multipliers], [ca.triu(hessian)]),
    )
