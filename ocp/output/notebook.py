"""How a problem and a solution look in Jupyter."""

from __future__ import annotations

import base64
from html import escape
from typing import TYPE_CHECKING

from ocp.output.members import is_large
from ocp.output.text.model import model_summary, model_text
from ocp.output.text.outline import model_outline
from ocp.output.text.tables import Table, number

if TYPE_CHECKING:
    from ocp.model.problem import Problem
    from ocp.solver.solution import Solution

_ROWS = 30


def problem_html(problem: Problem) -> str:
    if is_large(problem):
        return f"<pre>{escape(model_text(model_outline(problem)))}</pre>"
    found = model_summary(problem)
    tables = [
        Table(
            ["state", "initial", "next value" if problem.model.step else "time derivative"],
            [
                [n, problem.value(n), rate]
                for n, rate in (found["dynamics"] or found["updates"]).items()
            ],
        ),
        Table(
            ["control", "min", "max", "label"],
            [[name, c.low, c.high, c.label] for name, c in problem.limits.items()],
        ),
        Table(["definition", "expression"], list(found["definitions"].items())),
        Table(
            ["parameter", "value"],
            [[name, problem.parameters[name]] for name in found["parameters"]],
        ),
        Table(["objective", ""], list(found.get("objective", {}).items())),
        Table(["constraint", "kind"], [[c.text, c.kind] for c in problem.model.constraints]),
    ]
    parts = [
        Table(table.header, table.rows[:_ROWS]).html()
        + f"<p>and {len(table.rows) - _ROWS} more</p>" * (len(table.rows) > _ROWS)
        for table in tables
        if table.rows
    ]
    return f"<h4>{escape(problem.name)}</h4>{''.join(parts)}"


def solution_html(solution: Solution) -> str:
    from ocp.output.figures import trajectories
    from ocp.output.figures.style import render
    from ocp.output.text import solution as solution_text
    from ocp.output.text.allocation import policy_items
    from ocp.output.text.constraints import constraint_table

    found = solution.to_dict()
    lines = [f"Objective {number(solution.objective, 8)}."] * (solution.objective is not None)
    if "check" in found:
        lines += solution_text.check_lines(found)
        told = policy_items(solution) if is_large(solution.problem) else solution.policy.items()
        lines += [f"{name}: {words}" for name, words in told][:_ROWS]
    lines += [f"Warning: {warning}" for warning in solution.warnings]
    table = constraint_table(solution).html() if solution.constraints else ""
    picture = render({"": lambda: trajectories.overview(solution)}, "png", dpi=80)[".png"]
    encoded = base64.b64encode(picture).decode()
    image = f'<img alt="States and controls" src="data:image/png;base64,{encoded}">'
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<h4>{escape(solution.problem.name)}</h4><ul>{items}</ul>{table}{image}"
