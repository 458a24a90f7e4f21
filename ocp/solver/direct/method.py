"""The direct method's one entry, and the order in which it tries its ways to an answer."""

from __future__ import annotations

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ocp.errors import SolveError
from ocp.numerics.integration import Path
from ocp.numerics.system import System
from ocp.solver.checks.verification import check_tolerance
from ocp.solver.direct import failure
from ocp.solver.direct.attempts import FIRST, LAST, QUICK, Kind
from ocp.solver.direct.integer.levels import with_levels
from ocp.solver.direct.nonsmooth import solve_lifted
from ocp.solver.direct.refinement.refine import MAX_VARIABLES, Unresolved
from ocp.solver.direct.search import Found, Search
from ocp.solver.direct.sweep_start import from_sweep
from ocp.solver.direct.valleys import Valley
from ocp.solver.initial_guesses import coordinate_search

log = logging.getLogger("ocp")

_TOTAL_WORK = 1500  # iterations on the first mesh, after which only the sweep is begun
_FIX = "    try --starts 20 or a looser --tol, or give the controls a `guess`"
_OTHER_GUESSES = 5
_RUGGED_STARTS = 12  # kinks that stall a solver also part many optima
_ELASTIC_STARTS = (2, 5)  # to show that the constraints cannot be kept: early on, and at the last


@dataclass(frozen=True)
class Request:
    """`also` is tried before the automatic `guesses`, of which each way takes what it needs.

    If `independent`, the sweep is to check the answer, and so should not supply its start.
    """

    search: Search
    starts: int | None
    also: Path | None
    independent: bool
    guesses: Iterator[Path]


def _quick_sweep(request: Request) -> Found | None:
    if request.independent or request.starts:
        return None
    return from_sweep(request.search, quick=True, start=request.also)


def _sweep(request: Request) -> Found | None:
    return from_sweep(request.search, quick=False, start=request.also)


def _first_guess(request: Request) -> Found:
    search, path = request.search, next(request.guesses)
    if search.kind is Kind.SMOOTH and path is search.paths[0]:
        search.paths[0] = path = coordinate_search(search.system, path)
    attempts = QUICK if search.system.problem.model.constraints else FIRST[search.kind]
    return search.finish(search.coarse(path, attempts))


def _first_guess_by_ipopt(request: Request) -> Found | None:
    search = request.search
    if search.incumbent.solved or not search.system.problem.model.constraints:  # as it was tried
        return None
    return search.finish(search.coarse(request.also or search.paths[0], FIRST[search.kind][1:]))


def _other_guesses(request: Request) -> Found | None:
    search = request.search
    stage = next(search.coarse_each(itertools.islice(request.guesses, _OTHER_GUESSES)), None)
    return replace(search.finish(stage), starts=2) if stage else None


def _lifted(request: Request) -> Found | None:
    return solve_lifted(request.search)


def _feasible_guess(request: Request, last: bool = False) -> Found | None:
    """Raises if the constraints cannot be kept."""
    search, starts = request.search, max(_ELASTIC_STARTS[last], request.starts or 0)
    path = failure.feasible_path(search, starts, last)
    return search.finish(search.coarse(path)) if path else None


def _nearest_to_feasible(request: Request) -> Found | None:
    return None if request.search.incumbent.solved else _feasible_guess(request, last=True)


def _wider_bounds(request: Request) -> Found | None:
    """Raises if the objective is unbounded."""
    path = failure.bounded_path(request.search)
    return request.search.finish(request.search.coarse(path)) if path else None


def _slow_solvers(request: Request) -> Found:
    search = request.search
    return search.finish(search.coarse(request.also or search.paths[0], LAST))


# Each way returns a checked answer, or None if it does not apply, or raises why it failed.
Way = Callable[[Request], Found | None]
_RECOVERY: tuple[Way, ...] = (
    *(_feasible_guess, _first_guess_by_ipopt, _wider_bounds, _other_guesses),
    *(_sweep, _nearest_to_feasible, _slow_solvers),
)
ORDER: dict[Kind, tuple[Way, ...]] = {
    Kind.SMOOTH: (_quick_sweep, _first_guess, _sweep, _wider_bounds, _other_guesses, _slow_solvers),
    Kind.LARGE: (_sweep, _first_guess, _wider_bounds, _slow_solvers),
    Kind.CONSTRAINED: (_first_guess, *_RECOVERY),
    Kind.NONSMOOTH: (_first_guess, _lifted, *_RECOVERY),
}


