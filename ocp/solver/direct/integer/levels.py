"""Controls with levels: enumeration, rounding with local search, or branch and bound."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.integration import objective_of
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.solver.checks.constraints import constraint_statuses, infeasible
from ocp.solver.direct.attempts import BRANCH
from ocp.solver.direct.integer.schedules import Schedules, Screen
from ocp.solver.direct.search import Found, Search

log = logging.getLogger("ocp")

ENUMERATED = 20_000  # up to this many schedules, all are tried
_NEIGHBOURS = 4000
_ITERATIONS = 4000  # for branch and bound, where it need not be complete


def with_levels(search: Search, relaxed: Found | None) -> tuple[Problem, str]:
    """The problem with the best schedule fixed, and the name of the method that found it."""
    system, problem = search.system, search.system.problem
    end = problem.end.high
    if np.isinf(end):
        end = problem.start + 2 * (
            (relaxed.best.path.t[-1] if relaxed else problem.end.guess) - problem.start
        )
    schedules = Schedules(system, end)
    lowest = np.array([decision.levels[0] for decision in schedules.decisions])
    highest = np.array([decision.levels[-1] for decision in schedules.decisions])
    alone = not System(schedules.narrowed(lowest, lowest)).has_choices
    if alone and (relaxed or schedules.count <= ENUMERATED):
        scales = relaxed.best.trajectory.scales if relaxed else search.scales
        screen = Screen(schedules, scales, np.array([lowest, highest]))
        if relaxed and schedules.count > ENUMERATED:
            method = "rounding and local search"
            rows = _local_optima(screen, _values(schedules, relaxed.best.trajectory))
        else:
            method = "enumeration"
            rows = np.array([*itertools.product(*(d.levels for d in schedules.decisions))])
        best = _verified(screen, rows[schedules.allowed(rows)], search.tol, method == "enumeration")
    elif relaxed and relaxed.stage.setup.system is system:
        method, best = (
            "branch and bound",
            _branch_and_bound(search, schedules, relaxed, lowest, highest),
        )
    else:
        raise SolveError(
            "the problem with values between the levels could not be solved\n"
            "    give the controls a `guess`, or try --starts 20"
        )
    return schedules.narrowed(best, best), method


def _values(schedules: Schedules, trajectory: Trajectory) -> Array:
    """The value of each decision. One that comes after the final time takes the last value."""
    starts = np.array([d.start + 1e-6 * (d.end - d.start) for d in schedules.decisions])
    u = trajectory.when(starts).u[range(len(starts)), [d.control for d in schedules.decisions]]
    return np.array(
        [np.clip(v, *d.levels[[0, -1]]) for v, d in zip(u, schedules.decisions, strict=True)]
    )


def _verified(screen: Screen, rows: Array, tol: float, exhaustive: bool) -> Array:
    """The best of `rows`. The screen shortlists, and the adaptive integrator decides."""
    schedules, system = screen.schedules, screen.schedules.system
    objective, broken = screen(rows)
    best: Array | None = None
    lowest = np.inf
    for i in np.argsort(objective, kind="stable"):
        if objective[i] >= lowest + 1e-4 * screen.scales.objective * (objective[i] != lowest):
            break
        if broken[i] < 1e-3:
            path = schedules.path(rows[i])
            holds = all(
                o.relative_violation <= tol
                for o in constraint_statuses(system, path, screen.scales)
            )
            if holds and (value := objective_of(system, path)) < lowest:
                best, lowest = rows[i], value
    if best is not None:
        return best
    if not np.isfinite(broken).any():
        raise SolveError("no schedule of levels can be integrated")
    nearest = constraint_statuses(system, schedules.path(rows[broken.argmin()]), screen.scales)
    error = infeasible([outcome for outcome in nearest if outcome.violation > 0])
    if exhaustive:
        raise error
    raise SolveError(
        f"the search over levels found no feasible schedule: {error}", details=error.details
    )


def _roundings(schedules: Schedules, relaxed: Array) -> Iterator[Array]:
    """Sum-up rounding, which carries each step's error on; then nearest, upward and downward."""
    for carry, lean in ((1, 0.0), (0, 0.0), (0, 0.49), (0, -0.49), (1, 0.25)):
        row, debt = relaxed.copy(), 0.0
        for i, decision in enumerate(schedules.decisions):
            levels, control = decision.levels, schedules.system.controls[decision.control]
            if control.rate and control.step and decision.step:
                levels = levels[
                    np.abs(levels - row[i - 1]) <= control.rate * control.step * (1 + 1e-9)
                ]
            wanted = relaxed[i] + debt * carry * (decision.step > 0)
            place = np.interp(wanted, levels, np.arange(len(levels))) + lean
            row[i] = levels[int(np.clip(round(place), 0, len(levels) - 1))]
            debt = wanted - row[i]
        yield row


