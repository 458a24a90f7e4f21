"""Vectors and matrices of expressions. They exist only while a file is read."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from ocp.model.language.expression import Node, apply


class Group(NamedTuple):
    name: str
    members: tuple[str, ...]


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
        shape = ExpressionArray(axes, ()).shape
        return (
            self.nodes
            if self.shape == shape
            else None
            if self.axes
            else self.nodes * len(suffixes(axes))
        )


def describe(axes: tuple[Group, ...]) -> str:
    if not axes:
        return "a single number"
    if len(axes) == 1:
        return f"a vector of {len(axes[0].members)} (by {axes[0].name})"
    return f"a {len(axes[0].members)} x {len(axes[1].members)} matrix"


def suffixes(axes: tuple[Group, ...]) -> list[str]:
    """Such as [65+] or [65+,0-19]; one empty suffix for a single number."""
    labels = itertools.product(*(axis.members for axis in axes))
    return [f"[{','.join(label)}]" if label else "" for label in labels]


def common_axes(items: Iterable[ExpressionArray], what: str) -> tuple[Group, ...]:
    wide = [item for item in items if item.axes]
    for item in wide:
        if item.shape != wide[0].shape:
            fix = "use @ to multiply by a matrix, or sum() to add up a group"
            raise ShapeError(f"{what} has {wide[0]} and {item}", fix)
    return wide[0].axes if wide else ()


def each(function: Callable[..., Node], args: list[ExpressionArray], what: str) -> ExpressionArray:
    """Member by member. A single number goes with every member."""
    axes = common_axes(args, what)
    if not axes:
        return ExpressionArray.single(function(*(arg.nodes[0] for arg in args)))
    count = max(len(arg.nodes) for arg in args)
    return ExpressionArray(
        axes, tuple(map(function, *(arg.nodes if arg.axes else arg.nodes * count for arg in args)))
    )


def folded(op: str, nodes: Iterable[Node]) -> Node:
    return reduce(lambda a, b: apply(op, a, b), nodes)


def product(left: ExpressionArray, right: ExpressionArray) -> ExpressionArray:
    if not (left.axes and right.axes) or left.shape[-1] != right.shape[0]:
        raise ShapeError(
            f"'@' has {left} and {right}",
            "the left's columns must match the right's rows; use * for a number",
        )
    n, width = right.shape[0], len(right.nodes) // right.shape[0]
    rows = [left.nodes[i : i + n] for i in range(0, len(left.nodes), n)]
    sums = (
        folded("+", (apply("*", a, b) for a, b in zip(row, right.nodes[j::width], strict=True)))
        for row in rows
        for j in range(width)
    )
    return ExpressionArray(left.axes[:-1] + right.axes[1:], tuple(sums))
