"""SBML's logic as the single comparisons that a pulse's `when` and an `if` can take."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ocp.model.language.expression import (
    COMPARISONS,
    TIME,
    Node,
    apply,
    number,
    substituted,
    symbol,
    walk,
)
from ocp.model.language.notation import as_text
from ocp.model.sbml.mathml import Unsupported
from ocp.model.sbml.tables import PulseText, Tables

_LOGIC = ("and", "or", "not", "if")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
ZERO = number(0)
ONE = number(1)


class TimeTest(NamedTuple):
    """The comparison ``t op time``, with a constant `time`."""

    op: str
    time: Node


def opposite(comparison: Node) -> Node:
    return apply(_OPPOSITE[comparison.op], *comparison.args)


def is_on(flag: Node) -> Node:
    """The comparison that tells 1 from 0."""
    return apply(">", flag, number(0.5))


def comparisons_in(test: Node) -> Iterator[Node]:
    """Those that the logic joins. A number that is used as a truth value is compared with 0."""
    if test.op in _LOGIC:
        for part in test.args:
            yield from comparisons_in(part)
    elif test.op != "number":
        yield test if test.op in COMPARISONS else apply("!=", test, ZERO)


def indicator(test: Node, of_comparison: Callable[[Node], Node]) -> Node:
    """An expression that is 1 where `test` holds and else 0, given one for each comparison."""
    if test.op == "number":
        return ONE if test.value else ZERO
    if test.op not in _LOGIC:
        return of_comparison(*comparisons_in(test))
    parts = [indicator(part, of_comparison) for part in test.args]
    if test.op == "not":
        return apply("-", ONE, *parts)
    if test.op == "if":
        return apply("if", is_on(parts[0]), *parts[1:])
    return apply("min" if test.op == "and" else "max", *parts)


class Conditions:
    """Adds to the `tables` a trigger for each comparison, and a flag for each fixed time.

    Triggers react before any pulse does, so `and`, `or` and `not` of them are exact, whether each
    is strict or not.
    """

    def __init__(self, tables: Tables, end: float) -> None:
        self._tables = tables
        self._end = end
        self._flowing = tables.moving() | {TIME}
        self._names: dict[tuple[str, str], Node] = {}  # of the flags and triggers, by kind and text
        self.flagged_times: set[float] = set()
        self.arrivals: dict[str, PulseText] = {}  # they raise the flags of t >= time
        self._passing: dict[str, Node] = {}  # for each flag of t > time, that of t >= time

    @property
    def departures(self) -> dict[str, PulseText]:
        """They raise the flags of t > time. Each raises all that are due, as times may coincide."""
        flags = self._passing
        return {name: PulseText("when", is_on(reached), flags) for name, reached in flags.items()}

    def time_test(self, comparison: Node) -> TimeTest | None:
        """None unless it compares the time with a constant."""
        op = comparison.op
        left, right = map(self._tables.written_out, comparison.args)
        for test, other in (TimeTest(op, right), left), (TimeTest(_MIRRORED[op], left), right):
            if other.name == TIME and self._tables.is_constant(test.time):
                # What comes just after the end must not be taken for the end itself.
                beyond = test.op in (">", "<=") and self._tables.value(test.time) == self._end
                return None if beyond else test
        return None

    def comparison(self, test: Node) -> Node:
        """One inequality that holds just where `test` does."""
        if test.op in COMPARISONS and not self.time_test(test):
            return self._inequality(test)
        return is_on(indicator(test, self._indicator))

    def without_states_in_ifs(self, root: Node) -> Node:
        """Each `if` that looks at a state looks at a trigger instead."""
        swaps: dict[Node, Node] = {}
        for node in walk(root):
            if node.op == "if":
                test = node.args[0]
                if not self._tables.behind(test).isdisjoint(self._tables.states):
                    swaps[test] = is_on(self._trigger(substituted(test, swaps)))
        return substituted(root, swaps)

    def reached(self, time: Node, passed: bool) -> Node:
        """A state that is 1 from `time` on; or with `passed`, from just after it."""
        tables = self._tables
        key = ("after" if passed else "from", as_text(time))
        if key not in self._names:
            test = apply(">" if passed else ">=", symbol(TIME), time)
            initial = apply("if", tables.at_start(test), ONE, ZERO)
            label = re.sub(r"\W+", "_", key[1])
            name = tables.add_state(f"{key[0]}_{label}", initial, f"1 once {as_text(test)}")
            self._names[key] = symbol(name)
            self.flagged_times.add(tables.value(time))
            if passed:
                self._passing[name] = self.reached(time, False)
            else:
                self.arrivals[name] = PulseText("at", time, {name: ONE})
        return self._names[key]

    def _indicator(self, comparison: Node) -> Node:
        if not (test := self.time_test(comparison)):
            return self._trigger(comparison)
        if test.op in ("==", "!="):
            flag = apply("-", self.reached(test.time, False), self.reached(test.time, True))
        else:
            flag = self.reached(test.time, test.op in (">", "<="))
        return apply("-", ONE, flag) if test.op in ("<", "<=", "!=") else flag

    def _inequality(self, comparison: Node) -> Node:
        if comparison.op in _OPPOSITE:
            return comparison
        if self._tables.behind(comparison) & self._flowing:
            raise Unsupported(
                f"{as_text(comparison)[:60]}, an equality of values that change continuously"
            )
        distance = apply("abs", apply("-", *comparison.args))
        return apply("<=" if comparison.op == "==" else ">", distance, ZERO)

    def _trigger(self, comparison: Node) -> Node:
        test = self.without_states_in_ifs(self._inequality(comparison))
        key = ("trigger", as_text(test))
        if key not in self._names:
            name = self._tables.fresh(f"condition_{len(self._tables.triggers) + 1}")
            self._tables.triggers[name] = test
            self._names[key] = symbol(name)
        return self._names[key]