def _neighbours(
    schedules: Schedules, row: Array, changes: int, random: np.random.Generator
) -> Array:
    """Schedules in which up to `changes` decisions move one level: all, or a seeded sample."""
    moves = [
        (i, level)
        for i, decision in enumerate(schedules.decisions)
        for level in (
            *decision.levels[decision.levels < row[i]][-1:],
            *decision.levels[decision.levels > row[i]][:1],
        )
    ]
    where, levels = np.array([i for i, _ in moves]), np.array([level for _, level in moves])
    if changes <= 2 and len(moves) ** changes <= 2 * _NEIGHBOURS:
        picks = np.array([*itertools.combinations_with_replacement(range(len(moves)), changes)])
    else:  # changes that lie close together can make up for each other
        reach = random.choice([5, 10, len(moves)], (_NEIGHBOURS, 1))
        offsets = (random.random((_NEIGHBOURS, changes)) * reach).astype(int)
        picks = (random.integers(len(moves), size=(_NEIGHBOURS, 1)) + offsets) % len(moves)
    rows = np.tile(row, (len(picks), 1))
    for pick in picks.T:
        rows[range(len(rows)), where[pick]] = levels[pick]
    return rows[schedules.allowed(rows)]


def _local_optima(screen: Screen, relaxed: Array) -> Array:
    """Every schedule met on the way down from each rounding. Feasibility comes first."""
    schedules, random = screen.schedules, np.random.default_rng(0)
    met: dict[tuple[float, ...], tuple[float, float]] = {}

    searched: set[tuple[tuple[float, ...], int]] = set()

    def best_of(rows: Array, worst: float = np.inf) -> tuple[float, ...]:
        objective, broken = screen(rows, worst)
        i = np.lexsort((objective, broken))[0]
        met.setdefault(tuple(rows[i]), (broken[i], objective[i]))
        return tuple(rows[i])

    def descend(here: tuple[float, ...], widest: int) -> None:
        changes = 1
        while changes <= widest:
            there = here
            if (here, changes) not in searched:
                searched.add((here, changes))
                near = _neighbours(schedules, np.array(here), changes, random)
                there = best_of(np.vstack([here, near]), met[here][0])
            here, changes = (there, 1) if met[there] < met[here] else (here, changes + 1)

    for start in dict.fromkeys(map(tuple, _roundings(schedules, relaxed))):
        descend(best_of(np.array([start])), 2)
    descend(min(met, key=met.__getitem__), 6)
    return np.array(list(met))


def _branch_and_bound(
    search: Search, schedules: Schedules, relaxed: Found, low: Array, high: Array
) -> Array:
    """Depth first, nearest level first. Each node solves the relaxation on the root's mesh."""
    best, lowest, nodes = None, np.inf, 0
    stack = [(low, high, relaxed.stage)]
    collocation, began = search.collocation, search.collocation.iterations
    while stack:
        budget = _ITERATIONS * (5 if best is None else 1)
        if schedules.count > ENUMERATED and collocation.iterations > began + budget:
            break
        low, high, parent = stack.pop()
        if parent.trajectory.objective >= lowest - search.tol * parent.trajectory.scales.objective:
            continue
        if (nodes := nodes + 1) % 100 == 0:
            log.info("levels: %d branches tried", nodes)
        system = System(schedules.narrowed(low, high))
        try:
            setup = replace(relaxed.stage.setup, system=system)
            stage = collocation.solve(setup, parent.trajectory, BRANCH)
        except SolveError:
            continue
        values = _values(schedules, stage.trajectory)
        nearest = np.array(
            [
                d.levels[np.abs(d.levels - v).argmin()]
                for v, d in zip(values, schedules.decisions, strict=True)
            ]
        )
        apart = np.abs(values - nearest) / np.maximum(high - low, 1e-300) * (low < high)
        if stage.trajectory.objective >= lowest:
            continue
        if apart.max() < 1e-6 and schedules.allowed(nearest[None])[0]:
            best, lowest = nearest, stage.trajectory.objective
        elif apart.any():
            i = int(apart.argmax())
            levels, below, above = schedules.decisions[i].levels, high.copy(), low.copy()
            below[i], above[i] = levels[levels < values[i]][-1], levels[levels > values[i]][0]
            children = [(low, below, stage), (above, high, stage)]
            stack += children if nearest[i] > values[i] else children[::-1]
    if best is None:
        raise SolveError(
            "no schedule of levels was found that keeps the constraints, though values between "
            "the levels can\n    add a level, or shorten the step",
            "failed" if stack else "infeasible",
        )
    return best
