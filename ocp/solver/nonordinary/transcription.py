"""The NLP of a `Scheme`. Its rows are linear in the unknowns and in the model's outputs at points.

The unknowns are each state's, then the running totals at the end, then the controls'. The rows
are the objective, the defects, the path constraints, the final ones and the limits on rates.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points
from ocp.numerics.integration import Path
from ocp.numerics.nonordinary.delayed import history
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System
from ocp.solver.direct.transcription.blocks import Block
from ocp.solver.direct.transcription.setup import SLACK, WEIGHT
from ocp.solver.direct.transcription.sparse_nlp import Nlp
from ocp.solver.nonordinary.controls import Controls
from ocp.solver.nonordinary.schemes import Matrix, Scheme, entries


class _Blocks:
    """Functions of the states, the controls and the delayed terms."""

    def __init__(self, model: Model) -> None:
        e, given = model.derived(Equations), 2 + 2 * len(model.series)
        data, inputs = ca.vertsplit(e.clock, [0, given, e.clock.numel()])
        z = ca.vertcat(e.x, e.u, inputs)
        self.point = Block(z, [data, e.p], ca.vertcat(e.f, e.running, e.path))
        self.end = Block(z, [data, e.p], ca.vertcat(e.terminal, e.final))


class _Term(NamedTuple):
    """It adds `rows` times the block's outputs at `inputs` w + `fixed`, point by point."""

    block: Block
    inputs: Matrix
    fixed: Array
    clock: Array
    rows: Matrix


def _constant(matrix: Any) -> ca.DM:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    return ca.DM(
        ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data
    )


def _by_point(count: int, width: int) -> Matrix:
    """From values by quantity and then point, to values by point and then quantity."""
    order = np.arange(count * width).reshape(width, count).T.ravel()
    return entries(np.arange(len(order)), order, 1.0, len(order), len(order))


