"""The tables of a problem file, checked and turned into a `Model`."""

from __future__ import annotations

import math
from datetime import datetime

from ocp.model.entry import Entry
from ocp.model.scope import ANY, CONSTANT, FINAL, Formula, Scope
from ocp.model.structure import (
    Calibration,
    Constraint,
    ControlSpec,
    Economics,
    Epidemic,
    Free,
    Model,
    Objective,
)

_KEYS = (
    *("name", "source", "time", "parameters", "states", "controls", "definitions", "dynamics"),
    *("objective", "constraints", "economics", "strategies", "epidemic", "fit"),
)
_CONTROL_NUMBERS = ("min", "max", "off", "guess", "step", "from", "until", "initial", "rate")
_NO_BOUND = {"min": -math.inf, "max": math.inf}


def read_model(root: Entry) -> Model:
    root.only(*_KEYS)
    scope = Scope()
    for kind in ("parameter", "state", "control", "definition"):
        for name, entry in root[kind + "s"].items():
            scope.declare(name, kind, entry)
    if not scope.names("state"):
        raise root["states"].error("the model has no states", "add initial values, such as S = 990")
    for name in scope.names("state"):
        if scope.kinds.get(column := f"costate_{name}") in ("state", "control"):
            raise root[scope.kinds[column] + "s"][column].error(
                f"results use this name for the costate of {name}", "choose another name"
            )
    time = root["time"].only("start", "end", "unit", "date")
    if not time["end"].given:
        raise time["end"].mismatch("the final time under [time], such as end = 100")
    parameters = scope.named(root["parameters"], CONSTANT)
    states = {name: _fixed_or_free(entry, scope) for name, entry in root["states"].items()}
    controls = {name: _control(entry, scope) for name, entry in root["controls"].items()}
    definitions = scope.named(root["definitions"], ANY)
    return Model(
        root=root,
        scope=scope,
        name=root["name"].text(""),
        source=root["source"].text(""),
        unit=time["unit"].text(""),
        date=_date(time["date"]),
        start=scope.optional(time["start"]),
        end=_fixed_or_free(time["end"], scope),
        parameters=parameters,
        states=states,
        controls=controls,
        definitions=definitions,
        dynamics=_dynamics(root["dynamics"], scope),
        objective=_objective(root["objective"], scope),
        constraints=_constraints(root["constraints"], scope),
        economics=_economics(root["economics"], scope),
        strategies=_strategies(root["strategies"], scope),
        epidemic=_epidemic(root["epidemic"], scope),
        fit=_fit(root["fit"], scope),
    )


def _date(entry: Entry) -> datetime | None:
    if not entry.given:
        return None
    try:
        return datetime.fromisoformat(str(entry.value)).replace(tzinfo=None)
    except ValueError:
        raise entry.mismatch("a date, such as 2021-02-01") from None


def _settings(table: Entry, scope: Scope, keys: tuple[str, ...]) -> dict[str, Formula]:
    return {
        key: scope.formula(table[key], CONSTANT)
        for key in keys
        if table[key].given and table[key].value != _NO_BOUND.get(key)
    }


def _fixed_or_free(entry: Entry, scope: Scope) -> Formula | Free:
    if not entry.is_table:
        return scope.formula(entry, CONSTANT)
    keys = ("min", "max", "guess")
    return Free(entry, _settings(entry.only(*keys), scope, keys))


def _control(entry: Entry, scope: Scope) -> ControlSpec:
    if not entry.is_table:
        raise entry.mismatch("a table, such as { min = 0, max = 1 }")
    entry.only(*_CONTROL_NUMBERS, "label", "levels")
    levels = entry["levels"].elements("a list, such as [0, 0.3, 0.6]")
    if entry["levels"].given and not levels:
        raise entry["levels"].error("the list is empty", "give the levels, such as [0, 0.3, 0.6]")
    if levels and not entry["step"].given:
        raise entry.error("levels need a step", "say how long a level is kept, such as step = 7")
    return ControlSpec(
        entry,
        entry["label"].text(""),
        _settings(entry, scope, _CONTROL_NUMBERS),
        tuple(scope.formula(level, CONSTANT) for level in levels),
    )


