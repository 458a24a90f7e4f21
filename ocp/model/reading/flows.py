"""[flows] and [dynamics], added up into one equation for each state."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from ocp.model.language.arrays import ExpressionArray, alike, describe, elementwise
from ocp.model.language.entry import Entry
from ocp.model.language.expression import apply, number
from ocp.model.language.scope import ANY, Formula, Scope
from ocp.model.reading.groups import fitted, read_value, value_for
from ocp.model.structure import Flow

_ARROW = re.compile(r"\s*(?:->|→|⟶)\s*")


class Transfer(NamedTuple):
    """A line of [flows], for all the members of its states. The outside has the empty name."""

    source: str
    target: str
    rate: ExpressionArray
    entry: Entry


def read_transfers(table: Entry, scope: Scope) -> list[Transfer]:
    transfers = []
    for key, entry in table.items():
        ends = _ARROW.split(key.strip())
        if len(ends) != 2 or not any(ends):
            raise entry.error("this is not a flow", 'write "S -> I", "-> S" or "I ->"')
        source, target = (end and scope.require(end, entry, "state") for end in ends)
        if source == target:
            raise entry.error("the flow ends where it starts", "name two different states")
        axes = scope.axes(source or target)
        if source and target and not alike(axes, scope.axes(target)):
            raise entry.error(
                f"{source} is {describe(axes)}, but {target} is {describe(scope.axes(target))}",
                f'give both the same group, or write "{source} ->" and "-> {target}" apart',
            )
        rate = fitted(read_value(entry, scope, ANY, axes), axes, entry, source or target)
        transfers.append(Transfer(source, target, rate, entry))
    return transfers


def flows_of(transfers: list[Transfer], scope: Scope) -> tuple[Flow, ...]:
    """One for each member."""
    flows = []
    for source, target, rate, entry in transfers:
        ends = (scope.members(end) if end else [""] * rate.size for end in (source, target))
        for a, b, node in zip(*ends, rate.nodes, strict=True):
            flows.append(Flow(a, b, Formula(node, entry)))
    return tuple(flows)


def added_up(
    terms: Iterable[tuple[str, str, ExpressionArray, Entry]], scope: Scope
) -> dict[str, Formula]:
    """By member, the sum of the terms (state, + or -, value, entry). Groups are added as arrays."""
    sums: dict[str, tuple[ExpressionArray, Entry]] = {}
    for state, sign, value, entry in terms:
        if state in sums:
            total, first = sums[state]
            sums[state] = elementwise(sign, [total, value], sign), first
        elif state:
            sums[state] = (value if sign == "+" else elementwise("neg", [value], sign)), entry
    found: dict[str, Formula] = {}
    for state, (total, entry) in sums.items():
        for member, node in zip(scope.members(state), total.nodes, strict=True):
            if before := found.get(member):  # it has terms of its own, and those of its group
                found[member] = Formula(apply("+", before.node, node), before.entry)
            else:
                found[member] = Formula(node, entry)
    return found


def read_dynamics(table: Entry, scope: Scope, transfers: list[Transfer]) -> dict[str, Formula]:
    terms = []
    for key, entry in table.items():
        name = scope.require(key, entry, "state")
        terms.append((name, "+", value_for(name, entry, scope, ANY), entry))
    terms += [(one.target, "+", one.rate, one.entry) for one in transfers]
    terms += [(one.source, "-", one.rate, one.entry) for one in transfers]
    terms += [(one.name, "+", one.rate, one.entry) for one in scope.totals.values()]
    sums = added_up(terms, scope)
    for name in scope.declared("state"):
        if not any(member in sums for member in scope.members(name)):
            raise table.error(
                f"no equation for the state '{name}'",
                f'add {name} = "…" with its time derivative, or a flow, or {name} = 0 if it is '
                "constant",
            )
    return {name: sums.get(name) or Formula(number(0), table) for name in scope.names("state")}
