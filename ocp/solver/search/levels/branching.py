"""Branch and bound (Land and Doig, 1960), where there is more to choose than the levels."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array
from ocp.solver.direct.collocation import MeshSolution
from ocp.solver.search.levels.schedules import Schedules
from ocp.solver.search.search import Search
from ocp.solver.tuning import SEARCH

log = logging.getLogger("ocp")


def branch_and_bound(
    search: Search, schedules: Schedules, root: MeshSolution
) -> tuple[tuple[Array, MeshSolution] | None, bool]:
    """The best schedule with its answer, if there is one; and whether every branch was tried.

    It goes depth first, and nearest level first. Each node is solved on the mesh of the `root`.
    """
    best = None
    lowest = np.inf
    stack = [(schedules.lowest, schedules.highest, root)]
    collocation = search.collocation
    began = collocation.iterations
    nodes = 0
    while stack:
        budget = SEARCH.branch_iterations * (1 if best else 5)
        if schedules.count > SEARCH.enumerated and collocation.iterations > began + budget:
            break
        low, high, parent = stack.pop()
        if parent.objective >= lowest - search.options.tol * parent.extremal.scales.objective:
            continue
        nodes += 1
        if nodes % 100 == 0:
            log.info("levels: %d branches tried", nodes)
        ocp = root.setup.ocp.narrowed(schedules.narrowed(low, high))
        try:
            found = collocation.solve(
                replace(parent.setup, ocp=ocp), parent.extremal, search.order.branch
            )
        except SolveError:
            continue
        if found.objective >= lowest:
            continue
        values = schedules.values(found.extremal)
        choices = zip(values, schedules.decisions, strict=True)
        nearest = np.array([d.levels[np.abs(d.levels - value).argmin()] for value, d in choices])
        apart = np.abs(values - nearest) / np.maximum(high - low, 1e-300) * (low < high)
        if apart.max(initial=0) < 1e-6 and schedules.allowed(nearest[None])[0]:
            best = (nearest, found)
            lowest = found.objective
        elif apart.any():
            i = int(apart.argmax())
            levels = schedules.decisions[i].levels
            below = high.copy()
            above = low.copy()
            below[i] = levels[levels < values[i]][-1]
            above[i] = levels[levels > values[i]][0]
            children = [(low, below, found), (above, high, found)]
            stack += children if nearest[i] > values[i] else children[::-1]
    return best, not stack
