"""Where there are too many schedules to try: a descent through ever wider neighbourhoods.

This is the variable neighbourhood descent of Mladenović and Hansen (1997).
"""

from __future__ import annotations

import itertools

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.search.levels.screen import Screen

_Row = tuple[float, ...]
_WIDEST = (2, 6)  # changes at once: from each rounding, and then from the best of all


def _neighbours(screen: Screen, row: Array, changes: int, random: np.random.Generator) -> Array:
    """Schedules in which up to `changes` decisions move one level: all, or a seeded sample."""
    moves = [
        (i, level)
        for i, decision in enumerate(screen.schedules.decisions)
        for level in (
            *decision.levels[decision.levels < row[i]][-1:],
            *decision.levels[decision.levels > row[i]][:1],
        )
    ]
    where = np.array([i for i, _ in moves])
    levels = np.array([level for _, level in moves])
    most = screen.neighbours
    if changes == 1 or (changes == 2 and len(moves) ** 2 <= 2 * most):
        picks = np.array([*itertools.combinations_with_replacement(range(len(moves)), changes)])
    else:  # changes that lie close together can make up for each other
        reach = random.choice([5, 10, len(moves)], (most, 1))
        offsets = (random.random((most, changes)) * reach).astype(int)
        picks = (random.integers(len(moves), size=(most, 1)) + offsets) % len(moves)
    rows = np.tile(row, (len(picks), 1))
    for pick in picks.T:
        rows[range(len(rows)), where[pick]] = levels[pick]
    return np.asarray(rows[screen.schedules.allowed(rows)])


def local_optima(screen: Screen, relaxed: Array) -> Array:
    """Every schedule met on the way down from each rounding. Feasibility comes first."""
    random = np.random.default_rng(0)
    met: dict[_Row, tuple[float, float]] = {}
    searched: set[tuple[_Row, int]] = set()

    def best_of(rows: Array, worst: float = np.inf) -> _Row:
        objective, broken = screen(rows, worst)
        i = np.lexsort((objective, broken))[0]
        met.setdefault(tuple(rows[i]), (broken[i], objective[i]))
        return tuple(rows[i])

    def descend(here: _Row, widest: int) -> None:
        changes = 1
        while changes <= widest:
            there = here
            if (here, changes) not in searched:
                searched.add((here, changes))
                near = _neighbours(screen, np.array(here), changes, random)
                there = best_of(np.vstack([here, near]), met[here][0])
            changes = 1 if met[there] < met[here] else changes + 1
            here = min(here, there, key=met.__getitem__)

    for start in dict.fromkeys(map(tuple, screen.schedules.roundings(relaxed))):
        descend(best_of(np.array([start])), _WIDEST[0])
    descend(min(met, key=met.__getitem__), _WIDEST[1])
    swapped = set()
    while (here := min(met, key=met.__getitem__)) not in swapped:  # spells trade places
        swapped.add(here)
        swaps = random.permutation(screen.schedules.swaps(np.array(here)))[: screen.neighbours]
        descend(best_of(np.vstack([here, swaps]), met[here][0]), 1)
    return np.array(list(met))
