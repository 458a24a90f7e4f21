"""The [economics] table, and the [labels] that results are shown with."""

from __future__ import annotations

from collections.abc import Mapping

from ocp.errors import suggest
from ocp.model.language import arrays
from ocp.model.language.entry import Entry
from ocp.model.language.expression import family_of
from ocp.model.language.scope import ANY, FINAL, Formula, Scope
from ocp.model.structure import Account, ControlSpec, Economics

_ACCOUNTS = ("cost", "burden")
# Results have columns and quantities of these names.
_TAKEN = (*_ACCOUNTS, "effect", "objective", "r0", "marginal", "supported", "t", "until", "date")


def read_economics(table: Entry, scope: Scope) -> Economics | None:
    if not table.given:
        return None
    table.only(
        *_ACCOUNTS,
        "final_cost",
        "final_burden",
        "discount",
        "outcomes",
        "currency",
        "unit",
        "recovered",
    )
    rates = table["discount"]
    cost, burden = (
        Account(
            scope.formula(table[key], ANY),
            scope.optional(table[f"final_{key}"], FINAL),
            scope.optional(rates.only(*_ACCOUNTS)[key] if rates.is_table else rates),
        )
        for key in _ACCOUNTS
    )
    outcomes: dict[str, Formula] = {}
    for name, entry in table["outcomes"].items():
        if name in _TAKEN or scope.kinds.get(name) == "control":
            raise entry.error(f"results already use the name '{name}'", "choose another name")
        value = scope.expression(entry, ANY)
        for suffix, node in zip(arrays.suffixes(value.axes), value.nodes, strict=True):
            outcomes[name + suffix] = Formula(node, entry)
    units = table["currency"].text(""), table["unit"].text("")
    return Economics(cost, burden, outcomes, *units, scope.optional(table["recovered"], ANY))


def read_labels(
    table: Entry, scope: Scope, controls: Mapping[str, ControlSpec], economics: Economics | None
) -> dict[str, str]:
    """With each control's own `label`, unless the table gives it another."""
    outcomes = [*economics.outcomes] if economics else []
    known = dict.fromkeys([*scope.kinds, *outcomes, *map(family_of, outcomes)])
    labels = {family_of(name): spec.label for name, spec in controls.items() if spec.label}
    for key, entry in table.items():
        if (name := scope.resolve(key)) not in known:
            raise entry.error(f"the model has no '{key}' to label", suggest(key, known))
        labels[name] = entry.text()
    return labels
