"""The frontier and its choices, in words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ocp.model.baseline import baseline_words, idle_words
from ocp.model.structure import NONE
from ocp.output.members import is_large
from ocp.output.text.allocation import allocation_tables
from ocp.output.text.budgets import budget_table, member_tables
from ocp.output.text.constraints import constraint_table
from ocp.output.text.escaping import plain
from ocp.output.text.events import event_items
from ocp.output.text.outcomes import outcome_totals
from ocp.output.text.plan import schedule_table
from ocp.output.text.plans import counted_from, plans_table
from ocp.output.text.tables import Cell, Table, number
from ocp.output.text.units import Units, rounded

if TYPE_CHECKING:
    from ocp.analysis.economics.choice import Choice
    from ocp.analysis.economics.frontier import Frontier

_SHOWN = 14  # points; the file has them all


def _table(found: Frontier, rows: Iterable[Mapping[str, Any]], keys: list[str], end: str) -> Table:
    model = found.problem.model
    if model.baseline != NONE:  # the cost alone counts from no control
        keys = ["extra_cost" if key == "cost" else key for key in keys]
    outcomes = outcome_totals(dict.fromkeys(model.outcomes, 0.0))
    header = [*map(Units.of(model).title, keys), *(model.label(n) or n for n in outcomes), ""]
    cells = [
        [*(row[key] for key in keys), *outcome_totals(row["outcomes"]).values(), row[end]]
        for row in rows
    ]
    return Table(header, cells, 4, least=1)


def heading(choice: Choice) -> str:
    """What the choice is the best for."""
    units = Units.of(choice.problem.model)
    goal = choice.goal
    wanted = {
        "wtp": f"at {units.price(goal.value)}",
        "budget": f"for a budget of {units.money(number(goal.value))}",
        "target": f"to avert {units.health(number(goal.value))}",
    }[goal.kind.value]
    if choice.status == "infeasible":
        return f"There is no policy {wanted}. The nearest"
    best = "cheapest" if goal.kind.value == "target" else "best"
    return f"The {best} policy{' known' * (choice.status != 'optimal')} {wanted}"


def choice_text(choice: Choice) -> str:
    model = choice.problem.model
    data = choice.to_dict()
    units = Units.of(model)
    problem = choice.problem
    if choice.point.is_idle:
        idle = idle_words(problem)
        return f"{heading(choice)} is {'to do nothing' if idle == 'no control' else idle}."
    words = baseline_words(problem)
    against = f", against {words}" * (words != "no control")
    lines = [f"{heading(choice)} {units.bargain(data['extra_cost'], data['effect'])}{against}."]
    rows: list[list[Cell]] = [[units.title("extra_cost"), number(data["extra_cost"], 6)]]
    if model.baseline != NONE:
        rows.append([f"{units.title('cost')} above {idle_words(problem)}", number(data["cost"], 6)])
    if len(spend := data["spend"] or {}) > 1:
        rows += [[f"  {name}", number(amount, 4)] for name, amount in spend.items()]
    keys = [key for key in ("effect", "net_benefit") if data[key] is not None]
    rows += [[units.title(key), number(data[key], 6)] for key in keys]
    rows += [
        [model.label(name) or name, number(v)]
        for name, v in outcome_totals(data["outcomes"]).items()
    ]
    width = [max(len(str(row[i])) for row in rows) for i in (0, 1)]
    lines += [plain(f"  {name:{width[0]}}  {value:>{width[1]}}") for name, value in rows]
    lines += [plain(f"  {title}: {told}") for title, told in event_items(choice.solution)]
    if is_large(choice.problem):
        for title, table in allocation_tables(choice.solution).items():
            lines += ["", plain(title), table.text()]
    lines += ["", schedule_table(choice.solution).text()]
    if choice.solution.constraints:
        lines += ["", constraint_table(choice.solution, prices=False).text()]
    return "\n".join(lines)


def frontier_text(found: Frontier) -> str:
    data = found.to_dict()
    units = Units.of(found.problem.model)
    points = data["points"]
    problem = found.problem
    baseline = found.baseline
    count = min(len(points), _SHOWN)
    shown = [points[round(i * (len(points) - 1) / max(count - 1, 1))] for i in range(count)]
    rows = [{**row, "note": "no price chooses it" * (not row["supported"])} for row in shown]
    costs = f"costs {units.money(rounded(baseline.cost))} and " * bool(baseline.cost)
    lines = [
        plain(found.problem.name),
        "",
        f"The most that each cost can avert ({count} of {len(points)} points)",
        _table(found, rows, ["cost", "effect", "marginal"], "note").text(),
        "",
        plain(f"Both count from {baseline_words(problem)}, which {costs}leaves ")
        + f"{units.health(rounded(baseline.burden))}."
        + " A negative cost is a saving." * (points[0]["extra_cost"] < 0),
        f"The marginal is the cost of one more {units.one}.",
    ]
    shift = found.idle.cost - baseline.cost
    lines += [
        f"No price chooses a cost between {rounded(gap['from'] + shift)} and "
        f"{units.money(rounded(gap['to'] + shift))}: the choice jumps across at "
        f"{units.price(float(format(gap['price'], '.3g')))}."
        for gap in data["unsupported"]
        if rounded(gap["from"]) != rounded(gap["to"])
    ]
    if data["plans"]:
        lines += ["", "Plans", plans_table(problem, data["plans"]).text()]
    if found.scaled:
        table = budget_table(problem, found.scaled, baseline)
        lines += ["", "The best policy for each share of the file's budget", table.text()]
        lines.append(plain(counted_from(problem)))
        for title, table in member_tables(problem, found.scaled, baseline, found.scaled).items():
            lines += ["", plain(title), table.text()]
    elif found.listed:
        rows = [
            {**row, "note": row["status"] * (row["status"] != "optimal")} for row in data["choices"]
        ]
        table = _table(found, rows, ["budget", "cost", "effect"], "note")
        lines += ["", "The best policy for each budget", table.text()]
    elif found.choices:
        lines += ["", choice_text(found.choices[0])]
    else:
        lines += ["Choose a policy with --wtp, --budget or --target."]
    return "\n".join(lines)
