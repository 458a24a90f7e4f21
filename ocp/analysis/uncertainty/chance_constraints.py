"""A robust policy that keeps each constraint with a stated probability.

Each constraint is held in a few chosen samples. Under the policy so far, the next is the one at
the quantile that may just be broken, so that only worse samples are given up.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ocp.analysis.uncertainty.robust import Scenario
from ocp.errors import SolveError
from ocp.numerics.arrays import Array
from ocp.runtime import progress
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.solution import Solution

# Shares of the risk: a little less is aimed at, so that fresh samples can confirm it.
_AIM = 0.7
_ENOUGH = 0.8
_ROUNDS = 12


def training_count(risk: float) -> int:
    return min(max(1000, math.ceil(50 / risk)), 20_000)


def within_risk(
    risk: float,
    rows: Array,
    excess_under: Callable[[Solution], Array],
    solve_for: Callable[[list[Scenario], Solution], Solution],
    policy: Solution,
    held: list[Scenario],
) -> Solution:
    """From `policy` on, adds to the `held` samples of `rows` until few enough break a limit."""
    for _ in range(_ROUNDS):
        progress.report(task=f"risk, {len(held)} samples held")
        excess = np.nan_to_num(excess_under(policy), nan=-np.inf)
        risky = np.flatnonzero((excess > BROKEN).mean(axis=0) > _ENOUGH * risk).tolist()
        if not risky:
            break
        picks = {j: int(np.argsort(-excess[:, j])[int(_AIM * risk * len(rows))]) for j in risky}
        held += [
            Scenario(rows[i], 0, [j for j in risky if picks[j] == i])
            for i in sorted(set(picks.values()))
        ]
        try:
            policy = solve_for(held, policy)
        except SolveError as error:
            if error.status != "infeasible":
                raise
            raise SolveError(
                f"no policy found keeps the constraints in {1 - risk:.1%} of the cases: {error}",
                "infeasible",
            ) from None
    progress.report(task="")
    return policy
