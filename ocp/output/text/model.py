"""A problem as it was understood."""

from __future__ import annotations

import math
from typing import Any

from ocp.model.controls import Control, Range
from ocp.model.language.expression import families
from ocp.model.language.notation import as_text
from ocp.model.problem import Problem
from ocp.model.series_totals import SeriesTotal, series_totals
from ocp.output.text.escaping import plain


def _range(item: Range) -> float | dict[str, float]:
    return {"min": item.low, "max": item.high, "guess": item.guess} if item.free else item.low


def control_settings(c: Control) -> dict[str, Any]:
    settings = {"min": c.low, "max": c.high, "off": c.off, "guess": c.guess, "step": c.step}
    settings |= {"from": c.opens, "until": c.closes, "initial": c.initial, "rate": c.rate}
    given = {
        key: value for key, value in settings.items() if value is not None and math.isfinite(value)
    }
    return {
        **given,
        **({"period": c.period} if c.period else {}),
        **({"levels": [*c.levels]} if c.levels else {}),
        **({"label": c.label} if c.label else {}),
    }


def time_summary(problem: Problem) -> dict[str, Any]:
    model = problem.model
    time: dict[str, Any] = {"start": problem.start, "end": _range(problem.end), "unit": model.unit}
    if model.order:
        time["order"] = problem.order
    if model.step:
        time["step"] = problem.constant(model.step)
    return time


def past_summary(problem: Problem) -> dict[str, Any]:
    assert problem.past
    return {
        "until": problem.now,
        "recorded": [*families(problem.past.controls)],
        "settled": dict(problem.past.values),
    }


def model_summary(problem: Problem) -> dict[str, Any]:
    model = problem.model
    objective = problem.model.objective
    economics = problem.model.economics
    undecided = {*problem.undecided}

    def texts(formulas: Any) -> dict[str, Any]:
        return {name: as_text(formula.node) for name, formula in formulas.items() if formula}

    summary: dict[str, Any] = {
        "name": problem.name,
        "time": time_summary(problem),
        "groups": {name: list(group.members) for name, group in model.scope.groups.items()},
        "parameters": {
            name: control_settings(problem.decided[name])
            if name in undecided
            else problem.parameters[name]
            for name in model.scope.names("parameter")
        },
        "series": {
            name: f"{len(s.times)} rows of {s.entry['file'].value}"
            for name, s in model.series.items()
            if name not in model.guards
        },
        "states": {name: _range(initial) for name, initial in problem.initial.items()},
        "controls": {name: control_settings(control) for name, control in problem.limits.items()},
        "definitions": texts(model.definitions),
        "dynamics": texts(model.dynamics),
        "constraints": {
            kind: listed
            for kind in ("path", "final", "integral", "at")
            if (listed := [c.text for c in model.constraints_of(kind)])
        },
    }
    if model.step:
        summary["dynamics"] = {}
        summary["updates"] = {n: as_text(f.node.args[0]) for n, f in model.dynamics.items()}
    if model.lags:
        summary["delays"] = dict(zip(model.lags, problem.delays, strict=True))
    if model.lags or model.history:
        summary["history"] = texts(model.history)
    if model.pulses:
        summary["pulses"] = {
            pulse.name: {
                "at": [t for t, j in problem.firings if j == i],
                **({"when": str(pulse.when.entry.value)} if pulse.when else {}),
                "set": texts(pulse.values),
            }
            | texts(pulse.amounts)
            for i, pulse in enumerate(model.pulses)
        }
    if model.triggers:
        summary["triggers"] = {
            name: {key: str(t.entry[key].value) for key in ("start", "stop") if t.entry[key].given}
            for name, t in model.triggers.items()
        }
    if problem.past:
        summary["past"] = past_summary(problem)
    if totals := series_totals(problem):
        summary["totals"] = totals
    if model.scope.tables:
        summary["tables"] = model.scope.tables
    if model.guesses:
        guesses = model.guesses.items()
        summary["guess"] = {name: " to ".join(as_text(f.node) for f in fs) for name, fs in guesses}
    if objective:
        terms = texts({"running": objective.running, "terminal": objective.terminal})
        summary["objective"] = {"sense": objective.sense, **terms}
    if economics:
        cost = economics.cost
        burden = economics.burden
        parts = {"cost": cost.running, "burden": burden.running}
        parts |= {f"outcome {name}": formula for name, formula in economics.outcomes.items()}
        rates = texts({"discount of cost": cost.discount, "discount of burden": burden.discount})
        if len(rates) == 2 and len(same := set(rates.values())) == 1:
            rates = {"discount": same.pop()}
        finals = texts({"final_cost": cost.final, "final_burden": burden.final})
        units = {key: text for key in ("currency", "unit") if (text := getattr(economics, key))}
        summary["economics"] = texts(parts) | finals | rates | units
    if model.root["labels"].given:
        summary["labels"] = dict(model.labels)
    return {**summary, "warnings": problem.warnings}


