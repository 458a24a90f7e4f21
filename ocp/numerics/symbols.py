"""A model's expressions in CasADi, with groups as vectors and `@` as a matrix product.

CasADi has two kinds of symbol. SX has one operation for each number, which is quickest for a small
model. MX has one for each whole vector or matrix. The same code builds either.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.language.algebra import Algebra
from ocp.model.language.arrays import ExpressionArray, Member, outline
from ocp.model.language.expression import ARITHMETIC, UNARY, Node
from ocp.model.structure import Model
from ocp.numerics.evaluation import minus, over, plus, times

# MX pays where the model has so many operations on numbers, and so many for each one of its own.
_LARGE_MODEL = 1000
_LONG_VECTORS = 12

_OPERATIONS = {
    **ARITHMETIC,
    **{"+": plus, "-": minus, "*": times, "/": over},
    **{name: getattr(ca, name) for name in UNARY if name != "abs"},
    "abs": ca.fabs,
    "atan2": ca.atan2,
    "min": ca.fmin,
    "max": ca.fmax,
}


def kind_for(model: Model) -> Any:
    """`casadi.SX` or `casadi.MX`, whichever evaluates this model sooner."""
    if not model.scope.groups or model.has_memory:
        return ca.SX
    items = outline(formula.node for formula in model.formulas())
    work = [
        item.size * item.inner if isinstance(item, ExpressionArray) else 1
        for item in items
        if not isinstance(item, Member) and item.op not in ("name", "view", "number")
    ]
    return ca.MX if sum(work) > max(_LARGE_MODEL, _LONG_VECTORS * len(work)) else ca.SX


def _entry(vector: Any, index: int) -> Any:
    return vector if vector.is_scalar() else vector[index]


def _gathered(places: Iterable[tuple[Any, int]], kind: Any) -> Any:
    """A column of these entries of vectors. Neighbours from one vector are taken together."""
    parts = [kind(0, 1)]
    for _, run in itertools.groupby(places, key=lambda place: id(place[0])):
        vectors, indices = zip(*run, strict=True)
        whole = indices == tuple(range(vectors[0].numel()))
        parts.append(vectors[0] if whole else vectors[0][[*indices], 0])
    return ca.vertcat(*parts)


class Names(Mapping[str, Any]):
    """The value of each name, as its place in a vector."""

    def __init__(self, places: Mapping[str, tuple[Any, int]] | None = None) -> None:
        self.places = dict(places or {})

    def bind(self, names: Iterable[str], vector: Any) -> None:
        self.places.update((name, (vector, i)) for i, name in enumerate(names))

    def __getitem__(self, name: str) -> Any:
        return _entry(*self.places[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)


class InCasadi(Algebra):
    """In a condition or a floor, the first of the `frozen` symbols give way to the second.

    `nonzeros` has, for some matrices, the only members that are not 0.
    """

    values: Names

    def __init__(
        self,
        values: Names,
        kind: Any = ca.SX,
        frozen: tuple[list[Any], list[Any]] | None = None,
        known: Mapping[Node, Any] | None = None,
        nonzeros: Mapping[str, frozenset[int]] | None = None,
    ) -> None:
        super().__init__(values, known)
        self._kind = kind
        self._frozen = frozen
        self._nonzeros = nonzeros or {}
        self.operations = _OPERATIONS | {
            "if": lambda condition, yes, no: ca.if_else(self._decided(condition), yes, no),
            "floor": lambda value: ca.floor(self._decided(value)),
        }

    def _decided(self, value: Any) -> Any:
        return ca.substitute([value], *self._frozen)[0] if self._frozen else value

    def with_names(self, names: Iterable[str], vector: Any) -> InCasadi:
        """Another, in which these `names` have a value too."""
        values = Names(self.values.places)
        values.bind(names, vector)
        return InCasadi(values, self._kind, self._frozen, None, self._nonzeros)

    def column(self, nodes: Iterable[Node]) -> Any:
        """Their values as one vector. The members of an array are not taken apart for that."""
        places = [
            (self(node.array), node.index) if isinstance(node, Member) else (self(node), 0)
            for node in nodes
        ]
        return _gathered(places, self._kind)

    def named(self, names: Sequence[str]) -> Any:
        missing = (self._kind(np.nan), 0)
        return _gathered((self.values.places.get(name, missing) for name in names), self._kind)

    def member(self, vector: Any, index: int) -> Any:
        return _entry(vector, index)

    def constant(self, value: float) -> Any:
        return self._kind(value)

    def stack(self, scalars: list[Any]) -> Any:
        return ca.vertcat(*scalars)

    def take(self, vector: Any, places: list[int]) -> Any:
        return ca.densify(vector)[places, 0]

    def each(self, array: ExpressionArray, args: list[Any]) -> Any:
        return self.operations[array.name](*args)

    def fold(self, array: ExpressionArray, vector: Any) -> Any:
        terms = ca.reshape(vector, array.inner, array.size)
        if array.name == "+":
            return ca.sum1(terms).T
        while (count := terms.size1()) > 1:
            half = count // 2
            pairs = self.operations[array.name](terms[:half, :], terms[half : 2 * half, :])
            terms = ca.vertcat(pairs, terms[2 * half :, :])
        return terms.T

    def product(self, array: ExpressionArray, left: Any, right: Any) -> Any:
        """Members run by rows and CasADi by columns, so this is the product of the transposes."""
        inner = array.inner
        first = self._matrix(array.args[0], left, inner)
        if right.numel() == inner:  # CasADi is quickest along the columns of a left factor
            return ca.densify(first.T @ right)
        second = self._matrix(array.args[1], right, right.numel() // inner)
        return ca.vec(ca.densify(second @ first))

    def _matrix(self, array: ExpressionArray, vector: Any, height: int) -> Any:
        """Sparse, if it is a parameter with known zeros."""
        width = array.size // height
        if array.base.op != "name" or array.base.name not in self._nonzeros:
            return ca.reshape(vector, height, width)
        kept = np.zeros(array.base.size, bool)
        kept[[*self._nonzeros[array.base.name]]] = True
        places = np.flatnonzero(kept[array.places_in_base])
        columns, rows = np.divmod(places, height)
        pattern = ca.Sparsity.triplet(height, width, rows.tolist(), columns.tolist())
        return (
            self._kind(pattern, vector[places.tolist(), 0]) if len(places) else self._kind(pattern)
        )
