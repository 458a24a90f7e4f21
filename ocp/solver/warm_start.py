"""Warm starts: one problem solved for many values of its inputs."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Index
from ocp.numerics.system import System
from ocp.solver.direct.valleys import Valley
from ocp.solver.initial_guesses import constant_paths
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution

_SIZES = (5, 25)  # of a group: where each solve may be slow, and where it is quick
_FEW = 20  # states
_CLOSE = 0.05  # of each value: a ridge shows long before the valley beyond it is the lower one
_CROWDED = 2  # times the first answer's intervals: such a mesh would slow every solve after it


@dataclass(frozen=True)
class Group:
    """Rows of values that lie close together, and their `places` among all rows.

    `offsets` are from the file's own values, in units of each input's spread.
    """

    places: Index
    rows: Array
    offsets: Array


def groups(problem: Problem, names: Sequence[str], rows: Array) -> list[Group]:
    """By halving along the widest input. They do not depend on the number of workers."""
    spread, model = rows.std(axis=0), problem.model
    offsets = (rows - [problem.value(name) for name in names]) / np.where(spread > 0, spread, 1)
    size = _SIZES[not (model.constraints or model.special or len(problem.states) > _FEW)]

    def halves(places: Index) -> list[Index]:
        if len(places) <= size:
            return [places]
        values = offsets[places, offsets[places].std(axis=0).argmax()]
        parts = np.array_split(places[values.argsort(kind="stable")], 2)
        return [*halves(parts[0]), *halves(parts[1])]

    return [Group(some, rows[some], offsets[some]) for some in halves(np.arange(len(rows)))]


def in_order(parts: Sequence[Array], places: Sequence[Index]) -> Array:
    """The groups' results, in the order of all rows."""
    return np.concatenate(parts)[np.concatenate(places).argsort()]


@functools.lru_cache(maxsize=1)
def _nominal(problem: Problem, options: Options) -> Solution | None:
    """The answer to start from. The special kinds of model have none that saves any work."""
    with contextlib.suppress(SolveError):
        return None if problem.model.special else solve(problem, "direct", options)
    return None


def _leads_on(solution: Solution, nominal: Solution | None) -> bool:
    """Whether others may start from it. With signs of several optima, a poor one might spread."""
    if not (solution.found and nominal and nominal.found):
        return False
    setup, first = solution.found.stage.setup, nominal.found.stage.setup
    plain = setup.only_bounds and len(nominal.found.optima) == solution.found.starts == 1
    return plain and setup.mesh.count <= _CROWDED * first.mesh.count


def _with_other_valleys(solution: Solution, options: Options) -> tuple[Solution, bool]:
    """A warm start keeps to its own valley. With a sign of a better one, it is solved afresh too.

    Also whether it seems to be the only valley.
    """
    if not solution.found:
        return solution, False
    problem, best = solution.problem, solution.found.best
    valley = Valley(best, constant_paths(best.trajectory.system, problem.end.guess))
    if valley.promising:
        with contextlib.suppress(SolveError):
            both = solution, solve(problem, "direct", options)
            solution = min(both, key=lambda one: problem.model.sign * (one.objective or 0))
    return solution, valley.alone


def solve_group(
    problem: Problem, names: Sequence[str], group: Group, options: Options
) -> Iterator[tuple[int, Solution | InputError | SolveError]]:
    """Each row's number in the group, and its answer or failure.

    A solve starts from the nearest answer so far. The first is that at the file's own values.
    """
    distances = np.linalg.norm(group.offsets, axis=1)
    starts: list[Solution | None] = [None] * len(distances)
    waiting, clear = list(range(len(distances))), np.zeros(len(distances), bool)
    while waiting:
        waiting.remove(i := min(waiting, key=distances.__getitem__))
        try:
            changed = problem.with_values(dict(zip(names, group.rows[i].tolist(), strict=True)))
            if not (System(changed).has_choices or changed.model.constraints):
                nominal, solution = None, simulate(changed)
            else:
                nominal = _nominal(problem, options)
                solution = solve(changed, "direct", options, starts[i] or nominal)
                if nominal and not clear[i]:
                    solution, plain = _with_other_valleys(solution, options)
                    clear |= plain & np.isclose(group.rows, group.rows[i], _CLOSE, 0).all(axis=1)
        except (InputError, SolveError) as error:
            yield i, error
            continue
        if _leads_on(solution, nominal):
            apart = np.linalg.norm(group.offsets - group.offsets[i], axis=1)
            for j in np.flatnonzero(apart < distances):
                distances[j], starts[j] = apart[j], solution
        yield i, solution
