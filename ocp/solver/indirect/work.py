"""A budget for the sweep, counted in arithmetic and never in seconds, so that results repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ocp.errors import SolveError


class OutOfWork(SolveError):
    """The budget is spent."""


@dataclass
class Work:
    """Its unit is about a microsecond on one core."""

    allowed: float = math.inf
    spent: float = 0.0
    rounds: int = 0

    def add(self, amount: float) -> None:
        self.spent += amount
        if self.spent > self.allowed:
            raise OutOfWork(f"it had not converged after {self.rounds} rounds")

    def add_pass(self, stages: float, width: int, calls: int = 2) -> None:
        """Over so many `stages`, each with `width` states and controls, in so many `calls`."""
        self.add(150 * calls + stages * self.of_stage(width))

    @staticmethod
    def of_stage(width: int) -> float:
        """A wide model is evaluated by whole vectors, which is quicker for each number."""
        return 3 + min(width / 4, 35 + width / 14)

    def add_factorisation(self, rows: int, columns: int) -> None:
        """Of so many dense `rows` of a quadratic programme."""
        self.add(200 + columns * (0.1 + rows / 200) + rows**2 * (columns + 2 * rows) / 3e4)