class Transcription:
    """Unknowns and rows are in units of their `scales`."""

    def __init__(self, system: System, scheme: Scheme, controls: Controls, scales: Scales) -> None:
        self.system, self.scheme, self.scales = system, scheme, scales
        self.controls, self._own = controls, system.problem.model.own_states
        self._each = scheme.left.shape[1]
        self.first_control = self._own * self._each + system.nx - self._own
        self.sizes = np.concatenate(
            [
                scales.states[: self._own].repeat(self._each),
                scales.states[self._own :],
                scales.controls[self.controls.owner],
            ]
        )
        self.starts = np.arange(self._own) * self._each
        self._build_rows(*self._inputs())

    def _placed(self, matrix: Matrix, first: int) -> Matrix:
        part = sparse.coo_array(matrix)
        return entries(part.row, part.col + first, part.data, part.shape[0], len(self.sizes))

    def _inputs(self) -> tuple[Matrix, Array]:
        system, scheme, problem = self.system, self.scheme, self.system.problem
        t, count = scheme.t, len(scheme.k)
        points = np.arange(count)
        parts = [
            entries(points, first + scheme.node, 1.0, count, len(self.sizes))
            for first in self.starts
        ]
        parts += [  # only the last point uses the totals
            entries(points[-1:], np.array([i]), 1.0, count, len(self.sizes))
            for i in range(self._own * self._each, self.first_control)
        ]
        parts += [
            self._placed(self.controls.at(j, t, scheme.middles[scheme.k]), self.first_control)
            for j in range(system.nu)
        ]
        fixed = np.zeros((count, len(parts) + len(problem.delays)))
        for lag, delay in zip(problem.model.lags.values(), problem.delays, strict=True):
            side = t + 1e-6 * (scheme.middles[scheme.k] - t) - delay
            if lag.name in problem.initial:
                part = self._placed(
                    scheme.state_at(t - delay, side), self.starts[problem.states.index(lag.name)]
                )
            else:
                part = self._placed(
                    self.controls.at(problem.controls.index(lag.name), t - delay, side),
                    self.first_control,
                )
            fixed[:, len(parts)] = side <= problem.start
            parts.append(Matrix(sparse.diags_array(1 - fixed[:, len(parts)]) @ part))
        if problem.delays:
            fixed[:, -len(problem.delays) :] *= history(system, t[:, None] - problem.delays)
        inputs = (
            _by_point(count, len(parts)) @ sparse.vstack(parts) @ sparse.diags_array(self.sizes)
        )
        return Matrix(inputs), fixed

    def _enforced(self, inputs: Matrix) -> Mask:
        """By constraint and point: where something that it depends on is new, and can be chosen."""
        scheme, block = self.scheme, self.system.problem.model.derived(_Blocks).point
        uses = np.zeros((block.n_out, block.n_in))
        uses[tuple(block.entries[0])] = 1
        uses, free = uses[self.system.nx + 1 :], self.bounds[0] < self.bounds[1]
        moving = (abs(inputs) @ free).reshape(len(scheme.k), -1) > 0
        mixed = uses[:, self.system.nx :].any(axis=1, keepdims=True)
        if self.system.problem.model.step:
            return np.asarray((uses @ moving.T > 0) & (~mixed | (scheme.s == 0)))
        jumps = np.isin(scheme.edges[:-1], self.controls.jumps)
        return np.asarray((uses @ moving.T > 0) & ((scheme.s > 0) | (mixed & jumps[scheme.k])))

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = np.full((2, len(self.sizes)), [[-np.inf], [np.inf]])
        low[self.starts] = high[self.starts] = self.system.x0[: self._own]
        low[self.first_control :], high[self.first_control :] = (
            self.controls.low,
            self.controls.high,
        )
        return low / self.sizes, high / self.sizes

    def kept_positive(self, guess: Array) -> tuple[Array, Array]:
        """`bounds`, with each compartment that is positive in the `guess` held above 0."""
        (low, high), count = self.bounds, len(self.scheme.times)
        for first, name in zip(self.starts, self.system.problem.states, strict=False):
            if (guess[first : first + count] > 0).all() and self._cannot_cross_zero(name, guess):
                low[first + 1 : first + count] = 0
        return low, high

    def _cannot_cross_zero(self, name: str, guess: Array) -> bool:
        """Whether, along the `guess`, its rate would not be negative if it were 0."""
        term, i = self._terms[0], self.system.problem.states.index(name)
        z = (term.inputs @ guess).reshape(term.fixed.shape) + term.fixed
        z[:, i] = 0
        rates = at_points(term.block.value, z, term.clock, self.system.p)[0].reshape(len(z), -1)
        return bool((rates[:, i] >= 0).all())

    def _build_rows(self, inputs: Matrix, fixed: Array) -> None:
        system, scheme, scales, own = self.system, self.scheme, self.scales, self._own
        blocks, count, nx = system.problem.model.derived(_Blocks), len(scheme.k), system.nx
        self.enforced, rates = self._enforced(inputs), self.controls.changes()
        weights, points = Matrix(scheme.weights[None]), sparse.eye_array(count, format="csr")
        by_output = [scheme.right / size for size in scales.states[:own]]
        by_output += [weights / size for size in scales.states[own:]]
        by_output += [weights * (WEIGHT / scales.objective)]
        by_output += [
            points[np.flatnonzero(on)] / size
            for on, size in zip(self.enforced, scales.path, strict=True)
        ]
        outputs = Matrix(sparse.block_diag(by_output) @ _by_point(count, len(by_output)).T)
        defects, paths = self.first_control - own, int(self.enforced.sum())
        self.defects, self.path_rows = slice(0, defects), slice(defects, defects + paths)
        self.final_rows = slice(defects + paths, defects + paths + len(scales.final))
        height = 1 + self.final_rows.stop + rates.shape[0]
        order = np.concatenate([1 + np.arange(defects), [0], 1 + defects + np.arange(paths)])
        rows = entries(order, np.arange(len(order)), 1.0, height, len(order)) @ outputs
        ends = np.append(0, 1 + np.arange(self.final_rows.start, self.final_rows.stop))
        end_rows = entries(
            ends,
            np.arange(len(ends)),
            np.append(WEIGHT / scales.objective, 1 / scales.final),
            height,
            len(ends),
        )
        middles = scheme.t if system.problem.model.step else scheme.middles[scheme.k]
        clock = system.clock(scheme.t, middles)[:, : 2 + 2 * len(system.problem.series)]
        self._terms = [
            _Term(blocks.point, inputs, fixed, clock, Matrix(rows)),
            _Term(blocks.end, Matrix(inputs[-fixed.shape[1] :]), fixed[-1:], clock[-1:], end_rows),
        ]
        memory = sparse.block_diag([scheme.left] * own + [sparse.eye_array(nx - own)] * (nx > own))
        limits = self._placed(rates, self.first_control) @ sparse.diags_array(self.sizes)
        gap = [Matrix((n, len(self.sizes))) for n in (1, self.final_rows.stop - defects)]
        self._linear = sparse.vstack([gap[0], -self._placed(Matrix(memory), 0), gap[1], limits])
        equal = np.append(system.path_equal.repeat(self.enforced.sum(axis=1)), system.final_equal)
        ones, none = np.ones(rates.shape[0]), np.zeros(defects)
        self.row_bounds = (
            np.concatenate([none, np.where(equal, -SLACK, -np.inf), -ones]),
            np.concatenate([none, np.full(len(equal), SLACK), ones]),
        )

    def _at(self, term: _Term, w: Array) -> Array:
        z = (term.inputs @ w).reshape(term.fixed.shape) + term.fixed
        return np.asarray(at_points(term.block.value, z, term.clock, self.system.p)[0]).reshape(
            len(z), -1
        )

    def guessed(self, path: Path) -> Array:
        scheme, w = self.scheme, np.zeros(len(self.sizes))
        for first, x in zip(self.starts, path.x.T, strict=False):
            w[first : first + len(scheme.times)] = np.interp(scheme.times, path.t, x)
        w[self._own * self._each :] = np.append(
            path.x[-1, self._own :], self.controls.guessed(path)
        )
        if (known := len(scheme.times)) < self._each:  # the memory follows from the rates
            rates = (
                scheme.right[known - 1 :] @ self._at(self._terms[0], w / self.sizes)[:, : self._own]
            )
            memory = spsolve(sparse.csc_array(scheme.left[known - 1 :, known:]), rates)
            w[self.starts + np.arange(known, self._each)[:, None]] = memory.reshape(-1, self._own)
        return w / self.sizes

    def nlp(self, guess: Array) -> Nlp:
        w, none = ca.MX.sym("w", len(self.sizes)), ca.MX.sym("p", 0)
        weights = [ca.MX.sym("objective"), ca.MX.sym("rows", len(self.row_bounds[0]))]
        slopes: Any = _constant(self._linear)
        values, bends = slopes @ w, ca.MX(len(self.sizes), len(self.sizes))
        for block, inputs, fixed, clock, rows in self._terms:
            a, c, count = _constant(inputs), _constant(rows), len(fixed)
            given = [ca.reshape(a @ w, -1, count) + fixed.T, clock.T, self.system.p]
            pulls = ca.reshape(c.T @ ca.vertcat(*weights), -1, count)
            jacobian, hessian = (
                ca.sparsity_cast(
                    ca.vec(f.map(count)(*given, *more)), ca.kron(ca.Sparsity.diag(count), pattern)
                )
                for f, more, pattern in zip(
                    (block.jacobian, block.hessian), ([], [pulls]), block.patterns, strict=True
                )
            )
            values = values + c @ ca.vec(block.value.map(count)(*given))
            slopes, bends = slopes + c @ (jacobian @ a), bends + a.T @ (hessian @ a)
        f, g = ca.densify(values[0]), ca.densify(values[1:])
        return Nlp(
            values=ca.Function("nlp", [w, none], [f, g], ["x", "p"], ["f", "g"]),
            gradient=ca.Function("grad_f", [w, none], [f, ca.densify(slopes[0, :].T)]),
            jacobian=ca.Function("jac_g", [w, none], [g, slopes[1:, :]]),
            hessian=ca.Function("hess_lag", [w, none, *weights], [ca.triu(bends)]),
            bounds=self.bounds,
            row_bounds=self.row_bounds,
            guess=guess,
            multipliers=None,
        )

    def costates(self, multipliers: Array) -> tuple[Array, Array]:
        """The times of the points that have a weight, and each state's costate there."""
        scheme, term = self.scheme, self._terms[0]
        pulls = (term.rows.T @ np.append(1, multipliers)).reshape(len(scheme.k), -1)
        own = scheme.weights > 0
        costates = pulls[own, : self.system.nx] / scheme.weights[own, None]
        return scheme.t[own], costates * self.scales.objective / WEIGHT

    def prices(self, multipliers: Array) -> Array:
        """As `constraint_statuses` takes them."""
        which = np.nonzero(self.enforced)[0]
        along = (
            np.bincount(which, multipliers[self.path_rows], len(self.enforced)) / self.scales.path
        )
        prices = np.append(along, multipliers[self.final_rows] / self.scales.final)
        return np.asarray(prices * self.scales.objective / WEIGHT)
