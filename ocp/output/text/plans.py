"""The named plans beside the optimum, in a table and in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ocp.model.baseline import baseline_words, idle_words
from ocp.model.problem import Problem
from ocp.output.text.limits import limit_words
from ocp.output.text.outcomes import outcome_totals
from ocp.output.text.tables import Cell, Summary, Table
from ocp.output.text.units import Units, one_unit_of_time


def plan_title(problem: Problem, name: str) -> str:
    model = problem.model
    return model.labels.get(name, name) + " (the baseline)" * (name == model.baseline)


def breaks(problem: Problem, row: Summary) -> str:
    return "; ".join(limit_words(problem.model, title) for title in row["breaks"])


def plans_table(problem: Problem, rows: list[dict[str, Any]], best: Summary | None = None) -> Table:
    """`best` is one more row, for the policy that they are compared with."""
    model = problem.model
    keys = ["objective"] * bool(model.objective and (best is None or best["objective"] is not None))
    keys += ["total_cost", "extra_cost", "burden", "effect"] * bool(model.economics)
    titled: list[tuple[str, Summary]] = [(plan_title(problem, row["name"]), row) for row in rows]
    titled += [(best["name"], best)] if best else []
    outcomes = [*outcome_totals(titled[0][1]["outcomes"])]
    broken = any(row.get("breaks") for _, row in titled)
    cells: list[list[Cell]] = [
        [
            title,
            *(row.get(key) for key in keys),
            *outcome_totals(row["outcomes"]).values(),
            *[breaks(problem, row) if row.get("breaks") else ""] * broken,
        ]
        for title, row in titled
    ]
    header = ["plan", *map(Units.of(model).title, keys), *(model.label(n) or n for n in outcomes)]
    return Table(header + ["limits that it breaks"] * broken, cells, 4, least=1)


def counted_from(problem: Problem) -> str:
    return f"Extra costs and effects count from {baseline_words(problem)}. {discounting(problem)}"


def discounting(problem: Problem, apart: bool = False) -> str:
    """What is discounted. With `apart`, for a list that also gives the money as it is paid."""
    economics = problem.model.require_economics("a comparison of costs needs")
    rates = {
        name: f"{100 * problem.constant(account.discount):.3g}% {one_unit_of_time(problem)}"
        for name, account in (
            ("total and extra costs", economics.cost),
            ("burdens", economics.burden),
        )
        if account.discount and problem.constant(account.discount)
    }
    if not rates:
        return "Nothing is discounted."
    (first, rate), *others = rates.items()
    if apart and economics.cost.discount:
        first = first.replace(
            "total and extra costs", "the costs in the headline and in comparisons"
        )
    rest = "".join(f", and {name} at {own}" for name, own in others)
    told = f"{first[0].upper()}{first[1:]} are discounted at {rate}{rest}."
    return "The money listed here is not discounted. " * apart + told


def gains_little(problem: Problem, shares: Mapping[str, float]) -> list[str]:
    """For the plans that keep the limits and are nearly as good as the optimum."""
    lines = []
    for name, share in sorted(shares.items(), key=lambda item: -item[1])[:2]:
        title = problem.model.labels.get(name) or f"the plan '{name}'"
        if share > 1.001:
            lines.append(
                f"The optimum found is beaten by {title}, which keeps the limits. Try more "
                "--starts, or see whether that plan changes between the controls' steps."
            )
            continue
        amount = "all" if share > 0.9995 else f"{min(share, 0.999):.1%}"
        lines.append(
            f"The optimum gains little over {title}, which keeps the limits and achieves {amount} "
            f"of the optimum's gain over {idle_words(problem)}."
        )
    return lines
