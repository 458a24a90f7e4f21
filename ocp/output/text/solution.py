"""A solution in a few lines of text."""

from __future__ import annotations

from typing import Any

from ocp.model.language.expression import families
from ocp.numerics.arrays import Array
from ocp.output.members import family_title, member_lines
from ocp.output.text.events import event_items
from ocp.output.text.plan import schedule_table
from ocp.output.text.tables import Table, number, plain
from ocp.output.text.units import Units
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.policy_phases import period
from ocp.solver.solution import Solution

_CONSTRAINTS = 24
_PHASES = 3  # a policy with more is told by the schedule, and not in a sentence


def constraint_table(solution: Solution, prices: bool = True) -> Table:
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
    if len(rows) > _CONSTRAINTS:  # such as one for each age in each region
        slack = [row for row in rows if str(row[2]).startswith("does not")]
        rows = [row for row in rows if row not in slack]
        rows += [[f"{len(slack)} others", "", "do not bind", None]] * bool(slack)
    width = 3 + (prices and any(row[3] is not None for row in rows))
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


def policy_lines(solution: Solution) -> tuple[list[str], bool]:
    """A line for each control, or for a group; and whether those tell the whole policy."""
    model, lines, brief = solution.problem.model, [], True
    for family, members in families(solution.problem.controls).items():
        words = {name: solution.policy[name] for name in members.values()}
        if len(words) <= _PHASES and all(w.count(", then ") < _PHASES for w in words.values()):
            lines += [f"{model.title(name)}: {text}" for name, text in words.items()]
        else:
            values, brief = solution[family], False
            size = abs(values).max() or 1
            low, high = (number(round(v / size, 3) * size, 3) for v in (values.min(), values.max()))
            lines.append(f"{model.title(family)}: from {low} to {high}, as in the schedule")
    return lines, brief


def _state_lines(solution: Solution) -> dict[str, Array]:
    problem, lines = solution.problem, {}
    for family in families(problem.states):
        for member, values in member_lines(solution, family).items():
            name = f"{family}[{member}]" if member else family
            folded = f"{family_title(problem, family)}: {member}"
            lines[problem.model.title(name) if name in problem.initial else folded] = values
    return lines


def solution_text(solution: Solution) -> str:
    problem, summary = solution.problem, solution.to_dict()
    lines, model = [plain(problem.name)], problem.model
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
        policy, brief = policy_lines(solution)
        policy += [": ".join(item) for item in event_items(solution)]
        policy += [f"final time: {number(solution.t[-1], 6)}"] * problem.end.free
        free = [name for name, initial in problem.initial.items() if initial.free]
        policy += [f"initial {name}: {number(solution[name][0], 6)}" for name in free]
        lines += ["", "Policy", *(f"  {plain(line)}" for line in policy)] if policy else []
        stepped = any(control.step for control in problem.limits.values())
        if problem.controls and (not brief or stepped or model.date or model.outcomes):
            lines += ["", schedule_table(solution).text()]
    else:
        rows = [
            [title, values[0], values[-1], values.max(), solution.t[values.argmax()]]
            for title, values in _state_lines(solution).items()
        ]
        lines += ["", Table(["state", "initial", "final", "peak", "at time"], rows).text()]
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
        lines += ["", "; ".join(totals)] if totals else []
    if solution.constraints:
        lines += ["", constraint_table(solution).text()]
    return "\n".join(lines)
