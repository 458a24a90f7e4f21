"""A large problem as it was understood: a line for each name, and not for each member."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from ocp.model.language.expression import families
from ocp.model.member_texts import some, split_constraint
from ocp.model.problem import Problem
from ocp.model.series_totals import series_totals
from ocp.output.members import is_large
from ocp.output.text.model import control_settings, model_summary, past_summary, time_summary
from ocp.output.text.tables import number

_AS_WRITTEN = (
    *("definitions", "flows", "dynamics", "updates", "history", "pulses", "triggers"),
    *("guess", "objective", "economics", "labels"),
)
_LISTED = 6  # items of a list; a longer one is only counted


def _span(values: Iterable[float]) -> str:
    low, *_, high = sorted([*values] * 2)
    return f"{low:.10g}" if low == high else f"from {number(low)} to {number(high)}"


def _by(problem: Problem, family: str) -> str:
    """Such as ``, by age and region``."""
    groups = " and ".join(group.name for group in problem.model.scope.axes(family))
    return f", by {groups}" * bool(groups)


def _settings(each: list[dict[str, Any]]) -> str:
    """Each setting, as its range over the members that have it."""
    told = []
    for key in {key: None for settings in each for key in settings}:
        values = [settings[key] for settings in each if key in settings]
        is_number = isinstance(values[0], float | int)
        told.append(f"{key} {_span(values) if is_number else values[0]}")
    return ", ".join(told)


def _written(value: object) -> Any:
    """As in the file, but for long lists."""
    if isinstance(value, Mapping):
        return {key: _written(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        short = len(value) <= _LISTED
        return [*map(_written, value)] if short else f"a list of {len(value):,}"
    return value


def _parameters(problem: Problem) -> dict[str, str]:
    scope = problem.model.scope
    undecided = {*problem.undecided}
    found = {}
    for family in scope.declared("parameter"):
        names = scope.members(family)
        if undecided.isdisjoint(names):
            told = _span(problem.parameters[name] for name in names)
        else:
            told = _settings([control_settings(problem.decided[name]) for name in names])
        found[family] = told + _by(problem, family)
    return found


def _states(problem: Problem) -> dict[str, str]:
    found = {}
    for family, members in families(problem.states).items():
        initial = [problem.initial[name] for name in members.values()]
        if any(one.free for one in initial):
            told = _settings([{"min": one.low, "max": one.high} for one in initial])
        else:
            values = [one.low for one in initial]
            told = _span(values) + f", summing to {number(math.fsum(values))}" * (
                len(set(values)) > 1
            )
        found[family] = told + _by(problem, family)
    return found


def _series(problem: Problem) -> dict[str, str]:
    model = problem.model
    found = {}
    for family, members in families(n for n in model.series if n not in model.guards).items():
        each = [model.series[name] for name in members.values()]
        values = _span(end(series.values) for series in each for end in (min, max))
        found[family] = f"{values}{_by(problem, family)}, in {each[0].entry['file'].value}"
    return found


def _constraints(problem: Problem) -> dict[str, list[str]]:
    counts: dict[str, dict[str, int]] = {}
    for constraint in problem.model.constraints:
        own = counts.setdefault(constraint.kind, {})
        text, _ = split_constraint(constraint.text)
        own[text] = own.get(text, 0) + 1
    return {
        kind: [text + f" ({count:,} members)" * (count > 1) for text, count in own.items()]
        for kind, own in counts.items()
    }


def model_outline(problem: Problem) -> dict[str, Any]:
    """For people, in the form of `model_summary`. That is what a small problem gets."""
    if not is_large(problem):
        return model_summary(problem)
    model = problem.model
    controls = {
        family: _settings([control_settings(problem.limits[name]) for name in members.values()])
        + _by(problem, family)
        for family, members in families(problem.controls).items()
    }
    outline: dict[str, Any] = {
        "name": problem.name,
        "time": time_summary(problem),
        "size": {
            "states": len(problem.states),
            "controls": len(problem.controls),
            "constraints": len(model.constraints),
        },
        "groups": {name: some(group.members, 5) for name, group in model.scope.groups.items()},
        "parameters": _parameters(problem),
        "series": _series(problem),
        "states": _states(problem),
        "controls": controls,
    }
    outline |= {key: _written(model.root[key].value or {}) for key in _AS_WRITTEN}
    outline |= {"constraints": _constraints(problem), "warnings": problem.warnings}
    if problem.past:
        outline["past"] = past_summary(problem)
    outline["totals"] = series_totals(problem)
    return outline | ({"tables": model.scope.tables} if model.scope.tables else {})
