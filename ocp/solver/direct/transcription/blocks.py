"""The functions of one point that every mesh is built from, differentiated once per model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Index, Mask
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import sx_function


class Block:
    """A function of z, with the nonzeros of its Jacobian and of its weighted Hessian."""

    def __init__(self, z: Any, data: list[Any], y: Any) -> None:
        weights = ca.SX.sym("weights", y.numel())
        jacobian = ca.jacobian(y, z)
        hessian = ca.hessian(ca.dot(weights, y), z)[0]
        self.n_in, self.n_out = z.numel(), y.numel()
        self.patterns = (jacobian.sparsity(), hessian.sparsity())
        self.value = sx_function("value", [z, *data], [y])
        self.jacobian = sx_function("jacobian", [z, *data], [_nonzeros(jacobian)])
        self.hessian = sx_function("hessian", [z, *data, weights], [_nonzeros(hessian)])

    @cached_property
    def entries(self) -> list[Index]:
        """The rows and columns of the Jacobian's nonzeros, and of the Hessian's."""
        return [np.array(pattern.get_triplet(), int) for pattern in self.patterns]


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


class Blocks:
    """`point`: (x, u, t, h) -> h f, h L, path constraints. `end`: (x, t) -> terminal, final."""

    def __init__(self, model: Model) -> None:
        e = model.derived(Equations)
        h, t, data = ca.SX.sym("h"), e.clock[0], [e.clock[1:], e.p]
        values = ca.vertcat(h * e.f, h * e.running, e.path)
        self.point = Block(ca.vertcat(e.x, e.u, t, h), data, values)
        self.end = Block(ca.vertcat(e.x, t), data, ca.vertcat(e.terminal, e.final))

    @cached_property
    def largest_part(self) -> float:
        """The greatest share of the states that feed back on one another."""
        nx = self.end.n_in - 1
        pattern = self.point.patterns[0].sub([*range(nx)], [*range(nx)])[0] + ca.Sparsity.diag(nx)
        return float(np.diff(pattern.scc()[2]).max() / nx)

    def passive_layers(self, kept: Mask) -> list[Mask]:
        """The states that feed nothing back, but for those `kept`: the dead, or a running total.

        Each layer is the integral of the other states and of the layers before it.
        """
        nx = len(kept)
        used = np.zeros((self.point.n_out + 1, self.point.n_in), bool)
        used[tuple(self.point.entries[0])] = True
        used[-1, [i for i in self.end.entries[0][1] if i < nx]] = True
        layers: list[Mask] = []
        left = np.ones(len(used), bool)
        while (layer := left[:nx] & ~kept & ~used[left, :nx].any(axis=0)).any():
            layers.insert(0, layer)
            left[:nx] &= ~layer
        return layers
