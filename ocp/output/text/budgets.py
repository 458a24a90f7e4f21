"""Other sizes of the file's budget: what each buys, and what each programme contributes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ocp.analysis.economics.budgets import Scaled, budget_of, spend_by_member
from ocp.model.baseline import baseline_label
from ocp.model.problem import Problem
from ocp.output.members import member_title
from ocp.output.text.outcomes import outcome_totals
from ocp.output.text.tables import Cell, Table
from ocp.output.text.units import Units, one_unit_of_time, with_unit
from ocp.solver.solution import Solution

_ROWS = 15


def share_title(one: Scaled) -> str:
    return f"{100 * one.share:.4g}%"


def spending_columns(
    problem: Problem, scaled: Sequence[Scaled], baseline: Solution | None
) -> dict[str, Mapping[str, float]]:
    """By title, what is spent on each member: under the baseline if it spends, and each budget."""
    columns: dict[str, Mapping[str, float]] = {}
    if baseline and (current := spend_by_member(baseline)) and any(current.values()):
        columns[baseline_label(problem)] = current
    return columns | {share_title(one): one.spend for one in scaled if one.spend}


def largest_rows(
    problem: Problem, columns: Mapping[str, Mapping[str, float]], most: int, adds: bool = True
) -> dict[str, list[float]]:
    """By member, in the file's order. Of too many, the largest; with `adds`, and the rest."""
    rows = {name: [own[name] for own in columns.values()] for name in next(iter(columns.values()))}
    if len(rows) > most:
        order = sorted(rows, key=lambda name: -max(map(abs, rows[name])))
        rest = [sum(values) for values in zip(*(rows[n] for n in order[most - 1 :]), strict=True)]
        kept = {member_title(problem, name): rows[name] for name in order[: most - 1]}
        return kept | ({f"{len(order) - most + 1:,} others": rest} if adds else {})
    return {member_title(problem, name): values for name, values in rows.items()}


def budget_table(problem: Problem, scaled: Sequence[Scaled], baseline: Solution | None) -> Table:
    model = problem.model
    units = Units.of(model)
    outcomes = [*outcome_totals(dict.fromkeys(model.outcomes, 0.0))]
    rows: list[list[Cell]] = []
    for one in scaled:
        cells: list[Cell] = [None] * (3 + len(outcomes))
        if run := one.solution:
            effect = baseline.burden - run.burden if baseline else None
            cells = [run.cost, run.burden, effect, *outcome_totals(run.outcomes).values()]
        rows.append([share_title(one), one.amount, *cells, one.status * (one.status != "optimal")])
    is_rate = (budget := budget_of(problem)) is not None and budget.is_rate
    each = f" {one_unit_of_time(problem)}" * is_rate
    header = ["share", with_unit("budget", (units.currency + each).strip())]
    header += map(units.title, ("total_cost", "burden", "effect"))
    return Table([*header, *(model.label(name) or name for name in outcomes), ""], rows, 4, least=1)


def member_tables(
    problem: Problem, scaled: Sequence[Scaled], baseline: Solution | None, valued: Sequence[Scaled]
) -> dict[str, Table]:
    """By title: the spending under each budget, and the contributions under those `valued`."""
    units = Units.of(problem.model)
    tables = {}
    if spending := spending_columns(problem, scaled, baseline):
        rows = largest_rows(problem, spending, _ROWS)
        rows["total"] = [sum(own.values()) for own in spending.values()]
        title = with_unit("Spending over the whole plan, not discounted", units.currency)
        cells: list[list[Cell]] = [[name, *values] for name, values in rows.items()]
        tables[title] = Table(["", *spending], cells, 4, least=0)
    worth = {share_title(one): one.contributions for one in valued if one.solution}
    if worth and len(next(iter(worth.values()))) > 1:
        rows = largest_rows(problem, worth, _ROWS, adds=False)
        title = with_unit("The effect that is lost if one alone is off", units.unit)
        tables[title] = Table(
            ["", *worth], [[n, *values] for n, values in rows.items()], 4, least=0
        )
    return tables
