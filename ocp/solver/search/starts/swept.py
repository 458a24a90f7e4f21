"""A rough sweep as the direct method's first guess, multipliers and mesh.

It saves most of IPOPT's iterations, and its paths are always true ones. But the two methods then no
longer check each other, so the answer says where it started.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

from ocp.errors import SolveError
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.first_mesh import first_setup, with_corners_of
from ocp.solver.form.compartments import Compartments
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.tabulation import rough_policy
from ocp.solver.indirect.sweep import Sweep, why_not_applicable
from ocp.solver.indirect.work import Work
from ocp.solver.runs import trial
from ocp.solver.search.search import Search, Start
from ocp.solver.tuning import SWEEP

log = logging.getLogger("ocp")

_QUICK = (1e-4, 60, 14)  # a sweep's tolerance, steps and rounds
_PATIENT = (1e-6, 100, 150)
_CONSTRAINED_SHARE = 0.1  # of the usual work of refinement, since other starts have failed there


def can_lead(search: Search) -> bool:
    """Whether the direct method can start from a sweep's answer, which needs fixed knots."""
    problem = search.problem
    if problem.model.hybrid or problem.end.free or any(x.free for x in problem.initial.values()):
        return False
    return not why_not_applicable(problem)


def rough_sweep(
    search: Search, path: Trajectory, quick: bool, damping: float = 0
) -> Extremal | None:
    tol, steps, rounds = _QUICK if quick else _PATIENT
    try:
        return Sweep(
            search.ocp,
            tol,
            path,
            search.scales,
            Work(SWEEP.second_opinion),
            steps,
            damping,
        ).rough(rounds)
    except SolveError as error:
        log.debug("the sweep failed: %s", error)
        return None


def path_of(search: Search, rough: Extremal) -> Trajectory:
    """The simulated path of its policy."""
    return trial(search.problem, rough_policy(rough)).path


def start_from(search: Search, rough: Extremal, quick: bool) -> Start:
    ocp = search.ocp
    paths = [rough.path]
    finer = 1 if quick or search.first_setup.is_large else 4
    compartments = Compartments(ocp, paths, rough.scales)
    setup = first_setup(
        ocp, search.options, paths, rough.scales, search.linear, compartments, finer
    )
    attempts = search.order.briefly_near if quick else search.order.near
    return Start(with_corners_of(setup, rough), rough, attempts, from_sweep=True)


def starts_from(search: Search, rough: Extremal | None, damping: float = 0) -> Iterator[Start]:
    """From a quick sweep's answer. If that is too far from an optimum, the sweep goes on."""
    if not rough:
        return
    failures = len(search.errors)
    yield start_from(search, rough, True)
    if len(search.errors) > failures:
        rough = rough_sweep(search, path_of(search, rough), False, damping)
        yield from [start_from(search, rough, False)] if rough else []


def quick_sweep(search: Search) -> Iterator[Start]:
    yield from starts_from(search, rough_sweep(search, search.paths[0], True))


def patient_sweep(search: Search) -> Iterator[Start]:
    """Its policy stands in for an answer, should the direct method find none."""
    tol, steps, rounds = _PATIENT
    try:
        sweep = Sweep(
            search.ocp, tol, search.paths[0], search.scales, Work(SWEEP.second_opinion), steps
        )
        rough = sweep.rough(rounds)
    except SolveError as error:
        log.debug("the sweep failed: %s", error)
        return
    for extremal, gap in sweep.stand_ins():
        search.best.offer_stand_in(extremal, gap)
    start = start_from(search, rough, False)
    yield replace(start, share=_CONSTRAINED_SHARE) if search.problem.model.constraints else start
