"""Gives names their meaning: turns an entry's text into a checked expression."""

from __future__ import annotations

import copy
import graphlib
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce

from ocp.errors import suggest
from ocp.model.entry import Entry
from ocp.model.expression import (
    COMPARISONS,
    OVER_TIME,
    TIME,
    UNARY,
    Node,
    apply,
    names_in,
    number,
    symbol,
    walk,
)
from ocp.model.parser import ExpressionError, parse

CONSTANT = frozenset({"parameter"})
FINAL = CONSTANT | {"state", "time"}
ANY = FINAL | {"control"}

_NAME = re.compile(r"[^\W\d]\w*")
_FUNCTIONS = (*UNARY, "min", "max")
_ALLOWED = {
    CONSTANT: "only numbers and parameters can be used here",
    FINAL: "at the final time, use states, parameters and t",
}


@dataclass(frozen=True)
class Formula:
    """A checked scalar expression, and the entry that it came from."""

    node: Node
    entry: Entry


class Scope:
    """The names of one problem: what kind each is, and what kinds it depends on."""

    def __init__(self) -> None:
        self.kinds: dict[str, str] = {TIME: "time"}
        self._functions: tuple[str, ...] = _FUNCTIONS
        self._depends: dict[str, frozenset[str]] = {TIME: frozenset({"time"})}

    def declare(self, name: str, kind: str, entry: Entry) -> None:
        if not _NAME.fullmatch(name):
            raise entry.error(
                f"'{name}' cannot be a name", "use letters, digits and _, and start with a letter"
            )
        if name == TIME:
            raise entry.error("'t' always means time", "choose another name, such as 'T' or 'tau'")
        if name in self.kinds:
            raise entry.error(f"'{name}' is already a {self.kinds[name]}", "rename one of the two")
        self.kinds[name] = kind
        if kind != "definition":
            self._depends[name] = frozenset({kind})

    def extended(self, kinds: dict[str, str]) -> Scope:
        """A copy with more names, for a problem derived from the user's."""
        other = copy.copy(self)
        other.kinds = self.kinds | kinds
        other._depends = self._depends | {name: frozenset({kind}) for name, kind in kinds.items()}
        return other

    def named(self, table: Entry, allowed: frozenset[str]) -> dict[str, Formula]:
        """A table whose entries may use each other, ordered so that each follows what it uses."""
        entries = dict(table.items())
        trees = {name: self.tree(entry) for name, entry in entries.items()}
        uses = {name: [n for n in names_in(tree) if n in trees] for name, tree in trees.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise entries[cycle[0]].error(
                "a cycle: " + " -> ".join(cycle), "write one of these without using the others"
            ) from None
        formulas = {}
        for name in order:
            formulas[name] = self.formula(entries[name], allowed, trees[name])
            self._depends.setdefault(name, self.depends(formulas[name].node))
        return formulas

    def depends(self, node: Node) -> frozenset[str]:
        return frozenset().union(*(self._depends[name] for name in names_in(node)))

    def names(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def require(self, name: str, entry: Entry, *kinds: str) -> str:
        """`name`, once it is known to be of one of `kinds`."""
        if self.kinds.get(name) not in kinds:
            wanted = " or ".join(kinds)
            raise entry.error(f"'{name}' is not a {wanted}", suggest(name, self.names(*kinds)))
        return name

    def tree(self, entry: Entry) -> Node:
        if not isinstance(entry.value, str):
            return number(entry.number("a number, or an expression in quotes"))
        try:
            return parse(entry.value)
        except ExpressionError as error:
            raise entry.error(str(error), error.fix, error.span) from None

    def formula(self, entry: Entry, allowed: frozenset[str], tree: Node | None = None) -> Formula:
        """The expression in `entry`, which may depend only on the `allowed` kinds of name."""
        root = tree or self.tree(entry)
        done: dict[Node, Node] = {}
        try:
            for node in walk(root):
                done[node] = self._bind(node, [done[arg] for arg in node.args], allowed)
        except ExpressionError as error:
            raise entry.error(str(error), error.fix, error.span) from None
        return Formula(done[root], entry)

    def output(
        self, entry: Entry, allowed: frozenset[str], extra: tuple[str, ...] = OVER_TIME
    ) -> Formula:
        """An expression that may also use the `extra` functions over time."""
        scope = copy.copy(self)
        scope._functions = (*_FUNCTIONS, *extra)
        return scope.formula(entry, allowed)

    def optional(self, entry: Entry, allowed: frozenset[str] = CONSTANT) -> Formula | None:
        return self.formula(entry, allowed) if entry.given else None

    def _bind(self, node: Node, args: list[Node], allowed: frozenset[str]) -> Node:
        if node.op == "name":
            return self._name(node, allowed)
        if node.op == "call":
            return self._call(node, args)
        if node.op in COMPARISONS or node.op == "@":
            raise ExpressionError(
                f"'{node.op}' is not arithmetic", node.span, "comparisons go in [constraints]"
            )
        return node if node.op == "number" else apply(node.op, *args)

    def _name(self, node: Node, allowed: Collection[str]) -> Node:
        name = node.name
        if name not in self.kinds:
            if name == "pi":
                return number(math.pi)
            fix = suggest(name, self.kinds)
            if not fix.startswith("did"):
                fix = "add it to [parameters], [states], [controls] or [definitions]"
            raise ExpressionError(f"unknown name '{name}'", node.span, fix)
        kind = self.kinds[name]
        barred = sorted(self._depends.get(name, {kind}) - set(allowed))
        if (kind == "definition" and name not in self._depends) or barred:
            what = "the time" if kind == "time" else f"a {kind}"
            if kind not in barred:
                what += f" that depends on a {barred[0]}"
            fix = _ALLOWED.get(frozenset(allowed), "use only: " + ", ".join(sorted(allowed)))
            raise ExpressionError(f"'{name}' is {what}", node.span, fix)
        return symbol(name)

    def _call(self, node: Node, args: list[Node]) -> Node:
        name = node.name
        if name not in self._functions:
            fix = "write * to multiply" if name in self.kinds else suggest(name, self._functions)
            fix = "the natural logarithm is log" if name == "ln" else fix
            raise ExpressionError(f"unknown function '{name}'", node.span, fix)
        if name in OVER_TIME and any(inner.op in OVER_TIME for inner in walk(args[0])):
            raise ExpressionError(f"{name} holds another function over time", node.span, "use one")
        if name in UNARY or name in OVER_TIME:
            if len(args) != 1:
                raise ExpressionError(f"{name} takes one value", node.span, f"write {name}(x)")
            return apply(name, *args)
        if len(args) < 2:
            raise ExpressionError(
                f"{name} takes two or more values", node.span, f"write {name}(a, b)"
            )
        return reduce(lambda a, b: apply(name, a, b), args)
