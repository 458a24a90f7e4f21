"""[plans]: fixed rules and records to compare the optimum with."""

from __future__ import annotations

from collections.abc import Collection

from ocp.files.sheet import Attached
from ocp.model.language.entry import Entry
from ocp.model.language.scope import ANY, CONSTANT, Formula, Scope
from ocp.model.reading.attached import attachment, read_selection
from ocp.model.reading.groups import by_member
from ocp.model.structure import NONE, NamedPlan


def _from_file(entry: Entry) -> NamedPlan:
    entry.only("file", "hold", "sheet", "where", "time", "weeks")
    if entry["hold"].given and not isinstance(entry["hold"].value, bool):
        raise entry["hold"].mismatch("true or false")
    table = Attached(*attachment(entry))
    return NamedPlan(entry, {}, table, bool(entry["hold"].value), read_selection(entry))


def _from_rules(entry: Entry, scope: Scope, decided: Collection[str]) -> NamedPlan:
    rules: dict[str, Formula] = {}
    for key, rule in entry.items():
        if (name := scope.resolve(key)) in decided:
            rules |= by_member(name, rule, scope, CONSTANT)
        else:
            rules |= by_member(scope.require(key, rule, "control"), rule, scope, ANY)
    return NamedPlan(entry, rules)


def read_plans(table: Entry, scope: Scope, decided: Collection[str]) -> dict[str, NamedPlan]:
    plans = {}
    for name, entry in table.items():
        if name == NONE:
            raise entry.error("'none' is the strategy with no control", "choose another name")
        if not entry.is_table:
            raise entry.mismatch('rules, such as { vaccine = 0.01 }, or { file = "log.csv" }')
        is_file = entry["file"].given and "file" not in scope.kinds
        plans[name] = _from_file(entry) if is_file else _from_rules(entry, scope, decided)
    return plans
