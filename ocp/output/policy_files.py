"""The files that tell of a policy, and of a frontier with its choices."""

from __future__ import annotations

from ocp.analysis.economics.budgets import Scaled
from ocp.analysis.economics.choice import Choice
from ocp.analysis.economics.frontier import Frontier
from ocp.output.allocation_files import allocation_files
from ocp.output.text.plan import plan_csv
from ocp.output.text.solution_csv import solution_csv
from ocp.output.text.tables import Table
from ocp.solver.solution import Solution

Files = dict[str, str | bytes]


def policy_files(solution: Solution, prefix: str = "") -> Files:
    """The whole path, its plan, and its allocation. With a `prefix`, the first is named by that."""
    lead = f"{prefix}_" * bool(prefix)
    files: Files = {f"{prefix or 'solution'}.csv": solution_csv(solution)}
    files[f"{lead}plan.csv"] = plan_csv(solution)
    return files | allocation_files(solution, f"{lead}allocation")


def frontier_files(found: Frontier) -> Files:
    points = found.to_dict()["points"]
    keys = ["cost", "effect", "marginal", "supported"]
    totals = ["total_cost", "extra_cost"]
    parts = [*{name: None for spend in found.spending for name in spend or ()}]
    header = [*keys, *found.problem.model.outcomes, *(f"spend: {name}" for name in parts), *totals]
    rows = [
        [
            *(point[key] for key in keys),
            *point["outcomes"].values(),
            *(spend.get(name, 0) if spend else None for name in parts),
            *(point[key] for key in totals),
        ]
        for point, spend in zip(points, found.spending, strict=True)
    ]
    files: Files = {"frontier.csv": Table(header, rows).csv()}
    choices: list[Choice | Scaled] = [*found.choices, *found.scaled]
    for i, solution in enumerate((choice.solution for choice in choices), 1):
        files |= policy_files(solution, f"budget_{i}" * found.listed) if solution else {}
    return files
