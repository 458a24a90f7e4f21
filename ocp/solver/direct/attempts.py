"""One attempt at the NLP of one mesh. The lists of them are in `search/order.py`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from ocp.solver.direct.setup import Setup


class Solver(Enum):
    ACTIVE_SET = auto()
    INTERIOR_POINT = auto()
    IPOPT = auto()
    MONOTONE_IPOPT = auto()  # a monotone barrier and full pivoting: slower, and safer


class Stop(Enum):
    """How an attempt ends."""

    CONVERGED = "converged"
    BUDGET = "ran out of iterations"
    INFEASIBLE = "found no feasible point"
    STALLED = "could make no more progress"
    UNDEFINED = "met an expression with no value"
    NOT_CONVEX = "was too far from a minimum"
    NEGATIVE = "made a compartment negative, which only the coarse mesh allows"


@dataclass(frozen=True)
class Attempt:
    """It is passed over where its solver cannot run, or where `only_if` is false."""

    name: str
    solver: Solver
    iterations: int
    warm: bool = False  # it starts from the guess's multipliers too
    floors: bool = False  # it keeps compartments from turning negative on the way
    first_mu: float = 0.1  # the barrier parameter of a cold start; a small one stays near the guess
    last_mu: float = 1e-10  # about the share of the objective that the barrier still costs
    only_if: Callable[[Setup], bool] | None = None

    def applies(self, setup: Setup) -> bool:
        if self.solver is Solver.ACTIVE_SET and not (setup.by_stages and setup.only_bounds):
            return False
        if self.solver is Solver.INTERIOR_POINT and not setup.by_stages:
            return False
        return not self.only_if or self.only_if(setup)


Attempts = tuple[Attempt, ...]
