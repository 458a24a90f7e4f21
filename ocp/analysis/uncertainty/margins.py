"""A policy that keeps its limits despite chance: the optimum under limits that are tightened.

Each margin moves by the excess at the quantile that may just be broken. Where that leaves the
bracket of the margins that proved too small and too large, the bracket is halved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp.analysis.uncertainty.monte_carlo import MonteCarlo
from ocp.errors import SolveError
from ocp.model.language.expression import TIME, apply, number, symbol
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.system import System
from ocp.runtime import progress
from ocp.runtime.workers import parallel
from ocp.solver.checks.constraints import greatest_excesses
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.solution import Solution

# Shares of the risk: less is aimed at, so that fresh runs can confirm it.
_AIM = 0.6
_ENOUGH = (0.45, 0.75)
_ROUNDS = 10
_NARROW = 0.03  # of a margin: a bracket that is not worth halving
_OPENING = 0.05  # of the time ahead, over which the margin of a path constraint opens


@dataclass(frozen=True)
class Tightened:
    """The `margins` are by constraint, in its own units."""

    solution: Solution
    margins: dict[str, float]


def tightened(problem: Problem, margins: Array) -> Problem:
    """Along a path, the margin opens from 0, since today's state cannot be changed."""
    ahead = apply("max", apply("-", symbol(TIME), number(problem.now)), number(0))
    rate = number(-1 / (_OPENING * (problem.end.guess - problem.now)))
    opened = apply("-", number(1), apply("exp", apply("*", rate, ahead)))
    constraints = []
    for constraint, margin in zip(problem.model.constraints, margins.tolist(), strict=True):
        if margin:
            node = number(constraint.sign * margin)
            node = apply("*", node, opened) if constraint.kind == "path" else node
            right = replace(constraint.right, node=apply("-", constraint.right.node, node))
            constraint = replace(constraint, right=right)
        constraints.append(constraint)
    return problem.with_model(constraints=tuple(constraints))


def with_margins(
    nominal: Solution, options: Options, risk: float, runs_under: Callable[[Solution], MonteCarlo]
) -> Tightened:
    """Of the policies tried, the best that breaks each limit well under `risk` of the time."""
    problem = nominal.problem
    constraints = problem.model.constraints
    movable = np.array([one.relation != "==" for one in constraints])
    margins = np.zeros(len(constraints))
    low = margins
    high = np.full(len(constraints), np.inf)
    solution: Solution | None = nominal
    passed = []
    nearest = (np.inf, "")
    for attempt in range(_ROUNDS):
        progress.report(task=f"margins, round {attempt + 1}")
        if attempt:
            solution = _solved(tightened(problem, margins), options)
        if solution is None:
            high = np.where(margins > low, margins, high)
            margins = np.where(np.isfinite(high), (low + high) / 2, low)
            continue
        runs = runs_under(solution)
        shares = runs.broken[runs.good, 0].mean(axis=0)
        nearest = min(nearest, (float(shares.max()), constraints[shares.argmax()].text))
        is_risky = shares > _ENOUGH[1] * risk
        room = -greatest_excesses(System(solution.problem), solution.path).clip(max=0)
        is_lavish = (shares < _ENOUGH[0] * risk) & (margins - low > _NARROW * margins)
        if not is_risky.any():
            texts = (one.text for one in constraints)
            passed.append(Tightened(solution, dict(zip(texts, margins.tolist(), strict=True))))
        if not (moving := movable & (is_risky | is_lavish)).any():
            break
        low = np.where(is_risky, margins + room, low)
        high = np.where(is_lavish, margins, np.where(high > low, high, np.inf))
        excess = np.quantile(runs.excess[runs.good, 0], 1 - _AIM * risk, axis=0, method="higher")
        wanted = margins + room * is_risky + excess
        wanted = np.where((low < wanted) & (wanted < high), wanted, (low + high) / 2)
        margins = np.where(moving & np.isfinite(wanted), wanted, margins)
    progress.report(task="", stage="", best="")
    if not passed:
        raise SolveError(
            f"no policy found keeps the constraints in {1 - risk:.1%} of the runs, with room for "
            f"fresh ones to confirm it: the nearest breaks {nearest[1]} in {nearest[0]:.1%}\n"
            "    accept a greater --risk, loosen that limit, or allow stronger controls",
            "infeasible",
        )
    return min(passed, key=lambda one: problem.model.sign * (one.solution.objective or 0))


def _solved(problem: Problem, options: Options) -> Solution | None:
    try:
        with parallel():  # here, since a worker would read the file's limits again
            return solve(problem, "direct", options)
    except SolveError:
        return None
