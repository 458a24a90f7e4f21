"""Which lines stand for a grouped name, where there are too many members to show each."""

from __future__ import annotations

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.solver.solution import Solution

_MOST = 8


def _folded(problem: Problem, family: str) -> str:
    """The groups to fold together: of a large crossed name, all but the first."""
    axes = problem.model.scope.axes(family)
    members = problem.model.scope.members(family)
    return " and ".join(axis.name for axis in axes[1:]) if len(members) > _MOST else ""


def family_title(problem: Problem, family: str) -> str:
    how = "summed" if problem.model.scope.kinds[family] == "state" else "mean"
    folded = _folded(problem, family)
    return problem.model.title(family) + f", {how} over {folded}" * bool(folded)


def member_lines(solution: Solution, family: str) -> dict[str, Array]:
    """By label, which is empty for a single number."""
    scope = solution.problem.model.scope
    if not _folded(solution.problem, family):
        return {name[len(family) + 1 : -1]: solution[name] for name in scope.members(family)}
    labels = scope.axes(family)[0].members
    fold = np.sum if scope.kinds[family] == "state" else np.mean
    values = fold(solution[family].reshape(len(solution.t), len(labels), -1), axis=2)
    return dict(zip(labels, values.T, strict=True))
