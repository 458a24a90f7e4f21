"""The tables of a problem file, checked and turned into a `Model`."""

from __future__ import annotations

import math
from datetime import datetime
from functools import partial

from ocp.errors import suggest
from ocp.files.time_axis import Calendar
from ocp.files.time_table import TimeTable
from ocp.model.calendar_steps import PERIODS, mean_length
from ocp.model.language.arrays import ExpressionArray, Group, in_order
from ocp.model.language.entry import Entry
from ocp.model.language.expression import families, number
from ocp.model.language.scope import ANY, CONSTANT, TIMED, Formula, Scope
from ocp.model.reading import events, nonordinary, sections, stocks
from ocp.model.reading.distributions import read_uncertainty
from ocp.model.reading.economics import check_baseline, read_economics, read_labels
from ocp.model.reading.file_series import read_series, timed_table
from ocp.model.reading.flows import flows_of, read_transfers
from ocp.model.reading.groups import MAX_MEMBERS, by_member, count, read_value
from ocp.model.reading.members import read_groups, record_member_files
from ocp.model.reading.plans import read_plans
from ocp.model.reading.sections import RANGE, read_settings, settings_axes, settings_by_member
from ocp.model.structure import ControlSpec, Free, Model, Series

KEYS = (
    *("name", "source", "time", "groups", "parameters", "states", "controls", "definitions"),
    *("dynamics", "flows", "objective", "constraints", "guess", "economics", "strategies"),
    *("epidemic", "fit", "uncertainty", "labels", "pulses", "triggers", "history", "updates"),
    *("plans", "past"),
)
CONTROL_NUMBERS = ("min", "max", "off", "guess", "step", "from", "until", "initial", "rate")


def read_model(root: Entry) -> Model:
    root.only(*KEYS)
    scope = Scope(read_groups(root))
    record_member_files(root, scope)
    time = root["time"].only("start", "end", "unit", "date", "order", "step")
    date = _date(time["date"])
    calendar = _calendar(time, date)
    timed = _declare(root, scope, calendar)
    _check_outline(root, scope)
    series = _series(root["parameters"], scope, timed, calendar)
    events.place_triggers(root["triggers"], scope)
    constants = {name: root["parameters"][name] for name in scope.declared("parameter")}
    parameters = scope.named(constants, CONSTANT, partial(events.read_parameter, scope=scope))
    decided = events.read_decided(root["parameters"], scope)
    states: dict[str, Formula | Free] = {}
    for name, entry in root["states"].items():
        states |= _initial(name, entry, scope)
        _within_limit(root["states"], len(states))
    controls: dict[str, ControlSpec] = {}
    for name, entry in root["controls"].items():
        controls |= _control(name, entry, scope, calendar)
        _within_limit(root["controls"], len(controls))
    read_definition = partial(read_value, scope=scope.with_totals(), allowed=ANY)
    definitions = scope.named(dict(root["definitions"].items()), ANY, read_definition)
    transfers = read_transfers(root["flows"], scope)
    constraints = sections.read_constraints(root["constraints"], scope)
    _within_limit(root["constraints"], len(constraints))
    totals = stocks.initial_totals(scope)
    states |= totals
    _within_limit(root["states"], len(states))
    rated = {name for name, spec in controls.items() if "rate" in spec.settings}
    economics = read_economics(root, scope)
    triggers = events.read_triggers(root["triggers"], scope)
    model = Model(
        root=root,
        scope=scope,
        name=root["name"].text(""),
        source=root["source"].text(""),
        unit=time["unit"].text(""),
        date=date,
        start=scope.optional(time["start"]),
        end=_end(time["end"], scope),
        parameters=parameters,
        series=series,
        states=states,
        controls=controls,
        definitions=definitions,
        flows=flows_of(transfers, scope),
        dynamics=nonordinary.read_changes(root, scope, transfers),
        objective=sections.read_objective(root["objective"], scope),
        constraints=constraints,
        economics=economics,
        strategies=sections.read_strategies(
            root["strategies"], scope, {*decided, *families(decided)}
        ),
        epidemic=sections.read_epidemic(root["epidemic"], scope, transfers),
        fit=sections.read_fit(root["fit"], scope),
        uncertainty=read_uncertainty(root["uncertainty"], scope),
        guesses=_guesses(root, scope),
        labels=read_labels(root, scope, {**controls, **decided}, economics),
        decided=decided,
        plans=read_plans(root["plans"], scope, {*decided, *families(decided)}),
        pulses=events.read_pulses(root["pulses"], scope, bool(economics)),
        triggers=triggers,
        order=scope.optional(time["order"]) if time["order"].value != 1 else None,
        step=scope.optional(time["step"]),
        history=nonordinary.read_history(root["history"], scope, rated),
        running_totals=len(totals),
    )
    for name, guard in model.guards.items():  # off, until a simulation switches it
        series[name] = Series(guard.entry, (-math.inf,), (0.0,), stepped=True, dated=False)
    if model.order and model.step:
        raise model.order.entry.error(
            "a fractional order cannot go with discrete time", "remove `order` or `step`"
        )
    check_baseline(model)
    stocks.refuse_fractional_feedback(model)
    sections.refuse_unstepped_readings(model)
    return events.with_pulsed_controls(model)


