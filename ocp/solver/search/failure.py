"""Faults of the problem itself, which no start can mend."""

from __future__ import annotations

import math

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.scaling import violations
from ocp.solver.checks.constraints import constraint_statuses, infeasible
from ocp.solver.checks.diagnosis import why_incomplete
from ocp.solver.runs import follow_closely
from ocp.solver.search.search import Search
from ocp.solver.search.simple import constants
from ocp.solver.tuning import check_tolerance


def raise_if_undefined(search: Search) -> None:
    """If something has no value under a constant policy, say what and when."""
    for run in constants(search.problem, (0.5, 0.0, 1.0)):
        if run.objective == math.inf:
            raise SolveError(
                f"{why_incomplete(run.system, run.path)}\n"
                "    correct the expression, or bound the controls so that it keeps a value"
            )


def raise_if_plainly_infeasible(search: Search) -> None:
    """Constraints that nothing can change: at the start, or when there is nothing to choose."""
    if not search.problem.model.constraints:
        return
    ocp = search.ocp
    limit = check_tolerance(search.options.tol)
    if not search.simple.runs[0].system.has_choices:
        run = follow_closely(search.problem, search.simple.runs[0].policy)[0]
        statuses = constraint_statuses(run.system, run.path, search.scales)
        broken = [status for status in statuses if status.relative_violation > limit]
        if broken and run.path.complete:
            raise infeasible(broken)
    path = search.paths[0]
    by_state, by_control = ocp.path_uses
    movable = ocp.x_low < ocp.x_high
    movable[: len(ocp.problem.states)] |= np.isin(
        ocp.problem.states, [*ocp.problem.decided_initial_values()]
    )
    fixed = ~(by_state @ movable | by_control @ (ocp.low < ocp.high))
    excess = ocp.excesses(path.x[:1], path.u[:1], path.clock[:1])[0]
    amounts = violations(excess, ocp.path_equal).tolist()
    for i, constraint in enumerate(ocp.equations.path_constraints):
        if fixed[i] and limit * search.scales.path[i] < amounts[i] < math.inf:
            status = {"constraint": constraint.text, "active": True, "violation": amounts[i]}
            raise SolveError(
                f"the constraint {constraint.text} cannot be met: the initial state already breaks "
                f"it by {amounts[i]:.6g}\n    loosen it, or correct the initial values",
                "infeasible",
                {"constraints": [status | {"shadow_price": None}]},
            )
