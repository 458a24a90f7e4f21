"""Gives names their meaning: turns an entry's text into checked expressions."""

from __future__ import annotations

import copy
import graphlib
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ocp.errors import suggest
from ocp.model.language import arrays, functions
from ocp.model.language.arrays import ExpressionArray, Group, Item, ShapeError
from ocp.model.language.entry import Entry
from ocp.model.language.expression import (
    COMPARISONS,
    OVER_TIME,
    TIME,
    Node,
    apply,
    family_of,
    names_in,
    number,
    rebuilt,
    substituted,
    symbol,
    walk,
)
from ocp.model.language.notation import as_text
from ocp.model.language.parser import NAME, ExpressionError, parse
from ocp.model.language.spelling import unicode_alias
from ocp.model.language.totals import CUMULATIVE, Total, name_for, wording

CONSTANT = frozenset({"parameter"})
TIMED = CONSTANT | {"time"}
FINAL = TIMED | {"state"}
ANY = FINAL | {"control"}

MAX_OPERATIONS = 20_000_000  # on single numbers; a matrix product counts a tenth of its terms
MAX_VALUES = 2_000_000  # of one name or expression
_DEEPEST = 6  # keys and indexes from the top of the file to a value in nested lists

_ALLOWED = {
    CONSTANT: "use numbers and parameters; what changes goes in [definitions] or [constraints]",
    TIMED: "a condition, floor, ceil, mod or guess can use only t and parameters; min() and "
    "max() take states",
    FINAL: "at the final time, use states, parameters and t",
}


@dataclass(frozen=True)
class Formula:
    """A checked scalar expression, and the entry that it came from."""

    node: Node
    entry: Entry


@dataclass(frozen=True, eq=False)
class Lag:
    """A state, a control, a trigger or a series, a constant time ago."""

    name: str
    delay: Node
    entry: Entry