def _calendar(time: Entry, date: datetime | None) -> Calendar:
    """Dates in series count from the start. Only a calendar year places them by its value."""
    start = time["start"].value
    calendar = Calendar(start if isinstance(start, int | float) else 0, date, time["unit"].text(""))
    return calendar if calendar.counts_calendar_years else calendar._replace(start=0)


def _declare(root: Entry, scope: Scope, calendar: Calendar) -> dict[str, TimeTable]:
    """Give each name its kind. Returns the tables of those parameters that are series."""
    timed = {}
    for kind in ("parameter", "state", "control", "definition", "trigger"):
        for name, entry in root[kind + "s"].items():
            table = timed_table(entry, scope, calendar) if kind == "parameter" else None
            scope.declare(name, "series" if table else kind, entry)
            if table:
                timed[name] = table
    return timed


def _series(
    parameters: Entry, scope: Scope, timed: dict[str, TimeTable], calendar: Calendar
) -> dict[str, Series]:
    series: dict[str, Series] = {}
    for name, table in timed.items():
        series |= read_series(name, parameters[name], scope, table, calendar.start)
    firsts = {table.axis.dates[0] for table in timed.values() if table.axis.dates}
    if not calendar.first_date and len(firsts) > 1:
        scope.warnings.append(
            "the series begin on different dates, and each is counted from its own. Give `date` "
            "under [time] to line them up."
        )
    return series


def _varies(entry: Entry, scope: Scope) -> bool:
    """Whether a control's guess uses more than parameters, and must wait for the definitions."""
    names = scope.families_under(entry["guess"])
    return any(scope.kinds.get(name, "parameter") != "parameter" for name in names)


def _guesses(root: Entry, scope: Scope) -> dict[str, tuple[Formula, ...]]:
    entries = {name: e["guess"] for name, e in root["controls"].items() if _varies(e, scope)}
    guesses: dict[str, tuple[Formula, ...]] = {}
    for name, entry in entries.items():
        guesses |= {member: (f,) for member, f in by_member(name, entry, scope, TIMED).items()}
    for key, entry in root["guess"].items():
        name = scope.require(key, entry, "state", "control")
        parts = entry.elements("a list") if entry.is_list else [entry]
        if entry.is_list and len(parts) != 2:
            raise entry.mismatch("an expression of t, or [first, last]")
        each = [
            by_member(name, part, scope, CONSTANT if entry.is_list else TIMED) for part in parts
        ]
        guesses |= {member: tuple(part[member] for part in each) for member in each[0]}
    return guesses


