"""Evaluates expressions with their groups as whole arrays: in floats here, and in CasADi later."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

from ocp.model.language.arrays import ExpressionArray, Item, Member, outline
from ocp.model.language.expression import REAL, Node


class Algebra:
    """Call it on a node. A subclass says what its scalars and its flat vectors are.

    Each node and each array is evaluated once, unless it is `known` already.
    """

    operations: Mapping[str, Callable[..., Any]]

    def __init__(self, values: Mapping[str, Any], known: Mapping[Node, Any] | None = None) -> None:
        self.values = values
        self._done: dict[Item, Any] = dict((known or {}).items())

    def __call__(self, root: Item) -> Any:
        done = self._done
        for item in outline([root], done):
            if isinstance(item, ExpressionArray):
                done[item] = self._whole(item, [done[arg] for arg in item.args])
            elif isinstance(item, Member):
                done[item] = self.member(done[item.array], item.index)
            elif item.op == "number":
                done[item] = self.constant(item.value)
            elif item.op == "name":
                done[item] = self.values[item.name]
            else:
                done[item] = self.operations[item.op](*(done[arg] for arg in item.args))
        return done[root]

    def _whole(self, array: ExpressionArray, args: list[Any]) -> Any:
        if array.op == "list":
            return self.stack(args)
        if array.op == "name":
            return self.named(array.names)
        if array.op == "view":
            return self.take(args[0], array.places)
        if array.op == "each":
            return self.each(array, args)
        if array.op == "fold":
            return self.fold(array, args[0])
        return self.product(array, *args)

    def named(self, names: Sequence[str]) -> Any:
        """A rewritten model may have lost members that it no longer uses. They are NaN."""
        missing = self.constant(math.nan)
        return self.stack([self.values.get(name, missing) for name in names])

    def member(self, vector: Any, index: int) -> Any:
        return vector[index]

    def constant(self, value: float) -> Any:
        raise NotImplementedError

    def stack(self, scalars: list[Any]) -> Any:
        raise NotImplementedError

    def take(self, vector: Any, places: list[int]) -> Any:
        raise NotImplementedError

    def each(self, array: ExpressionArray, args: list[Any]) -> Any:
        raise NotImplementedError

    def fold(self, array: ExpressionArray, vector: Any) -> Any:
        raise NotImplementedError

    def product(self, array: ExpressionArray, left: Any, right: Any) -> Any:
        raise NotImplementedError


def _or_nan(function: Callable[..., Any]) -> Callable[..., float]:
    def guarded(*args: float) -> float:
        try:
            return float(function(*args))
        except (ArithmeticError, ValueError):
            return math.nan

    return guarded


Floats = list[float]


class _InFloats(Algebra):
    operations: Mapping[str, Callable[..., float]] = {
        op: _or_nan(function) for op, function in REAL.items()
    }

    def constant(self, value: float) -> float:
        return value

    def stack(self, scalars: Floats) -> Floats:
        return scalars

    def take(self, vector: Floats, places: list[int]) -> Floats:
        return [vector[place] for place in places]

    def each(self, array: ExpressionArray, args: list[Floats]) -> Floats:
        columns = [arg * (array.size // len(arg)) for arg in args]
        return [*map(self.operations[array.name], *columns)]

    def fold(self, array: ExpressionArray, vector: Floats) -> Floats:
        return [reduce(self.operations[array.name], row) for row in _rows(vector, array.inner)]

    def product(self, array: ExpressionArray, left: Floats, right: Floats) -> Floats:
        width = len(right) // array.inner
        columns = [right[k::width] for k in range(width)]
        rows = _rows(left, array.inner)
        return [sum(map(operator.mul, row, column)) for row in rows for column in columns]


def _rows(vector: Floats, length: int) -> list[Floats]:
    return [vector[first : first + length] for first in range(0, len(vector), length)]


def calculator(values: Mapping[str, float]) -> Callable[[Node], float]:
    """Evaluates with floats. What is undefined comes out as NaN."""
    return _InFloats(values)
