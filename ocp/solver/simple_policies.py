"""First guesses as tables, for the models that `initial_guesses` does not serve."""

from __future__ import annotations

import math

import numpy as np

from ocp.model.controls import Control
from ocp.model.problem import Problem
from ocp.numerics.integration import rows_for
from ocp.numerics.system import System
from ocp.solver.policy_table import Columns
from ocp.solver.simulation import policy_rows
from ocp.solver.solution import Solution
from ocp.solver.user_guess import guessed_columns

_PENALTY = 10  # of the objective, for a constraint that is broken by its whole size


def merit(run: Solution, size: float) -> float:
    broken = sum(status.relative_violation for status in run.constraints)
    return run.problem.model.sign * (run.objective or 0) + _PENALTY * size * broken


def _middle(control: Control) -> float:
    width = control.high - control.low
    middle = control.low + width / 2 if width < math.inf else np.clip(1, control.low, control.high)
    return float(middle if control.guess is None else control.guess)


def constant_policies(problem: Problem) -> list[Columns]:
    """The guesses or the middles first; then with less of each control."""
    chosen = {name: _middle(problem.decided[name]) for name in problem.undecided}
    system, policies = System(problem.deciding(chosen)), []
    rows = 101 if problem.model.guesses else 2
    t = policy_rows(system, {"t": np.array([problem.start, problem.end.guess])}, rows)[0]
    bounds = system.bounds(rows_for(system, np.unique(t))[1])
    guessed = {n: v for n, v in guessed_columns(system, t).items() if n in problem.controls}
    for share in (1, 0.2, 0):
        values = [c.off + share * (_middle(c) - c.off) for c in system.controls]
        columns = dict(zip(problem.controls, np.clip(values, *bounds).T, strict=True))
        policies.append({"t": t, **columns, **{n: np.array([v]) for n, v in chosen.items()}})
    return [policies[0] | guessed, *policies[1:]]


def random_policies(problem: Problem, count: int) -> list[Columns]:
    """Seeded, and straight between five times."""
    random, t = np.random.default_rng(0), np.linspace(problem.start, problem.end.guess, 5)
    return [
        {"t": t}
        | {
            name: np.clip(
                c.off + 2 * (_middle(c) - c.off) * random.beta(0.6, 0.6, 5), c.low, c.high
            )
            for name, c in problem.limits.items()
        }
        for _ in range(count)
    ]
