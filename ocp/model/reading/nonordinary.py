"""Delays and their [history], a fractional order, and discrete time with its [updates]."""

from __future__ import annotations

from collections.abc import Container

from ocp.model.language.arrays import elementwise
from ocp.model.language.entry import Entry
from ocp.model.language.scope import ANY, TIMED, Formula, Scope
from ocp.model.reading.flows import Transfer, read_dynamics
from ocp.model.reading.groups import by_member, value_for


def read_changes(root: Entry, scope: Scope, transfers: list[Transfer]) -> dict[str, Formula]:
    """Each state's derivative; or in discrete time, its next value less its present one."""
    step = root["time"]["step"]
    updates = root["updates"]
    if not (step.given or updates.given):
        return read_dynamics(root["dynamics"], scope, transfers)
    if not step.given:
        raise updates.error("these need discrete time", "add step = 1 under [time]")
    for table in (root["dynamics"], root["flows"]):
        if table.given:
            raise table.error(
                "discrete time has no rates",
                "give each state's next value under [updates], or remove `step` from [time]",
            )
    following = [
        (name, elementwise("+", [scope.value(name), rate], name), entry)
        for name, rate, entry in scope.totals.values()
    ]
    for key, entry in updates.items():
        name = scope.require(key, entry, "state")
        following.append((name, value_for(name, entry, scope, ANY), entry))
    found: dict[str, Formula] = {}
    for name, value, entry in following:
        change = elementwise("-", [value, scope.value(name)], name)
        for member, node in zip(scope.members(name), change.nodes, strict=True):
            found[member] = Formula(node, entry)
    if missing := [name for name in scope.names("state") if name not in found]:
        raise updates.error(
            f"no update for the state '{missing[0]}'", f'add {missing[0]} = "…" with its next value'
        )
    return {name: found[name] for name in scope.names("state")}


def read_history(table: Entry, scope: Scope, rated: Container[str]) -> dict[str, Formula]:
    """Delays read it, and the controls that are `rated` count their change from it."""
    found: dict[str, Formula] = {}
    for name, entry in table.items():
        own = by_member(scope.require(name, entry, "state", "control"), entry, scope, TIMED)
        delayed = any(lag.name in own for lag in scope.lags.values())
        if not (delayed or any(member in rated for member in own)):
            scope.warnings.append(
                f"{entry.place}: this has no effect, since {name} is never delayed."
            )
        found |= own
    return found
