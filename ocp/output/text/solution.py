"""A solution in a few lines of text."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp.model.language.expression import families
from ocp.numerics.arrays import Array
from ocp.output.members import family_title, is_large, member_lines
from ocp.output.text.allocation import allocation_tables, extent, policy_items
from ocp.output.text.constraints import constraint_table
from ocp.output.text.escaping import plain
from ocp.output.text.events import event_items, free_items
from ocp.output.text.plan import schedule_table
from ocp.output.text.tables import Cell, Table, number
from ocp.output.text.units import Units
from ocp.solver.solution import Solution

_PHASES = 3  # a policy with more is told by the schedule, and not in a sentence
_PLAN_FILES = (
    "For each member: allocation.xlsx has what it gets, solution.csv its states, and "
    "summary.json its constraints."
)
_SIMULATION_FILES = (
    "For each member: simulation.csv has its states and controls, and simulation.json its "
    "constraints."
)


def method_table(summary: dict[str, Any]) -> Table:
    rows = [
        [name, method["status"].replace("_", " "), method["objective"], str(method["iterations"])]
        for name, method in summary["methods"].items()
    ]
    return Table(["method", "status", "objective", "iterations"], rows, 9)


def check_lines(summary: dict[str, Any]) -> list[str]:
    check = summary["check"]
    how = "piece by piece" if check["pieces"] > 1 else "afresh"
    lines = [f"Integrating the policy {how} gives {number(check['simulated_objective'], 9)}."]
    if check["agree"] is not None:
        lines.append(
            f"The methods {'agree' if check['agree'] else 'do not agree'}: gaps of "
            f"{check['objective_gap']:.0e} in the objective, {check['control_gap']:.0e} in the "
            f"controls, {check['costate_gap']:.0e} in the costates."
        )
    if check["agree"] is None and check["optimality_gap"] is not None:
        lines.append(
            "To first order, no change within the constraints gains more than "
            f"{check['optimality_gap']:.0e} of the objective."
        )
    optima = summary.get("optima", [])
    if optima and summary["starts"] > 1:
        listed = ", ".join(number(value, 6) for value in optima)
        found = "one local optimum" if len(optima) == 1 else f"these local optima: {listed}"
        lines.append(f"{summary['starts']} starts led to {found}.")
    if levels := summary.get("levels"):
        line = f"Levels chosen by {levels['method']}."
        if levels["gap"] is not None:
            relaxed = number(levels["relaxed_objective"], 6)
            line += (
                f" With values between the levels, a local optimum is {relaxed}, "
                f"which leaves a gap of {levels['gap']:.2%} of the larger value."
            )
        lines.append(line)
    return lines


def _policy_lines(solution: Solution) -> tuple[list[str], bool]:
    """A line for each control, or for a group; and whether those tell the whole policy."""
    if is_large(solution.problem):
        return [*map(": ".join, policy_items(solution))], False
    model = solution.problem.model
    lines = []
    brief = True
    for family, members in families(solution.problem.controls).items():
        words = {name: solution.policy[name] for name in members.values()}
        if len(words) <= _PHASES and all(w.count(", then ") < _PHASES for w in words.values()):
            lines += [f"{model.title(name)}: {text}" for name, text in words.items()]
        else:
            brief = False
            lines.append(f"{model.title(family)}: {extent(solution, family)}, as in the schedule")
    return lines, brief


def _state_lines(solution: Solution) -> dict[str, Array]:
    problem = solution.problem
    lines = {}
    for family in families(problem.states):
        for member, values in member_lines(solution, family).items():
            name = f"{family}[{member}]" if member else family
            folded = family_title(problem, family) + f": {member}" * bool(member)
            lines[problem.model.title(name) if name in problem.initial else folded] = values
    return lines


def _highest_member(solution: Solution, family: str) -> str:
    members = solution.problem.model.scope.members(family)
    peaks = solution[family].max(axis=0)
    if len(members) == 1 or not np.ptp(peaks):
        return ""
    return f"{members[peaks.argmax()][len(family) + 1 : -1]}: {number(peaks.max())}"


def _optimised_lines(solution: Solution, summary: dict[str, Any]) -> list[str]:
    problem = solution.problem
    model = solution.problem.model
    if "methods" in summary:
        lines = [method_table(summary).text(), "", *check_lines(summary)]
    else:
        lines = [
            f"Feasible, but not shown to be optimal. Integrating the policy gives "
            f"{number(summary['objective'], 9)}, with an estimated error of "
            f"{summary['error']:.0e}."
        ]
    policy, brief = _policy_lines(solution)
    policy += map(": ".join, event_items(solution) + free_items(solution, 6))
    if policy:
        lines += ["", "Policy", *(f"  {plain(line)}" for line in policy)]
    if is_large(problem):
        for title, table in allocation_tables(solution).items():
            lines += ["", plain(title), table.text()]
    stepped = any(control.step for control in problem.limits.values())
    if problem.controls and (not brief or stepped or model.date or model.outcomes):
        lines += ["", *["Schedule"] * is_large(problem), schedule_table(solution).text()]
    return lines


def _simulated_lines(solution: Solution, summary: dict[str, Any]) -> list[str]:
    model = solution.problem.model
    header = ["state", "initial", "final", "peak", "at time"]
    rows: list[list[Cell]] = [
        [title, values[0], values[-1], values.max(), solution.t[values.argmax()]]
        for title, values in _state_lines(solution).items()
    ]
    if is_large(solution.problem):  # there is a row for each family
        header.append("member with the highest peak")
        for row, family in zip(rows, families(solution.problem.states), strict=True):
            row.append(_highest_member(solution, family))
    lines = [Table(header, rows).text()]
    lines += [plain(f"  {title}: {told}") for title, told in event_items(solution)]
    totals = [
        f"{Units.of(model).title(key)} {number(summary[key], 8)}"
        for key in ("objective", "cost", "burden")
        if summary.get(key) is not None
    ]
    totals += [
        plain(f"{model.label(name) or name} {number(amount, 8)}")
        for name, amount in solution.outcomes.items()
    ]
    return [*lines, "", "; ".join(totals)] if totals else lines


def solution_text(solution: Solution) -> str:
    summary = solution.to_dict()
    body = _optimised_lines if "policy" in summary else _simulated_lines
    lines = [plain(solution.problem.name), "", *body(solution, summary)]
    if solution.constraints:
        lines += ["", constraint_table(solution).text()]
    if is_large(solution.problem):
        lines += ["", _PLAN_FILES if "policy" in summary else _SIMULATION_FILES]
    return "\n".join(lines)
