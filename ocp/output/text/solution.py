"""A solution in a few lines of text."""

from __future__ import annotations

from typing import Any

from ocp.output.text.tables import Table, number, plain
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.policy_phases import period
from ocp.solver.solution import Solution


def control_title(solution: Solution, name: str) -> str:
    label = solution.problem.limits[name].label
    return f"{name} ({label})" if label else name


def constraint_table(solution: Solution) -> Table:
    horizon, unit = solution.t[-1] - solution.t[0], solution.problem.model.unit
    rows = []
    for outcome in solution.constraints:
        state = f"does not bind: reaches {number(outcome.value)}"
        if solution.costate is None and outcome.relative_violation > BROKEN:
            state = f"broken: reaches {number(outcome.value)}"
        elif outcome.active:
            spans = [period(*span, horizon, unit) for span in outcome.binds[:4]]
            more = ", and later" * (len(outcome.binds) > 4)
            state = "binds" + (f" {', '.join(spans)}{more}" if outcome.kind == "path" else "")
        rows.append([outcome.constraint, outcome.kind, state, outcome.shadow_price])
    width = 3 + any(row[3] is not None for row in rows)
    return Table(
        ["constraint", "kind", "state", "shadow price"][:width], [row[:width] for row in rows], 4
    )


def method_table(summary: dict[str, Any]) -> Table:
    rows = [
        [name, method["status"].replace("_", " "), method["objective"], method["iterations"]]
        for name, method in summary["methods"].items()
    ]
    return Table(
        ["method", "status", "objective", "iterations"],
        [[*row[:3], str(row[3])] for row in rows],
        9,
    )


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
    optima = summary.get("optima", [])
    if summary.get("starts", 1) > 1:
        listed = ", ".join(number(value, 6) for value in optima)
        found = "one local optimum" if len(optima) == 1 else f"these local optima: {listed}"
        lines.append(f"{summary['starts']} starts led to {found}.")
    if levels := summary.get("levels"):
        line = f"Levels chosen by {levels['method']}."
        if levels["gap"] is not None:
            relaxed = number(levels["relaxed_objective"], 6)
            line += (
                f" Values between the levels would give {relaxed}: a gap of {levels['gap']:.2%}."
            )
        lines.append(line)
    return lines


def solution_text(solution: Solution) -> str:
    problem, summary = solution.problem, solution.to_dict()
    lines = [plain(problem.name)]
    if "policy" in summary:
        if "methods" in summary:
            lines += ["", method_table(summary).text(), "", *check_lines(summary)]
        else:
            lines += [
                "",
                f"Feasible, but not shown to be optimal. Integrating the policy gives "
                f"{number(summary['objective'], 9)}, with an estimated error of "
                f"{summary['error']:.0e}.",
            ]
        policy = [
            f"{control_title(solution, name)}: {words}" for name, words in solution.policy.items()
        ]
        policy += [f"final time: {number(solution.t[-1], 6)}"] * problem.end.free
        free = [name for name, initial in problem.initial.items() if initial.free]
        policy += [f"initial {name}: {number(solution[name][0], 6)}" for name in free]
        lines += ["", "Policy", *(f"  {plain(line)}" for line in policy)] if policy else []
    else:
        rows = [
            [name, values[0], values[-1], values.max(), solution.t[values.argmax()]]
            for name, values in ((name, solution[name]) for name in problem.states)
        ]
        lines += ["", Table(["state", "initial", "final", "peak", "at time"], rows).text()]
        totals = [
            f"{key} {number(summary[key], 8)}"
            for key in ("objective", "cost", "burden")
            if summary.get(key) is not None
        ]
        lines += ["", "; ".join(totals)] if totals else []
    if solution.constraints:
        lines += ["", constraint_table(solution).text()]
    return "\n".join(lines)
