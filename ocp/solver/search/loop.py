"""The one loop: take a start, solve a first mesh, refine, check, and keep the best."""

from __future__ import annotations

import logging
from dataclasses import replace

from ocp.errors import SolveError
from ocp.runtime import deadline
from ocp.solver.checks.agreement import gaps
from ocp.solver.direct.collocation import MeshSolution, work_of
from ocp.solver.direct.refinement.refine import Refinement, Unresolved
from ocp.solver.form.extremal import Extremal
from ocp.solver.search.best import Optimum
from ocp.solver.search.event_order import first_answer
from ocp.solver.search.failure import raise_if_undefined
from ocp.solver.search.search import Search, Start
from ocp.solver.tuning import REFINEMENT, SEARCH

log = logging.getLogger("ocp")

_FIX = "    try --starts 20 or a looser --tol, or give the controls a `guess`"
_CUT_SHORT = "the time limit cut short the search for a better optimum."
_RIVAL_SHARE = 0.4  # of the usual work of refinement


def has_levels(search: Search) -> bool:
    """Whether a level is still to be chosen."""
    return any(len(c.levels) > 1 and not c.is_held for c in search.problem.limits.values())


def find_optima(search: Search) -> Optimum:
    """The best checked optimum. Raises `SolveError` if there is none, or if a policy beats it."""
    best = search.best
    try:
        for source in search.order.with_levels if has_levels(search) else search.order.sources:
            starts = source.starts(search)
            while source.when(search) and (start := next(starts, None)):
                pursue(search, start, source.name)
    except deadline.OutOfTime:
        if not best.optima:
            raise
        search.warnings.append(_CUT_SHORT)
    if not best.optima:
        unresolved = [error for error in search.errors if isinstance(error, Unresolved)]
        if not unresolved:
            raise_if_undefined(search)
        reason = (*unresolved, *search.errors, "no policy could be simulated")[0]
        raise SolveError(f"no start led to a checked answer: {reason}\n{_FIX}")
    with deadline.suspended():
        if best.better_than_optimum():
            raise SolveError(f"a better policy than the checked optimum did not converge\n{_FIX}")
    return best.optima[0]


def pursue(search: Search, start: Start, source: str) -> None:
    """Adds the optimum that `start` leads to, or else notes why there is none."""
    log.debug("from %s", source)
    try:
        first = first_answer(search, start)
        if not any(_same(first.extremal, known.extremal) for known in search.known):
            _finish(search, start, first)
            search.known.append(first)
        search.answered.append(source)
    except SolveError as error:
        log.debug("from %s: %s", source, error)
        search.errors.append(error)
    finally:
        search.best.close_history()
    search.starts += bool(search.best.optima) and start.listed


def refinement_for(search: Search, first: MeshSolution, share: float = 1) -> Refinement:
    """With a budget of work in proportion to the first mesh."""
    allowed = share * REFINEMENT.work * max(1, 1e-6 / search.options.tol) ** 0.25
    limit = search.collocation.work + allowed * work_of(first.setup)
    order = search.order
    offer = search.best.offer
    return Refinement(search.problem, search.collocation, offer, limit, order.near, order.switching)


def _finish(search: Search, start: Start, first: MeshSolution) -> None:
    """A rival to a known optimum is refined roughly first, and in full only if it may be better."""
    best = search.best
    tol = search.options.tol
    refinement = refinement_for(search, first, _RIVAL_SHARE if best.optima else start.share)
    found = first
    if best.optima:
        rough = max(tol, SEARCH.listed_tol)
        wanted = start.listed and len(best.optima) <= max(SEARCH.listed, search.options.starts or 0)
        size = best.optima[0].checked.extremal.scales.objective
        if first.objective > best.optima[0].objective + rough * size:
            refinement = replace(refinement, near=search.order.briefly_near)
        if not wanted and first.objective > best.optima[0].objective + SEARCH.hopeless * size:
            return
        found, error = refinement.refine(first, rough, 0)
        if any(_same(found.extremal, known.checked.extremal, error) for known in best.optima):
            return
        if found.objective > best.optima[0].objective + 2 * error * size:
            if not wanted:
                return
            tol = rough
    checked, last = refinement.finish(found, tol, REFINEMENT.reshapes * (tol == search.options.tol))
    best.add(Optimum(checked, last, first, start.from_sweep), tol, start.listed)


def _same(new: Extremal, known: Extremal, error: float = SEARCH.listed_tol) -> bool:
    """Whether two rough answers, whose objectives have about this `error`, are one optimum.

    If the `new` one is only a little worse, it is of no interest either way. Another order of the
    events, or another number of time steps, makes another optimum however close it is.
    """
    gap = gaps(new, known)
    if new.objective > known.objective and gap.objective < SEARCH.listed_tol:
        return True
    other_end = new.ocp.discrete and new.mesh.count != known.mesh.count
    if other_end or new.ocp.order != known.ocp.order:
        return False
    return gap.objective < SEARCH.same_objective or (
        gap.objective < 3 * error and gap.control < 0.03
    )
