"""Everything that the report shows, worked out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ocp.analysis.economics.budgets import (
    Budget,
    Budgets,
    Scaled,
    as_list,
    best_for,
    budget_of,
    require_budget,
    scaled_budgets,
    shares_in,
)
from ocp.analysis.economics.choice import Chooser
from ocp.analysis.economics.frontier import Frontier, goals_of, trace
from ocp.analysis.economics.goals import Goal, Kind
from ocp.analysis.economics.plans import Plans
from ocp.analysis.epidemic.next_generation import too_many_infected
from ocp.analysis.epidemic.reproduction_number import Reproduction, r0
from ocp.analysis.horizon import WindDown, wind_down
from ocp.analysis.study import Study, run_study
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.probabilistic import (
    OPTIMAL,
    TUNED,
    Rivals,
    Sampling,
    Uncertainty,
    analyse,
)
from ocp.analysis.uncertainty.runs import Runs, runs_for_report
from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.model.structure import NONE
from ocp.numerics.sampling import check_count
from ocp.runtime import deadline
from ocp.solver.options import Options
from ocp.solver.simulation import simulate

_SHARES = [0.5, 1.0, 2.0]


@dataclass(frozen=True)
class OtherBudgets:
    """Without a `budget` of the file's, they are shares of the plan's cost above no control."""

    budget: Budget | None
    choices: list[Scaled]


@dataclass(frozen=True)
class Request:
    """What a report is asked for, beyond the problem."""

    options: Options
    wtp: float | None
    samples: int
    seed: int
    time_limit: float | None
    budgets: Budgets
    plans: Plans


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
    wind_down: WindDown | None
    runs: Runs | None  # of the recommended policy, with chance among individuals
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
    found = trace(study.solution.problem, options, goals, False, study.comparison, study.plans)
    known = [*found.choices, *filter(None, [study.tuned])]
    best = max(known, key=lambda choice: choice.goal.score(choice.point), default=None)
    return replace(study, tuned=best), found


def _on_the_frontier(study: Study, found: Frontier, request: Request) -> OtherBudgets | None:
    """None for a policy that costs nothing."""
    policy = study.recommended
    if (own := policy.cost - found.idle.cost) <= 0:
        return None
    chooser = Chooser(found.problem, found.origin, request.options, found.points, True)
    choices = []
    for share in _shares(request.budgets, own):
        choice = chooser.choose(Goal(Kind.BUDGET, share * own)) if share != 1 else None
        if choice is None:
            choices.append(Scaled(share, own, policy))
            continue
        solution = None if choice.status == "infeasible" else choice.solution
        choices.append(Scaled(share, share * own, solution, choice.status, choice.message))
    return OtherBudgets(None, choices)


def _shares(budgets: Budgets, own: float | None) -> list[float]:
    """Those asked for, with the plan's own among them."""
    shares = shares_in(budgets)
    if budgets is not None and not shares:
        if not own:
            raise InputError("the budget is no one amount\n    give shares of it, such as 50%,200%")
        shares = [float(amount) / own for amount in as_list(budgets)]
    return sorted({*(shares or _SHARES), 1.0})


def _other_budgets(
    problem: Problem, study: Study, found: Frontier | None, request: Request
) -> OtherBudgets | None:
    policy = study.recommended
    if budget := budget_of(problem, policy):
        best = best_for(request.options, study.tuned.goal.value if study.tuned else None)
        shares = _shares(request.budgets, budget.amount)
        return OtherBudgets(budget, scaled_budgets(problem, budget, shares, best, policy))
    return _on_the_frontier(study, found, request) if found else None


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


def prepare_briefing(problem: Problem, request: Request) -> Briefing:
    model = problem.model
    options = request.options
    wtp = request.wtp
    notes = list[str]()
    frontier = budgets = uncertainty = reproduction = winding = runs = None
    check_count(request.samples, 1, 1, request.seed)
    if shares_in(request.budgets) and model.economics:
        require_budget(problem)
    if request.budgets is not None and not (model.objective or wtp is not None):
        model.require_objective()
    with deadline.time_limit(request.time_limit):
        if model.objective:
            study = run_study(problem, "both", options, True, wtp, plans=request.plans)
        else:
            named = request.plans.solutions.get(model.baseline)
            study = Study(simulate(problem), None, [], plans=request.plans, named_baseline=named)
        if model.economics and (model.objective or wtp is not None):
            with _optional("frontier", notes):
                study, frontier = _with_frontier(study, options, wtp)
                notes += frontier.warnings
        if study.recommends:
            with _optional("plan for other budgets", notes):
                budgets = _other_budgets(problem, study, frontier, request)
            with _optional("test of the horizon", notes):
                price = study.tuned.goal.value if study.tuned else None
                winding = wind_down(problem, study.recommended, best_for(options, price))
    name = _name(study, options)
    if InputSampler(problem).names:
        listed = study.comparison and name in study.comparison.solutions
        extra = {name: study.recommended} if study.recommends and not listed else {}
        rivals = Rivals(request.plans, wtp, study.comparison, extra)
        uncertainty = analyse(problem, options, Sampling(request.samples, request.seed), rivals)
        notes += uncertainty.summary["warnings"]
    if study.recommends:
        with _optional("test of chance among individuals", notes):
            runs = runs_for_report(problem, study.recommended, request.samples, request.seed)
    if reason := too_many_infected(problem):
        notes.append(reason)
    elif model.epidemic:
        with _optional("R0", notes):
            reproduction = r0(problem)
            notes += reproduction.warnings
    warnings = [*dict.fromkeys(study.to_dict()["warnings"] + notes)]
    return Briefing(
        study, name, frontier, budgets, uncertainty, reproduction, winding, runs, warnings
    )