def _best_of_starts(request: Request, found: Found, troubled: bool) -> Found:
    """`found`, or a better optimum, where more starts are asked for or there is cause for them."""
    search, starts = request.search, request.starts
    if starts or troubled or search.in_doubt(found):
        rugged = _RUGGED_STARTS if troubled and search.kind is Kind.NONSMOOTH else None
        found = search.with_rivals(found, request.guesses, starts or rugged)
    valley = Valley(found.best, search.constants)
    if starts or (found.starts > 1 and not valley.swept):  # rivals began at the constant policies
        return found
    with found.kept():
        valley.add_others(search, found)
    return found


def _continuous(search: Search, starts: int | None, also: Path | None, independent: bool) -> Found:
    """The first answer that the kind's `ORDER` gives, or a better one from another start."""
    failure.raise_if_plainly_infeasible(search)
    guesses = itertools.chain([also] if also else [], search.guesses())
    request, collocation = Request(search, starts, also, independent, guesses), search.collocation
    began, errors = collocation.work, list[SolveError]()
    log.debug("the problem is %s", search.kind.value)
    spent = False
    for way in ORDER[search.kind]:
        if spent and way is not _sweep:  # its work has a limit of its own
            continue
        name = way.__name__.replace("_", " ").strip()
        try:
            found = way(request)
        except SolveError as error:
            if error.status != "failed":
                raise
            log.debug("from the %s: %s", name, error)
            errors.append(error)
            unit = collocation.cost(search.setup(search.paths[0]))
            spent = collocation.work > began + _TOTAL_WORK * unit
            if search.incumbent.remedy():
                break
            continue
        if found:
            log.debug("from the %s: checked", name)
            found = _best_of_starts(request, found, bool(errors))
            if search.incumbent.beats(found.best.trajectory, 10 * check_tolerance(search.tol)):
                raise SolveError(
                    f"a better policy than the checked optimum did not converge\n{_FIX}"
                )
            if remedy := search.incumbent.remedy():
                found.warnings.append(remedy.replace("\n   ", ". To end that,") + ".")
            return found
    if not any(isinstance(error, Unresolved) for error in errors):
        failure.raise_if_undefined(search)
    reason = next((error for error in errors if isinstance(error, Unresolved)), errors[0])
    raise SolveError(f"no start led to a checked answer: {reason}\n{_FIX}")


def solve_direct(
    search: Search, starts: int | None = None, also: Path | None = None, independent: bool = True
) -> Found:
    """The best checked optimum. The other arguments are those of a `Request`."""
    system = search.system
    search.incumbent.trials = search.paths
    if not any(len(control.levels) > 1 for control in system.controls) or not system.has_choices:
        return _continuous(search, starts, also, independent)
    relaxed = None
    try:
        relaxed = _continuous(search, starts, also, True)
    except SolveError as error:
        if error.status != "failed":
            raise
    problem, method = with_levels(search, relaxed)
    found = _continuous(search.of(System(problem)), 1, None, True)
    sign, value = system.problem.model.sign, found.best.objective
    if relaxed and relaxed.best.objective > value + check_tolerance(search.tol) * abs(value):
        with contextlib.suppress(SolveError):  # the relaxation had stopped at a poor local optimum
            relaxed = search.finish(search.coarse(found.best.path))
    bound = relaxed.best.objective if relaxed else None
    gap = None if bound is None else max(value - bound, 0) / (max(abs(value), abs(bound)) or 1)
    found.relaxation = {
        "method": method,
        "relaxed_objective": None if bound is None else sign * bound,
        "gap": gap,
    }
    # One more bed changes nothing until it allows another schedule, so it has no price.
    if not found.stage.setup.system.has_choices:
        unpriced = [replace(outcome, shadow_price=None) for outcome in found.best.constraints]
        found.optima[0] = replace(found.best, constraints=unpriced)
    return found


def check_size(system: System) -> None:
    problem = system.problem
    intervals = len(problem.breaks(problem.end.guess)) + 1
    if 3 * intervals * system.nx > MAX_VARIABLES:
        raise problem.model.root["time"].error(
            f"{system.nx} states on {intervals} steps pass the limit of {MAX_VARIABLES:,} mesh "
            "values",
            "use longer steps, fewer rows in a series, or fewer groups",
        )