class Scope:
    """The names of one problem: what kind each is, its shape, and what kinds it depends on.

    A grouped name stands for its members, such as S[65+], which are names too.
    """

    def __init__(self, groups: Mapping[str, Group]) -> None:
        self.groups = groups
        self.kinds: dict[str, str] = {TIME: "time"}
        self._values = {TIME: ExpressionArray.single(symbol(TIME))}
        self._depends: dict[str, frozenset[str]] = {TIME: frozenset({"time"})}
        self._declared: list[str] = []
        self._places: dict[str, int] = {}  # of each member in its name
        self._kinds_of: dict[Item, frozenset[str]] = {}  # what `depends` has worked out
        self._functions: tuple[str, ...] = functions.NAMES
        self._makes_totals = False
        self._operations = 0
        self.tables: dict[str, dict[str, Any]] = {}  # what was read from each file, by its entry
        self.warnings: list[str] = []
        self.lags: dict[str, Lag] = {}  # each under a name such as I(t - tau)
        self.delayed_series: dict[str, Lag] = {}  # likewise; they are known without a simulation
        self.totals: dict[object, Total] = {}  # by the wording of what each adds up
        self._written: dict[str, Node] = {}  # the parameters and definitions so far
        self._trees: dict[object, Node] = {}  # by place and text

    def declare(self, name: str, kind: str, entry: Entry) -> None:
        if not re.fullmatch(NAME, name):
            raise entry.error(
                f"'{name}' cannot be a name", "use letters, digits and _, and start with a letter"
            )
        if name == TIME:
            raise entry.error("'t' always means time", "choose another name, such as 'T' or 'tau'")
        if name in self.kinds:
            raise entry.error(f"'{name}' is already a {self.kinds[name]}", "rename one of the two")
        self.kinds[name] = kind
        self._declared.append(name)
        if kind != "definition":
            self._depends[name] = frozenset({"time" if kind in ("series", "trigger") else kind})

    def place(self, name: str, axes: tuple[Group, ...]) -> list[str]:
        """Give a declared name its shape. Returns its members."""
        if not axes:
            self._values[name] = ExpressionArray.single(symbol(name))
            return [name]
        self._values[name] = value = ExpressionArray(axes, (), "name", name)
        self.kinds.update(dict.fromkeys(value.names, self.kinds[name]))
        self._places.update(zip(value.names, range(value.size), strict=True))
        return value.names

    def extended(self, kinds: dict[str, str], lags: Mapping[str, Lag] | None = None) -> Scope:
        """A copy with more names, and perhaps other `lags`, for a problem derived from this one."""
        other = copy.copy(self)
        other.kinds = self.kinds | kinds
        other._declared = self._declared + [
            name for name in kinds if name not in self.kinds and "[" not in name
        ]
        other._kinds_of = {}
        other._depends = dict(self._depends)
        other._values = dict(self._values)
        for name, kind in kinds.items():
            other._depends[name] = frozenset({kind})
            other.place(name, ())
        if lags is not None:
            other.lags = dict(lags)
            for title, lag in lags.items():
                kind = "control" if other.kinds[lag.name] == "control" else "state"
                other._depends[title] = frozenset({kind})
        return other

    def depends(self, root: Item) -> frozenset[str]:
        """The kinds of name that it uses, also through definitions."""
        known = self._kinds_of
        for item in arrays.outline([root], known):
            if arrays.operation_of(item) == "name":
                known[item] = self.kinds_behind(item.name)
            else:
                parts = {known[part] for part in arrays.parts_of(item)}
                known[item] = parts.pop() if len(parts) == 1 else frozenset().union(*parts)
        return known[root]

    def kinds_behind(self, name: str) -> frozenset[str]:
        return self._depends[family_of(name) if name not in self._depends else name]

    def value(self, name: str) -> ExpressionArray:
        """A declared name, or one of its members, as an expression."""
        if name in self._values:
            return self._values[name]
        return ExpressionArray.single(self._values[family_of(name)].node(self._places[name]))

    def axes(self, name: str) -> tuple[Group, ...]:
        return self._values[name].axes if name in self._values else ()

    def members(self, name: str) -> list[str]:
        return self._values[name].names if self.axes(name) else [name]

    def declared(self, *kinds: str) -> list[str]:
        return [name for name in self._declared if self.kinds[name] in kinds]

    def names(self, *kinds: str) -> list[str]:
        """In the file's order, with groups expanded."""
        return [member for name in self.declared(*kinds) for member in self.members(name)]

    def resolve(self, name: str) -> str:
        """The declared spelling of `name`, if there is one."""
        if name in self.kinds:
            return name
        family, bracket, rest = name.partition("[")
        if family not in self.kinds:
            family = unicode_alias(family, self.kinds) or family
        if not bracket:
            return family
        labels = (label.strip().strip("\"'") for label in rest[:-1].split(","))
        return f"{family}[{','.join(labels)}]"

    def suggest(self, name: str, *kinds: str) -> str:
        """A fix for a `name` that is of none of these `kinds`."""
        return suggest(name, self.names(*kinds) if "[" in name else self.declared(*kinds))

    def require(self, name: str, entry: Entry, *kinds: str) -> str:
        """`name`, once it is known to be of one of `kinds`."""
        if self.kinds.get(found := self.resolve(name)) not in kinds:
            raise entry.error(f"'{name}' is not a {' or '.join(kinds)}", self.suggest(name, *kinds))
        return found

    def named(
        self,
        entries: Mapping[str, Entry],
        allowed: frozenset[str],
        read: Callable[[Entry], ExpressionArray],
    ) -> dict[str, Formula]:
        """Entries that may use each other, by member, ordered so that each follows what it uses."""
        used = {name: self.families_under(entry) for name, entry in entries.items()}
        graph = {name: [n for n in names if n in entries] for name, names in used.items()}
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise entries[cycle[0]].error(
                "a cycle: " + " -> ".join(cycle), "write one of these without using the others"
            ) from None
        formulas = {}
        for name in order:
            value = read(entries[name])
            behind = frozenset().union(*(self._depends.get(n, ()) for n in used[name]))
            if self.totals:  # a total is a state, whatever it adds up
                behind = self.depends(value)
            elif self.lags:
                behind |= self.depends(value)
            self._depends.setdefault(name, allowed & behind)
            for member, node in zip(self.place(name, value.axes), value.nodes, strict=True):
                formulas[member] = Formula(node, entries[name])
                self._written[member] = node
        return formulas

    def families_under(self, entry: Entry) -> list[str]:
        """The names that an entry uses, also in its lists and its settings, without members."""
        return [family_of(self.resolve(name)) for name in self._names_under(entry)]

    def _names_under(self, entry: Entry) -> Iterator[str]:
        if isinstance(entry.value, str):
            tree = self.tree(entry)
            yield from names_in(tree)
            calls = (node.name for node in walk(tree) if node.op == "call")
            yield from (name for name in calls if name not in (*functions.NAMES, *OVER_TIME))
        elif entry.is_table:
            for key in ("value", "min", "max", "off", "guess"):
                yield from self._names_under(entry[key])
        elif entry.is_list and len(entry.path) < _DEEPEST:
            for item in entry.elements("a list"):
                yield from self._names_under(item)

    def tree(self, entry: Entry) -> Node:
        if not isinstance(entry.value, str):
            return number(entry.number("a number, or an expression in quotes"))
        try:
            if (key := (entry.path, entry.value)) not in self._trees:
                self._trees[key] = parse(entry.value)
            return self._trees[key]
        except ExpressionError as error:
            raise entry.error(str(error), error.fix, error.span) from None

    def expression(
        self, entry: Entry, allowed: frozenset[str], tree: Node | None = None
    ) -> ExpressionArray:
        """The expression in `entry`, which may depend only on the `allowed` kinds of name."""
        root = tree or self.tree(entry)
        if root.op == "number":
            return ExpressionArray.single(root)
        totals = {node: self._total(node, entry) for node in walk(root) if self._is_total(node)}
        nodes = list(walk(root, totals))
        calls = [node for node in nodes if node.op == "call"]
        conditions = {node.args[0] for node in calls if node.name == "if"}
        stepwise = [node for node in calls if node.name in functions.STEPWISE]
        timed = {node for outer in (*conditions, *stepwise) for node in walk(outer)}
        for node in totals:
            if node in timed or "state" not in allowed:
                raise entry.error(
                    "a running total cannot stand here",
                    self._place_of_total(node in timed),
                    node.span,
                )
        done = dict(totals)
        group_names = {arg for node in calls if node.name == "sum" for arg in node.args[1:]}
        for node in (node for node in nodes if node not in group_names):
            args = [done[arg] for arg in node.args if arg not in group_names]
            try:
                if (node.op in COMPARISONS) != (node in conditions):
                    fix = "compare in [constraints], or in the first part of if(t < 30, a, b)"
                    raise ShapeError(
                        "a condition needs one of < <= > >= == !="
                        if node in conditions
                        else f"'{node.op}' is not arithmetic",
                        fix,
                    )
                kinds = allowed & TIMED if node in timed else allowed
                delayed = self._delayed(node, args, kinds, entry)
                done[node] = delayed or self._bind(node, args, kinds)
                self.spend(done[node])
            except ShapeError as error:
                raise entry.error(str(error), error.fix, node.span) from None
        value = done[root]
        if any(node.name not in functions.NAMES for node in calls):
            # Delays, readings and functions over time are handled for one member at a time.
            return ExpressionArray(value.axes, tuple(rebuilt(value.nodes, {})))
        return value

    def _is_total(self, node: Node) -> bool:
        is_call = node.op == "call" and node.name == CUMULATIVE
        return is_call and self._makes_totals and CUMULATIVE not in self.kinds

    def _total(self, call: Node, entry: Entry) -> ExpressionArray:
        """The state that stands for this `call`. It is declared when it is first met."""
        if len(call.args) != 1:
            raise entry.error(
                f"cumulative has {len(call.args)} values here", "write cumulative(x)", call.span
            )
        (argument,) = call.args
        key = wording(argument)
        if key not in self.totals:
            rate = self.with_functions().expression(entry, ANY, argument).ordered()
            if len(set(rate.axes)) < len(rate.axes):
                raise entry.error(
                    "a running total cannot be a matrix within one group",
                    "add it up first, with sum() or @",
                    call.span,
                )
            name = name_for(argument, self.kinds)
            self.declare(name, "state", entry)
            self.place(name, rate.axes)
            self.totals[key] = Total(name, rate, entry)
        return self.value(self.totals[key].name)

    def _place_of_total(self, in_condition: bool) -> str:
        if in_condition:
            return _ALLOWED[TIMED]
        if "at" in self._functions:
            return 'name it under [definitions], as in used = "cumulative(x)", and write used(21)'
        return "write this as a `final` or a `path` constraint"

    def spend(self, value: ExpressionArray) -> None:
        """Counts the work that `value` adds, before any of it is done."""
        if value.size > MAX_VALUES:
            raise ShapeError(
                f"this has {value.size:,} values, which passes the limit of {MAX_VALUES:,}",
                "use fewer groups",
            )
        own = value.args[0] if value.op == "view" and value.args[0].op == "@" else value
        self._operations += (own.op != "name") * own.size * max(own.inner // 10, 1)
        if self._operations > MAX_OPERATIONS:
            raise ShapeError(
                f"the model passes the limit of {MAX_OPERATIONS:,} operations", "use fewer groups"
            )

    def formula(self, entry: Entry, allowed: frozenset[str], tree: Node | None = None) -> Formula:
        value = self.expression(entry, allowed, tree)
        if value.axes:
            span = (0, len(str(entry.value)))
            raise entry.error(
                f"this must be a single number, but is {value}",
                "add up with sum(), or name a member, as in I[65+]",
                span,
            )
        return Formula(value.node(0), entry)

    def output(
        self, entry: Entry, allowed: frozenset[str], extra: tuple[str, ...] = OVER_TIME
    ) -> Formula:
        """An expression that may also use the `extra` functions over time."""
        return self.with_functions(*extra).formula(entry, allowed)

    def with_functions(self, *extra: str) -> Scope:
        """With ``at``, a name followed by a time in brackets is its value then."""
        scope = copy.copy(self)
        scope._functions = (*functions.NAMES, *extra)
        return scope

    def with_totals(self) -> Scope:
        """In which each cumulative(x) becomes one of the `totals`."""
        scope = copy.copy(self)
        scope._makes_totals = True
        return scope

    def optional(self, entry: Entry, allowed: frozenset[str] = CONSTANT) -> Formula | None:
        return self.formula(entry, allowed) if entry.given else None

    def _bind(
        self, node: Node, args: list[ExpressionArray], allowed: frozenset[str]
    ) -> ExpressionArray:
        if node.op == "number":
            return ExpressionArray.single(node)
        if node.op == "name":
            return self._name(self.resolve(node.name), allowed)
        if node.op == "call" and node.name == "sum" and len(node.args) > 1:
            return arrays.summed(args[0], [self._group(arg) for arg in node.args[1:]])
        if node.op == "call":
            return self._call(node.name, args)
        if node.op == "@":
            return arrays.product(*args)
        vectors = [*{arg.axes for arg in args if len(arg.axes) == 1}]
        if len(vectors) > 1 and arrays.alike(*vectors):
            first, second = (axis.name for axis in arrays.in_order(v[0] for v in vectors))
            text = (
                f"values by {first} and by {second} are combined member by member. To cross the "
                f'two groups, give some value by = ["{first}", "{second}"].'
            )
            if text not in self.warnings:
                self.warnings.append(text)
        return arrays.elementwise(node.op, args, f"'{node.op}'")

    def _delayed(
        self, node: Node, args: list[ExpressionArray], allowed: frozenset[str], entry: Entry
    ) -> ExpressionArray | None:
        """The value of a call such as I(t - tau). None for any other node."""
        if node.op != "call" or len(args) != 1 or "at" in self._functions:
            return None
        name = self.resolve(node.name)
        if name in self._functions or self.kinds.get(name) not in (
            "state",
            "control",
            "definition",
            "trigger",
            "series",
        ):
            return None
        time = args[0].node(0)
        if time.op not in ("+", "-") or TIME not in names_in(time):
            return None
        values = [self._name(name, allowed), args[0]]
        return arrays.each(
            lambda value, when: self._earlier(value, self._delay(when), entry), values, name
        )

    def _delay(self, when: Node) -> Node:
        """The delay in a time that is written as t, less some constants."""
        terms = []
        while when.op in ("+", "-"):
            terms.append(when.args[1] if when.op == "-" else apply("neg", when.args[1]))
            when = when.args[0]
        delay = arrays.folded("+", terms[::-1])
        if when.name != TIME or not self.depends(delay) <= CONSTANT:
            raise ShapeError(
                "a delay must be constant, and cannot depend on the time, a state or a control",
                "write t first, and then take away numbers or parameters, as in I(t - tau)",
            )
        return delay

    def _earlier(self, root: Node, delay: Node, entry: Entry) -> Node:
        """`root` as it was `delay` ago. Each state or control in it becomes one of the `lags`."""
        swaps = {}
        then = apply("-", symbol(TIME), delay)
        for node in (node for node in walk(root) if node.op == "name"):
            name = node.name
            own = delay
            if inner := self.lags.get(name) or self.delayed_series.get(name):
                own = apply("+", inner.delay, delay)
                name = inner.name
            title = f"{name}({as_text(apply('-', symbol(TIME), own))})"
            if self.kinds[name] == "series":
                self.delayed_series.setdefault(title, Lag(name, own, entry))
                self._depends[title] = frozenset({"time"})
                swaps[node] = symbol(title)
            elif self.kinds[name] in ("state", "control", "trigger"):
                self.lags.setdefault(title, Lag(name, own, entry))
                # Like a delayed state, a delayed trigger is known only along a simulation.
                kind = "control" if self.kinds[name] == "control" else "state"
                self._depends[title] = frozenset({kind})
                swaps[node] = symbol(title)
            elif self.kinds[name] == "definition" and self.kinds_behind(name) - CONSTANT:
                swaps[node] = self._earlier(self._written[name], delay, entry)
            elif name == TIME:
                swaps[node] = then
        return substituted(root, swaps)

    def _group(self, node: Node) -> Group:
        if node.op != "name" or node.name not in self.groups:
            raise ShapeError("sum takes a value, and then groups", suggest(node.name, self.groups))
        return self.groups[node.name]

    def _name(self, name: str, allowed: Collection[str]) -> ExpressionArray:
        family = family_of(name)
        if family not in self.kinds:
            if name in ("pi", "π"):
                return ExpressionArray.single(number(math.pi))
            fix = suggest(name, self.kinds)
            if not fix.startswith("did"):
                fix = "add it to [parameters], [states], [controls] or [definitions]"
            raise ShapeError(f"unknown name '{name}'", fix)
        kind = self.kinds[family]
        barred = sorted(self._depends.get(family, {kind}) - set(allowed))
        if barred:
            what = {"time": "the time", "series": "a time series"}.get(kind, f"a {kind}")
            if kind == "definition" and kind not in barred:
                what += f" that depends on {'the' if barred[0] == 'time' else 'a'} {barred[0]}"
            if "at" in self._functions:
                raise ShapeError(f"'{name}' has no time", f"give it one, as in {name}(21)")
            raise ShapeError(
                f"'{name}' is {what}",
                _ALLOWED.get(frozenset(allowed), "use only: " + ", ".join(sorted(allowed))),
            )
        if name not in self._values and name not in self._places:
            raise ShapeError(f"'{family}' has no such member", suggest(name, self.members(family)))
        return self.value(name)

    def _call(self, name: str, args: list[ExpressionArray]) -> ExpressionArray:
        own = self.resolve(name)
        if "at" in self._functions and self.kinds.get(own) not in (None, "parameter"):
            if len(args) != 1:
                raise ShapeError(f"{name} has {len(args)} times here", f"write {name}(21)")
            value = self._name(own, ANY)
            return arrays.each(partial(apply, "at"), [value, *args], name)
        if name not in self._functions or name == "at":
            fix = suggest(name, self._functions)
            if own in self.kinds:
                fix = functions.instead_of_call(own, self.kinds[own], args)
            elif name == CUMULATIVE:
                fix = 'name it under [definitions], as in used = "cumulative(x)", and use that name'
            raise ShapeError(
                f"unknown function '{name}'",
                "the natural logarithm is log" if name == "ln" else fix,
            )
        return functions.call(name, args)
