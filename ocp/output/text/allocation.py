"""Who gets the most of a control that has many members, and when."""

from __future__ import annotations

import numpy as np

from ocp.analysis.allocation import SPENT, TOTAL, Allocation
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.output.members import Breakdown, breakdown, fold, is_pulsed, is_summed, pulse_rows
from ocp.output.text.limits import limit_words
from ocp.output.text.plan import IN_USE, span_of
from ocp.output.text.tables import Cell, Table, number
from ocp.output.text.units import Units, with_unit
from ocp.solver.solution import Solution

_ROWS = 24  # for all the tables together
_LEAST = 3  # members in one table
_MOST = 10
_AMOUNT_ROWS = 20


def _periods_of_use(solution: Solution, found: Breakdown) -> list[tuple[float, float] | None]:
    """For each member, the first and the last time at which it is clearly not off."""
    problem = solution.problem
    limits = [problem.limits[name] for name in problem.model.scope.members(found.family)]
    off = np.array([limit.off for limit in limits])
    use = fold(problem, found.family, np.abs(solution[found.family] - off), found.group)
    t = solution.t
    if is_pulsed(problem, found.family):
        begins, rows = pulse_rows(solution, found.family)
        ends = begins
        use = use[rows]
    else:
        rows = np.flatnonzero(np.diff(t) > 0)
        begins = t[rows]
        ends = t[rows + 1]
        use = use[rows] if problem.steps else (use[rows] + use[rows + 1]) / 2
    # A solver leaves a control a little way from its bound, and that is no use of it.
    widths = np.array([limit.high - limit.low for limit in limits])
    widths = fold(problem, found.family, np.where(widths < np.inf, widths, 1), found.group)
    noise = np.maximum(1e-6 * widths, 1e-5 * use.max(initial=0))
    used = use > np.maximum(IN_USE * use.max(axis=0, initial=0), noise)
    return [(begins[own][0], ends[own][-1]) if own.any() else None for own in used.T]


def _table(solution: Solution, found: Breakdown, count: int) -> Table:
    """The largest members, and a row for the rest. Only amounts have a share of the whole."""
    members = found.group.members
    sizes = found.sizes
    periods = _periods_of_use(solution, found)
    order = found.largest(len(members))
    cut = count + (len(members) == count + 1)  # a row for the rest would hold only one
    summed = is_summed(solution.problem, found.family)
    rows: list[list[Cell]] = []
    for i in order[:cut]:
        span = periods[i]
        rows.append([members[i], sizes[i], span_of(solution, *span) if span else "never"])
    if rest := order[cut:]:
        unused = sum(periods[i] is None for i in rest)
        name = f"{len(rest):,} others, {'together' if summed else 'mean'}"
        size = sizes[rest].sum() if summed else sizes[rest].mean()
        rows.append([name, size, f"never for {unused:,} of them" * bool(unused)])
    header = [found.group.name, found.measure, "first to last use"]
    if summed and sizes.sum() > 0 and sizes.min() >= -1e-6 * sizes.max():
        header.insert(2, "share (%)")
        parts = [*sizes[order[:cut]], *[sizes[rest].sum()] * bool(rest)]
        for row, part in zip(rows, parts, strict=True):
            row.insert(2, 100 * part / sizes.sum())
    return Table(header, rows, 3, least=0)


def allocation_tables(solution: Solution) -> dict[str, Table]:
    """By title: one for each group of each control that is free to vary."""
    problem = solution.problem
    found = [
        breakdown(solution, family, group)
        for family, members in families(problem.controls).items()
        if not all(problem.limits[name].is_held for name in members.values())
        for group in problem.model.scope.axes(family)
    ]
    count = min(max(_ROWS // max(len(found), 1) - 3, _LEAST), _MOST)
    return {f"{one.title}: by {one.group.name}": _table(solution, one, count) for one in found}


def _amount_title(problem: Problem, name: str) -> str:
    model = problem.model
    if name == SPENT:
        return with_unit(name, Units.of(model).currency)
    control = name.removesuffix(TOTAL.format(""))
    return f"{control}, in all" if control != name else model.label(name) or name


def amount_tables(allocation: Allocation) -> dict[str, Table]:
    """By title: what each member of a group gets over the whole plan, the largest first."""
    problem = allocation.solution.problem
    tables = {}
    for group in allocation.groups:
        if not (columns := allocation.by_member(group)):
            continue
        if SPENT in columns:  # a control that is money itself needs no second column
            spent = columns[SPENT]
            columns = {n: v for n, v in columns.items() if n == SPENT or not np.allclose(v, spent)}
        table = np.column_stack([*columns.values()])
        order = np.argsort(-columns.get(SPENT, table[:, 0]), kind="stable").tolist()
        shown = order if len(order) <= _AMOUNT_ROWS else order[: _AMOUNT_ROWS - 1]
        rows: list[list[Cell]] = [[group.members[i], *table[i].tolist()] for i in shown]
        if rest := order[len(shown) :]:
            rows.append([f"{len(rest):,} others", *table[rest].sum(axis=0).tolist()])
        rows.append(["total", *table.sum(axis=0).tolist()])
        header = [group.name, *(_amount_title(problem, name) for name in columns)]
        tables[f"Who gets what, by {group.name}"] = Table(header, rows, 4, least=0)
    return tables


def stock_table(allocation: Allocation) -> Table:
    model = allocation.solution.problem.model
    rows: list[list[Cell]] = [
        [limit_words(model, limit), number(float(left[-1]))]
        for limit, left in allocation.left.items()
    ]
    return Table(["stock", "left at the end"], rows)


def extent(solution: Solution, family: str) -> str:
    """Such as ``between 0 and 0.6``, to a thousandth of its size."""
    values = solution[family]
    size = abs(values).max() or 1
    low, high = (number(round(v / size, 3) * size, 3) for v in (values.min(), values.max()))
    return f"between {low} and {high}"


def policy_items(solution: Solution) -> list[tuple[str, str]]:
    """For a large model: each control in a line, however many members it has."""
    model = solution.problem.model
    items = []
    for family, members in families(solution.problem.controls).items():
        if groups := " and ".join(group.name for group in model.scope.axes(family)):
            told = f"{len(members):,} controls by {groups}, {extent(solution, family)}"
        else:
            told = solution.policy[family]
        items.append((model.title(family), told))
    return items
