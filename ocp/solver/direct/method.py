"""The direct method's one entry: search, levels where there are any, and a diagnosis on failure."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.integration import Path, integrate, rows_for
from ocp.numerics.scaling import violations
from ocp.numerics.system import System
from ocp.solver.checks.constraints import constraint_statuses, infeasible
from ocp.solver.checks.verification import check_tolerance
from ocp.solver.direct.failure import feasible_path, raise_if_unbounded, raise_if_undefined
from ocp.solver.direct.integer.levels import with_levels
from ocp.solver.direct.nonsmooth import nonsmooth_terms, solve_lifted
from ocp.solver.direct.refinement.collocation import MAX_VARIABLES, Collocation
from ocp.solver.direct.search import Effort, Found, Search
from ocp.solver.direct.sweep_start import from_sweep
from ocp.solver.direct.transcription.setup import LARGE
from ocp.solver.indirect.sweep import why_not_applicable
from ocp.solver.initial_guesses import coordinate_search


def solve_direct(
    system: System,
    tol: float,
    collocation: Collocation,
    starts: int | None = None,
    also: Path | None = None,
    independent: bool = True,
) -> Found:
    """The best checked optimum. `also` is tried before the automatic starts.

    If `independent`, it starts from a sweep only for a large model, or to recover.
    """
    _check_size(system)
    search = Search(system, tol, collocation)
    if not any(len(control.levels) > 1 for control in system.controls) or not system.has_choices:
        return _continuous(search, starts, also, independent)
    relaxed = None
    try:
        relaxed = _continuous(search, starts, also)
    except SolveError as error:
        if error.status != "failed":
            raise
    problem, method = with_levels(search, relaxed)
    found = _continuous(Search(System(problem), tol, collocation), 1, None)
    sign, value = system.problem.model.sign, found.best.objective
    if relaxed and relaxed.best.objective > value + check_tolerance(tol) * abs(value):
        with contextlib.suppress(SolveError):  # the relaxation had stopped at a poor local optimum
            relaxed = search.run(1, found.best.path)
    bound = relaxed.best.objective if relaxed else None
    found.relaxation = {
        "method": method,
        "relaxed_objective": None if bound is None else sign * bound,
        "gap": None
        if bound is None
        else max(value - bound, 0) / (max(abs(value), abs(bound)) or 1),
    }
    # One more bed changes nothing until it allows another schedule, so it has no price.
    if not found.stage.setup.system.has_choices:
        unpriced = [replace(outcome, shadow_price=None) for outcome in found.best.constraints]
        found.optima[0] = replace(found.best, constraints=unpriced)
    return found


def _check_size(system: System) -> None:
    problem = system.problem
    intervals = len(problem.breaks(problem.end.guess)) + 1
    if 3 * intervals * system.nx > MAX_VARIABLES:
        raise problem.model.root["time"].error(
            f"{system.nx} states on {intervals} steps pass the limit of {MAX_VARIABLES:,} mesh "
            "values",
            "use longer steps, fewer rows in a series, or fewer groups",
        )


def _continuous(
    search: Search, starts: int | None, also: Path | None, independent: bool = True
) -> Found:
    system = search.system
    _raise_if_plainly_infeasible(search)
    nonsmooth = nonsmooth_terms(system.problem.model)
    large = system.nx > LARGE
    smooth = not (nonsmooth or search.linear.any() or system.problem.model.constraints)
    # Slow recoveries wait while lifting or the sweep may do better.
    search.patient = not (nonsmooth or (smooth and why_not_applicable(system) is None))
    if starts is None and (large or (smooth and not independent)):
        found = from_sweep(search, quick=not large, start=also)
        if found and (large or not found.stage.nonconvex):
            return found
        also = found.best.path if found else also  # there may be other optima
    guessed = any(control.guess is not None for control in system.controls)
    if smooth and system.nu <= 6 and not guessed and search.paths[0].complete:
        search.paths[0] = coordinate_search(system, search.paths[0])
    with contextlib.suppress(SolveError):
        return search.run(starts, also, hasty=True)
    search.patient = True
    if nonsmooth and (found := solve_lifted(search, nonsmooth)):
        return found
    if not any(path.complete for path in search.paths):
        raise_if_undefined(system)
    path = None
    if system.problem.model.constraints and system.has_choices:
        path = feasible_path(search, max(3, starts or 0))
    raise_if_unbounded(search)
    if not large and (found := from_sweep(search, quick=False)):
        return found
    try:
        return search.run(starts and starts + 1, path)
    except SolveError as error:
        failure = error
    raise_if_undefined(system)
    raise SolveError(
        f"no start led to a checked answer; on the last, {failure}\n"
        "    try --starts 20 or a looser --tol, or give the controls a `guess`"
    )


def solve_again(
    system: System, tol: float, collocation: Collocation, before: Found
) -> Found | None:
    """On the mesh of an answer to the same model with other numbers, if its times still fit."""
    setup, trajectory = before.stage.setup, before.stage.trajectory
    problem, other = system.problem, setup.system.problem
    one, two = ((p.model, p.start, p.end, p.breaks(p.end.guess)) for p in (problem, other))
    alike = np.array_equal(system.pointwise, setup.system.pointwise) and system.has_choices
    if one != two or not alike or before.relaxation or collocation.degree:
        return None
    search = Search(system, tol, collocation, ([before.best.path], trajectory.scales))
    quick = setup.smooth and not problem.model.constraints  # then the sweep can take over
    effort = Effort.LEAST if quick else Effort.FULL
    return search.near(trajectory, replace(setup, system=system, tol=tol), effort)


def _raise_if_plainly_infeasible(search: Search) -> None:
    """Constraints that nothing can change: at the start, or when there is nothing to choose."""
    system, path, limit = search.system, search.paths[0], check_tolerance(search.tol)
    if not system.problem.model.constraints:
        return
    if not system.has_choices:
        t, middle = rows_for(system, np.linspace(path.t[0], path.t[-1], 2001))
        path = integrate(system, t, system.bounds(middle)[0])
        broken = [
            o
            for o in constraint_statuses(system, path, search.scales)
            if o.relative_violation > limit
        ]
        if broken and path.complete:
            raise infeasible(broken)
    by_state, by_control = system.path_uses
    fixed = ~(by_state @ (system.x_low < system.x_high) | by_control @ (system.low < system.high))
    excess = system.running_and_path(path.x[:1], path.u[:1], path.clock[:1])[1][0]
    broken_by = violations(excess, system.path_equal)
    for i in np.flatnonzero(fixed & (broken_by > limit * search.scales.path)):
        text, amount = system.equations.path_constraints[i].text, float(broken_by[i])
        if math.isfinite(amount):
            raise SolveError(
                f"the constraint {text} cannot be met: the initial state already breaks it by "
                f"{amount:.6g}\n    loosen it, or correct the initial values",
                "infeasible",
                {
                    "constraints": [
                        {
                            "constraint": text,
                            "active": True,
                            "violation": amount,
                            "shadow_price": None,
                        }
                    ]
                },
            )
