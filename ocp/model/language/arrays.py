"""Vectors and matrices of expressions. They exist only while a file is read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from ocp.model.language.expression import Node, apply


class Group(NamedTuple):
    """`place` is its place in [groups].

    Unless the file `crosses` groups by name, two groups of one size stand for one another.
    """

    name: str
    members: tuple[str, ...]
    place: int = 0
    crosses: bool = False


def in_order(axes: Iterable[Group]) -> tuple[Group, ...]:
    return tuple(sorted(axes, key=lambda axis: axis.place))


def alike(one: tuple[Group, ...], other: tuple[Group, ...]) -> bool:
    if any(axis.crosses for axis in one):
        return one == other
    return [len(axis.members) for axis in one] == [len(axis.members) for axis in other]


class ShapeError(Exception):
    def __init__(self, message: str, fix: str) -> None:
        super().__init__(message)
        self.fix = fix


@dataclass(frozen=True)
class ExpressionArray:
    """`nodes` runs row by row. A single number has no axes."""

    axes: tuple[Group, ...]
    nodes: tuple[Node, ...]

    @classmethod
    def single(cls, node: Node) -> ExpressionArray:
        return cls((), (node,))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.members) for axis in self.axes)

    def __str__(self) -> str:
        return describe(self.axes)

    def broadcast_to(self, axes: tuple[Group, ...]) -> tuple[Node, ...] | None:
        """A node for each member of `axes`; None if the shapes do not fit."""
        if alike(self.axes, axes):
            return self.nodes
        if not self.axes:
            return self.nodes * math.prod(len(axis.members) for axis in axes)
        if not set(self.axes) <= set(axes) or any(len(set(a)) < len(a) for a in (self.axes, axes)):
            return None
        places = [axes.index(axis) for axis in self.axes]
        return tuple(self.at(index[i] for i in places) for index in _indices(axes))

    def at(self, index: Iterable[int]) -> Node:
        flat = 0
        for i, length in zip(index, self.shape, strict=True):
            flat = flat * length + i
        return self.nodes[flat]

    def ordered(self) -> ExpressionArray:
        """With its groups in the order of [groups]."""
        nodes = self.broadcast_to(axes := in_order(self.axes))
        return ExpressionArray(axes, nodes) if nodes else self


def _indices(axes: Iterable[Group]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*(range(len(axis.members)) for axis in axes))


def describe(axes: tuple[Group, ...]) -> str:
    if not axes:
        return "a single number"
    if len(axes) == 1:
        return f"a vector of {len(axes[0].members)} (by {axes[0].name})"
    shape = " x ".join(str(len(axis.members)) for axis in axes)
    if len(set(axes)) < len(axes):
        return f"a {shape} matrix"
    return f"a {shape} table (by {' and '.join(axis.name for axis in axes)})"


def suffixes(axes: tuple[Group, ...]) -> list[str]:
    """Such as [65+] or [65+,0-19]; one empty suffix for a single number."""
    labels = itertools.product(*(axis.members for axis in axes))
    return [f"[{','.join(label)}]" if label else "" for label in labels]


def common_axes(items: Iterable[ExpressionArray], what: str) -> tuple[Group, ...]:
    """Values by different groups are by all of them together."""
    wide = [item for item in items if item.axes]
    if all(alike(item.axes, wide[0].axes) for item in wide):
        return wide[0].axes if wide else ()
    if square := next((item for item in wide if len(set(item.axes)) < len(item.axes)), None):
        other = next(item for item in wide if not alike(item.axes, square.axes))
        fix = "use @ to multiply by a matrix, or sum() to add up a group"
        raise ShapeError(f"{what} has {square} and {other}", fix)
    return in_order({axis for item in wide for axis in item.axes})


def each(function: Callable[..., Node], args: list[ExpressionArray], what: str) -> ExpressionArray:
    """Member by member. A value goes with every member of the groups that it lacks."""
    axes = common_axes(args, what)
    if not axes:
        return ExpressionArray.single(function(*(arg.nodes[0] for arg in args)))
    return ExpressionArray(axes, tuple(map(function, *(a.broadcast_to(axes) or () for a in args))))


def summed(value: ExpressionArray, groups: list[Group]) -> ExpressionArray:
    for group in groups:
        if value.axes.count(group) != 1:
            raise ShapeError(f"sum over {group.name} has {value}", "name one of its own groups")
        k = value.axes.index(group)
        rest = value.axes[:k] + value.axes[k + 1 :]
        members = range(len(group.members))
        sums = (
            folded("+", (value.at((*i[:k], m, *i[k:])) for m in members)) for i in _indices(rest)
        )
        value = ExpressionArray(rest, tuple(sums))
    return value


def folded(op: str, nodes: Iterable[Node]) -> Node:
    return reduce(lambda a, b: apply(op, a, b), nodes)


def product(left: ExpressionArray, right: ExpressionArray) -> ExpressionArray:
    """Along the left's last group and the right's first; or else along one that they share."""
    pairs = [(len(left.axes) - 1, k) for k in range(len(right.axes))]
    pairs += [(j, 0) for j in range(len(left.axes))]
    shared = [
        (j, k) for j, k in pairs if left.axes and right.axes and left.axes[j] == right.axes[k]
    ]
    if left.axes and right.axes and alike(left.axes[-1:], right.axes[:1]):
        shared.insert(0, pairs[0])
    if not shared:
        raise ShapeError(
            f"'@' has {left} and {right}",
            "the left's columns must match the right's rows; use * for a number, and `by` to say "
            "which group a matrix is along",
        )
    j, k = shared[0]
    # Each side's groups before and after the one that is summed.
    sides = (left.axes[:j], right.axes[:k], right.axes[k + 1 :], left.axes[j + 1 :])
    # The matrix's other group takes the place of the one that is summed.
    order = (1, 0, 2, 3) if k else (0, 1, 2, 3)
    sums = []
    for parts in itertools.product(*(_indices(sides[i]) for i in order)):
        left_before, right_before, right_after, left_after = (parts[i] for i in order)
        terms = (
            apply(
                "*",
                left.at((*left_before, m, *left_after)),
                right.at((*right_before, m, *right_after)),
            )
            for m in range(left.shape[j])
        )
        sums.append(folded("+", terms))
    return ExpressionArray(tuple(axis for i in order for axis in sides[i]), tuple(sums))
