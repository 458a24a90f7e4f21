"""Fits the data so far, and finds the best policy for what is left."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import Any

import numpy as np

from ocp.analysis.economics.choice import tune
from ocp.analysis.economics.ranking import check_choices
from ocp.analysis.fitting.bands import Bands
from ocp.analysis.fitting.calibration import Fit, calibrate
from ocp.analysis.fitting.observations import read_observations
from ocp.analysis.replanning.past import Past
from ocp.analysis.replanning.recovery import Breach, relaxed
from ocp.analysis.replanning.remainder import for_remainder, from_remainder, lies_ahead, remainder
from ocp.errors import InputError, SolveError
from ocp.files.selection import Where, selection_of
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.policy import Policy
from ocp.numerics.system import System
from ocp.runtime import deadline
from ocp.runtime.display import Shown, show
from ocp.runtime.workers import parallel
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.optimization import solve
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.policy_table import GivenPolicy, reaches, read_policy
from ocp.solver.search.guesses import Guess
from ocp.solver.simulation import following
from ocp.solver.solution import Solution

NEW = "new plan"
OLD = "old plan"


@dataclass(frozen=True, eq=False, repr=False)
class Replan(Shown):
    """Public: `to_dict`, `fit`, and `solution`, over the whole horizon."""

    fit: Fit
    history: Past
    solution: Solution
    kept: Solution | None  # going on with the given policy
    wtp: float | None
    breaches: list[Breach]
    doubt: str  # why the plan was not shown to be optimal, if it was not
    warnings: list[str]

    @property
    def at(self) -> float:
        return self.history.now

    @property
    def past(self) -> Solution:
        return self.history.solution

    @property
    def state(self) -> dict[str, float]:
        """Today's, before any pulse that is due today."""
        return dict(zip(self.past.problem.states, self.history.state.tolist(), strict=False))

    @property
    def plans(self) -> dict[str, Solution]:
        return {NEW: self.solution} | ({OLD: self.kept} if self.kept else {})

    @cached_property
    def forecasts(self) -> dict[str, tuple[Array, Bands]]:
        """Of what is observed, at the spacing of the data."""
        seen = self.fit.observations
        found = {}
        for name, plan in self.plans.items():
            step = max(seen.spacing, (plan.t[-1] - self.at) / 500)
            t = np.arange(seen.last, plan.t[-1] + 1e-9 * step, step)
            since = (t[:, None] - (seen.t[-1] - seen.since[-1])).clip(plan.t[0])
            found[name] = (t, self.fit.forecast(t, since, plan.choices))
        return found

    def _gain(self, kept: Solution) -> float:
        new = self.solution
        if self.wtp is not None:
            return self.wtp * (kept.burden - new.burden) - (new.cost - kept.cost)
        return new.problem.model.sign * ((kept.objective or 0) - (new.objective or 0))

    def to_dict(self) -> dict[str, Any]:
        def told(plan: Solution) -> dict[str, Any]:
            summary = plan.to_dict()
            keys = ("objective", "cost", "burden", "outcomes")
            return {key: summary[key] for key in (*keys, "constraints") if key in summary}

        status = (
            {"status": "feasible", "message": self.doubt} if self.doubt else {"status": "optimal"}
        )
        return {
            **status,
            "at": self.at,
            "estimates": self.fit.estimates,
            "intervals": self.fit.intervals,
            "state": self.state,
            **told(self.solution),
            "policy": self.solution.policy,
            **self.solution.events,
            "kept": told(self.kept) if self.kept else None,
            "gain": self._gain(self.kept) if self.kept else None,
            "wtp": self.wtp,
            "broken": [vars(breach) for breach in self.breaches],
            "fit": self.fit.to_dict(),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return str(show("replan_text", self))


def _time_of(problem: Problem, at: float | date | None) -> float:
    if not isinstance(at, date):
        return math.inf if at is None else at
    if not (first := problem.calendar.first_date):
        raise problem.model.root["time"].error(
            f"the date {at} cannot be placed", "add the date of the start, as date = 2027-01-04"
        )
    return problem.calendar.clock(first, False)(datetime.fromisoformat(at.isoformat()))


def _best(rest: Problem, options: Options, wtp: float | None, guess: Policy | None) -> Solution:
    if wtp is not None:
        with parallel():  # here, since a worker would read the file again
            choice = tune(rest, options, wtp)
        if choice.status != "optimal":
            error = SolveError(choice.message, choice.status)
            error.solution = choice.solution
            raise error
        return choice.solution
    return solve(rest, "direct", options, Guess(guess) if guess else None)


def _is_broken_now(past: Past) -> bool:
    """Whether the states are beyond a limit that no control can mend at once."""
    system = System(past.solution.problem)
    path = past.solution.path
    now = [past.row]
    excess = system.excesses(path.x[now], path.u[now], path.clock[now])[0]
    sizes = np.array([s.size for s in past.solution.constraints if s.kind == "path"])
    return bool(((excess > BROKEN * sizes) & ~system.path_uses[1].any(axis=1)).any())


def _plan(
    rest: Problem, past: Past, options: Options, wtp: float | None, old: Policy | None
) -> tuple[Solution, list[Breach], str]:
    """The best policy for the `rest`; the limits that it must pass; and any doubt."""
    breaches: list[Breach] = []
    sizes = {status.constraint: status.size for status in past.solution.constraints}
    try:
        if not _is_broken_now(past):
            try:
                return _best(rest, options, wtp, old), [], ""
            except SolveError as error:
                if error.status != "infeasible":
                    raise
        rest, breaches, least = relaxed(rest, past.now, sizes, options)
        return _best(rest, options, wtp, least.choices), breaches, ""
    except SolveError as error:
        if error.status != "feasible" or not error.solution:
            raise
        return error.solution, breaches, str(error)


def _breach_warning(breach: Breach) -> str:
    lead = f"{breach.constraint} cannot be kept: the plan passes it by up to {breach.excess:.4g}"
    if breach.until is None:
        return f"{lead}, which is the least found."
    how = "the quickest way back that the other limits allow"
    return f"{lead}, and takes {how}, by t = {breach.until:.4g}."


def _broken_before(past: Past, whole: Solution) -> list[str]:
    """A warning for each constraint that no plan can keep any more."""
    problem = whole.problem
    statuses = []
    every = (problem.model.constraints, past.solution.constraints, whole.constraints)
    for c, so_far, in_all in zip(*every, strict=True):
        if c.kind == "path" or (c.kind == "integral" and c.relation == "<="):
            statuses.append(so_far)
        elif c.kind == "at" and not lies_ahead(problem, c, past.now):
            statuses.append(in_all)
    return [
        f"{status.constraint} was broken before now, by up to {status.violation:.4g}."
        for status in statuses
        if status.relative_violation > BROKEN
    ]


def _next_step(problem: Problem, t: float) -> float:
    """In discrete time, a plan can change only as a step begins."""
    if not problem.model.step:
        return t
    step = problem.constant(problem.model.step)
    count = math.ceil((t - problem.start) / step - 1e-6)
    return float(f"{problem.start + count * step:.15g}")


@ignoring_float_errors
def replan(
    problem: Problem,
    data: str | os.PathLike[str] | Any,
    policy: GivenPolicy,
    *,
    at: float | date | None = None,
    hold: bool = False,
    wtp: float | None = None,
    seed: int = 0,
    sheet: str | None = None,
    where: Where = None,
    time: str | None = None,
    period: float | str | None = None,
    weeks: str | None = None,
    count: bool = False,
    tol: float = DEFAULT_TOL,
    starts: int | None = None,
    time_limit: float | None = None,
    backend: str = "casadi",
) -> Replan:
    """Fit `data` under the `policy` that was applied, and optimise from its last row or from `at`.

    What was spent counts against integral constraints, and steps and rates carry on. A decided
    value that has acted keeps its value. With `wtp`, the net benefit takes the objective's place.
    A limit that can no longer be kept is lifted as little as it must be, with a warning. The other
    arguments are those of `fit` and `optimize`.
    """
    check_choices(wtp, "standard")
    options = Options(tol, starts, backend).suited_to(problem)
    now = _time_of(problem, at)
    if wtp is None:
        problem.model.require_objective()
    else:
        problem.model.require_economics("--wtp needs")
    if at is not None and not (
        problem.start < now < problem.end.high and _next_step(problem, now) < problem.end.high
    ):
        raise InputError(
            f"cannot plan again at {now:g}\n"
            f"    choose a time between the start, {problem.start:g}, and the end, "
            f"{problem.end.high:g}"
        )
    chosen = selection_of(sheet, where, time, period, weeks, count)
    seen = read_observations(problem, data, chosen, now)
    now = _next_step(problem, seen.final_row if at is None else now)
    if at is None and now >= problem.end.guess:
        raise InputError(
            f"{seen.table['file']}: the data run to {now:g}, and the horizon ends at "
            f"{problem.end.guess:g}, so nothing is left to plan\n"
            "    move `end` under [time], or give --at an earlier time"
        )
    notes: list[str] = []
    applied = read_policy(problem, policy, hold, notes, now, seen.for_policy)
    with deadline.time_limit(time_limit):
        found = calibrate(problem, seen, applied, notes, seed=seed)
        free = found.problem.releasing(applied.controls)  # --set holds a control only from now on
        past = Past.of(free, applied, now)
        whole = reaches(applied, problem, max(problem.end.low, now + 1e-3 * (now - problem.start)))
        rest = remainder(found.problem, past, tol)
        old = for_remainder(applied) if whole else None
        best, breaches, doubt = _plan(rest, past, options, wtp, old)
    plan = past.continued(from_remainder(best.choices, problem))
    solution = following(free.releasing(problem.controls), plan)
    said = {*rest.warnings, *best.problem.warnings}
    warnings = [*found.details["warnings"], *(w for w in best.warnings if w not in said)]
    warnings += _broken_before(past, solution)
    warnings += map(_breach_warning, breaches)
    kept = following(free, applied) if whole else None
    warnings = [*dict.fromkeys(warnings)]
    result = Replan(found, past, solution, kept, wtp, breaches, doubt, warnings)
    if doubt:
        raise Unproven(result)
    return result


class Unproven(SolveError):
    """The plan keeps the constraints, but was not shown to be optimal."""

    def __init__(self, result: Replan) -> None:
        super().__init__(result.doubt, "feasible", result.to_dict())
        self.result = result
        self.solution = result.solution