def table_lines(tables: dict[str, dict[str, Any]]) -> list[str]:
    """What was read from each file."""
    lines = ["Tables"]
    for title, table in tables.items():
        parts = [table["file"], *[f"sheet {table['sheet']}"] * bool(table["sheet"])]
        chosen = " and ".join(f"{name} = {' + '.join(v)}" for name, v in table["where"].items())
        kept = f"{table['rows']:,} of {table['of']:,} rows, where {chosen}"
        parts.append(kept if chosen else f"{table['rows']:,} rows")
        if "time" in table:
            (first, last) = table["span"]
            (start, end) = table["times"]
            parts.append(
                f"time from '{table['time']}': {first} to {last} (t = {start:g} to {end:g})"
            )
            if table["periods"]:
                parts.append(table["periods"])
            elif table["spacing"]:
                parts.append(f"{'' if table['even'] else 'mostly '}{table['spacing']:g} apart")
        lines.append(plain(f"  {title}: {'; '.join(parts)}"))
    return lines


def _total_line(name: str, total: SeriesTotal) -> str:
    """So that a reader sees whether the rows were taken as amounts or as a rate."""
    rows = f"{total['rows']:,.10g}"
    whole = f"{total['total']:,.10g}"
    how = {
        "linear": f"straight between its rows. Its integral over the horizon is {whole}",
        "previous": f"in steps. Its integral over the horizon is {whole}",
        "spread": f"amounts, spread into a rate. Its integral over the horizon is {whole}",
        "cumulative": f"the running total of amounts. At the end it is {whole}",
    }[total["interpolation"]]
    return f"  {name}: {how}; its rows add up to {rows}"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_shown(item)}" for key, item in value.items() if item != [])
    if isinstance(value, list):
        return "; ".join(map(_shown, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def model_text(summary: dict[str, Any]) -> str:
    order = summary["time"].get("order")
    forms = {
        "dynamics": f"D^{order:g} {{}} = " if order else "d{}/dt = ",
        "updates": "next {} = ",
        "states": "{}(start) = ",
        "delays": "{}: delayed by ",
        **dict.fromkeys(("controls", "flows", "constraints", "pulses", "triggers"), "{}: "),
    }
    lines = [summary["name"]]
    for title, table in summary.items():
        if title == "tables":
            lines += ["", *table_lines(table)]
        elif title == "totals" and table:
            lines += [
                "",
                "Totals of the series, over all members" if summary["groups"] else "Totals",
            ]
            lines += [_total_line(name, total) for name, total in table.items()]
        elif isinstance(table, dict) and table:
            form = forms.get(title, "{} = ")
            lines += ["", title.capitalize()]
            lines += [
                f"  {form.format(name)}{_shown(value)}"
                for name, value in table.items()
                if value not in ("", {})
            ]
    return "\n".join(map(plain, lines))
