"""The one policy to choose for a goal, from the policies known so far and a few more solves."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from ocp.analysis.economics.continuation import Probe, efficient, has_levels, run_probe
from ocp.analysis.economics.contributions import contributions
from ocp.analysis.economics.goals import Goal, Kind, Origin, Point
from ocp.analysis.economics.strategies import Comparison, baseline_of, no_control
from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.model.structure import NONE
from ocp.numerics.spending import spending
from ocp.numerics.system import System
from ocp.runtime import deadline, progress
from ocp.runtime.workers import parallel_map
from ocp.solver.options import Options
from ocp.solver.search.starts.landscape import is_rugged
from ocp.solver.solution import Solution
from ocp.solver.tuning import check_tolerance

OTHER = "other costs"  # what the policy changes through the states, such as hospital bills
_UNLIMITED = 1e3  # times the curve's width: a budget that leaves only the effect to count


def spend_of(problem: Problem, point: Point) -> dict[str, float] | None:
    """The parts of the point's cost, where it splits by control."""
    if (each := spending(System(point.applied_to(problem)), point.path)) is None:
        return None
    parts = dict(zip(problem.interventions, (each + 0.0).tolist(), strict=True))
    rest = point.cost - sum(parts.values())
    return parts | ({OTHER: rest} if abs(rest) > 1e-5 * abs(each).sum() else {})


@dataclass(frozen=True, eq=False)
class Choice:
    """`status` is ``optimal``, ``feasible`` (not shown to be the best) or ``infeasible``.

    With the last, `point` is the nearest that is possible, and `message` says so.
    """

    problem: Problem
    goal: Goal
    point: Point
    status: str = "optimal"
    message: str = ""

    @cached_property
    def solution(self) -> Solution:
        return self.point.solution(self.problem)

    @cached_property
    def spend(self) -> dict[str, float] | None:
        return spend_of(self.problem, self.point)

    @cached_property
    def contributions(self) -> dict[str, float]:
        return contributions(self.solution)

    def equalled_by(self, rivals: Mapping[str, Solution], options: Options) -> str | None:
        """The first of the `rivals` whose net benefit cannot be told from this one's."""
        own = self.solution
        price = self.goal.value
        most = own.cost + price * own.burden
        most += check_tolerance(options.tol) * (abs(own.cost) + price * abs(own.burden))
        return next((n for n, s in rivals.items() if s.cost + price * s.burden <= most), None)

    def to_dict(self) -> dict[str, Any]:
        goal = self.goal
        point = self.point
        return {
            goal.kind.value: goal.value,
            "status": self.status,
            **({"message": self.message} if self.message else {}),
            **point.amounts,
            "net_benefit": goal.score(point) if goal.kind is Kind.PRICE else None,
            "outcomes": point.outcomes,
            "spend": self.spend,
            **({"contributions": self.contributions} if goal.kind is Kind.BUDGET else {}),
            "policy": self.solution.policy,
            **self.solution.events,
            "constraints": [status.to_dict() for status in point.constraints],
        }


def require_fixed_horizon(problem: Problem) -> None:
    if problem.end.free:
        raise problem.model.end.entry.error(
            "policies cannot be tuned to a price, a budget or a target with a free final time, "
            "since ending sooner would hide burden",
            "fix the end",
        )


