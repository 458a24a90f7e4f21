"""From one start to a first answer: the walk through neighbouring orders of the events.

One NLP keeps its events in order. Where its answer presses two together, or presses a guard against
its threshold, a better one may lie in the next order. So the policy is pushed a little further and
simulated, and that run gives the next order. The walk ends when it stops gaining.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.numerics.trajectory import Trajectory
from ocp.runtime import progress
from ocp.solver.direct.attempts import Stop
from ocp.solver.direct.collocation import MeshSolution, Stopped
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.phases import scheduled_times
from ocp.solver.form.tabulation import rough_policy
from ocp.solver.runs import trial
from ocp.solver.search.guesses import sketched
from ocp.solver.search.search import Search, Start
from ocp.solver.tuning import MESH, REFINEMENT, SEARCH

log = logging.getLogger("ocp")

_ONWARD = (0.05, 0.25)  # of the move so far: how far a policy goes on, to pass a guard's threshold


def first_answer(search: Search, start: Start) -> MeshSolution:
    """The best on a first mesh. Raises `Stopped` if there is none."""
    progress.report(stage="solving on the first mesh")
    found = search.collocation.solve(start.setup, start.guess, start.attempts)
    ocp = start.setup.ocp
    if not (ocp.phases.moves or ocp.problem.model.guards):
        return found
    best: MeshSolution | None = None
    seen: set[object] = set()
    for _ in range(SEARCH.orders):
        extremal = found.extremal
        policy = rough_policy(extremal)
        true, onward = (
            (False, [policy])
            if found.setup.floating
            else next_orders(extremal, policy, start.guess)
        )
        if true:
            margin = search.options.tol * extremal.scales.objective
            if best and found.objective > best.objective - margin:
                return (
                    found if found.objective < best.objective and not _pressed(extremal) else best
                )
            best = found
            seen.add(extremal.ocp.order)
        following = next(
            filter(None, (_start_at(search, found, start, p, seen) for p in onward)), None
        )
        if not following:
            break
        start = following
        log.debug("another order of the events, from %.10g", found.objective)
        try:
            found = search.collocation.solve(start.setup, start.guess, start.attempts)
        except Stopped:
            if not best:
                raise
            break
    if not best and found.setup.floating:
        raise Stopped(start.attempts[-1], Stop.STALLED)
    return best or found


def next_orders(
    extremal: Extremal, policy: Policy, origin: Trajectory | Extremal
) -> tuple[bool, list[Policy]]:
    """Whether an answer's events are where its `policy` puts them; and the policies to go on from.

    `origin` is where it started.
    """
    if not _is_true_to(extremal, policy):
        return False, [policy]
    return True, _pushed(extremal, policy, origin) if _pressed(extremal) else []


def _start_at(
    search: Search, found: MeshSolution, last: Start, policy: Policy, seen: set[object]
) -> Start | None:
    """None if the `policy` leads to an order that has been `seen`."""
    try:
        run = trial(found.setup.ocp.problem, policy)
        if len(run.path.reactions) > SEARCH.most_switches:
            return None
        cold = search.order.cold if last.attempts[0].warm else last.attempts
        start = search.start_at(run if run.is_bounded else sketched(run), cold, settled=True)
    except InputError:
        return None
    if start.setup.ocp.order in seen:
        return None
    jumps = start.setup.ocp.links and run.is_bounded
    return start if jumps else replace(start, guess=found.extremal)


def _is_true_to(extremal: Extremal, policy: Policy) -> bool:
    """Whether each scheduled event still falls on a knot: the NLP moved those linearly."""
    problem = extremal.ocp.problem
    if not problem.has_decided_times or extremal.ocp.discrete:
        return True
    knots = extremal.mesh.edges[extremal.mesh.knots]
    times = scheduled_times(policy.applied_to(problem).problem)
    times = times[(times > knots[0]) & (times < knots[-1])]
    misses = np.abs(times[:, None] - knots).min(axis=1)
    return bool(misses.max(initial=0) < MESH.collapsed_phase * extremal.mesh.horizon)


def _collapsed(extremal: Extremal) -> Array:
    """The slopes, in the timings, of the phases that have shrunk to nothing."""
    gaps = extremal.ocp.phases.gaps(extremal.timings)
    return np.asarray(gaps.slopes[gaps.t < MESH.collapsed_phase * extremal.mesh.horizon])


def _pressed(extremal: Extremal) -> bool:
    """Whether the order of the events holds the answer back."""
    ocp = extremal.ocp
    guards = extremal.binding[:, len(ocp.equations.path_constraints) :]
    if len(_collapsed(extremal)) or guards.sum() > REFINEMENT.binding:
        return True
    if not extremal.at_links:
        return False
    unlocated = [event.is_switch and not event.located for _, event, _ in ocp.links]
    return bool(extremal.at_links.multipliers[unlocated, -1].any())


def _pushed(extremal: Extremal, policy: Policy, origin: Trajectory | Extremal) -> list[Policy]:
    """Policies a little beyond what holds this one back, the nearest first."""
    ocp = extremal.ocp
    names = ocp.problem.undecided
    slopes = _collapsed(extremal).copy()
    slopes[:, len(names) : -1] = 0  # no policy sets the time of a switch directly
    found = []
    if slopes.any():
        wanted = np.full(len(slopes), -SEARCH.leap * extremal.mesh.horizon)
        moves = np.linalg.lstsq(slopes, wanted)[0]
        values = {
            name: policy.values[name] + move for name, move in zip(names, moves, strict=False)
        }
        found.append(policy.with_values(values).ending(policy.t[-1] + moves[-1]))
    if ocp.problem.model.guards:
        path = origin.path if isinstance(origin, Extremal) else origin
        before = between_rows(path.t, path.u, policy.t, policy.t).T
        decided = path.x[0, ocp.equations.decided]
        for share in _ONWARD:
            controls = {
                name: u + share * (u - old)
                for (name, u), old in zip(policy.controls.items(), before, strict=True)
            }
            values = {
                name: policy.values[name] + share * (policy.values[name] - old)
                for name, old in zip(names, decided, strict=True)
            }
            found.append(replace(policy, controls=controls).with_values(values))
    return found
