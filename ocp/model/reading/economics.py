"""The [economics] table, and the [labels] that results are shown with."""

from __future__ import annotations

from collections.abc import Mapping

from ocp.errors import suggest
from ocp.model.language import arrays
from ocp.model.language.arrays import ExpressionArray
from ocp.model.language.entry import Entry
from ocp.model.language.expression import families, family_of
from ocp.model.language.scope import ANY, FINAL, Formula, Scope
from ocp.model.structure import NONE, Account, ControlSpec, Economics, Model

_ACCOUNTS = ("cost", "burden")
# Results have columns and quantities of these names.
_TAKEN = (*_ACCOUNTS, "effect", "objective", "r0", "marginal", "supported", "t", "until", "date")


def _added_up_in(entry: Entry, root: Entry, scope: Scope) -> ExpressionArray | None:
    """The x of an expression that is sum(x), itself or through definitions."""
    tree = scope.tree(entry)
    if tree.op == "name" and scope.kinds.get(name := scope.resolve(tree.name)) == "definition":
        inner = root["definitions"][name]
        return _added_up_in(inner, root, scope) if isinstance(inner.value, str) else None
    is_sum = tree.op == "call" and tree.name == "sum"
    return scope.expression(entry, ANY, tree.args[0]) if is_sum else None


def read_economics(root: Entry, scope: Scope) -> Economics | None:
    table = root["economics"]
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
        "baseline",
        "budget",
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
    parts = {}
    for name, entry in table["outcomes"].items():
        if name in _TAKEN or scope.kinds.get(name) == "control":
            raise entry.error(f"results already use the name '{name}'", "choose another name")
        value = scope.expression(entry, ANY)
        parts[name] = value if value.axes else _added_up_in(entry, root, scope) or value
        for suffix, node in zip(arrays.suffixes(value.axes), value.nodes, strict=True):
            outcomes[name + suffix] = Formula(node, entry)
    units = table["currency"].text(""), table["unit"].text("")
    recovered = scope.optional(table["recovered"], ANY)
    budget = None
    if table["budget"].given:
        budget = scope.require(table["budget"].text(), table["budget"], "parameter", "series")
    baseline = table["baseline"].text(NONE)
    return Economics(cost, burden, outcomes, *units, recovered, parts, baseline, budget)


def check_baseline(model: Model) -> None:
    """By default, every set of controls is a strategy, under their names joined by +."""
    name = model.baseline
    if name == NONE or name in model.plans or name in (model.strategies or ()):
        return
    controls = [*model.scope.declared("control"), *families(model.decided)]
    chosen = [control for control in controls if control in name.split("+")]
    if model.strategies is not None or not model.objective or "+".join(chosen) != name:
        known = [NONE, *model.plans, *(controls if model.strategies is None else model.strategies)]
        raise model.root["economics"]["baseline"].error(
            f"'{name}' is no plan or strategy", suggest(name, known)
        )


def read_labels(
    root: Entry, scope: Scope, controls: Mapping[str, ControlSpec], economics: Economics | None
) -> dict[str, str]:
    """With each control's own `label`, unless the table gives it another."""
    outcomes = [*economics.outcomes] if economics else []
    compared = [name for table in ("plans", "strategies") for name, _ in root[table].items()]
    compared += [NONE, economics.baseline if economics else NONE]
    known = dict.fromkeys([*scope.kinds, *outcomes, *map(family_of, outcomes), *compared])
    labels = {family_of(name): spec.label for name, spec in controls.items() if spec.label}
    for key, entry in root["labels"].items():
        if (name := scope.resolve(key)) not in known:
            raise entry.error(f"the model has no '{key}' to label", suggest(key, known))
        labels[name] = entry.text()
    return labels