def _check_outline(root: Entry, scope: Scope) -> None:
    if not scope.declared("state"):
        raise root["states"].error("the model has no states", "add initial values, such as S = 990")
    for name in scope.declared("state"):
        if scope.kinds.get(column := f"costate_{name}") in ("state", "control"):
            raise root[scope.kinds[column] + "s"][column].error(
                f"results use this name for the costate of {name}", "choose another name"
            )
    if not root["time"]["end"].given:
        raise root["time"]["end"].mismatch("the final time under [time], such as end = 100")


def _within_limit(table: Entry, count: int) -> None:
    if count > (limit := MAX_MEMBERS[str(table.path[0])]):
        raise table.error(
            f"there are more than the limit of {limit:,} {table.path[0]}",
            "use fewer, or fewer groups",
        )


def _date(entry: Entry) -> datetime | None:
    if not entry.given:
        return None
    try:
        return datetime.fromisoformat(str(entry.value)).replace(tzinfo=None)
    except ValueError:
        raise entry.mismatch("a date, such as 2021-02-01") from None


def _end(entry: Entry, scope: Scope) -> Formula | Free:
    if not entry.is_table:
        return scope.formula(entry, CONSTANT)
    (settings,) = settings_by_member(entry, read_settings(entry.only(*RANGE), scope, RANGE), ())
    return Free(entry, settings)


def _place(name: str, axes: tuple[Group, ...], entry: Entry, scope: Scope) -> list[str]:
    if len(set(axes)) < len(axes):
        raise entry.error(
            "a state or a control cannot be a matrix within one group",
            'to cross two groups, name both: by = ["age", "region"]',
        )
    count(ExpressionArray(axes, (), "name", name), entry, scope)
    return scope.place(name, axes)


def _each(
    name: str, entry: Entry, scope: Scope, keys: tuple[str, ...]
) -> dict[str, dict[str, Formula]]:
    """The settings of each member."""
    settings = read_settings(entry, scope, keys)
    axes = in_order(settings_axes(entry, scope, settings))
    members = _place(name, axes, entry, scope)
    return dict(zip(members, settings_by_member(entry, settings, axes), strict=True))


def _initial(name: str, entry: Entry, scope: Scope) -> dict[str, Formula] | dict[str, Free]:
    if entry.is_table and not (entry["value"].given or entry["file"].given):
        each = _each(name, entry.only(*RANGE, "by", "value", "file"), scope, RANGE)
        return {member: Free(entry, settings) for member, settings in each.items()}
    value = read_value(entry, scope, CONSTANT).ordered()
    members = _place(name, value.axes, entry, scope)
    return {member: Formula(node, entry) for member, node in zip(members, value.nodes, strict=True)}


def _period(step: Entry, scope: Scope) -> str:
    """The period of the calendar that a control's `step` names, if any."""
    word = step.value.strip() if isinstance(step.value, str) else ""
    if not word.isalpha() or scope.resolve(word) in scope.kinds:
        return ""
    if word not in PERIODS and word.casefold().startswith(PERIODS):
        raise step.error(f"unknown step '{word}'", suggest(word.casefold(), PERIODS))
    return word if word in PERIODS else ""


def _control(name: str, entry: Entry, scope: Scope, calendar: Calendar) -> dict[str, ControlSpec]:
    if not entry.is_table:
        raise entry.mismatch("a table, such as { min = 0, max = 1 }")
    entry.only(*CONTROL_NUMBERS, "label", "levels", "by")
    listed = entry["levels"].elements("a list, such as [0, 0.3, 0.6]")
    if entry["levels"].given and not listed:
        raise entry["levels"].error("the list is empty", "give the levels, such as [0, 0.3, 0.6]")
    levels = tuple(scope.formula(level, CONSTANT) for level in listed)
    label = entry["label"].text("")
    keys = tuple(key for key in CONTROL_NUMBERS if key != "guess" or not _varies(entry, scope))
    step = {}
    if period := _period(entry["step"], scope):
        step["step"] = Formula(number(mean_length(period, calendar)), entry["step"])
    each = _each(name, entry, scope, tuple(key for key in keys if key not in step))
    return {
        member: ControlSpec(entry, label, settings | step, levels, period=period)
        for member, settings in each.items()
    }
