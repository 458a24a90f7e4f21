"""An answer's mesh and multipliers, kept to solve the same model with other numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

from ocp.solver.direct.collocation import MeshSolution
from ocp.solver.direct.setup import Setup
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.ocp import Ocp
from ocp.solver.options import Options

_DISTANCE = 5e-3  # of the objective: what other numbers are expected to cost the old policy


def _outline(ocp: Ocp) -> tuple[object, ...]:
    """What must stay the same for a mesh to fit."""
    knots = ocp.phases.knots
    fixed = knots.t[~knots.slopes.any(axis=1)].tolist()
    free = (ocp.phase_low < ocp.phase_high).tolist()
    return (ocp.order, fixed, free, ocp.pointwise.tolist(), ocp.nx, ocp.problem.delays)


@dataclass(frozen=True)
class Restart:
    """It holds no model, so it can go to a worker."""

    outline: tuple[object, ...]
    setup: Setup
    extremal: Extremal

    @classmethod
    def of(cls, found: MeshSolution) -> Restart:
        nothing = cast(Ocp, None)
        setup = replace(found.setup, ocp=nothing)
        return cls(_outline(found.setup.ocp), setup, replace(found.extremal, ocp=nothing))

    def on(self, ocp: Ocp, options: Options) -> tuple[Setup, Extremal] | None:
        """None if the mesh does not fit."""
        if self.outline != _outline(ocp) or options.backend != self.setup.options.backend:
            return None
        if ocp.phases.knots.slopes[:-1].any() and (ocp.phases.timings != self.setup.timings).any():
            return None
        setup = replace(self.setup, ocp=ocp, options=options, distance=_DISTANCE)
        return setup, replace(self.extremal, ocp=ocp)
