"""The allocation as a table and as a workbook. Both read back as a policy."""

from __future__ import annotations

from datetime import date, datetime, time, timedelta

import numpy as np

from ocp.analysis.allocation import Allocation
from ocp.output.text.tables import Cell, Table
from ocp.output.workbook import Value, workbook
from ocp.solver.plan import dates_at
from ocp.solver.solution import Solution

Rows = list[list[Value]]

_TIMES: list[Value] = ["from", "until"]
_ALL = "Total"


def _edges(allocation: Allocation) -> list[Value]:
    """Dates, if the file has one, with the time of day only where some edge needs it."""
    problem = allocation.solution.problem
    edges = allocation.ledger.plan.edges
    if not (dates := problem.model.date and dates_at(problem, edges)):
        return [float(f"{edge:.12g}") for edge in edges.tolist()]
    moments = [(one + timedelta(seconds=0.5)).replace(microsecond=0) for one in dates]
    if all(moment.time() == time() for moment in moments):
        return [moment.date() for moment in moments]
    return [*moments]


def _rows(allocation: Allocation) -> Rows:
    edges = _edges(allocation)
    decisions = allocation.solution.decisions
    columns = allocation.controls | allocation.amounts
    values = np.stack([*columns.values()], axis=2).tolist() if columns else None
    header = [*_TIMES, *(group.name for group in allocation.groups), *columns, *decisions]
    return [header] + [
        [*edges[k : k + 2], *members, *(values[k][i] if values else ()), *decisions.values()]
        for k in range(len(edges) - 1)
        for i, members in enumerate(allocation.members)
    ]


def _by_period(allocation: Allocation) -> Rows:
    edges = _edges(allocation)
    amounts = allocation.by_period
    columns = amounts | {f"left of {limit}": left for limit, left in allocation.left.items()}
    rows: Rows = [
        [*edges[k : k + 2], *(float(column[k]) for column in columns.values())]
        for k in range(len(edges) - 1)
    ]
    totals = [float(column.sum()) for column in amounts.values()]
    last: list[Value] = [_ALL, None, *totals, *[None] * len(allocation.left)]
    return [[*_TIMES, *columns], *rows, last]


def _by_member(allocation: Allocation) -> dict[str, Rows]:
    sheets: dict[str, Rows] = {}
    for group in allocation.groups:
        if columns := allocation.by_member(group):
            table = np.column_stack([*columns.values()])
            rows: Rows = [[m, *row] for m, row in zip(group.members, table.tolist(), strict=True)]
            letters = "".join(sign if sign.isalnum() else " " for sign in group.name)
            title = f"By {letters}"[:28] + " (group)" * (letters.casefold() == "period")
            sheets[title] = [[group.name, *columns], *rows, [_ALL, *table.sum(axis=0).tolist()]]
    return sheets


def _notes(allocation: Allocation) -> Rows:
    problem = allocation.solution.problem
    model = problem.model
    lines = [
        "A period runs from its `from` up to its `until`, where the next begins.",
        "A control's column is its mean over the period.",
        "Every other number is an amount for the whole period.",
    ]
    if economics := model.economics:
        units = [f"money is in {economics.currency}"] * bool(economics.currency)
        units += [f"the burden is in {economics.unit}"] * bool(economics.unit)
        lines.append("; ".join(["Nothing here is discounted", *units]) + ".")
    names = [*allocation.controls, *allocation.ledger.outcomes]
    lines += [f"{name}: {model.label(name)}" for name in names if model.label(name)]
    return [[line] for line in (problem.name, *lines)]


def _written(value: Value) -> Cell:
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds")
    return value.isoformat() if isinstance(value, date) else value


def allocation_files(solution: Solution, stem: str = "allocation") -> dict[str, str | bytes]:
    allocation = Allocation(solution)
    header, *rows = _rows(allocation)
    sheets = {"Allocation": [header, *rows], "By period": _by_period(allocation)}
    sheets |= _by_member(allocation) | {"Notes": _notes(allocation)}
    table = Table([*map(str, header)], [[*map(_written, row)] for row in rows])
    return {f"{stem}.csv": table.csv(), f"{stem}.xlsx": workbook(sheets)}
