"""A new plan beside the old one, in words."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ocp.model.language.expression import families
from ocp.model.member_texts import constraint_names, some
from ocp.output.text.analyses import fit_text
from ocp.output.text.constraints import constraint_table
from ocp.output.text.escaping import plain
from ocp.output.text.plan import schedule_table
from ocp.output.text.tables import Cell, Table, number
from ocp.output.text.units import Units
from ocp.solver.checks.constraints import BROKEN

if TYPE_CHECKING:
    from ocp.analysis.replanning.replan import Replan


def _comparison(found: Replan) -> Table:
    model = found.solution.problem.model
    plans = found.plans.values()
    rows: list[list[Cell]] = []
    if model.objective:
        rows.append(["objective", *(plan.objective for plan in plans)])
    if model.economics:
        title = Units.of(model).title
        rows += [[title(key), *(getattr(p, key) for p in plans)] for key in ("cost", "burden")]
        rows += [[model.label(n) or n, *(p.outcomes[n] for p in plans)] for n in model.outcomes]
    return Table(["over the whole horizon", *found.plans], rows, 6)


def _verdict(found: Replan) -> str:
    if not found.kept:
        return "The given policy ends before the horizon, so there is no old plan to compare with."
    gain = found.to_dict()["gain"]
    what = "objective" if found.wtp is None else "net benefit"
    new = {c.constraint: c.violation for c in found.solution.constraints}
    broken = constraint_names(
        c.constraint
        for c in found.kept.constraints
        if c.violation - new[c.constraint] > BROKEN * c.size
    )
    line = (
        f"The new plan's {what} is {'better' if gain >= 0 else 'worse'} by {number(abs(gain), 3)}"
    )
    return plain(
        line + f"; the old plan would go further past {' and '.join(broken)}" * bool(broken) + "."
    )


def _delays(found: Replan) -> Table:
    """What each delay changes, against the new plan."""
    new = found.solution
    model = new.problem.model
    keys = ["objective"] * bool(model.objective) + ["cost", "burden"] * bool(model.economics)
    header = [f"delay ({model.unit})" if model.unit else "delay"]
    for key in keys:
        header += [key if key == "objective" else Units.of(model).title(key), "change"]
    rows = []
    for delay in found.delays:
        row: list[Cell] = [f"{delay.delay:g}"]
        for key in keys:
            own = getattr(delay.solution, key) if delay.solution else None
            row += [None, None] if own is None else [own, _change(own, getattr(new, key))]
        rows.append(row)
    return Table(header, rows, 6)


def _change(value: float, before: float) -> str:
    """One that the solver cannot tell from none is 0."""
    change = value - before
    if abs(change) <= BROKEN / 10 * abs(before):
        return "0"
    return "+" * (change > 0) + number(change, 3)


def _delays_text(found: Replan) -> str:
    lines = ["If today's controls are kept for a while first", _delays(found).text()]
    for delay in found.delays:
        passed = [f"{one.constraint} by up to {number(one.excess, 3)}" for one in delay.breaches]
        if passed:
            lines.append(plain(f"With a delay of {delay.delay:g}, the plan passes {some(passed)}."))
    return "\n".join(lines)


def today_text(found: Replan, file: Path) -> str:
    text = f"The fitted problem with its past is {file}. Every command takes it, from today on."
    if found.breaches:
        names = " and ".join(constraint_names(breach.constraint for breach in found.breaches))
        text += f" No plan keeps {names}, so loosen that there before you solve it."
    return plain(text)


def replan_text(found: Replan) -> str:
    problem = found.solution.problem
    state = [
        [
            problem.model.title(name) + ", in all" * (len(members) > 1),
            sum(found.state[member] for member in members.values()),
        ]
        for name, members in families(problem.states).items()
    ]
    parts = [
        plain(problem.name),
        fit_text(found.fit.to_dict()),
        Table([f"state at {found.at:g}", "by the model"], state, 4, least=1).text(),
        f"The plan from {found.at:g} on\n{schedule_table(found.solution, found.at).text()}",
        _comparison(found).text(),
        _verdict(found),
    ]
    if problem.model.constraints:
        parts.append(constraint_table(found.solution).text())
    if found.delays:
        parts.append(_delays_text(found))
    return "\n\n".join(parts)
