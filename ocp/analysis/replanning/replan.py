"""Fits the data so far, and finds the best policy for what is left."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property
from typing import Any

import numpy as np

from ocp.analysis.economics.choice import tune
from ocp.analysis.economics.ranking import check_choices
from ocp.analysis.fitting.bands import Bands
from ocp.analysis.fitting.calibration import Fit, calibrate
from ocp.analysis.fitting.observations import read_observations
from ocp.analysis.replanning.recovery import Breach, relaxed
from ocp.analysis.replanning.today import after, delayed
from ocp.errors import InputError, SolveError
from ocp.files.selection import Where, selection_of
from ocp.model.member_texts import some
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.policy import Policy
from ocp.runtime import deadline, progress
from ocp.runtime.display import Shown, show
from ocp.runtime.workers import parallel
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.optimization import solve
from ocp.solver.options import DEFAULT_TOL, Options
from ocp.solver.policy_table import GivenPolicy, reaches, read_policy
from ocp.solver.search.guesses import Guess
from ocp.solver.simulation import following
from ocp.solver.solution import Solution
from ocp.solver.today.past import Past
from ocp.solver.today.remainder import is_within_a_step

NEW = "new plan"
OLD = "old plan"


@dataclass(frozen=True)
class Delay:
    """The best plan, had today's controls been kept for this long. It has None if it failed."""

    delay: float
    solution: Solution | None
    breaches: list[Breach]

    def to_dict(self) -> dict[str, Any]:
        summary = self.solution.to_dict() if self.solution else {}
        totals = {key: summary.get(key) for key in ("objective", "cost", "burden")}
        return {"delay": self.delay, **totals, "broken": [*map(vars, self.breaches)]}


@dataclass(frozen=True, eq=False, repr=False)
class Replan(Shown):
    """Public: `to_dict`, `fit`, `solution`, over the whole horizon, and `today`.

    That is the fitted problem with its [past], which every function takes.
    """

    fit: Fit
    today: Problem
    history: Past
    solution: Solution
    kept: Solution | None  # going on with the given policy
    wtp: float | None
    breaches: list[Breach]
    doubt: str  # why the plan was not shown to be optimal, if it was not
    delays: list[Delay]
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
            **({"delays": [delay.to_dict() for delay in self.delays]} if self.delays else {}),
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


def _best(today: Problem, options: Options, wtp: float | None, guess: Policy | None) -> Solution:
    if wtp is not None:
        with parallel():  # here, since a worker would read the file again
            choice = tune(today, options, wtp)
        if choice.status != "optimal":
            error = SolveError(choice.message, choice.status)
            error.solution = choice.solution
            raise error
        return choice.solution
    return solve(today, "direct", options, Guess(guess) if guess else None)


def _plan(
    today: Problem, past: Past, options: Options, wtp: float | None, old: Policy | None
) -> tuple[Solution, list[Breach], str]:
    """The best policy after the `past`; the limits that it must pass; and any doubt."""
    breaches: list[Breach] = []
    sizes = {status.constraint: status.size for status in past.solution.constraints}
    try:
        if not past.beyond_limits:
            try:
                return _best(today, options, wtp, old), [], ""
            except SolveError as error:
                if error.status != "infeasible":
                    raise
        today, breaches, least = relaxed(today, sizes, options)
        return _best(today, options, wtp, least.choices), breaches, ""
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


def _overspent(past: Past) -> list[str]:
    """A warning for each total that has passed its limit already."""
    statuses = zip(past.solution.problem.model.constraints, past.solution.constraints, strict=True)
    return [
        f"{status.constraint} was broken before now, by up to {status.violation:.4g}."
        for c, status in statuses
        if c.kind == "integral" and c.relation == "<=" and status.relative_violation > BROKEN
    ]


def _in_full(today: Problem, best: Solution) -> Solution:
    """The `best` policy under the user's own limits, which may have been lifted to find it."""
    return following(today.releasing(today.controls), best.choices)


def _check_delays(problem: Problem, now: float, delays: Sequence[float]) -> None:
    for delay in delays:
        if not (0 < delay < math.inf and _next_step(problem, now + delay) < problem.end.high):
            raise InputError(
                f"cannot delay the plan by {delay:g}\n"
                f"    give a length of time above 0, and below the {problem.end.high - now:g} "
                "that is left"
            )


