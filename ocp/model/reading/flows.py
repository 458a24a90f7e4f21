"""[flows] and [dynamics], added up into one equation for each state."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ocp.model.language.arrays import alike, describe
from ocp.model.language.entry import Entry
from ocp.model.language.expression import apply, number
from ocp.model.language.scope import ANY, Formula, Scope
from ocp.model.reading.groups import broadcast, by_member, read_value
from ocp.model.structure import Flow

_ARROW = re.compile(r"\s*(?:->|→|⟶)\s*")


def read_flows(table: Entry, scope: Scope) -> tuple[Flow, ...]:
    flows = []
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
        rates = broadcast(read_value(entry, scope, ANY, axes), axes, entry, source or target)
        sources, targets = (
            scope.members(end) if end else [""] * len(rates) for end in (source, target)
        )
        flows += [
            Flow(a, b, Formula(rate, entry))
            for a, b, rate in zip(sources, targets, rates, strict=True)
        ]
    return tuple(flows)


def added_up(terms: Iterable[tuple[str, str, Formula]]) -> dict[str, Formula]:
    """The sum for each state of the terms (state, + or -, formula)."""
    sums: dict[str, Formula] = {}
    for state, sign, formula in terms:
        if state in sums:
            sums[state] = Formula(apply(sign, sums[state].node, formula.node), sums[state].entry)
        elif state:
            sums[state] = (
                formula if sign == "+" else Formula(apply("neg", formula.node), formula.entry)
            )
    return sums


def read_dynamics(table: Entry, scope: Scope, flows: tuple[Flow, ...]) -> dict[str, Formula]:
    terms = [
        (member, "+", formula)
        for name, entry in table.items()
        for member, formula in by_member(
            scope.require(name, entry, "state"), entry, scope, ANY
        ).items()
    ]
    terms += [(flow.target, "+", flow.rate) for flow in flows]
    sums = added_up(terms + [(flow.source, "-", flow.rate) for flow in flows])
    for name in scope.declared("state"):
        if not any(member in sums for member in scope.members(name)):
            raise table.error(
                f"no equation for the state '{name}'",
                f'add {name} = "…" with its time derivative, or a flow, or {name} = 0 if it is '
                "constant",
            )
    return {name: sums.get(name) or Formula(number(0), table) for name in scope.names("state")}
