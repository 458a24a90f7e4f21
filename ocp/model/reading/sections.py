"""The tables that say what to do with a model: its objective, constraints and analyses."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from ocp.model.language import arrays
from ocp.model.language.arrays import ExpressionArray, Group, ShapeError
from ocp.model.language.entry import Entry
from ocp.model.language.expression import Node, family_of, number, substituted, walk
from ocp.model.language.scope import ANY, CONSTANT, FINAL, Formula, Scope
from ocp.model.reading.attached import CHOOSING, read_selection
from ocp.model.reading.flows import Transfer, added_up, flows_of
from ocp.model.reading.groups import broadcast, by_member, limit_members, read_value
from ocp.model.reading.shapes import named_axes
from ocp.model.structure import (
    Calibration,
    Constraint,
    Epidemic,
    Free,
    Model,
    Objective,
)

RANGE = ("min", "max", "guess")
# The products and quotients that are linear in pulse(), by which argument holds it.
_SCALING = (("*", [True, False]), ("*", [False, True]), ("/", [True, False]))
_NO_BOUND = {"min": -math.inf, "max": math.inf}
# For each kind of constraint, what its left and its right side may depend on.
_SIDES = {
    "path": (ANY, ANY),
    "final": (FINAL, FINAL),
    "integral": (ANY, CONSTANT),
    "at": (CONSTANT, CONSTANT),
}
_OWN_FUNCTIONS = {"integral": ("pulse",), "at": ("at",)}


def read_settings(table: Entry, scope: Scope, keys: tuple[str, ...]) -> dict[str, ExpressionArray]:
    given = [key for key in keys if table[key].given and table[key].value != _NO_BOUND.get(key)]
    return {key: read_value(table[key], scope, CONSTANT, named_axes(table, scope)) for key in given}


def settings_axes(
    table: Entry, scope: Scope, settings: dict[str, ExpressionArray]
) -> tuple[Group, ...]:
    """The groups that `by` names; without it, those of the setting that has the most."""
    return named_axes(table, scope) or max((v.axes for v in settings.values()), key=len, default=())


def settings_by_member(
    table: Entry, settings: dict[str, ExpressionArray], axes: tuple[Group, ...]
) -> list[dict[str, Formula]]:
    nodes = {
        key: broadcast(value, axes, table[key], str(table.path[-1]))
        for key, value in settings.items()
    }
    count = len(arrays.suffixes(axes))
    return [{key: Formula(nodes[key][i], table[key]) for key in settings} for i in range(count)]


def read_objective(table: Entry, scope: Scope) -> Objective | None:
    if not table.given:
        return None
    table.only("running", "terminal", "sense")
    if not (table["running"].given or table["terminal"].given):
        raise table.error("there is nothing to optimise", 'add running = "…" or terminal = "…"')
    return Objective(
        scope.optional(table["running"], ANY),
        scope.optional(table["terminal"], FINAL),
        table["sense"].choice("minimize", "maximize"),
    )


def comparison(
    entry: Entry,
    scope: Scope,
    allowed: tuple[frozenset[str], frozenset[str]],
    relations: tuple[str, ...] = ("<=", ">=", "=="),
) -> tuple[str, list[ExpressionArray]]:
    """Its relation and its two sides."""
    text = entry.text()
    tree = scope.tree(entry)
    if tree.op not in relations:
        what = (
            "a constraint needs one of <=, >= or ==" if "==" in relations else "this needs <= or >="
        )
        raise entry.error(what, "such as I <= 100", (0, len(text)))
    pairs = zip(allowed, tree.args, strict=True)
    return tree.op, [scope.expression(entry, kinds, side) for kinds, side in pairs]


def _split_at_pulses(left: Node, entry: Entry) -> tuple[Node, Formula | None]:
    """The integrand, and what each pulse adds."""
    if not arrays.has_operation(left, ["pulse"]):
        return left, None
    pulses = [node for node in walk(left) if node.op == "pulse"]
    holds: dict[Node, bool] = {}  # whether there is a pulse() in it
    for node in walk(left):
        inner = [holds[arg] for arg in node.args]
        holds[node] = node.op == "pulse" or any(inner)
        linear = node.op in ("+", "-", "neg") or (node.op, inner) in _SCALING
        if any(inner) and not linear:
            raise entry.error("pulse() can only be added or scaled", "move the rest inside it")
    sums = [node for node in holds if holds[node] and node.op in ("+", "-")]
    others = {arg: number(0) for node in sums for arg in node.args if not holds[arg]}
    added = substituted(left, others | {node: node.args[0] for node in pulses})
    return substituted(left, dict.fromkeys(pulses, number(0))), Formula(added, entry)


def _constraints(kind: str, entry: Entry, scope: Scope) -> Iterator[Constraint]:
    """One for each member of the entry's groups."""
    text = entry.text()
    relation, sides = comparison(entry, scope, _SIDES[kind])
    try:
        axes = arrays.common_axes(sides, f"'{relation}'")
    except ShapeError as error:
        raise entry.error(str(error), error.fix, (0, len(text))) from None
    limit_members(axes, entry, "constraints")
    lefts, rights = (broadcast(side, axes, entry, "the constraint") for side in sides)
    if arrays.has_operation(rights[0], ["pulse"]):
        raise entry.error("pulse() is on the right", "put the total on the left")
    for suffix, left, right in zip(arrays.suffixes(axes), lefts, rights, strict=True):
        at_pulses = None
        if kind == "integral":
            left, at_pulses = _split_at_pulses(left, entry)
        title = f"{text} {suffix}" if suffix else text
        yield Constraint(
            kind, title, Formula(left, entry), relation, Formula(right, entry), at_pulses
        )


