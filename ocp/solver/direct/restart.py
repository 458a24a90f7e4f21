"""Solving again on an earlier answer's mesh, from its multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

from ocp.errors import SolveError
from ocp.numerics.integration import Path
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.attempts import BRIEFLY_NEAR
from ocp.solver.direct.collocation import Collocation
from ocp.solver.direct.refinement.incumbent import Incumbent
from ocp.solver.direct.search import Found, Search
from ocp.solver.direct.transcription.setup import Setup

_DISTANCE = 5e-3  # of the objective: what other numbers are expected to cost the old policy
_SHARE = 0.2  # of the usual work of refinement: with more, solving afresh is faster


def _outline(system: System) -> tuple[object, ...]:
    """What must stay the same for a mesh to fit."""
    problem, free = system.problem, system.low < system.high
    times = (problem.start, problem.end, problem.breaks(problem.end.guess))
    return (*times, system.pointwise.tolist(), free.tolist())


@dataclass(frozen=True)
class Restart:
    """For the same model with other numbers. It holds no model, so it can go to a worker."""

    path: Path
    outline: tuple[object, ...] | None  # none for levels, whose answer was not solved as posed
    setup: Setup
    trajectory: Trajectory

    @classmethod
    def of(cls, found: Found) -> Restart:
        setup, nothing = found.stage.setup, cast(System, None)
        return cls(
            found.best.path,
            None if found.relaxation else _outline(setup.system),
            replace(setup, system=nothing),
            replace(found.stage.trajectory, system=nothing),
        )

    def solve(
        self, system: System, tol: float, collocation: Collocation, incumbent: Incumbent
    ) -> Found | None:
        """None if the mesh does not fit, or the answer is too far away."""
        if self.outline != _outline(system) or not system.has_choices or collocation.degree:
            return None
        search = Search(system, tol, collocation, incumbent, ([self.path], self.trajectory.scales))
        setup = replace(self.setup, system=system, tol=tol, distance=_DISTANCE)
        try:
            guess = replace(self.trajectory, system=system)
            return search.finish(collocation.solve(setup, guess, BRIEFLY_NEAR), _SHARE)
        except SolveError:
            return None
