"""The tables of the problem file that an SBML model becomes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ocp.model.language.algebra import calculator
from ocp.model.language.expression import TIME, Node, apply, names_in, number, substituted, walk
from ocp.model.sbml.mathml import Unsupported


class PulseText(NamedTuple):
    """The `key` is ``at``, with a time as its `occasion`; or ``when``, with a comparison."""

    key: str
    occasion: Node
    values: dict[str, Node]


@dataclass
class Tables:
    """`refused` lists all that a problem file cannot express."""

    taken: set[str]  # the names in use
    species: set[str] = field(default_factory=set)
    refused: list[str] = field(default_factory=list)
    comments: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Node] = field(default_factory=dict)
    states: dict[str, Node] = field(default_factory=dict)
    definitions: dict[str, Node] = field(default_factory=dict)
    flows: dict[str, Node] = field(default_factory=dict)
    dynamics: dict[str, Node] = field(default_factory=dict)
    pulses: dict[str, PulseText] = field(default_factory=dict)
    triggers: dict[str, Node] = field(default_factory=dict)  # each is on while its comparison holds

    def fresh(self, name: str) -> str:
        while name in self.taken or name == TIME:
            name += "_"
        self.taken.add(name)
        return name

    def add_state(self, name: str, initial: Node, comment: str) -> str:
        """Returns its name, which is `name` unless that is in use."""
        name = self.fresh(name)
        self.states[name] = initial
        self.comments[name] = comment
        return name

    @contextlib.contextmanager
    def refusing(self, where: str) -> Iterator[None]:
        try:
            yield
        except Unsupported as error:
            self.refused.append(f"{where}: {error}")
        except RecursionError:
            self.refused.append(f"{where}: a formula that refers to itself")

    def moving(self) -> set[str]:
        """The states that change between events."""
        return {*self.dynamics, *(end.strip() for key in self.flows for end in key.split("->"))}

    def behind(self, *nodes: Node) -> set[str]:
        """The names that they use, with those of a definition in place of its own."""
        found: set[str] = set()
        waiting = [name for node in nodes for name in names_in(node)]
        while waiting:
            name = waiting.pop()
            if name not in found and name in self.definitions:
                waiting += names_in(self.definitions[name])
            found.add(name)
        return found - set(self.definitions)

    def is_constant(self, node: Node) -> bool:
        return self.behind(node) <= set(self.parameters)

    def written_out(self, node: Node) -> Node:
        """Without definitions."""
        used = [name for name in names_in(node) if name in self.definitions]
        return renamed(node, {name: self.written_out(self.definitions[name]) for name in used})

    def at_start(self, node: Node) -> Node:
        """In terms of parameters alone."""
        known = {TIME: number(0), **self.states, **self.definitions}
        used = [name for name in names_in(node) if name in known]
        return renamed(node, {name: self.at_start(known[name]) for name in used})

    def value(self, node: Node) -> float:
        """At the start, with the file's own parameters."""
        node = self.at_start(node)
        names = names_in(node)
        if unknown := [name for name in names if name not in self.parameters]:
            raise Unsupported(f"'{unknown[0]}', which has no value")
        value = calculator({name: self.value(self.parameters[name]) for name in names})(node)
        if math.isnan(value):
            raise Unsupported("a formula that has no value")
        return value


def renamed(node: Node, values: Mapping[str, Node]) -> Node:
    swaps = {n: values[n.name] for n in walk(node) if n.op == "name" and n.name in values}
    return substituted(node, swaps)


def add_term(table: dict[str, Node], key: str, factor: float, rate: Node) -> None:
    term = rate if abs(factor) == 1 else apply("*", number(abs(factor)), rate)
    if key in table:
        table[key] = apply("+" if factor > 0 else "-", table[key], term)
    else:
        table[key] = term if factor > 0 else apply("neg", term)
