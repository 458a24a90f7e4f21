"""[pulses] and [triggers], and the parameters that are decided."""

from __future__ import annotations

from dataclasses import replace

from ocp.model.language import arrays
from ocp.model.language.arrays import ExpressionArray
from ocp.model.language.entry import Entry
from ocp.model.language.expression import apply, number
from ocp.model.language.scope import ANY, CONSTANT, FINAL, Formula, Scope
from ocp.model.reading.groups import broadcast, by_member, limit_members, read_value
from ocp.model.reading.sections import (
    RANGE,
    comparison,
    read_settings,
    settings_axes,
    settings_by_member,
)
from ocp.model.reading.shapes import named_axes
from ocp.model.structure import ControlSpec, Model, Pulse, Trigger

_DECIDING = (*RANGE, "off")
_NEVER: tuple[list[Formula], bool] = ([], False)


def _is_decided(entry: Entry) -> bool:
    return entry.is_table and any(entry[key].given for key in _DECIDING)


def read_parameter(entry: Entry, scope: Scope) -> ExpressionArray:
    """A decided value is `off` until it is decided: 0, or the bound nearest to that."""
    if not _is_decided(entry):
        return read_value(entry, scope, CONSTANT)
    settings = read_settings(entry.only(*_DECIDING, "by", "label"), scope, _DECIDING)
    axes = settings_axes(entry, scope, settings)
    limit_members(axes, entry, "controls")
    nodes = []
    for own in settings_by_member(entry, settings, axes):
        node = number(0)
        if "min" in own:
            node = apply("max", node, own["min"].node)
        if "max" in own:
            node = apply("min", node, own["max"].node)
        nodes.append(own["off"].node if "off" in own else node)
    return ExpressionArray(axes, tuple(nodes))


def read_decided(table: Entry, scope: Scope) -> dict[str, ControlSpec]:
    found = {}
    for name, entry in table.items():
        if _is_decided(entry):
            each = settings_by_member(
                entry, read_settings(entry, scope, _DECIDING), scope.axes(name)
            )
            for member, settings in zip(scope.members(name), each, strict=True):
                found[member] = ControlSpec(entry, entry["label"].text(""), settings)
    return found


def _pulse(name: str, entry: Entry, scope: Scope, priced: bool) -> Pulse:
    if not entry.is_table:
        raise entry.mismatch("a table with `set`, and `at`, `every` or `when`")
    entry.only("at", "every", "when", "from", "until", "set", "objective", "cost", "burden")
    if sum(entry[key].given for key in ("at", "every", "when")) != 1:
        raise entry.error(
            "a pulse needs one of `at` and `every`, or else `when`",
            'such as at = [10], every = 30, or when = "I >= 100"',
        )
    for key in ("from", "until"):
        if entry[key].given and not entry["every"].given:
            raise entry[key].error("this goes with `every`", "remove it")
    for key in ("cost", "burden"):
        if entry[key].given and not priced:
            scope.warnings.append(f"{entry[key].place}: this has no effect without [economics].")
    items = entry["at"].elements("a list") if entry["at"].is_list else [entry["at"]]
    times = [scope.formula(item, CONSTANT) for item in items if item.given]
    values: dict[str, Formula] = {}
    for key, item in entry["set"].items():
        values |= by_member(scope.require(key, item, "state"), item, scope, ANY)
    if not values:
        raise entry["set"].error("the pulse changes no state", 'write set = { S = "0.9*S" }')

    def given(allowed: frozenset[str], *keys: str) -> dict[str, Formula]:
        return {key: scope.formula(entry[key], allowed) for key in keys if entry[key].given}

    schedule = given(CONSTANT, "every", "from", "until")
    amounts = given(ANY, "objective", "cost", "burden")
    when = _when(entry["when"], scope) if entry["when"].given else None
    return Pulse(name, entry, tuple(times), schedule, values, amounts, when)


def _when(entry: Entry, scope: Scope) -> Trigger:
    """The mode that starts as the condition becomes true, and stops as it becomes false."""
    (above, below), strict = _ordered_sides(entry, scope)
    if above.axes or below.axes:
        raise entry.error(
            "this must be one condition, and not one for each member",
            "add up with sum(), take max(), or give each member a pulse of its own",
        )
    start = Formula(apply("-", above.node(0), below.node(0)), entry)
    stop = Formula(apply("neg", start.node), entry)
    return Trigger(entry, start, stop, (strict, not strict))


def read_pulses(table: Entry, scope: Scope, priced: bool) -> tuple[Pulse, ...]:
    return tuple(_pulse(name, entry, scope, priced) for name, entry in table.items())


def _ordered_sides(entry: Entry, scope: Scope) -> tuple[list[ExpressionArray], bool]:
    """The side that is the greater while a condition holds; the other; and whether strictly."""
    op, sides = comparison(entry, scope, (FINAL, FINAL), ("<=", ">=", "<", ">"))
    return sides if op in (">", ">=") else sides[::-1], op in ("<", ">")


def _condition(entry: Entry, scope: Scope, name: str) -> tuple[list[Formula], bool]:
    """For each member of the trigger, what is at least 0 where it holds; and whether strictly."""
    sides, strict = _ordered_sides(entry, scope)
    above, below = (broadcast(side, scope.axes(name), entry, name) for side in sides)
    return [Formula(apply("-", a, b), entry) for a, b in zip(above, below, strict=True)], strict


def place_triggers(table: Entry, scope: Scope) -> None:
    for name, entry in table.items():
        if not entry.is_table or not entry["start"].given:
            raise entry.mismatch('a table, such as { start = "I >= 100", stop = "I <= 10" }')
        axes = named_axes(entry.only("start", "stop", "by"), scope)
        limit_members(axes, entry, "triggers")
        scope.place(name, axes)


def read_triggers(table: Entry, scope: Scope) -> dict[str, Trigger]:
    found = {}
    for name, entry in table.items():
        starts, strict_start = _condition(entry["start"], scope, name)
        stops, strict_stop = (
            _condition(entry["stop"], scope, name) if entry["stop"].given else _NEVER
        )
        for i, suffix in enumerate(arrays.suffixes(scope.axes(name))):
            stop = stops[i] if stops else None
            found[name + suffix] = Trigger(entry, starts[i], stop, (strict_start, strict_stop))
    return found


def with_pulsed_controls(model: Model) -> Model:
    """A control that only pulses use has one value at each. One that others use too needs steps."""
    at_pulses = [f for pulse in model.pulses for f in pulse.formulas()]
    at_pulses += [c.at_pulses for c in model.constraints if c.at_pulses]
    used = model.reached(at_pulses)
    between = model.reached(model.formulas(definitions=False, pulses=False) if used else ())
    controls = dict(model.controls)
    for name, spec in model.controls.items():
        if name in used and name not in between:
            controls[name] = replace(spec, pulsed=True)
        elif name in used and "step" not in spec.settings:
            raise spec.entry.error(
                "this acts both at pulses and between them, so it has no one value at a pulse",
                "give it a `step`, or use two controls",
            )
        elif spec.levels and "step" not in spec.settings:
            raise spec.entry.error(
                "levels need a step", "say how long a level is kept, such as step = 7"
            )
    return replace(model, controls=controls)
