"""What a user may set for a solve."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.errors import InputError

MAX_STARTS = 1000


@dataclass(frozen=True)
class Options:
    tol: float = 1e-6
    starts: int | None = None
    backend: str = "casadi"

    def __post_init__(self) -> None:
        if not 1e-10 <= self.tol <= 1e-2:
            raise InputError(f"the tolerance is {self.tol:g}\n    choose one from 1e-10 to 1e-2")
        if self.starts is not None and not 1 <= self.starts <= MAX_STARTS:
            raise InputError(f"the number of starts is {self.starts}\n    choose 1 to {MAX_STARTS}")
