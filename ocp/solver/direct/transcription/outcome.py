"""How an attempt at one NLP ends."""

from __future__ import annotations

from enum import Enum


class Stop(Enum):
    CONVERGED = "converged"
    BUDGET = "ran out of iterations"
    INFEASIBLE = "found no feasible point"
    STALLED = "could make no more progress"
    UNDEFINED = "met an expression with no value"
    NOT_CONVEX = "was too far from a minimum"
    NEGATIVE = "made a compartment negative, which only the coarse mesh allows"
