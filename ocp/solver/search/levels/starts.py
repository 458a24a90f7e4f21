"""Starts with every level fixed, chosen with the help of the problem that has no levels."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.policy import Policy
from ocp.numerics.system import System
from ocp.solver.checks.constraints import constraint_statuses, infeasible, relative_violations
from ocp.solver.form.tabulation import rough_policy
from ocp.solver.runs import follow_closely, trial
from ocp.solver.search.best import Optimum
from ocp.solver.search.failure import raise_if_plainly_infeasible
from ocp.solver.search.guesses import sketched, tried
from ocp.solver.search.levels.branching import branch_and_bound
from ocp.solver.search.levels.local_search import local_optima
from ocp.solver.search.levels.schedules import Schedules
from ocp.solver.search.levels.screen import Screen
from ocp.solver.search.loop import find_optima, pursue
from ocp.solver.search.search import Search, Start
from ocp.solver.tuning import SEARCH, check_tolerance


def _without_levels(problem: Problem) -> Problem:
    return replace(problem, limits={n: replace(c, levels=()) for n, c in problem.limits.items()})


def _with_levels_of(original: Problem, problem: Problem) -> Problem:
    limits = {n: replace(c, levels=original.limits[n].levels) for n, c in problem.limits.items()}
    return replace(problem, limits=limits)


class _Guide(NamedTuple):
    """The best that is known without the levels: its `values` by decision, and any `optimum`."""

    values: Array
    policy: Policy
    optimum: Optimum | None


def with_fixed_levels(search: Search) -> Iterator[Start]:
    raise_if_plainly_infeasible(search)
    relaxation = search.of(_without_levels(search.problem), search.guess)
    relaxation.patience = SEARCH.relaxed_work
    relaxed = None
    conflict = None
    try:
        relaxed = find_optima(relaxation)
    except SolveError as error:
        if error.status == "unbounded":
            raise
        conflict = error if error.status == "infeasible" else None
    if relaxed:
        ocp = relaxed.last.setup.ocp
        schedules = Schedules(ocp.narrowed(_with_levels_of(search.problem, ocp.problem)))
        guide = _Guide(
            schedules.values(relaxed.checked.extremal), relaxed.checked.run.policy, relaxed
        )
    else:
        kept = relaxation.best.feasible()
        run = kept.run if kept else relaxation.simple.runs[0]
        ocp = relaxation.ocp_of(run)
        schedules = Schedules(ocp.narrowed(_with_levels_of(search.problem, ocp.problem)))
        guide = _Guide(schedules.sampled(run), run.policy, None)
    for run in tried(search.problem, [guide.policy]):  # this rounds it
        search.best.offer_run(run, search.scales)
    alone = not System(schedules.narrowed(schedules.lowest, schedules.lowest)).has_choices
    # That the problem is infeasible without its levels is local evidence. Trying them all is proof.
    if conflict and not (search.best.feasible() or (alone and schedules.count <= SEARCH.simulated)):
        raise conflict
    method = yield from (_screened if alone else _branched)(search, schedules, guide)
    if search.best.optima:
        search.levels = _evidence(search, relaxation, method)
        if (count := len(relaxation.best.optima)) > 1 and method != "enumeration":
            search.warnings.append(
                f"without the levels, {count} distinct local optima were found, so there may be a "
                "better schedule. Try more --starts."
            )


def _start(search: Search, schedules: Schedules, row: Array, policy: Policy) -> Iterator[Start]:
    for run in tried(schedules.narrowed(row, row), [policy]):
        attempts = search.order.quick if search.best.optima else search.order.cold
        start = search.start_at(run if run.is_bounded else sketched(run), attempts, settled=True)
        yield replace(start, listed=not search.best.optima)


def _screened(search: Search, schedules: Schedules, guide: _Guide) -> Generator[Start, None, str]:
    relaxed = guide.optimum
    screen = Screen(schedules, relaxed.checked.extremal.scales if relaxed else search.scales)
    exhaustive = schedules.count <= screen.enumerated
    rows = schedules.every() if exhaustive else local_optima(screen, guide.values)
    row = _verified(search, screen, rows, exhaustive)
    yield from _start(search, schedules, row, schedules.policy(row))
    return "enumeration" if exhaustive else "rounding and local search"


def _verified(search: Search, screen: Screen, rows: Array, exhaustive: bool) -> Array:
    """The best of `rows`. The screen shortlists, and the adaptive integrator decides."""
    scales = screen.scales
    objective, broken = screen(rows)
    best: Array | None = None
    lowest = np.inf
    for i in np.argsort(objective, kind="stable"):
        if objective[i] >= lowest + 1e-4 * scales.objective * (objective[i] != lowest):
            break
        if broken[i] < 1e-3:
            run = follow_closely(search.problem, screen.schedules.policy(rows[i]))[0]
            holds = (
                relative_violations(run.system, run.path, scales).max(initial=0)
                <= search.options.tol
            )
            if holds and run.objective < lowest:
                search.best.offer_run(run, scales)
                best = rows[i]
                lowest = run.objective
    if best is not None:
        return best
    if not np.isfinite(broken).any():
        raise SolveError("no schedule of levels can be integrated")
    run = follow_closely(search.problem, screen.schedules.policy(rows[broken.argmin()]))[0]
    statuses = constraint_statuses(run.system, run.path, scales)
    error = infeasible([status for status in statuses if status.violation > 0])
    if exhaustive:
        raise error
    message = f"the search over levels found no feasible schedule: {error}"
    raise SolveError(message, details=error.details)


def _branched(search: Search, schedules: Schedules, guide: _Guide) -> Generator[Start, None, str]:
    best = None
    complete = False
    if guide.optimum:
        best, complete = branch_and_bound(search, schedules, guide.optimum.last)
    if best:
        yield from _start(search, schedules, best[0], rough_policy(best[1].extremal))
    branched = search.best.optima[:1]
    # The branches keep one order of the events, and one valley. Other schedules may leave them.
    rows = [*schedules.roundings(guide.values)]
    others = [*schedules.gathered(rows[0]), *([] if branched else rows)]
    for row in dict.fromkeys(map(tuple, others)):
        yield from _start(search, schedules, np.array(row), guide.policy)
    if search.best.optima or best:
        return (
            "branch and bound"
            if branched == search.best.optima[:1]
            else "rounding and local search"
        )
    if not guide.optimum:
        raise SolveError(
            "the problem with values between the levels could not be solved\n"
            "    give the controls a `guess`, or try --starts 20"
        )
    one_order = not (schedules.ocp.phases.moves or search.problem.model.guards)
    proven = complete and one_order and not search.best.feasible()
    raise SolveError(
        "no schedule of levels was found that keeps the constraints, though values between "
        "the levels can\n    add a level, or shorten the step",
        "infeasible" if proven else "failed",
    )


def _evidence(search: Search, relaxation: Search, method: str) -> dict[str, object]:
    """The gap is to the best optimum found without levels. That is local, and so it is no bound."""
    best = search.best.optima[0].checked
    value = best.objective
    optima = relaxation.best.optima
    if optima and optima[0].objective > value + check_tolerance(search.options.tol) * abs(value):
        run = trial(relaxation.problem, best.run.policy)
        pursue(
            relaxation,
            relaxation.start_at(run, search.order.cautious + search.order.cold),
            "the levels",
        )
    if not relaxation.best.optima:
        return {"method": method, "relaxed_objective": None, "gap": None}
    relaxed = relaxation.best.optima[0].objective
    gap = max(value - relaxed, 0) / (max(abs(value), abs(relaxed)) or 1)
    return {"method": method, "relaxed_objective": search.problem.model.sign * relaxed, "gap": gap}
