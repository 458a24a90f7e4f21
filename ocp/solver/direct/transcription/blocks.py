"""The functions of one point that every mesh is built from, differentiated once per model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Index, Mask, finite
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def _entries(pattern: ca.Sparsity) -> Index:
    """The rows and the columns of its nonzeros."""
    return np.array(pattern.get_triplet(), int).reshape(2, -1)


class Block:
    """A function y of z, with the nonzeros of its Jacobian and of its weighted Hessian.

    The derivatives are in the `free` entries of z, or in all.
    """

    def __init__(self, z: Any, data: list[Any], y: Any, free: Any = None) -> None:
        self._inputs, self._y, self._free = [z, *data], y, z if free is None else free
        self.n_in, self.n_out = z.numel(), y.numel()
        self._weights, self._parts = ca.SX.sym("weights", self.n_out), dict[bytes, Block]()

    @cached_property
    def _matrices(self) -> list[Any]:
        weighted = ca.dot(self._weights, self._y)
        return [ca.jacobian(self._y, self._free), ca.hessian(weighted, self._free)[0]]

    @cached_property
    def patterns(self) -> list[ca.Sparsity]:
        """Of the Jacobian and of the Hessian."""
        return [matrix.sparsity() for matrix in self._matrices]

    @cached_property
    def entries(self) -> list[Index]:
        return [*map(_entries, self.patterns)]

    @cached_property
    def uses(self) -> Mask:
        """Which output depends on which input."""
        used = np.zeros((self.n_out, self.n_in), bool)
        used[tuple(_entries(ca.jacobian_sparsity(self._y, self._inputs[0])))] = True
        return used

    @cached_property
    def value(self) -> ca.Function:
        return sx_function("value", self._inputs, [self._y])

    @cached_property
    def jacobian(self) -> ca.Function:
        return sx_function("jacobian", self._inputs, [_nonzeros(self._matrices[0])], share=True)

    @cached_property
    def hessian(self) -> ca.Function:
        inputs = [*self._inputs, self._weights]
        return sx_function("hessian", inputs, [_nonzeros(self._matrices[1])], share=True)

    @cached_property
    def expansion(self) -> ca.Function:
        """The value, the Jacobian and the Hessian in one column, since they share much work."""
        parts = ca.vertcat(self._y, *map(_nonzeros, self._matrices))
        return sx_function("expansion", [*self._inputs, self._weights], [parts])

    def part(self, outputs: Index, inputs: Index) -> Block:
        """These outputs alone, differentiated in these inputs."""
        if (key := outputs.tobytes() + b"|" + inputs.tobytes()) not in self._parts:
            z, *data = self._inputs
            y, free = self._y[outputs.tolist(), :], z[inputs.tolist(), :]
            self._parts[key] = Block(z, data, y, free)
        return self._parts[key]


class Scaled:
    """A block in units of the sizes of its outputs and inputs. A size of 0 leaves one out.

    `slopes` and `bends` are the rows and columns of the Jacobian's and the Hessian's nonzeros.
    """

    def __init__(self, block: Block, p: Array, outputs: Array, inputs: Array) -> None:
        kept = outputs.nonzero()[0], inputs.nonzero()[0]
        self._whole, self._part, self._p, self._kept = block, block.part(*kept), p, kept[0]
        self._units, sizes = 1 / outputs[kept[0]], inputs[kept[1]]
        self.slopes, self.bends = slopes, bends = self._part.entries
        by_slope, by_bend = self._units[slopes[0]] * sizes[slopes[1]], sizes[bends].prod(axis=0)
        self._factors = np.concatenate([self._units, by_slope, by_bend])
        self._cuts, self._width = (len(kept[0]), len(kept[0]) + len(by_slope)), len(sizes)

    def values(self, z: Array, regimes: Array) -> Array:
        values = at_points(self._whole.value, z, regimes, self._p)[0]
        return np.asarray(values[:, self._kept] * self._units)

    def expansion(self, z: Array, regimes: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The values; the nonzeros of the Jacobians, and of the weighted outputs' Hessians."""
        (found,) = at_points(self._part.expansion, z, regimes, self._p, weights * self._units)
        found *= self._factors
        first, second = self._cuts
        # Such as u^1.5 where u is held at 0: it only ever multiplies a change of zero.
        derivatives = finite(found, posinf=0, neginf=0)
        return found[:, :first], derivatives[:, first:second], derivatives[:, second:]

    def derivatives(self, z: Array, regimes: Array, weights: Array) -> tuple[Array, Array]:
        """The Jacobians and the Hessians, dense."""
        jacobians = np.zeros((len(z), self._cuts[0], self._width))
        hessians = np.zeros((len(z), self._width, self._width))
        if self.slopes.size:
            _, slopes, bends = self.expansion(z, regimes, weights)
            jacobians[:, *self.slopes], hessians[:, *self.bends] = slopes, bends
        return jacobians, hessians


class Blocks:
    """Both are functions of (x, u, t, h), where h is the interval's length.

    `point` gives h f, h L and the path constraints; `end` the terminal cost and the final ones.
    """

    def __init__(self, model: Model) -> None:
        e = model.derived(Equations)
        h, data, self._nx = ca.SX.sym("h"), [e.clock[1:], e.p], e.x.numel()
        z = ca.vertcat(e.x, e.u, e.clock[0], h)
        self.point = Block(z, data, ca.vertcat(h * ca.vertcat(e.f, e.running), e.path))
        self.end = Block(z, data, ca.vertcat(e.terminal, e.final))
        self._layers: dict[bytes, list[Mask]] = {}

    @cached_property
    def largest_part(self) -> float:
        """The greatest share of the states that feed back on one another."""
        nx = self._nx
        rows, columns = np.nonzero(self.point.uses[:nx, :nx] | np.eye(nx, dtype=bool))
        pattern = ca.Sparsity.triplet(nx, nx, rows.tolist(), columns.tolist())
        return float(np.diff(pattern.scc()[2]).max() / nx)

    def layers(self, kept: Mask) -> list[Mask]:
        """The states that an NLP needs, with those `kept`; and then those that feed nothing back.

        These are such as the dead, or a running total. Each layer integrates those before it.
        """
        if (key := kept.tobytes()) not in self._layers:
            nx, used = self._nx, np.vstack([self.point.uses, self.end.uses])
            left, layers = np.ones(len(used), bool), list[Mask]()
            while (layer := left[:nx] & ~kept & ~used[left, :nx].any(axis=0)).any():
                layers.insert(0, layer)
                left[:nx] &= ~layer
            self._layers[key] = [left[:nx], *layers] if left[:nx].any() else layers
        return self._layers[key]
