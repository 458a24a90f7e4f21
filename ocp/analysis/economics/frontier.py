"""The most health for each cost, over all policies; and the best for a price, budget or target."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp.analysis.economics.budgets import (
    Budgets,
    Scaled,
    as_list,
    best_for,
    require_budget,
    scaled_budgets,
    shares_in,
)
from ocp.analysis.economics.choice import (
    Choice,
    Chooser,
    known_points,
    require_fixed_horizon,
    spend_of,
)
from ocp.analysis.economics.continuation import ACCURACY, Tracer, efficient, has_levels
from ocp.analysis.economics.goals import Goal, Kind, Origin, Point
from ocp.analysis.economics.plans import Plans, run_plans
from ocp.analysis.economics.ranking import check_choices, convex_hull
from ocp.analysis.economics.strategies import (
    Comparison,
    baseline_of,
    compare,
    no_control,
    strategies_of,
)
from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.model.structure import NONE
from ocp.numerics.arrays import ignoring_float_errors
from ocp.numerics.system import System
from ocp.runtime import deadline
from ocp.runtime.display import Shown, show
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.solution import Solution

_SAG = ACCURACY / 5  # of the effect's range: a point less far below the hull counts as on it


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Shown):
    """Public: `to_dict`, `plot`, and `solution`, the policy chosen. Printing it shows the table."""

    problem: Problem
    idle: Solution
    points: list[Point]
    choices: list[Choice]
    listed: bool  # whether the budgets came as a list
    strategies: Mapping[str, Point]
    warnings: list[str]
    baseline: Solution
    plans: Plans
    # The choices, if they are shares of a budget.
    scaled: list[Scaled] = field(default_factory=list)

    @property
    def origin(self) -> Origin:
        return Origin.of(self.idle, self.baseline)

    @property
    def solution(self) -> Solution | None:
        if self.scaled and not self.listed:
            return self.scaled[0].solution
        return self.choices[0].solution if self.choices and not self.listed else None

    @property
    def stepped(self) -> bool:
        """Whether it is a staircase, with no policy between its points."""
        return has_levels(self.problem)

    @property
    def shortfall(self) -> Choice | Scaled | None:
        """The first choice that is not a checked optimum."""
        choices: list[Choice | Scaled] = [*self.choices, *self.scaled]
        return next((choice for choice in choices if choice.status != "optimal"), None)

    @cached_property
    def spending(self) -> list[dict[str, float] | None]:
        return [spend_of(self.problem, point) for point in self.points]

    @cached_property
    def supported(self) -> list[bool]:
        """For each point, whether some price would choose it."""
        pairs = [(point.cost, point.effect) for point in self.points]
        costs, effects = np.transpose(pairs)
        hull = np.interp(costs, *np.transpose(convex_hull(pairs)))
        return [*(hull - effects <= _SAG * np.ptp(effects)).tolist()]

    def _gaps(self) -> list[dict[str, float]]:
        """The stretches that no price would choose, and the price that jumps across each."""
        kept = [i for i, supported in enumerate(self.supported) if supported]
        ends = [(self.points[i], self.points[j]) for i, j in itertools.pairwise(kept) if j > i + 1]
        return [
            {"from": a.cost, "to": b.cost, "price": (b.cost - a.cost) / (b.effect - a.effect)}
            for a, b in ends
        ]

    def _marginals(self) -> list[float | None]:
        """Where no multiplier tells it, it is the slope to the next point."""
        pairs = itertools.pairwise(self.points)
        slopes = [*((b.cost - a.cost) / (b.effect - a.effect) for a, b in pairs), math.inf]
        values = [
            slope if self.stepped or point.marginal is None else point.marginal
            for point, slope in zip(self.points, slopes, strict=True)
        ]
        return [value if math.isfinite(value) else None for value in values]

    def to_dict(self) -> dict[str, Any]:
        economics = self.problem.model.require_economics("a frontier needs")
        idle = self.idle
        rows = zip(self.points, self._marginals(), self.supported, strict=True)
        summary: dict[str, Any] = {
            "status": "optimal",
            "currency": economics.currency,
            "unit": economics.unit,
            "no_control": {"cost": idle.cost, "burden": idle.burden, "outcomes": idle.outcomes},
            "points": [
                {
                    **point.amounts,
                    "marginal": marginal,
                    "outcomes": point.outcomes,
                    "supported": supported,
                }
                for point, marginal, supported in rows
            ],
            "unsupported": self._gaps(),
            "strategies": [
                {"name": name, **point.amounts} for name, point in self.strategies.items()
            ],
            "baseline": economics.baseline,
            "plans": self.plans.to_list(self.baseline, idle.cost),
        }
        choices = [choice.to_dict() for choice in self.choices]
        choices += [one.to_dict(self.origin) for one in self.scaled]
        summary |= {"choices": choices} if self.listed else {"choice": next(iter(choices), None)}
        if self.shortfall:
            summary |= {"status": self.shortfall.status, "message": self.shortfall.message}
        return {**summary, "warnings": self.warnings}

    def __repr__(self) -> str:
        return str(show("frontier_text", self))


def goals_of(wtp: float | None, budget: Budgets, target: float | None) -> list[Goal]:
    """Shares of the file's own budget are no goals on the curve."""
    check_choices(wtp, "standard")
    if sum(value is not None for value in (wtp, budget, target)) > 1:
        raise InputError("a choice has one goal\n    give one of --wtp, --budget and --target")
    budgets = [] if shares_in(budget) else as_list(budget)
    asked = [(Kind.PRICE, wtp), (Kind.TARGET, target), *((Kind.BUDGET, b) for b in budgets)]
    return [Goal(kind, float(value)) for kind, value in asked if value is not None]