def _delay(
    today: Problem, past: Past, options: Options, wtp: float | None, notes: list[str], delay: float
) -> Delay:
    """What falls short joins the `notes`."""
    lead = f"with a delay of {delay:g}"
    progress.report(task=f"a delay of {delay:g}")
    try:
        later, longer = delayed(today, past, _next_step(today, today.now + delay))
        best, breaches, doubt = _plan(later, longer, options, wtp, None)
    except (SolveError, deadline.OutOfTime) as error:
        notes.append(f"{lead}, no plan was found: {str(error).splitlines()[0]}")
        return Delay(delay, None, [])
    finally:
        progress.report(task="")
    if doubt:
        notes.append(f"{lead}, {doubt.splitlines()[0]}")
    with deadline.suspended():
        solution = _in_full(later, best)
        kept = following(today.releasing(today.controls), solution.choices)
    # A limit may be passed while the plan waits, and be kept again by the time that it begins.
    found = {breach.constraint: breach for breach in breaches}
    for status in kept.constraints:
        if status.kind == "path" and status.relative_violation > 10 * BROKEN:
            breach = found.get(status.constraint, Breach(status.constraint, 0, later.now))
            found[status.constraint] = replace(breach, excess=status.violation)
    return Delay(delay, solution, [*found.values()])


def _steps_under_way(today: Problem) -> list[str]:
    specs = today.model.controls
    names = [n for n in today.controls if not specs[n].pulsed and is_within_a_step(today, n)]
    warning = (
        f"the new plan keeps the step of {some(names)} that is under way, but after a delay the "
        "steps begin afresh. So a short delay can come out better than none."
    )
    return [warning] if names else []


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
    policy: GivenPolicy | None,
    *,
    at: float | date | None = None,
    hold: bool = False,
    wtp: float | None = None,
    delay: float | Sequence[float] | None = None,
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
    A limit that can no longer be kept is lifted as little as it must be, with a warning. Each
    `delay` adds the plan that is best after today's controls are kept for that long.

    If the problem has a [past], the policy need only cover the time since, or else be None. The
    other arguments are those of `fit` and `optimize`.
    """
    check_choices(wtp, "standard")
    options = Options(tol, starts, backend).suited_to(problem)
    now = _time_of(problem, at)
    if wtp is None:
        problem.model.require_objective()
    else:
        problem.model.require_economics("--wtp needs")
    if at is not None and not (
        problem.start < now < problem.end.high
        and now >= problem.now
        and _next_step(problem, now) < problem.end.high
    ):
        first = "the end of [past]" if problem.past else "the start"
        raise InputError(
            f"cannot plan again at {now:g}\n"
            f"    choose a time between {first}, {problem.now:g}, and the end, "
            f"{problem.end.high:g}"
        )
    chosen = selection_of(sheet, where, time, period, weeks, count)
    seen = read_observations(problem, data, chosen, now)
    now = _next_step(problem, max(seen.final_row, problem.now) if at is None else now)
    if at is None and now >= problem.end.guess:
        raise InputError(
            f"{seen.table['file']}: the data run to {now:g}, and the horizon ends at "
            f"{problem.end.guess:g}, so nothing is left to plan\n"
            "    move `end` under [time], or give --at an earlier time"
        )
    lengths = [] if delay is None else np.ravel(delay).astype(float).tolist()
    _check_delays(problem, now, lengths)
    notes: list[str] = []
    if policy is not None:
        applied = read_policy(problem, policy, hold, notes, now, seen.for_policy)
    elif problem.past and now == problem.now:
        applied = Policy(np.array([problem.start, now]))
    else:
        raise InputError(
            f"nothing says what was done from {problem.now:g} to {now:g}\n"
            "    give --policy, with a table of the controls that were applied"
        )
    whole = reaches(applied, problem, max(problem.end.low, now + 1e-3 * (now - problem.start)))
    of_delays: list[str] = []
    with deadline.time_limit(time_limit):
        found = calibrate(problem, seen, applied, notes, seed=seed)
        free = found.problem.releasing(applied.controls)  # --set holds a control only from now on
        past = Past.of(free, applied, now)
        today = after(found.problem, past)
        best, breaches, doubt = _plan(today, past, options, wtp, applied if whole else None)
        delays = [_delay(today, past, options, wtp, of_delays, length) for length in lengths]
    solution = _in_full(today, best)
    said = {*today.warnings, *best.problem.warnings}
    warnings = [*found.details["warnings"], *(w for w in best.warnings if w not in said)]
    warnings += _overspent(past)
    warnings += map(_breach_warning, breaches)
    warnings += of_delays + (_steps_under_way(today) if delays else [])
    kept = following(today.releasing(applied.controls), applied) if whole else None
    warnings = [*dict.fromkeys(warnings)]
    result = Replan(found, today, past, solution, kept, wtp, breaches, doubt, delays, warnings)
    if doubt:
        raise Unproven(result)
    return result


class Unproven(SolveError):
    """The plan keeps the constraints, but was not shown to be optimal."""

    def __init__(self, result: Replan) -> None:
        super().__init__(result.doubt, "feasible", result.to_dict())
        self.result = result
        self.solution = result.solution
