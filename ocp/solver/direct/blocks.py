"""The functions of one point that every mesh is built from, differentiated once per model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.arrays import Array, Index, Mask, finite
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, column, sx_function

EventKey = tuple[EventKind, int]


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
        self._inputs = [z, *data]
        self._y = y
        self._free = z if free is None else free
        self.n_in = z.numel()
        self.n_out = y.numel()
        self._weights = ca.SX.sym("weights", self.n_out)
        self._parts: dict[bytes, Block] = {}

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
    def derivatives(self) -> ca.Function:
        """The Jacobian and the Hessian in one column, since they share much work."""
        both = ca.vertcat(*map(_nonzeros, self._matrices))
        return sx_function("derivatives", [*self._inputs, self._weights], [both])

    def part(self, outputs: Index, inputs: Index) -> Block:
        """These outputs alone, differentiated in these inputs."""
        key = outputs.tobytes() + b"|" + inputs.tobytes()
        if key not in self._parts:
            z, *data = self._inputs
            self._parts[key] = Block(z, data, self._y[outputs.tolist(), :], z[inputs.tolist(), :])
        return self._parts[key]


class Scaled:
    """A block in units of the sizes of its outputs and inputs. A size of 0 leaves one out."""

    def __init__(self, block: Block, p: Array, outputs: Array, inputs: Array) -> None:
        self._whole = block
        self._p = p
        self._kept = outputs.nonzero()[0]
        self._part = block.part(self._kept, inputs.nonzero()[0])
        self._units = 1 / outputs[self._kept]
        sizes = inputs[inputs.nonzero()]
        jacobian, hessian = self._part.entries
        self._factors = np.append(
            self._units[jacobian[0]] * sizes[jacobian[1]], sizes[hessian].prod(axis=0)
        )
        self._width = len(sizes)

    def values(self, z: Array, data: Array) -> Array:
        values = at_points(self._whole.value, z, data, self._p)[0].reshape(len(z), -1)
        return np.asarray(values[:, self._kept] * self._units)

    def derivatives(self, z: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """The Jacobians, and the Hessians of the weighted outputs, dense."""
        jacobians = np.zeros((len(z), len(self._kept), self._width))
        hessians = np.zeros((len(z), self._width, self._width))
        jacobian, hessian = self._part.entries
        if jacobian.size:
            (found,) = at_points(self._part.derivatives, z, data, self._p, weights * self._units)
            # What is not finite, such as for u^1.5 where u is held at 0, multiplies no change.
            found = finite(found * self._factors, posinf=0, neginf=0)
            jacobians[:, *jacobian] = found[:, : jacobian.shape[1]]
            hessians[:, *hessian] = found[:, jacobian.shape[1] :]
        return jacobians, hessians


class Blocks:
    """Functions of z = (x, u, t, h, the delayed terms), where h is the interval's length.

    Their data are the rest of the clock, and the parameters. A flow and an event give the same
    outputs: the change of the state, the cost, the path constraints and, where the model has
    guards, the event's condition. For a flow the first two are h f and h L. The `end` gives the
    terminal cost and the final constraints.
    """

    def __init__(self, e: Equations) -> None:
        self._equations = e
        h = ca.SX.sym("h")
        t, *rest = ca.vertsplit(e.clock)
        lags = rest[e.lags.start - 1 : e.lags.stop - 1]
        self.data_columns = np.delete(
            np.arange(e.clock.numel()), [0, *range(*e.lags.indices(10**9))]
        )
        self._z = ca.vertcat(e.x, e.u, t, h, *lags)
        self._data = [column([rest[i - 1] for i in self.data_columns]), e.p]
        self.conditions = int(bool(e.modes))
        outputs = ca.vertcat(h * ca.vertcat(e.f, e.running), e.path, *[0] * self.conditions)
        self.flow = Block(self._z, self._data, outputs)
        self.end = Block(self._z, self._data, ca.vertcat(e.terminal, e.final))
        self._events: dict[EventKey, Block] = {}
        self._layers: dict[tuple[bytes, frozenset[EventKey]], list[Mask]] = {}

    def event(self, kind: EventKind, which: int) -> Block:
        """Of the path constraints it has those on the states alone, since no control flows then."""
        if (kind, which) not in self._events:
            e = self._equations
            after, amounts, condition = e.jump(kind, which)
            path = [0 if ca.depends_on(g, e.u) else g for g in ca.vertsplit(e.path)]
            outputs = ca.vertcat(after - e.x, amounts[0], *path, *[condition] * self.conditions)
            self._events[kind, which] = Block(self._z, self._data, outputs)
        return self._events[kind, which]

    @cached_property
    def largest_part(self) -> float:
        """The greatest share of the states that feed back on one another."""
        nx = self._equations.x.numel()
        rows, columns = np.nonzero(self.flow.uses[:nx, :nx] | np.eye(nx, dtype=bool))
        pattern = ca.Sparsity.triplet(nx, nx, rows.tolist(), columns.tolist())
        return float(np.diff(pattern.scc()[2]).max() / nx)

    def layers(self, kept: Mask, events: frozenset[EventKey]) -> list[Mask]:
        """The states that an NLP needs, with those `kept`; and then those that feed nothing back.

        These are such as the dead, or a running total. Each layer integrates those before it.
        """
        key = (kept.tobytes(), events)
        if key not in self._layers:
            nx = len(kept)
            uses = np.any([self.flow.uses, *(self.event(*one).uses for one in events)], axis=0)
            uses = np.vstack([uses, self.end.uses])
            left = np.ones(len(uses), bool)
            layers: list[Mask] = []
            while (layer := left[:nx] & ~kept & ~uses[left, :nx].any(axis=0)).any():
                layers.insert(0, layer)
                left[:nx] &= ~layer
            self._layers[key] = [left[:nx], *layers] if left[:nx].any() else layers
        return self._layers[key]