def named_strategies(problem: Problem, options: Options, warnings: list[str]) -> Comparison | None:
    """Those to draw beneath the curve. They need an objective, and must be few."""
    if not problem.model.objective:
        return None
    try:
        strategies_of(problem)
    except InputError:
        warnings.append("no strategies are shown: there are too many. List some in [strategies].")
        return None
    return compare(problem, options, None, "standard")


@ignoring_float_errors
def trace(
    problem: Problem,
    options: Options,
    goals: Sequence[Goal] = (),
    listed: bool = False,
    comparison: Comparison | None = None,
    plans: Plans | None = None,
) -> Frontier:
    problem.model.require_economics("a frontier needs")
    require_fixed_horizon(problem)
    if not System(problem).has_choices:
        raise problem.model.root["controls"].error(
            "no control is free, so there is only one policy",
            "add a control, or use `ocp simulate`",
        )
    idle, keeps = no_control(problem, options)
    plans = plans or run_plans(problem)
    baseline = comparison.baseline if comparison else baseline_of(problem, options, {NONE: idle})
    origin = Origin.of(idle, baseline)
    named = known_points(comparison, origin) if comparison else {}
    named.pop(NONE, None)
    tracer = Tracer(problem, origin, options, Point.of(idle, origin) if keeps else None)
    tracer.trace([*named.values()])
    chooser = Chooser(problem, origin, options, [*tracer.points, *named.values()], True)
    choices = [chooser.choose(goal) for goal in goals]
    points = efficient([*tracer.points, *(choice.point for choice in choices)])
    warnings = problem.warnings + plans.warnings + tracer.warnings
    warnings += [text for choice in choices for text in choice.point.warnings]
    warnings = [*dict.fromkeys(warnings)]
    return Frontier(problem, idle, points, choices, listed, named, warnings, baseline, plans)


def frontier_of(
    problem: Problem,
    options: Options,
    wtp: float | None,
    budget: Budgets,
    target: float | None,
    strategies: bool,
    time_limit: float | None,
) -> Frontier:
    """As `frontier`, but a choice that falls short is left for the caller to see."""
    goals = goals_of(wtp, budget, target)
    notes = list[str]()
    problem.model.require_economics("a frontier needs")
    require_fixed_horizon(problem)
    shares = shares_in(budget)
    own = require_budget(problem) if shares else None
    listed = isinstance(budget, Iterable) and not isinstance(budget, str)
    with deadline.time_limit(time_limit):
        scaled = scaled_budgets(problem, own, shares, best_for(options, None)) if own else []
        comparison = named_strategies(problem, options, notes) if strategies else None
        found = trace(problem, options, goals, listed, comparison)
    found.warnings.extend(notes)
    return replace(found, scaled=scaled)


def frontier(
    problem: Problem,
    *,
    wtp: float | None = None,
    budget: Budgets = None,
    target: float | None = None,
    controls: Iterable[str] | None = None,
    strategies: bool = False,
    tol: float = DEFAULT_TOL,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
) -> Frontier:
    """The greatest effect for each cost. Effects count from the baseline, costs from no control.

    The choice is the policy with the greatest `wtp` * effect - cost, or the greatest effect within
    `budget`, or the least cost that reaches `target`. A budget such as ``"50%"`` scales the file's
    own, and solves again. `controls` leaves the others off, and `strategies` also solves the
    file's strategies, to show beneath the curve.

    For an impossible budget or target this raises `SolveError`, whose `solution` is the nearest.
    """
    problem = problem if controls is None else problem.using(controls)
    options = Options(tol, starts, backend).suited_to(problem)
    found = frontier_of(problem, options, wtp, budget, target, strategies, time_limit)
    if short := found.shortfall:
        error = SolveError(short.message, short.status, found.to_dict())
        error.solution = short.solution
        raise error
    return found
