"""Warm starts: one problem solved for many values of its inputs."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Index
from ocp.numerics.system import System
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.search.order import ON_ITS_MESH
from ocp.solver.search.simple import constants
from ocp.solver.search.starts.landscape import is_rugged
from ocp.solver.search.starts.ridges import Valley
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution
from ocp.solver.tuning import SEARCH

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
    spread = rows.std(axis=0)
    model = problem.model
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
    """The answer to start from."""
    with contextlib.suppress(SolveError):
        return solve(problem, "direct", options)
    return None


def _leads_on(solution: Solution, nominal: Solution | None) -> bool:
    """Whether others may start from it. With signs of several optima, a poor one might spread."""
    if not (solution.search and nominal and nominal.search):
        return False
    setup = solution.search.best.optima[0].last.setup
    first = nominal.search.best.optima[0].last.setup
    plain = setup.only_bounds and len(nominal.search.best.optima) == solution.search.starts == 1
    return plain and setup.mesh.count <= _CROWDED * first.mesh.count


def solve_near(
    problem: Problem, options: Options, guess: Solution | None, clear: bool = False
) -> tuple[Solution, bool]:
    """From the answer to a problem close by. Also whether its valley seems to be the only one.

    A warm start keeps to its own valley. So the whole search is made after all, if the guess's mesh
    does not serve, or if there is a sign of a better valley. With `clear`, none is looked for.
    """
    if not guess or options.starts not in (None, 1) or is_rugged(problem):
        return solve(problem, "direct", options, guess), False
    solution = solve(problem, "direct", replace(options, starts=1), guess)
    search = solution.search
    if not search or options.starts:
        return solution, False
    if search.answered == [ON_ITS_MESH]:
        shares = SEARCH.constant_shares
        valley = None if clear else Valley(search, constants(search.problem, shares))
        if not (valley and valley.promising):
            return solution, bool(valley and valley.alone)
    with contextlib.suppress(SolveError):
        solution = solve(problem, "direct", options, solution)
    return solution, False


def solve_group(
    problem: Problem, names: Sequence[str], group: Group, options: Options
) -> Iterator[tuple[int, Solution | InputError | SolveError]]:
    """Each row's number in the group, and its answer or failure.

    A solve starts from the nearest answer so far. The first is that at the file's own values.
    """
    distances = np.linalg.norm(group.offsets, axis=1)
    starts: list[Solution | None] = [None] * len(distances)
    waiting = list(range(len(distances)))
    clear = np.zeros(len(distances), bool)
    while waiting:
        waiting.remove(i := min(waiting, key=distances.__getitem__))
        try:
            changed = problem.with_values(dict(zip(names, group.rows[i].tolist(), strict=True)))
            if not (System(changed).has_choices or changed.model.constraints):
                nominal = None
                solution = simulate(changed)
            else:
                nominal = _nominal(problem, options)
                solution, alone = solve_near(changed, options, starts[i] or nominal, clear[i])
                clear |= alone & np.isclose(group.rows, group.rows[i], _CLOSE, 0).all(axis=1)
        except (InputError, SolveError) as error:
            yield i, error
            continue
        if _leads_on(solution, nominal):
            apart = np.linalg.norm(group.offsets - group.offsets[i], axis=1)
            for j in np.flatnonzero(apart < distances):
                distances[j] = apart[j]
                starts[j] = solution
        yield i, solution