def _dynamics(table: Entry, scope: Scope) -> dict[str, Formula]:
    for name, entry in table.items():
        scope.require(name, entry, "state")
    for name in scope.names("state"):
        if not table[name].given:
            raise table.error(
                f"no equation for the state '{name}'",
                f'add {name} = "…" with its time derivative, or {name} = 0 if it is constant',
            )
    return {name: scope.formula(table[name], ANY) for name in scope.names("state")}


def _objective(table: Entry, scope: Scope) -> Objective | None:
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


def _constraints(table: Entry, scope: Scope) -> tuple[Constraint, ...]:
    sides = {"path": (ANY, ANY), "final": (FINAL, FINAL), "integral": (ANY, CONSTANT)}
    constraints = []
    for kind, entries in table.only(*sides).items():
        for entry in entries.elements('a list, such as ["I <= 100"]'):
            text, tree = entry.text(), scope.tree(entry)
            if tree.op not in ("<=", ">=", "=="):
                raise entry.error(
                    "a constraint needs one of <=, >= or ==", "such as I <= 100", (0, len(text))
                )
            left = scope.formula(entry, sides[kind][0], tree.args[0])
            right = scope.formula(entry, sides[kind][1], tree.args[1])
            constraints.append(Constraint(kind, text, left, tree.op, right))
    return tuple(constraints)


def _economics(table: Entry, scope: Scope) -> Economics | None:
    if not table.given:
        return None
    table.only("cost", "burden", "discount")
    return Economics(
        scope.formula(table["cost"], ANY),
        scope.formula(table["burden"], ANY),
        scope.optional(table["discount"]),
    )


def _names(entry: Entry, scope: Scope, kind: str) -> tuple[str, ...]:
    items = entry.elements(f"a list of {kind}s, each in quotes")
    return tuple(dict.fromkeys(scope.require(item.text(), item, kind) for item in items))


def _strategies(table: Entry, scope: Scope) -> dict[str, tuple[str, ...]] | None:
    if not table.given:
        return None
    strategies = {name: _names(entry, scope, "control") for name, entry in table.items()}
    if strategies.get("none"):
        raise table["none"].error("'none' is the strategy with no control", "choose another name")
    return strategies


def _by_state(table: Entry, scope: Scope, allowed: frozenset[str]) -> dict[str, Formula]:
    return {
        scope.require(name, entry, "state"): scope.formula(entry, allowed)
        for name, entry in table.items()
    }


def _epidemic(table: Entry, scope: Scope) -> Epidemic | None:
    if not table.given:
        return None
    table.only("infected", "new_infections", "disease_free")
    infected = _names(table["infected"], scope, "state")
    if not infected:
        raise table["infected"].error("no infected states", 'list them: infected = ["E", "I"]')
    new_infections = _by_state(table["new_infections"], scope, ANY)
    for name, formula in new_infections.items():
        if name not in infected:
            raise formula.entry.error(f"'{name}' is not infected", "add it to `infected`")
    free = table["disease_free"]
    state = _by_state(free, scope, CONSTANT | {"control"}) if free.given else None
    return Epidemic(infected, new_infections, state)


def _fit(table: Entry, scope: Scope) -> Calibration | None:
    if not table.given:
        return None
    table.only("estimate", "observe", "loss")
    keys = ("min", "max", "guess")
    estimate = {
        scope.require(name, entry, "parameter", "state"): Free(
            entry, _settings(entry.only(*keys), scope, keys)
        )
        for name, entry in table["estimate"].items()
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
        estimate, observe, table["loss"].choice("least_squares", "poisson", "negative_binomial")
    )
