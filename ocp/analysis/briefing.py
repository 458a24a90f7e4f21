"""Everything that the report shows, worked out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ocp.analysis.economics import other_budgets
from ocp.analysis.economics.choice import tune
from ocp.analysis.economics.frontier import Frontier, goals_of, trace
from ocp.analysis.economics.other_budgets import OtherBudgets
from ocp.analysis.economics.strategies import NONE
from ocp.analysis.epidemic.next_generation import too_many_infected
from ocp.analysis.epidemic.reproduction_number import Reproduction, r0
from ocp.analysis.study import Study, run_study
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.probabilistic import OPTIMAL, TUNED, Uncertainty, analyse
from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.sampling import check_count
from ocp.runtime import deadline
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution


@dataclass(frozen=True, eq=False)
class Briefing:
    """A part is None where the problem file lacks the table that it needs.

    `name` is what the uncertainty analysis calls the policy that is recommended.
    """

    study: Study
    name: str
    frontier: Frontier | None
    budgets: OtherBudgets | None
    uncertainty: Uncertainty | None
    reproduction: Reproduction | None
    warnings: list[str]


@contextmanager
def _optional(part: str, warnings: list[str]) -> Iterator[None]:
    """The report goes on without a part that fails, and says why."""
    try:
        yield
    except (InputError, SolveError, deadline.OutOfTime) as error:
        warnings.append(f"there is no {part}: {error}")


def _with_frontier(study: Study, options: Options, wtp: float | None) -> tuple[Study, Frontier]:
    """The whole curve may show a better policy for the price than was tuned without it."""
    goals = goals_of(wtp, None, None)
    found = trace(study.solution.problem, options, goals, False, study.comparison)
    known = [*found.choices, *filter(None, [study.tuned])]
    best = max(known, key=lambda choice: choice.goal.score(choice.point), default=None)
    return replace(study, tuned=best), found


def _other_budgets(study: Study, found: Frontier | None, options: Options) -> OtherBudgets | None:
    def best(problem: Problem) -> Solution:
        if study.tuned:
            return tune(problem, options, study.tuned.goal.value).solution
        return solve(problem, "direct", options)

    budgets = other_budgets.in_the_file(study.recommended, best)
    if found and not budgets:
        return other_budgets.on_the_frontier(study.recommended, found, options)
    return budgets


def _name(study: Study, options: Options) -> str:
    """Of the recommended policy: a strategy's own, if it is one."""
    if not study.solution.problem.interventions:
        return NONE
    if not (table := study.comparison):
        return OPTIMAL
    if study.tuned:
        return study.tuned.equalled_by(table.feasible, options) or table.unused(TUNED)
    same = (name for name, solution in table.solutions.items() if solution is study.solution)
    return next(same, table.unused(OPTIMAL))


def prepare_briefing(
    problem: Problem,
    options: Options,
    wtp: float | None,
    samples: int,
    seed: int,
    time_limit: float | None,
) -> Briefing:
    model = problem.model
    notes = list[str]()
    frontier = budgets = uncertainty = reproduction = None
    check_count(samples, 1, 1, seed)
    with deadline.time_limit(time_limit):
        if model.objective:
            study = run_study(problem, "both", options, True, wtp)
        else:
            study = Study(simulate(problem), None, [])
        if model.economics and (model.objective or wtp is not None):
            with _optional("frontier", notes):
                study, frontier = _with_frontier(study, options, wtp)
                notes += frontier.warnings
        if study.recommends:
            with _optional("plan for other budgets", notes):
                budgets = _other_budgets(study, frontier, options)
    name = _name(study, options)
    if InputSampler(problem).names:
        listed = study.comparison and name in study.comparison.solutions
        extra = {name: study.recommended} if study.recommends and not listed else {}
        uncertainty = analyse(
            problem, options, study.comparison, samples, seed, wtp, candidates=extra
        )
        notes += uncertainty.summary["warnings"]
    if reason := too_many_infected(problem):
        notes.append(reason)
    elif model.epidemic:
        with _optional("R0", notes):
            reproduction = r0(problem)
            notes += reproduction.warnings
    warnings = [*dict.fromkeys(study.to_dict()["warnings"] + notes)]
    return Briefing(study, name, frontier, budgets, uncertainty, reproduction, warnings)
