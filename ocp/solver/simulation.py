"""A model run forward under a given policy."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ocp.errors import SolveError
from ocp.files.selection import WHOLE, Selection
from ocp.model.member_texts import some
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors, peak
from ocp.numerics.policy import Policy
from ocp.numerics.scaling import measure_scales
from ocp.numerics.trajectory import amounts_of
from ocp.solver.checks.constraints import BROKEN, broken_before, constraint_statuses
from ocp.solver.checks.diagnosis import negative_states, why_incomplete
from ocp.solver.checks.fade_out import fade_out
from ocp.solver.policy_table import GivenPolicy, read_policy
from ocp.solver.runs import ENDS, Run, follow, follow_closely
from ocp.solver.solution import Solution


@ignoring_float_errors
def simulate(
    problem: Problem,
    policy: GivenPolicy | None = None,
    *,
    hold: bool = False,
    selection: Selection = WHOLE,
) -> Solution:
    """Integrates the equations under `policy`. A table is read by the `selection`."""
    warnings = problem.warnings
    if selection != WHOLE and (policy is None or isinstance(policy, Solution | Mapping)):
        warnings.append("--sheet, --where, --time and --weeks have no effect without a table.")
    if policy is not None:
        applied = read_policy(problem, policy, hold, warnings, selection=selection)
        return following(problem, applied, warnings + _of_another_past(problem, applied))
    warnings += ["--hold has no effect without a policy."] * hold
    warnings += [
        f"{name} is off here, at {problem.parameters[name]:g}. --set gives it another value."
        for name in problem.undecided[:3]
        if name not in problem.chosen
    ]
    return following(problem, Policy.idle(problem), warnings)


def _of_another_past(problem: Problem, policy: Policy) -> list[str]:
    """A warning, if values that the record leaves open act before now as the policy has them."""
    values = {name: policy.values[name] for name in problem.undecided if name in policy.values}
    if not (problem.past and values):
        return []
    idle = Policy.idle(problem)
    paths = [follow(problem, one, ENDS, 1e-10).path for one in (idle, idle.with_values(values))]
    recorded, changed = (p.x[p.t.searchsorted(problem.now), : len(problem.states)] for p in paths)
    if np.allclose(changed, recorded, 1e-6, 1e-12 * peak(recorded)):
        return []
    return [
        f"the policy's {some([*values])} would act before {problem.now:g}, so this run has another "
        "past than [past] tells. If it did act, give the record a column for it."
    ]


def following(problem: Problem, policy: Policy, warnings: list[str] | None = None) -> Solution:
    run, lost = follow_closely(problem, policy)
    return solution_of(run, (warnings or []) + lost)


def solution_of(run: Run, warnings: list[str]) -> Solution:
    """Raises `SolveError` if the `run` failed."""
    system = run.system
    path = run.path
    model = run.problem.model
    if not math.isfinite(run.objective + amounts_of(system, path).sum()):
        raise SolveError(
            f"{why_incomplete(system, path)}\n    correct the expression or its values"
        )
    scales = measure_scales(system, path)
    constraints = constraint_statuses(system, path, scales)
    warnings = warnings + negative_states(system, path) + broken_before(system, path, scales)
    warnings += fade_out(system, path)
    warnings += [
        f"{status.constraint} is broken by {status.violation:.4g}."
        for status in constraints
        if status.relative_violation > BROKEN
    ]
    objective = model.sign * run.objective + 0.0 if model.objective else None
    return Solution(run.problem, path, objective, constraints, warnings)
