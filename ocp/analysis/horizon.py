"""Whether a plan winds down only because the model ends.

What happens after the horizon counts for nothing, so prevention stops paying shortly before it.
That is shown, and not assumed: the problem is solved again with a later end.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.model.language.expression import family_of, number
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem, evaluate
from ocp.numerics.arrays import Array, running_integral
from ocp.numerics.trajectory import with_rows
from ocp.runtime import progress
from ocp.runtime.workers import parallel
from ocp.solver.solution import Solution

_STRETCHES = 10  # into which the time from today is cut
_LATE = 5  # the first of them that counts as late
_LONGER = 0.5  # of that time
_FALLEN = 0.5  # of a control's greatest use over a stretch
_MATTERS = 0.2  # of that use: a smaller difference between the two plans is none
_IN_USE = 0.02  # of the greatest use of any member of its control


class WindDown(NamedTuple):
    """With a later end, these `controls` are used more `since` then."""

    controls: list[str]
    since: float


def _use(solution: Solution, edges: Array) -> Array:
    """By stretch between the `edges`, each control's mean distance from being off."""
    off = [control.off for control in solution.problem.limits.values()]
    t, u = with_rows(solution.t, solution.path.u, edges)
    so_far = running_integral(t, np.abs(u - off))[t.searchsorted(edges)]
    return np.asarray(np.diff(so_far, axis=0) / np.diff(edges)[:, None])


def wind_down(
    problem: Problem, policy: Solution, best: Callable[[Problem], Solution]
) -> WindDown | None:
    """None if nothing winds down, or if it does so with a longer horizon too."""
    if problem.end.free or not problem.controls:
        return None
    end = problem.end.guess
    edges = np.linspace(problem.now, end, _STRETCHES + 1)
    use = _use(policy, edges)
    most = use.max(axis=0)
    names = np.array([family_of(name) for name in problem.controls])
    largest = {name: most[names == name].max() for name in set(names.tolist())}
    is_used = most > _IN_USE * np.array([largest[name] for name in names.tolist()])
    fallen = is_used & (use[-1] < _FALLEN * most)
    if not (fallen & (use[-1] < use[_LATE:].max(axis=0) - _IN_USE * most)).any():
        return None
    extra = _LONGER * (end - problem.now)
    if problem.model.step:
        step = problem.constant(problem.model.step)
        extra = step * np.ceil(extra / step)
    longer = Formula(number(end + extra), problem.model.end.entry)
    model = replace(problem.model, end=longer, _derived={})
    progress.report(task="a longer horizon")
    try:
        with parallel():  # here, since a worker would read the file's end again
            other = best(evaluate(model, problem.settings))
    finally:
        progress.report(task="", stage="", best="")
    kept = fallen & (_use(other, edges) - use > _MATTERS * most)[_LATE:]
    controls = [*itertools.compress(problem.controls, kept.any(axis=0))]
    since = float(edges[_LATE + kept.any(axis=1).argmax()])
    return WindDown(controls, since) if controls else None
