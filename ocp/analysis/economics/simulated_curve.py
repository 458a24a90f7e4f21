"""Policies for a frontier that jumps, because only times and thresholds are decided."""

from __future__ import annotations

import contextlib
import math

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.policy import even_shares
from ocp.numerics.sampling import latin_hypercube
from ocp.runtime import progress
from ocp.solver.runs import trial
from ocp.solver.search.guesses import constant
from ocp.solver.simulation import solution_of
from ocp.solver.solution import Solution
from ocp.solver.today.remainder import keeping_its_past
from ocp.solver.tuning import SEARCH

_SAMPLES = 40  # for each decided value; three times as many with a guard
_MOST_SAMPLES = 400
_RTOL = 1e-7
_KEPT = 1e-6  # of a constraint's size: a policy that misses it by more is not on the curve


def _values(problem: Problem, name: str, middle: float, shares: Array) -> Array:
    """At these `shares` of a decided value's range. A missing bound is put far from `middle`."""
    limits = problem.decided[name]
    timed = name in problem.model.timing_names
    reach = max(3 * abs(middle), (problem.end.guess - problem.start) * timed) or 1
    low = limits.low if math.isfinite(limits.low) else middle - reach
    high = limits.high if math.isfinite(limits.high) else middle + reach
    if problem.model.guards and not timed and high > 5 * low > 0:  # thresholds matter by ratios
        return low * (high / low) ** shares
    return low + shares * (high - low)


def simulated_policies(problem: Problem) -> tuple[list[Solution], list[str]]:
    """Over a design of all the decided values, those that keep the constraints; and warnings."""
    problem = keeping_its_past(problem)
    names = problem.undecided
    middle = constant(problem, 0.5)
    count = min(_SAMPLES * len(names) * (3 if problem.model.guards else 1), _MOST_SAMPLES)
    design = latin_hypercube(count, len(names), 0).T if names[1:] else [even_shares(count)]
    columns = {
        name: _values(problem, name, middle.values[name], shares).tolist()
        for name, shares in zip(names, design, strict=True)
    }
    runs = []
    left_out = 0
    for i in range(count):
        progress.report(stage=f"searching {', '.join(names[:3])}: {i + 1} tried")
        policy = middle.with_values({name: values[i] for name, values in columns.items()})
        try:
            with contextlib.suppress(SolveError):
                runs.append(solution_of(trial(problem, policy, _RTOL, SEARCH.most_switches), []))
        except InputError:
            left_out += 1
    kept = [run for run in runs if all(c.relative_violation <= _KEPT for c in run.constraints)]
    warning = (
        f"{left_out} of the values tried are left out: they are not allowed, or make a "
        f"trigger switch more than {SEARCH.most_switches} times."
    )
    return kept, [warning] * bool(left_out)
