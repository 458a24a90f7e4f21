"""All that `ocp solve` works out for one problem."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ocp.analysis.economics.choice import Choice, tuned_or_noted
from ocp.analysis.economics.ranking import check_choices
from ocp.analysis.economics.strategies import NONE, Comparison, compare, strategies_of
from ocp.analysis.epidemic.next_generation import effective, too_many_infected
from ocp.analysis.free_policy import against_free_policy
from ocp.errors import InputError, Interrupted, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.runtime import deadline
from ocp.solver.evidence import cut_short
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.policy_table import GivenPolicy
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution


@dataclass(frozen=True, eq=False)
class Study:
    solution: Solution
    comparison: Comparison | None
    notes: list[str]
    tuned: Choice | None = None  # the best policy at the willingness to pay
    free_policy: dict[str, Any] | None = None  # what triggers lose against it

    @property
    def recommends(self) -> bool:
        return bool(self.tuned or self.solution.problem.model.objective)

    @property
    def recommended(self) -> Solution:
        """For the willingness to pay, or else for the file's objective."""
        return self.tuned.solution if self.tuned else self.solution

    @cached_property
    def baseline(self) -> Solution | None:
        """With no control, if that can be integrated."""
        if self.comparison:
            return self.comparison.solutions[NONE]
        with contextlib.suppress(InputError, SolveError):
            if self.solution.problem.interventions:
                return simulate(self.solution.problem.using(()), self.solution)
        return None

    @cached_property
    def reproduction(self) -> dict[str, tuple[Array, Array]]:
        return self.reproduction_under(self.solution)

    def reproduction_under(self, policy: Solution) -> dict[str, tuple[Array, Array]]:
        """The effective reproduction number over time, with and without the policy."""
        epidemic = self.solution.problem.model.epidemic
        if not (epidemic and epidemic.new_infections) or policy.problem.model.lags:
            return {}
        if too_many_infected(policy.problem):
            return {}
        paths = {"with the policy": policy, "no control": self.baseline}
        return {name: (path.t, effective(path)) for name, path in paths.items() if path}

    def to_dict(self) -> dict[str, Any]:
        summary = self.solution.to_dict()
        table = self.comparison.to_dict() if self.comparison else {"strategies": [], "warnings": []}
        return {
            **summary,
            **table,
            **({"tuned": self.tuned.to_dict()} if self.tuned else {}),
            **({"free_policy": self.free_policy} if self.free_policy else {}),
            "warnings": summary["warnings"] + table["warnings"] + self.notes,
        }


def run_study(
    problem: Problem,
    method: str,
    options: Options,
    ranked: bool,
    wtp: float | None,
    rule: str = "standard",
    time_limit: float | None = None,
    guess: GivenPolicy | None = None,
) -> Study:
    """With `ranked`, a problem that has [economics] also gets its cost table."""
    check_choices(wtp, rule)
    problem.model.require_objective()
    ranked = ranked and bool(problem.model.economics)
    notes = []
    if ranked:
        strategies_of(problem)  # refuses too many, before any solve
    elif wtp is not None and not problem.model.economics:
        notes.append("--wtp has no effect: it needs [economics].")
    if rule != "standard" and not ranked:
        notes.append("--rule has no effect: there is no cost table, which needs [economics].")
    notes += filter(None, [too_many_infected(problem)])
    with deadline.time_limit(time_limit):
        solution = solve(problem, method, options, guess)
        comparison = tuned = free = None
        try:
            if ranked:
                comparison = _compared(solution, options, wtp, rule, notes)
            if wtp is not None and problem.model.economics:
                tuned = tuned_or_noted(problem, options, wtp, comparison, notes)
            if problem.model.triggers:
                free = against_free_policy(problem, solution, options, notes)
        except KeyboardInterrupt:
            raise Interrupted(cut_short(solution, options.tol)) from None
    return Study(solution, comparison, notes, tuned, free)


def _compared(
    solution: Solution, options: Options, wtp: float | None, rule: str, notes: list[str]
) -> Comparison | None:
    full = solution if "direct" in solution.evidence["methods"] else None
    try:
        return compare(solution.problem, options, wtp, rule, full)
    except (InputError, SolveError, deadline.OutOfTime) as error:
        notes.append(f"there is no cost table, since the model fails with no control: {error}")
        return None
