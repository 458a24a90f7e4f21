"""What each programme is worth within a plan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.numerics.policy import Policy
from ocp.numerics.trajectory import amounts_of
from ocp.runtime.workers import progress
from ocp.solver.runs import ENDS, follow
from ocp.solver.solution import Solution

_RTOL = 1e-8
_UNUSED = 1e-6  # of the controls' greatest use


def contributions(solution: Solution) -> dict[str, float]:
    """By member of each control, the effect that is lost if it alone is off.

    The others stay as they are, so these need not add up to the plan's effect.
    """
    problem = solution.problem
    policy = solution.choices

    def burden(changed: Policy) -> float:
        run = follow(problem, changed, ENDS, _RTOL)
        return float(amounts_of(run.system, run.path)[1])

    whole = burden(policy)
    found = {}
    for name in progress(problem.controls, len(problem.controls), "contributions"):
        control = problem.limits[name]
        use = np.abs(policy.controls[name] - control.off).max()
        found[name] = 0.0
        if use > _UNUSED * min(control.high - control.low, np.abs(solution.path.u).max()):
            others = {other: values for other, values in policy.controls.items() if other != name}
            found[name] = burden(replace(policy, controls=others)) - whole
    for name in problem.undecided:
        found[name] = burden(policy.with_values({name: problem.decided[name].off})) - whole
    return found
