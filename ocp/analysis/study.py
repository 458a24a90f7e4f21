"""All that `ocp solve` works out for one problem."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ocp.analysis.economics.choice import Choice, tuned_or_noted
from ocp.analysis.economics.plans import Plans, against, run_plans
from ocp.analysis.economics.ranking import check_choices
from ocp.analysis.economics.strategies import Comparison, baseline_of, compare, strategies_of
from ocp.analysis.epidemic.next_generation import effective, too_many_infected
from ocp.analysis.free_policy import against_free_policy
from ocp.errors import InputError, Interrupted, SolveError
from ocp.model.baseline import baseline_label
from ocp.model.problem import Problem
from ocp.model.structure import NONE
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
    plans: Plans = field(default_factory=lambda: Plans({}, []))
    named_baseline: Solution | None = None  # where it is not the strategy `none`

    @property
    def recommends(self) -> bool:
        return bool(self.tuned or self.solution.problem.model.objective)

    @property
    def recommended(self) -> Solution:
        """For the willingness to pay, or else for the file's objective."""
        return self.tuned.solution if self.tuned else self.solution

    @cached_property
    def idle(self) -> Solution | None:
        """With no control, if that can be integrated."""
        if self.comparison:
            return self.comparison.solutions[NONE]
        with contextlib.suppress(InputError, SolveError):
            if self.solution.problem.interventions:
                return simulate(self.solution.problem.using(()), self.solution)
        return None

    @property
    def baseline(self) -> Solution | None:
        return self.idle if self.solution.problem.model.baseline == NONE else self.named_baseline

    @property
    def nearly_as_good(self) -> dict[str, float]:
        """The plans that are, with their shares of the recommended policy's gain."""
        if not (self.plans.solutions and self.recommends and self.idle):
            return {}
        wtp = self.tuned.goal.value if self.tuned else None
        return self.plans.nearly_as_good(self.recommended, self.idle, wtp)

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
        paths = {"with the policy": policy, baseline_label(policy.problem): self.baseline}
        return {name: (path.t, effective(path)) for name, path in paths.items() if path}

    def to_dict(self) -> dict[str, Any]:
        summary = self.solution.to_dict()
        table = self.comparison.to_dict() if self.comparison else {"strategies": [], "warnings": []}
        model = self.solution.problem.model
        baseline = self.baseline if model.economics else None
        return {
            **summary,
            **(against(self.solution, baseline) if baseline else {}),
            **table,
            "baseline": model.baseline,
            "plans": self.plans.to_list(baseline),
            **({"tuned": self.tuned.to_dict()} if self.tuned else {}),
            **({"free_policy": self.free_policy} if self.free_policy else {}),
            "warnings": summary["warnings"] + table["warnings"] + self.plans.warnings + self.notes,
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
    plans: Plans | None = None,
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
        plans = plans or run_plans(problem)
        solution = solve(problem, method, options, guess)
        comparison = tuned = free = baseline = None
        try:
            if ranked:
                comparison = _compared(solution, options, wtp, rule, notes)
            if problem.model.baseline != NONE:
                baseline = comparison.baseline if comparison else _baseline(problem, options, notes)
            if wtp is not None and problem.model.economics:
                tuned = tuned_or_noted(problem, options, wtp, comparison, notes)
            if problem.model.triggers:
                free = against_free_policy(problem, solution, options, notes)
        except KeyboardInterrupt:
            raise Interrupted(cut_short(solution, options.tol)) from None
    return Study(solution, comparison, notes, tuned, free, plans, baseline)


def _baseline(problem: Problem, options: Options, notes: list[str]) -> Solution | None:
    try:
        return baseline_of(problem, options, {})
    except (SolveError, deadline.OutOfTime) as error:
        notes.append(f"there is nothing to count effects from: {error}")
        return None


def _compared(
    solution: Solution, options: Options, wtp: float | None, rule: str, notes: list[str]
) -> Comparison | None:
    full = solution if "direct" in solution.evidence["methods"] else None
    try:
        return compare(solution.problem, options, wtp, rule, full)
    except (InputError, SolveError, deadline.OutOfTime) as error:
        notes.append(f"there is no cost table, since no control or the baseline fails: {error}")
        return None
