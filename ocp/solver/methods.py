"""What each of the two methods comes to, on one problem."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.model.member_texts import constraint_names
from ocp.model.problem import Problem
from ocp.runtime import deadline
from ocp.runtime.extras import require
from ocp.solver.checks.constraints import constraint_statuses, in_conflict, infeasible
from ocp.solver.checks.verification import Checked, prices_of
from ocp.solver.direct.nlp.pyomo_dae import refuse_unsupported
from ocp.solver.form.tabulation import rough_policy
from ocp.solver.indirect.sweep import Conflict, why_not_applicable
from ocp.solver.indirect.work import Work
from ocp.solver.options import is_large
from ocp.solver.runs import follow_closely
from ocp.solver.search.failure import raise_if_plainly_infeasible
from ocp.solver.search.loop import find_optima
from ocp.solver.search.search import Search
from ocp.solver.search.sweeps import Sweeps
from ocp.solver.tuning import CHECK, MESH, SWEEP


@dataclass
class Outcome:
    """An `answer`, or else an `error`."""

    answer: Checked | None = None
    error: SolveError | None = None
    iterations: int = 0
    started_from: str | None = None
    gap: float | None = None  # the sweep's: what any feasible change could still gain
    starts: int = 1

    def to_dict(self, sign: float) -> dict[str, Any]:
        if not self.answer:
            assert self.error
            summary = {"status": self.error.status, "objective": None, "message": str(self.error)}
            return {**summary, "iterations": self.iterations}
        return {
            "status": "optimal",
            "objective": sign * self.answer.objective + 0.0,
            "iterations": self.iterations,
            "intervals": self.answer.extremal.mesh.count,
            "started_from": self.started_from,
        }


def not_applicable(reason: str) -> Outcome:
    return Outcome(error=SolveError(reason, "not_applicable"))


def skipped(problem: Problem) -> Outcome:
    """The direct method's, for a model that is left to the sweep."""
    reason = f"collocation is too slow for {len(problem.states):,} states"
    return Outcome(error=SolveError(reason, "skipped"))


def refuse_unsolvable(problem: Problem, backend: str) -> None:
    """Raises `InputError` if the direct method cannot take the problem, with this back end."""
    require(backend)
    if backend == "pyomo":
        refuse_unsupported(problem)
    intervals = len(problem.steps or problem.breaks(problem.end.guess)) + 1
    if 3 * intervals * len(problem.states) > MESH.most_values:
        raise problem.model.root["time"].error(
            f"{len(problem.states)} states on {intervals} steps pass the limit of "
            f"{MESH.most_values:,} mesh values",
            "use longer steps, fewer rows in a series, or fewer groups",
        )


def by_collocation(search: Search) -> Outcome:
    refuse_unsolvable(search.problem, search.options.backend)
    try:
        find_optima(search)
    except SolveError as error:
        return Outcome(error=error, iterations=search.collocation.iterations)
    return best_of(search)


def best_of(search: Search) -> Outcome:
    best = search.best.optima[0]
    started_from = "indirect" if best.from_sweep else None
    return Outcome(best.checked, None, search.collocation.iterations, started_from)


def by_sweep(search: Search, guessed: bool = False, rival: Checked | None = None) -> Outcome:
    """From constant policies, and if `guessed` from the guess.

    As a second opinion on a `rival`, it has less work to spend, and tries no more starts once it
    has come as low.
    """
    problem = search.problem
    if reason := why_not_applicable(problem):
        return not_applicable(reason)
    large = is_large(problem)
    allowed = (SWEEP.second_opinion if rival else SWEEP.alone) * (1 + (search.ocp.nx / 40) ** 2)
    sweeps = Sweeps(search, Work(math.inf if large else allowed), guessed)
    count = search.options.starts or (1 + bool(guessed and search.guess) if large else SWEEP.starts)
    try:
        if not rival:
            raise_if_plainly_infeasible(search)
        answer = sweeps.best(count, rival.objective if rival else -math.inf)
        if not rival and search.best.better_than(answer):
            raise SolveError("a constant policy does better than its answer")
    except (SolveError, deadline.OutOfTime, KeyboardInterrupt) as error:
        if not rival:
            sweeps.offer()
        if not isinstance(error, SolveError):
            raise
        failure = _infeasible(search, error) if isinstance(error, Conflict) and large else error
        return Outcome(error=failure, iterations=sweeps.work.rounds)
    return Outcome(answer, None, sweeps.work.rounds, gap=sweeps.gap, starts=sweeps.starts)


def _infeasible(search: Search, conflict: Conflict) -> SolveError:
    """Unless a policy is known that keeps the constraints, or the nearest does so after all."""
    nearest = conflict.nearest
    run = follow_closely(search.problem, rough_policy(nearest))[0]
    statuses = constraint_statuses(run.system, run.path, nearest.scales, prices_of(run, nearest))
    worst = max(status.relative_violation for status in statuses)
    if worst <= CHECK.broken or search.best.feasible():
        return conflict
    broken = [one for one in statuses if one.relative_violation > CHECK.broken]
    weights = np.array([abs(one.shadow_price or 0) * one.size for one in statuses])
    pressing = itertools.compress(statuses, weights > weights.max() / 1000)
    names = constraint_names(dict.fromkeys(one.constraint for one in (*broken, *pressing)))
    return in_conflict(broken, names) if len(weights[weights > 0]) > 1 else infeasible(broken)
