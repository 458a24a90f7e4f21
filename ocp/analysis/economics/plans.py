"""The plans that the optimum is compared with: those of the file, and any that the user gives."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ocp.errors import SolveError
from ocp.model.member_texts import constraint_names
from ocp.model.problem import Problem
from ocp.runtime import progress
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.policy_table import GivenPolicy, broken_settings
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution

GivenPolicies = GivenPolicy | Sequence[GivenPolicy] | None

# A plan is nearly as good as the optimum if its objective is within this share of the optimum's,
# and if it has this share of the optimum's gain over doing nothing.
_NEAR = 0.05
_MOST_OF_THE_GAIN = 0.9
_RESIDUE = 1e-7  # of a cost


def broken_constraints(solution: Solution) -> list[str]:
    """What a simulated policy breaks. A solved one has passed its check."""
    if solution.costate is not None:
        return []
    return [c.constraint for c in solution.constraints if c.relative_violation > BROKEN]


def broken_limits(solution: Solution) -> list[str]:
    """Its `broken_constraints` by name, and then the settings of its controls that it breaks."""
    if solution.costate is not None:
        return []
    settings = broken_settings(solution.problem, solution.choices)
    return constraint_names(broken_constraints(solution)) + settings


def extra_cost(cost: float, baseline: float) -> float:
    """Two policies that use up one budget cost the same, but for the solver's residue."""
    return 0.0 if abs(cost - baseline) <= _RESIDUE * abs(baseline) else cost - baseline


def against(solution: Solution, baseline: Solution) -> dict[str, float]:
    """The figures that mean the same in every command."""
    return {
        "total_cost": solution.cost,
        "extra_cost": extra_cost(solution.cost, baseline.cost),
        "effect": baseline.burden - solution.burden,
    }


@dataclass(frozen=True)
class Plans:
    """By name, as they were run. `warnings` tells of those that could not be."""

    solutions: Mapping[str, Solution]
    warnings: list[str]

    def to_list(self, baseline: Solution | None, cost_from: float = 0.0) -> list[dict[str, Any]]:
        """`cost` counts from `cost_from`. Without [economics], the amounts are null."""
        rows = []
        for name, solution in self.solutions.items():
            row: dict[str, Any] = {"name": name, "objective": solution.objective}
            row |= dict.fromkeys(("cost", "burden", "total_cost", "extra_cost", "effect"))
            if solution.problem.model.economics:
                row |= {"cost": solution.cost - cost_from, "burden": solution.burden}
                row |= against(solution, baseline) if baseline else {}
            row["outcomes"] = solution.outcomes
            row["constraints"] = [status.to_dict() for status in solution.constraints]
            rows.append(row | {"breaks": broken_limits(solution)})
        return rows

    def nearly_as_good(self, best: Solution, idle: Solution, wtp: float | None) -> dict[str, float]:
        """Of those that keep the limits, each with its share of the gain of `best` over `idle`."""

        def loss(solution: Solution) -> float:
            if wtp is not None:
                return solution.cost + wtp * solution.burden
            return solution.problem.model.sign * (solution.objective or 0)

        gain = loss(idle) - loss(best)
        found = {}
        for name, solution in self.solutions.items():
            gap = loss(solution) - loss(best)
            is_near = gap <= min(_NEAR * abs(loss(best)), (1 - _MOST_OF_THE_GAIN) * gain)
            if gain > 0 and is_near and not broken_limits(solution):
                found[name] = 1 - gap / gain
        return found


def _named(problem: Problem, given: GivenPolicies) -> dict[str, GivenPolicy]:
    """The file's plans, and then each given policy under its file's name."""
    found: dict[str, GivenPolicy] = {name: name for name in problem.model.plans}
    listed: list[Any] = [*given] if isinstance(given, list | tuple) else [given]
    listed = [policy for policy in listed if policy is not None]
    for i, policy in enumerate(listed, 1):
        name = "the given policy" if len(listed) == 1 else f"given policy {i}"
        if isinstance(policy, str | os.PathLike):
            if str(policy) in problem.model.plans:
                continue
            name = str(policy) if Path(policy).name in found else Path(policy).name
        found[name] = policy
    return found


def run_plans(problem: Problem, given: GivenPolicies = None, hold: bool = False) -> Plans:
    solutions = {}
    warnings = []
    if hold and given is None:
        warnings.append("--hold has no effect without a policy.")
    said = set(problem.warnings)
    for name, policy in _named(problem, given).items():
        progress.report(task=f"plan {name}")
        try:
            solutions[name] = simulate(problem.whole, policy, hold=hold)
        except SolveError as error:
            if name == problem.model.baseline:
                raise SolveError(f"the baseline, {name}, cannot be run: {error}") from None
            warnings.append(f"plan {name} is left out: {str(error).splitlines()[0]}")
            continue
        finally:
            progress.report(task="")
        warnings += [f"plan {name}: {one}" for one in solutions[name].warnings if one not in said]
    return Plans(solutions, warnings)
