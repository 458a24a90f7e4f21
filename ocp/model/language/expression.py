"""The expression graph, and the one way to walk it."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

T = TypeVar("T")

TIME = "t"
UNARY = (
    *("exp", "log", "log10", "sqrt", "abs", "floor"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
OVER_TIME = ("cumulative", "increase", "peak")  # in outputs; see also `totals`
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
REAL: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{name: getattr(math, name) for name in UNARY if name != "abs"},
    "^": math.pow,
    "abs": abs,
    "atan2": math.atan2,
    "min": min,
    "max": max,
    "if": lambda condition, yes, no: yes if condition else no,
}


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Node:
    """A number, a name, or an operation on other nodes. `span` is its place in the text."""

    op: str
    args: tuple[Node, ...] = ()
    name: str = ""
    value: float = 0.0
    span: tuple[int, int] = (0, 0)


def number(value: float) -> Node:
    return Node("number", value=float(value))


def symbol(name: str) -> Node:
    return Node("name", name=name)


def apply(op: str, *args: Node) -> Node:
    return Node(op, args)


def ceiling(node: Node) -> Node:
    """In terms of floor, the only rounding that the graph has."""
    return apply("neg", apply("floor", apply("neg", node)))


def total(terms: Iterable[Node]) -> Node:
    """The sum of `terms`, which may be empty."""
    items = list(terms)
    return reduce(lambda a, b: apply("+", a, b), items) if items else number(0)


def walk(root: Node, done: Mapping[Node, object] | None = None) -> Iterator[Node]:
    """Each node under `root` once, arguments first, skipping those in `done`.

    The walk keeps its own stack, so a sum of any length is safe.
    """
    seen: set[Node] = set()
    stack = [(root, False)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen and not (done and node in done):
            seen.add(node)
            if not node.args:
                yield node
                continue
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(node.args)]


def names_in(root: Node) -> list[str]:
    return list(dict.fromkeys(node.name for node in walk(root) if node.op == "name"))


class Evaluator(Generic[T]):
    """Evaluates nodes in some algebra: floats, CasADi symbols, text. Shared nodes are done once."""

    def __init__(
        self,
        operations: Mapping[str, Callable[..., T]],
        lookup: Callable[[str], T],
        constant: Callable[[float], T],
        known: Mapping[Node, T] | None = None,
    ) -> None:
        self._operations = operations
        self._lookup = lookup
        self._constant = constant
        self._done = dict(known or {})

    def __call__(self, root: Node) -> T:
        done = self._done
        for node in walk(root, done):
            if node.op == "number":
                done[node] = self._constant(node.value)
            elif node.op == "name":
                done[node] = self._lookup(node.name)
            else:
                done[node] = self._operations[node.op](*(done[arg] for arg in node.args))
        return done[root]


def family_of(name: str) -> str:
    """What stands before the brackets: S for S[65+], and for S itself."""
    return name.partition("[")[0]


def families(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """Names by family, then by member: S[65+] is under S and 65+."""
    grouped: dict[str, dict[str, str]] = {}
    for name in names:
        family = family_of(name)
        grouped.setdefault(family, {})[name[len(family) + 1 : -1]] = name
    return grouped


def substituted(root: Node, swaps: Mapping[Node, Node]) -> Node:
    """`root` with other nodes in place of the keys of `swaps`."""
    return rebuilt([root], swaps)[0]


def rebuilt(roots: Sequence[Node], swaps: Mapping[Node, Node]) -> list[Node]:
    """As `substituted`, for several roots. What they share stays shared."""
    done = dict(swaps)
    for root in roots:
        for node in walk(root, done):
            done[node] = apply(node.op, *(done[arg] for arg in node.args)) if node.args else node
    return [done[root] for root in roots]
