"""Warm starts: one problem solved for many values of its inputs."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.system import System
from ocp.solver.optimization import Options, solve
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution


@functools.lru_cache(maxsize=1)
def _nominal(problem: Problem, options: Options) -> Solution | None:
    try:
        return solve(problem, "direct", options)
    except SolveError:
        return None


def solve_with(problem: Problem, values: Mapping[str, float], options: Options) -> Solution:
    """Each solve starts from the answer at the file's values, so their order does not matter."""
    changed = problem.with_values(values)
    if not (System(changed).has_choices or changed.model.constraints):
        return simulate(changed)
    return solve(changed, "direct", options, _nominal(problem, options))
