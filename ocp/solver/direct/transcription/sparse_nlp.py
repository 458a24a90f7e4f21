"""A sparse NLP put together from small functions that are differentiated once per model.

The NLP is  z = S v,  y = (point(z_1), ..., point(z_n), end(z_end)),  [f; g] = A v + B y,
with constant sparse S, A and B. So its Jacobian is A + B diag(y') S and its Hessian is
S' diag(y'') S, and a new mesh needs no new derivative.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Index
from ocp.solver.direct.transcription.blocks import Blocks
from ocp.solver.direct.transcription.decisions import Slots, Triplets
from ocp.solver.direct.transcription.outcome import Stop


def _matrix(rows: Index, columns: Index, values: Array, shape: tuple[int, int]) -> ca.DM:
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), rows[order].tolist())
    return ca.DM(pattern, ca.DM(values[order].tolist()))


def _linear_map(slots: Slots, matrix: Triplets, height: int) -> tuple[ca.DM, ca.DM]:
    """`matrix` times the slots, as a matrix on the variables and a constant."""
    rows, columns, values = matrix.arrays()
    free = slots.low < slots.high
    base = slots.values(np.zeros(free.sum()))
    constant = np.bincount(rows, values * base[columns], height)
    keep, variable = free[columns], np.cumsum(free) - 1
    scaled = (values * slots.size[columns])[keep]
    shape = (height, int(free.sum()))
    return _matrix(rows[keep], variable[columns[keep]], scaled, shape), ca.DM(constant.tolist())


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
    multipliers: Array
    objective: float
    iterations: int
    nonconvex: bool = False  # whether the solver met negative curvature near its answer


def assemble(
    blocks: Blocks,
    slots: Slots,
    matrices: tuple[Triplets, Triplets, Triplets],
    regimes: Array,
    p: Array,
    n_rows: int,
    shift: float,
) -> tuple[ca.Function, ca.Function, ca.Function, ca.Function]:
    """The NLP's values, gradient, Jacobian and Hessian. Row 0 of A and B is the objective.

    `shift` is added to the Hessian's diagonal. It changes the steps, and not where they end.
    """
    point, end, n = blocks.point, blocks.end, len(regimes)
    n_z, n_y = n * point.n_in, n * point.n_out
    gather, z0 = _linear_map(slots, matrices[0], n_z + end.n_in)
    linear, constant = _linear_map(slots, matrices[1], n_rows + 1)
    scatter = _matrix(*matrices[2].arrays(), (n_rows + 1, n_y + end.n_out))
    w, none = ca.MX.sym("w", gather.size2()), ca.MX.sym("p", 0)
    z_points, z_end = ca.vertsplit(z0 + gather @ w, [0, n_z, n_z + end.n_in])
    parameters, regime = ca.DM(p), ca.DM(regimes.T)

    def everywhere(name: str, weights: Any = None) -> Any:
        at_points = [ca.reshape(z_points, -1, n), regime, parameters]
        at_end = [z_end, regime[:, -1], parameters]
        if weights is not None:
            at_points.append(ca.reshape(weights[:n_y], -1, n))
            at_end.append(weights[n_y:])
        mapped = getattr(point, name).map(n, [i == 2 for i in range(len(at_points))], [False])
        # With the parameters in place, CasADi drops a result that they make zero.
        return ca.densify(ca.vertcat(ca.vec(mapped(*at_points)), getattr(end, name)(*at_end)))

    def block_diagonal(which: int, nonzeros: Any) -> Any:
        pattern = ca.diagcat(*[point.patterns[which]] * n, end.patterns[which])
        return ca.sparsity_cast(nonzeros, pattern) if pattern.nnz() else ca.MX(pattern)

    f, g = ca.vertsplit(constant + linear @ w + scatter @ everywhere("value"), [0, 1, n_rows + 1])
    slopes = block_diagonal(0, everywhere("jacobian"))
    gradient = ca.densify(((scatter[0, :] @ slopes) @ gather).T)
    jacobian = linear[1:, :] + scatter[1:, :] @ (slopes @ gather)
    sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("multipliers", n_rows)
    weights = ca.densify(scatter.T @ ca.vertcat(sigma, multipliers))
    hessian = gather.T @ (block_diagonal(1, everywhere("hessian", weights)) @ gather)
    hessian = hessian + shift * ca.DM.eye(w.numel()) if shift else hessian
    return (  # IPOPT never reads the values that come with a derivative, so they are left empty
        ca.Function("nlp", [w, none], [f, g], ["x", "p"], ["f", "g"]),
        ca.Function("nlp_grad_f", [w, none], [ca.MX(1, 1), gradient]),
        ca.Function("nlp_jac_g", [w, none], [ca.MX(n_rows, 1), jacobian]),
        ca.Function("nlp_hess_l", [w, none, sigma, multipliers], [ca.triu(hessian)]),
    )