def read_constraints(table: Entry, scope: Scope) -> tuple[Constraint, ...]:
    constraints: list[Constraint] = []
    for kind, entries in table.only(*_SIDES).items():
        own = scope.with_totals().with_functions(*_OWN_FUNCTIONS.get(kind, ()))
        for entry in entries.elements('a list, such as ["I <= 100"]'):
            constraints += _constraints(kind, entry, own)
    return tuple(constraints)


def refuse_unstepped_readings(model: Model) -> None:
    """A control that is free at every instant could meet an `at` constraint with a spike."""
    for constraint in () if model.step else model.constraints_of("at"):
        used = model.reached([constraint.left, constraint.right])
        for name in sorted(used.intersection(model.controls)):
            if "step" not in model.controls[name].settings:
                raise constraint.left.entry.error(
                    f"this reads the control {family_of(name)} at an instant. With no `step`, a "
                    "brief spike in it could meet the constraint and change nothing else",
                    f"give {family_of(name)} a `step`, such as step = 7; or write a `path` "
                    "constraint, which holds over a stretch of time",
                )


def _names(entry: Entry, scope: Scope, kind: str) -> tuple[str, ...]:
    items = entry.elements(f"a list of {kind}s, each in quotes")
    return tuple(dict.fromkeys(scope.require(item.text(), item, kind) for item in items))


def _interventions(entry: Entry, scope: Scope, decided: Collection[str]) -> tuple[str, ...]:
    items = entry.elements("a list of controls, each in quotes")
    names = [(scope.resolve(item.text()), item) for item in items]
    known = (n if n in decided else scope.require(n, item, "control") for n, item in names)
    return tuple(dict.fromkeys(known))


def read_strategies(
    table: Entry, scope: Scope, decided: Collection[str]
) -> dict[str, tuple[str, ...]] | None:
    if not table.given:
        return None
    strategies = {name: _interventions(entry, scope, decided) for name, entry in table.items()}
    if strategies.get("none"):
        raise table["none"].error("'none' is the strategy with no control", "choose another name")
    return strategies


def _by_state(table: Entry, scope: Scope, allowed: frozenset[str]) -> dict[str, Formula]:
    formulas: dict[str, Formula] = {}
    for name, entry in table.items():
        formulas |= by_member(scope.require(name, entry, "state"), entry, scope, allowed)
    return formulas


def _infections(
    transfers: list[Transfer], infected: Collection[str], scope: Scope
) -> Iterator[tuple[str, str, ExpressionArray, Entry]]:
    """The flows from the healthy states to the infected ones, as terms of their targets."""
    for flow in flows_of(transfers, scope):
        if flow.source and flow.source not in infected and flow.target in infected:
            yield flow.target, "+", ExpressionArray.single(flow.rate.node), flow.rate.entry


def read_epidemic(table: Entry, scope: Scope, transfers: list[Transfer]) -> Epidemic | None:
    if not table.given:
        return None
    table.only("infected", "new_infections", "disease_free", "period")
    infected = dict.fromkeys(
        m for name in _names(table["infected"], scope, "state") for m in scope.members(name)
    )
    if not infected:
        raise table["infected"].error("no infected states", 'list them: infected = ["E", "I"]')
    new_infections = _by_state(table["new_infections"], scope, ANY)
    for name, formula in new_infections.items():
        if name not in infected:
            raise formula.entry.error(f"'{name}' is not infected", "add it to `infected`")
    new_infections = new_infections or added_up(_infections(transfers, infected, scope), scope)
    free = table["disease_free"]
    state = _by_state(free, scope, CONSTANT | {"control"}) if free.given else None
    return Epidemic(tuple(infected), new_infections, state, scope.optional(table["period"]))


def read_fit(table: Entry, scope: Scope) -> Calibration | None:
    if not table.given:
        return None
    table.only("estimate", "observe", "loss", *CHOOSING)
    estimate: dict[str, Free] = {}
    for key, entry in table["estimate"].items():
        name = scope.require(key, entry, "parameter", "state")
        each = settings_by_member(
            entry, read_settings(entry.only(*RANGE), scope, RANGE), scope.axes(name)
        )
        estimate |= {
            member: Free(entry, own) for member, own in zip(scope.members(name), each, strict=True)
        }
    observe = {
        name: scope.output(entry, ANY, ("cumulative", "increase"))
        for name, entry in table["observe"].items()
    }
    if not estimate:
        raise table["estimate"].error(
            "nothing is estimated", "write estimate = { beta = { min = 0 } }"
        )
    if not observe:
        raise table["observe"].error("nothing is observed", 'write observe = { cases = "I" }')
    return Calibration(
        estimate,
        observe,
        table["loss"].choice("least_squares", "poisson", "negative_binomial"),
        read_selection(table),
    )
