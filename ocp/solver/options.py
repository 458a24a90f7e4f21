"""What a user may set for a solve."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.errors import InputError, suggest

BACKENDS = ("casadi", "cyipopt", "pyomo")
_MAX_STARTS = 1000


def check_starts(count: int) -> None:
    if not 1 <= count <= _MAX_STARTS:
        raise InputError(f"the number of starts is {count}\n    choose 1 to {_MAX_STARTS}")


@dataclass(frozen=True)
class Options:
    tol: float = 1e-6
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
