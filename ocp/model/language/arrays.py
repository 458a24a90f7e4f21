"""Expressions by group, kept as whole arrays.

An operation on groups is one `ExpressionArray`, whatever their size. Each of its members is also a
scalar `Node`, which is written out only if something looks inside it. So the numerics see a matrix
product, while an equation can still be printed for one member.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Container, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

from ocp.model.language.expression import Node, apply, symbol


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


@dataclass(frozen=True, eq=False, repr=False)
class ExpressionArray:
    """Its members run row by row. A single number has no axes. By its `op`, it is:

    list  the nodes in `args`;
    name  the declared `name`, whose members are such as S[65+];
    view  its one argument, read with these `strides`, which repeats or transposes it;
    each  the operation `name`, member by member, of arguments that have its shape or none;
    fold  the operation `name` over the last axes of its one argument, which it lacks;
    @     the product of two arguments, along the last axis of one and the first of the other.
    """

    axes: tuple[Group, ...]
    args: tuple[Any, ...]
    op: str = "list"
    name: str = ""
    strides: tuple[int, ...] = ()
    _members: dict[int, Node] = field(default_factory=dict, init=False)

    @classmethod
    def single(cls, node: Node) -> ExpressionArray:
        return cls((), (node,))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.members) for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def inner(self) -> int:
        """How many terms make one member of a fold or a product."""
        if self.op == "fold":
            return int(self.args[0].size // self.size)
        return int(self.args[0].shape[-1]) if self.op == "@" else 1

    @property
    def base(self) -> ExpressionArray:
        """What a view shows; any other array is its own base."""
        return self.args[0].base if self.op == "view" else self

    def __str__(self) -> str:
        return describe(self.axes)

    @cached_property
    def names(self) -> list[str]:
        """Those of the members of a name."""
        return [self.name + suffix for suffix in suffixes(self.axes)]

    @cached_property
    def places(self) -> list[int]:
        """Where each member of a view is in its argument."""
        places = [0]
        for length, stride in zip(self.shape, self.strides, strict=True):
            places = [place + stride * k for place in places for k in range(length)]
        return places

    @property
    def places_in_base(self) -> list[int]:
        if self.op != "view":
            return [*range(self.size)]
        inner = self.args[0].places_in_base
        return [inner[place] for place in self.places]

    @property
    def nodes(self) -> tuple[Node, ...]:
        """Its members, each of which knows this array if that has any structure."""
        if self.op == "view" and self.args[0].axes:
            return tuple(map(self._member, range(self.size)))
        return self.args if self.op == "list" else tuple(map(self.node, range(self.size)))

    def node(self, index: int) -> Node:
        """One member, seen through any view. It is the same node at every call."""
        if self.op == "list":
            return self.args[index]  # type: ignore[no-any-return]
        if self.op == "view":
            return self.args[0].node(self.places[index])  # type: ignore[no-any-return]
        return self._member(index)

    def _member(self, index: int) -> Node:
        if index not in self._members:
            self._members[index] = Member(self, index)
        return self._members[index]

    def written_out(self, index: int) -> Node:
        """One member, in terms of the members of the arguments."""
        if self.op == "name":
            return symbol(self.names[index])
        if self.op == "view":
            return self.node(index)
        if self.op == "each":
            return apply(self.name, *(arg.node(index if arg.axes else 0) for arg in self.args))
        inner = self.inner
        if self.op == "fold":
            return folded(self.name, (self.args[0].node(index * inner + m) for m in range(inner)))
        left, right = self.args
        width = right.size // inner
        row, column = divmod(index, width)
        pairs = ((left.node(row * inner + m), right.node(m * width + column)) for m in range(inner))
        return folded("+", (apply("*", *pair) for pair in pairs))

    def along(self, axes: tuple[Group, ...], places: Iterable[int | None]) -> ExpressionArray:
        """A view by `axes`. Each is its own axis at that place, or with None one that it lacks."""
        own = [math.prod(self.shape[k + 1 :]) for k in range(len(self.axes))]
        strides = tuple(0 if place is None else own[place] for place in places)
        if axes == self.axes and [*strides] == own:
            return self
        return ExpressionArray(axes, (self,), "view", strides=strides)

    def transposed(self, order: list[int]) -> ExpressionArray:
        return self.along(tuple(self.axes[k] for k in order), order)

    def broadcast_to(self, axes: tuple[Group, ...]) -> ExpressionArray | None:
        """With a member for each member of `axes`; None if the shapes do not fit."""
        if alike(self.axes, axes):
            return self.along(axes, range(len(axes)))
        within_one = any(len(set(own)) < len(own) for own in (self.axes, axes))
        if self.axes and (within_one or not set(self.axes) <= set(axes)):
            return None
        return self.along(axes, (self.axes.index(a) if a in self.axes else None for a in axes))

    def ordered(self) -> ExpressionArray:
        """With its groups in the order of [groups]."""
        return self.broadcast_to(in_order(self.axes)) or self


class Member(Node):
    """One member of an `array`. Its operation and arguments are filled in when first read."""

    __slots__ = ("array", "index")
    array: ExpressionArray
    index: int

    def __init__(self, array: ExpressionArray, index: int) -> None:
        object.__setattr__(self, "array", array)
        object.__setattr__(self, "index", index)

    def __getattr__(self, attribute: str) -> Any:
        if attribute not in Node.__slots__:
            raise AttributeError(attribute)
        node = self.array.written_out(self.index)
        for slot in Node.__slots__:
            object.__setattr__(self, slot, getattr(node, slot))
        return getattr(node, attribute)


Item = Node | ExpressionArray


def outline(roots: Iterable[Item], done: Container[Item] = ()) -> Iterator[Item]:
    """As `walk`, but a member is not written out: its whole array comes before it."""
    seen: set[Item] = set()
    for root in roots:
        stack = [(root, False)]
        while stack:
            item, ready = stack.pop()
            if ready:
                yield item
            elif item not in seen and item not in done:
                seen.add(item)
                stack.append((item, True))
                stack += [(part, False) for part in reversed(parts_of(item))]


def parts_of(item: Item) -> tuple[Item, ...]:
    return (item.array,) if isinstance(item, Member) else item.args


def operation_of(item: Item) -> str:
    """The scalar operation, such as + or name, that an item of an `outline` stands for."""
    if isinstance(item, ExpressionArray):
        return item.name if item.op in ("each", "fold") else item.op
    return "" if isinstance(item, Member) else item.op


def scalars_of(item: Item) -> list[Node]:
    """The nodes at which an item of an `outline` does its operation."""
    if isinstance(item, Node):
        return [item]
    found = []
    for node in item.nodes:
        for _ in range(item.inner - 1 if item.op == "fold" else 1):
            found.append(node)
            node = node.args[0] if node.args else node
    return found


def has_operation(root: Item, operations: Collection[str]) -> bool:
    return any(operation_of(item) in operations for item in outline([root]))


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


def elementwise(op: str, args: list[ExpressionArray], what: str) -> ExpressionArray:
    """Member by member. A value goes with every member of the groups that it lacks."""
    axes = common_axes(args, what)
    if not axes:
        return ExpressionArray.single(apply(op, *(arg.node(0) for arg in args)))
    fitted = tuple(arg.broadcast_to(axes) if arg.axes else arg for arg in args)
    return ExpressionArray(axes, fitted, "each", op)


def each(function: Callable[..., Node], args: list[ExpressionArray], what: str) -> ExpressionArray:
    """As `elementwise`, for what must be written out for each member."""
    axes = common_axes(args, what)
    fitted = [arg.broadcast_to(axes) or arg for arg in args]
    columns = [map(arg.node, range(arg.size)) for arg in fitted]
    return ExpressionArray(axes, tuple(map(function, *columns)))


def reduced(op: str, value: ExpressionArray, kept: int = 0) -> ExpressionArray:
    """`op` over all the axes of `value` but the first that are `kept`."""
    axes = value.axes[:kept]
    if math.prod(value.shape[kept:]) == 1:
        return value.along(axes, range(kept))
    return ExpressionArray(axes, (value,), "fold", op)


def summed(value: ExpressionArray, groups: list[Group]) -> ExpressionArray:
    for group in groups:
        if value.axes.count(group) != 1:
            raise ShapeError(f"sum over {group.name} has {value}", "name one of its own groups")
        k = value.axes.index(group)
        rest = [i for i in range(len(value.axes)) if i != k]
        value = reduced("+", value.transposed([*rest, k]), len(rest))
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
    left = left.transposed([*(i for i in range(len(left.axes)) if i != j), j])
    right = right.transposed([k, *(i for i in range(len(right.axes)) if i != k)])
    result = ExpressionArray(left.axes[:-1] + right.axes[1:], (left, right), "@")
    # The matrix's other group takes the place of the one that is summed.
    of_left = [*range(len(left.axes) - 1)]
    of_right = [*range(len(of_left), len(result.axes))]
    return result.transposed(of_right[:k] + of_left[:j] + of_right[k:] + of_left[j:])