class Chooser:
    """`known` policies keep the constraints. If `traced`, they are the whole frontier."""

    def __init__(
        self,
        problem: Problem,
        origin: Origin,
        options: Options,
        known: Sequence[Point],
        traced: bool,
    ) -> None:
        self._problem = problem
        self._origin = origin
        self._options = options
        self._traced = traced
        self._known = efficient(known) if known else []

    def _slack(self, kind: Kind, point: Point) -> float:
        """How far a checked policy may be past a limit of this kind."""
        cost = self._origin.cost + point.cost
        burden = self._origin.burden - point.effect
        return check_tolerance(self._options.tol) * abs(cost if kind is Kind.BUDGET else burden)

    def _score_slack(self, goal: Goal, point: Point) -> float:
        """How far the score of a checked policy may be off."""
        cost = self._slack(Kind.BUDGET, point)
        effect = self._slack(Kind.TARGET, point)
        if goal.kind is Kind.PRICE:
            return cost + goal.value * effect
        return effect if goal.kind is Kind.BUDGET else cost

    def _starts(self, goal: Goal) -> list[Point | None]:
        """The policies on either side of the goal, or each that beats its neighbours; and none."""
        known = self._known
        if has_levels(self._problem) or not known:
            return [None]
        if self._traced and is_rugged(self._problem):  # the curve has searched everywhere
            allowed = [point for point in known if goal.excess(point) <= 0] or known
            return [*sorted(allowed, key=goal.score)[::-1][:2]]
        if goal.kind is Kind.PRICE:
            scores = [goal.score(point) for point in known]
            peaks = [
                p for i, p in enumerate(known) if scores[i] >= max(scores[max(i - 1, 0) : i + 2])
            ]
            highest = sorted(peaks, key=goal.score)[::-1][:3]
            ends = [] if self._traced else [known[0], known[-1]]
            return [*dict.fromkeys(highest + ends), None]
        meeting = [point for point in known if goal.excess(point) <= 0]
        missing = [point for point in known if goal.excess(point) > 0]
        nearest = [
            min(side, key=lambda p: abs(goal.excess(p))) for side in (meeting, missing) if side
        ]
        return [*nearest, None]

    def _solved(self, goal: Goal) -> list[Point | SolveError]:
        progress.report(task=f"{goal.kind.value} {goal.value:g}")
        run = partial(run_probe, self._origin, self._options)
        probes = [Probe(goal, (start,)) for start in self._starts(goal)]
        results: list[Point | SolveError] = [SolveError("the time limit passed")]
        with contextlib.suppress(deadline.OutOfTime):
            results.extend(parallel_map(run, self._problem, probes, ""))
        progress.report(task="", stage="", best="")
        return results

    def _best(self, goal: Goal) -> Choice:
        results = self._solved(goal)
        found = [point for point in results if isinstance(point, Point)]
        allowed = [p for p in self._known if goal.excess(p) <= self._slack(goal.kind, p)]
        rival = max(allowed, key=goal.score, default=None)
        if not found:
            failure = results[-1]
            assert isinstance(failure, SolveError)
            if not rival or failure.status == "unbounded":
                raise failure
            reason = str(failure).splitlines()[0]
            message = f"this is the best policy known, but was not shown to be optimal: {reason}"
            return Choice(self._problem, goal, rival, "feasible", message)
        best = max(found, key=goal.score)
        margin = 10 * self._score_slack(goal, best)
        if rival and rival.is_idle:  # no control is exact, so it wins a tie
            margin = -margin / 100
        if rival and goal.score(rival) > goal.score(best) + margin:
            best = rival
        return Choice(self._problem, goal, best)

    def choose(self, goal: Goal) -> Choice:
        if goal.kind is Kind.PRICE:
            return self._best(goal)
        first = self._known[0]
        last = self._known[-1]
        if goal.kind is Kind.TARGET and goal.excess(last) > 0:
            ample = last.cost + _UNLIMITED * (last.cost - first.cost or abs(last.cost) or 1)
            last = self._best(Goal(Kind.BUDGET, ample)).point
            self._known = efficient([*self._known, last])
        if goal.kind is Kind.BUDGET and goal.excess(first) > 0 and first.marginal:
            cheapest = self._best(Goal(Kind.PRICE, first.marginal / _UNLIMITED)).point
            self._known = efficient([*self._known, cheapest])
            first = self._known[0]
        end = first if goal.kind is Kind.BUDGET else last
        if goal.excess(end) > self._slack(goal.kind, end):
            return Choice(self._problem, goal, end, "infeasible", _impossible(goal, end))
        at_end = goal.excess(end) >= -self._slack(goal.kind, end)
        if at_end or (goal.kind is Kind.TARGET and goal.excess(first) <= 0):
            return Choice(self._problem, goal, end if at_end else first)
        return self._best(goal)


def _written(value: float) -> str:
    return f"{float(f'{value:.7g}') + 0.0:,.13g}"


def _impossible(goal: Goal, nearest: Point) -> str:
    cost = _written(nearest.cost)
    effect = _written(nearest.effect)
    if goal.kind is Kind.BUDGET:
        return (
            f"no policy found keeps the constraints for {_written(goal.value)}. The cheapest "
            f"costs {cost}, with an effect of {effect}"
        )
    return (
        f"no policy found has an effect of {_written(goal.value)}. The greatest is {effect}, "
        f"at a cost of {cost}"
    )


def known_points(comparison: Comparison, origin: Origin) -> dict[str, Point]:
    """The strategies that keep the constraints."""
    return {name: Point.of(solution, origin) for name, solution in comparison.feasible.items()}


def tune(
    problem: Problem, options: Options, wtp: float, comparison: Comparison | None = None
) -> Choice:
    """The policy with the greatest net benefit, of all policies and not only the strategies."""
    require_fixed_horizon(problem)
    if comparison:
        idle = comparison.solutions[NONE]
        keeps = NONE not in comparison.failures
    else:
        idle, keeps = no_control(problem, options)
    baseline = comparison.baseline if comparison else baseline_of(problem, options, {NONE: idle})
    origin = Origin.of(idle, baseline)
    if comparison:
        known = list(known_points(comparison, origin).values())
    else:
        known = [Point.of(idle, origin)] if keeps else []
    return Chooser(problem, origin, options, known, traced=False).choose(Goal(Kind.PRICE, wtp))


def tuned_or_noted(
    problem: Problem, options: Options, wtp: float, comparison: Comparison | None, notes: list[str]
) -> Choice | None:
    """As `tune`, for an analysis that goes on without it. What falls short joins the `notes`."""
    try:
        tuned = tune(problem, options, wtp, comparison)
    except (InputError, SolveError, deadline.OutOfTime) as error:
        reason = str(error).splitlines()[0]
        notes.append(f"no policy was tuned to {wtp:g}, so a better one may exist: {reason}")
        return None
    said = filter(None, [tuned.message, *tuned.point.warnings])
    notes += [f"the tuned policy: {text}" for text in said]
    return tuned
