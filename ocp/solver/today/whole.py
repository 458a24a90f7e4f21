"""Between a problem with a [past] and its remainder: a guess goes one way, an answer the other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.numerics.scaling import measure_scales
from ocp.numerics.trajectory import Trajectory, row_sides
from ocp.runtime import deadline
from ocp.solver.checks.constraints import (
    ConstraintStatus,
    broken_before,
    constraint_statuses,
    is_bygone,
)
from ocp.solver.runs import ENDS, Run, follow
from ocp.solver.search.guesses import Guess
from ocp.solver.solution import Solution
from ocp.solver.today.remainder import renamed
from ocp.solver.tuning import check_tolerance


def for_remainder(guess: Guess) -> Guess:
    controls = {renamed(name): u for name, u in guess.policy.controls.items()}
    return replace(guess, policy=replace(guess.policy, controls=controls))


def _lived(problem: Problem, found: Solution, path: Trajectory, tol: float) -> Run:
    """The past, and then the policy of this `path` of the remainder."""
    policy = Policy.of(found.problem, path)
    controls = {name: policy.controls[renamed(name)] for name in problem.controls}
    rtol = min(1e-7, max(tol / 1e3, 1e-12))
    return follow(problem, replace(policy, controls=controls), ENDS, rtol)


def _costate(run: Run, found: Solution) -> Array | None:
    """Of the model's own states, at the rows of the `run`."""
    if found.costate is None:
        return None
    own = found.costate[:, : len(run.problem.states)]
    t = run.path.t
    if np.array_equal(t, found.t):
        return own
    costate = between_rows(found.t, own, t, row_sides(run.system, t))
    costate[[0, -1]] = own[[0, -1]]
    return costate


def _priced(run: Run, statuses: list[ConstraintStatus], found: Solution) -> list[ConstraintStatus]:
    """With the shadow prices that were `found`. A constraint that lies in the past has none."""
    checked = iter(found.constraints)
    merged = []
    for c, status in zip(run.problem.model.constraints, statuses, strict=True):
        if is_bygone(run.problem, c):
            merged.append(status if found.costate is None else replace(status, shadow_price=0.0))
        else:
            merged.append(replace(status, shadow_price=next(checked).shadow_price))
    return merged


def whole_solution(problem: Problem, found: Solution, tol: float) -> Solution:
    """What was `found` for the remainder, as a solution of the `problem` itself."""
    with deadline.suspended():
        run = _lived(problem, found, found.path, tol)
        by_method = {
            name: run.path if path is found.path else _lived(problem, found, path, tol).path
            for name, path in found.by_method.items()
        }
    scales = measure_scales(run.system, run.path)
    said = set(found.problem.warnings)
    warnings = run.problem.warnings + [text for text in found.warnings if text not in said]
    warnings += broken_before(run.system, run.path, scales)
    simulated = problem.model.sign * run.objective
    if not abs(simulated - (found.objective or 0)) <= 10 * check_tolerance(tol) * scales.objective:
        warnings.append(
            f"run in one piece from the start, this policy has the objective {simulated:.7g}, so "
            "the states that are shown are not reliable."
        )
    return replace(
        found,
        problem=run.problem,
        path=run.path,
        constraints=_priced(run, constraint_statuses(run.system, run.path, scales), found),
        warnings=warnings,
        costate=_costate(run, found),
        by_method=by_method,
    )
