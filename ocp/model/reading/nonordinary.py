"""Delays and their [history], a fractional order, and discrete time with its [updates]."""

from __future__ import annotations

from ocp.model.language.entry import Entry
from ocp.model.language.expression import apply, symbol
from ocp.model.language.scope import ANY, TIMED, Formula, Scope
from ocp.model.reading.flows import read_dynamics
from ocp.model.reading.groups import by_member
from ocp.model.structure import Flow


def read_changes(root: Entry, scope: Scope, flows: tuple[Flow, ...]) -> dict[str, Formula]:
    """Each state's derivative; or in discrete time, its next value less its present one."""
    step = root["time"]["step"]
    updates = root["updates"]
    if not (step.given or updates.given):
        return read_dynamics(root["dynamics"], scope, flows)
    if not step.given:
        raise updates.error("these need discrete time", "add step = 1 under [time]")
    for table in (root["dynamics"], root["flows"]):
        if table.given:
            raise table.error(
                "discrete time has no rates",
                "give each state's next value under [updates], or remove `step` from [time]",
            )
    found: dict[str, Formula] = {}
    for name, entry in updates.items():
        found |= by_member(scope.require(name, entry, "state"), entry, scope, ANY)
    if missing := [name for name in scope.names("state") if name not in found]:
        raise updates.error(
            f"no update for the state '{missing[0]}'", f'add {missing[0]} = "…" with its next value'
        )
    return {
        n: Formula(apply("-", found[n].node, symbol(n)), found[n].entry)
        for n in scope.names("state")
    }


def read_history(table: Entry, scope: Scope) -> dict[str, Formula]:
    found: dict[str, Formula] = {}
    for name, entry in table.items():
        own = by_member(scope.require(name, entry, "state", "control"), entry, scope, TIMED)
        if not any(lag.name in own for lag in scope.lags.values()):
            scope.warnings.append(
                f"{entry.place}: this has no effect, since {name} is never delayed."
            )
        found |= own
    return found
