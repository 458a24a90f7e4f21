"""Each constraint over time, against its limit."""

from __future__ import annotations

from ocp.numerics.arrays import Array
from ocp.numerics.system import System
from ocp.solver.solution import Solution

WITH = "with the policy"
WITHOUT = "no control"
LIMIT = "limit"
_ENDINGS = {"path": "", "integral": ", total so far", "final": ", at the end"}

Curves = dict[str, tuple[Array, Array]]


def constraint_curves(
    solution: Solution, baseline: Solution | None, final: bool = False
) -> dict[str, Curves]:
    """By title. An integral constraint shows its total so far, and a `final` one its course."""
    model = solution.problem.model
    charts = {}
    integrals = [*map(id, model.constraints_of("integral"))]
    for constraint in model.constraints:
        if constraint.kind == "at" or (constraint.kind == "final" and not final):
            continue
        curves: Curves = {}
        for name, run in ((WITHOUT, baseline), (WITH, solution)):
            if not run:
                continue
            path = run.path
            sides = [constraint.left, constraint.right]
            left, right = System(run.problem).values(sides, path.x, path.u, path.clock).T
            if constraint.kind == "integral":
                left = path.x[:, len(model.states) + integrals.index(id(constraint))]
            elif model.scope.depends(constraint.left.node) <= {"parameter", "time"}:
                left, right = right, left  # as in beds >= H
            curves[name] = (path.t, left)
        charts[constraint.text + _ENDINGS[constraint.kind]] = {**curves, LIMIT: (solution.t, right)}
    return charts
