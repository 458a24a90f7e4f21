"""A new plan beside the old one, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ocp.model.language.expression import families
from ocp.model.member_texts import constraint_names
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
    return "\n\n".join(parts)
