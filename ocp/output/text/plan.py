"""A plan as a file with every period, and as a schedule short enough to read."""

from __future__ import annotations

from datetime import datetime
from functools import partial
from itertools import pairwise

import numpy as np

from ocp.model.language.expression import families
from ocp.numerics.arrays import equal_runs
from ocp.output.members import is_large, is_summed, member_title
from ocp.output.text.outcomes import outcome_totals
from ocp.output.text.tables import Cell, Table
from ocp.output.text.units import Units, rounded
from ocp.solver.ledger import ledger_of
from ocp.solver.plan import Plan, dates_at, plan_of
from ocp.solver.policy_phases import period
from ocp.solver.solution import Solution

_ROWS = 13
_STEPPED_ROWS = 26
IN_USE = 0.01  # of a control's greatest use
_RUNS = 5  # stretches at one value, which a line can list
_MEMBERS = 4  # of a group, which each have a column
_MEMBERS_ALONE = 12  # the same, if there is no other control
_ACCOUNTS = ("cost", "burden")


def _table(
    columns: list[tuple[str, list[Cell]]], digits: int = 5, least: int | None = None
) -> Table:
    """From pairs, since a user's name may also be one of the fixed titles."""
    header, values = zip(*columns, strict=True)
    return Table(header, [*zip(*values, strict=True)], digits, least)


def _written(dates: list[datetime]) -> list[str]:
    """With the time of day only where two would otherwise be the same."""
    days = [date.date().isoformat() for date in dates]
    return days if len(set(days)) == len(days) else [d.isoformat(" ", "minutes") for d in dates]


def spoken(date: datetime, year: bool = True) -> str:
    return f"{date.day} {date:%b}" + f" {date.year}" * year


def span_of(solution: Solution, first: float, last: float) -> str:
    """Such as ``from 4 Jan to 1 Mar``, or without dates ``from day 0 to 56``."""
    start, end = solution.t[[0, -1]].tolist()
    if dates := dates_at(solution.problem, np.array([start, first, last, end])):
        year = (dates[-1] - dates[0]).days >= 365
        since, until = (spoken(date, year) for date in dates[1:3])
        return f"on {since}" if since == until else f"from {since} to {until}"
    return period(first, last, end - start, solution.problem.model.unit)


def plan_csv(solution: Solution) -> str:
    plan = plan_of(solution)
    model = solution.problem.model
    columns: list[tuple[str, list[Cell]]] = [
        ("t", [*plan.edges[:-1]]),
        ("until", [*plan.edges[1:]]),
    ]
    if plan.dates:
        columns.append(("date", [*_written(plan.dates[:-1])]))
    columns += zip(plan.problem.controls, plan.means.T.tolist(), strict=True)
    columns += [(name, [value] * len(plan.means)) for name, value in solution.decisions.items()]
    if model.economics:
        columns += zip(("cost", "burden", *model.outcomes), plan.amounts.T.tolist(), strict=True)
    return _table(columns).csv()


def _control_columns(plan: Plan) -> list[tuple[str, list[Cell]]]:
    """Many members are told by their sum, if they are amounts. Their mean would say nothing."""
    problem = plan.problem
    columns = []
    place = {name: j for j, name in enumerate(problem.controls)}
    most = _MEMBERS_ALONE if len(families(problem.controls)) == 1 else _MEMBERS
    for family, members in families(problem.controls).items():
        chosen = {name: place[name] for name in members.values()}
        if all(problem.limits[name].is_held for name in chosen):
            continue
        if len(chosen) <= most:
            title = partial(member_title, problem) if len(chosen) > _MEMBERS else str
            columns += [(title(name), plan.means[:, j].tolist()) for name, j in chosen.items()]
        elif is_summed(problem, family):
            columns.append((f"{family}, sum", plan.means[:, [*chosen.values()]].sum(1).tolist()))
        else:
            columns.append(
                (f"{family}, highest", plan.means[:, [*chosen.values()]].max(1).tolist())
            )
    return columns


def schedule_table(solution: Solution, since: float | None = None) -> Table:
    """Each control's mean over a period, and the period's amounts, which are not discounted."""
    problem = solution.problem
    model = solution.problem.model
    economics = model.economics
    stepped = any(control.step for control in problem.limits.values())
    most = _STEPPED_ROWS if stepped and not is_large(problem) else _ROWS
    plan = plan_of(solution, since or (problem.now if problem.now > problem.start else None))
    discounted = bool(economics and (economics.cost.discount or economics.burden.discount))
    if discounted:
        ledger = ledger_of(solution, since)
        plan.amounts[:, :2] = np.column_stack([ledger.cost, ledger.burden])
    plan = plan.without_residue().merged(most)
    edges = [f"{edge:.6g}" for edge in plan.edges]
    spans: list[Cell] = [f"{a} to {b}" for a, b in pairwise(edges)]
    columns: list[tuple[str, list[Cell]]] = [(model.unit or "time", spans)]
    if plan.dates and model.date:
        columns.insert(0, ("from", [*_written(plan.dates[:-1])]))
    columns += _control_columns(plan)
    if economics:
        titles = [Units.of(model).title(key) + ", not discounted" * discounted for key in _ACCOUNTS]
        outcomes = [
            outcome_totals(dict(zip(model.outcomes, row[2:], strict=True))) for row in plan.amounts
        ]
        titles += [model.label(name) or name for name in outcomes[0]]
        amounts = np.hstack([plan.amounts[:, :2], [[*own.values()] for own in outcomes]])
        noise = np.abs(amounts) < 1e-7 * np.abs(amounts).max(axis=0)
        columns += zip(titles, np.where(noise, 0, amounts).T.tolist(), strict=True)
    return _table(columns, 3, least=0)


def in_brief(solution: Solution, plan: Plan, name: str) -> str:
    """When a control is in use and how strongly, in a line."""
    problem = solution.problem
    words = solution.policy[name]
    is_whole = plan.edges[0] == problem.start  # those words begin at the start
    values = plan.means[:, problem.controls.index(name)]
    use = np.abs(values - problem.limits[name].off)
    if use.max() <= 1e-6 * min(1, problem.limits[name].high - problem.limits[name].low):
        return "not used"
    if problem.model.controls[name].pulsed or (
        words.count(", then ") < 2 and is_whole and not plan.dates
    ):
        return words
    used = np.flatnonzero(use > IN_USE * use.max())
    top = np.flatnonzero(use > 0.99 * use.max())

    def when(first: int, last: int) -> str:
        if dates := plan.dates:
            year = (dates[-1] - dates[0]).days >= 365
            return f"from {spoken(dates[first], year)} to {spoken(dates[last + 1], year)}"
        edges = plan.edges.tolist()
        return period(edges[first], edges[last + 1], edges[-1] - edges[0], problem.model.unit)

    shown = np.array([rounded(float(f"{value:.2g}")) for value in values])
    runs = [(first, last) for first, last in equal_runs(shown) if first in used]
    if len(runs) <= _RUNS:
        told = "; ".join(f"{shown[i]} {when(i, last - 1)}" for i, last in runs)
        return told if problem.limits[name].step else f"on average {told}"
    peak = shown[use.argmax()]
    during = when(used[0], used[-1])
    longest = max(np.split(top, np.flatnonzero(np.diff(top) > 1) + 1), key=len)
    pauses = ", with pauses" * bool(len(used) <= used[-1] - used[0])
    return f"{during}{pauses}; highest ({peak}) {when(longest[0], longest[-1])}"
