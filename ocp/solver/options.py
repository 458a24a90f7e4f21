"""What a user may set for a solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ocp.errors import InputError, suggest
from ocp.model.problem import Problem
from ocp.solver.tuning import SIZE

BACKENDS = ("casadi", "cyipopt", "pyomo")
_MAX_STARTS = 1000


class _Unasked(float):
    """The tolerance where the user has given none."""


DEFAULT_TOL = _Unasked(1e-6)


def size_of(problem: Problem) -> int:
    """How many numbers collocation solves for at each time. Its work grows with their cube."""
    integrals = problem.model.constraints_of("integral")
    return len(problem.states) + len(integrals) + len(problem.controls)


def is_large(problem: Problem) -> bool:
    """Whether it is left to the sweep, whose work is in proportion to any scenarios."""
    return size_of(problem) > (SIZE.large if problem.model.copies == 1 else SIZE.large_copies)


def check_starts(count: int) -> None:
    if not 1 <= count <= _MAX_STARTS:
        raise InputError(f"the number of starts is {count}\n    choose 1 to {_MAX_STARTS}")


@dataclass(frozen=True)
class Options:
    tol: float = DEFAULT_TOL
    starts: int | None = None
    backend: str = "casadi"

    def __post_init__(self) -> None:
        if not 1e-10 <= self.tol <= 1e-2:
            raise InputError(f"the tolerance is {self.tol:g}\n    choose one from 1e-10 to 1e-2")
        if self.starts is not None:
            check_starts(self.starts)
        if self.backend not in BACKENDS:
            fix = suggest(self.backend, BACKENDS)
            if "ipopt" in self.backend.lower():
                fix = "did you mean 'casadi', which brings its own IPOPT, or 'cyipopt'?"
            raise InputError(f"unknown back end '{self.backend}'\n    {fix}")

    def suited_to(self, problem: Problem) -> Options:
        """Unless a tolerance was asked for, a large model with constraints gets a looser one."""
        if not isinstance(self.tol, _Unasked):
            return self
        loose = is_large(problem) and problem.model.constraints and len(problem.states) > SIZE.loose
        return replace(self, tol=SIZE.loose_tol if loose else float(self.tol))
