"""Each constraint over time, against its limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.model.baseline import baseline_label
from ocp.model.member_texts import FEW, split_constraint
from ocp.model.structure import Constraint, Model
from ocp.numerics.arrays import Array
from ocp.numerics.system import System
from ocp.solver.solution import Solution

WITH = "with the policy"
MEDIAN = "with the policy: the median member"
LIMIT = "limit"
_ENDINGS = {"path": "", "integral": ", total so far", "final": ", at the end"}
_CHARTS = 24  # with more, the members of a constraint share one

Curves = dict[str, tuple[Array, Array]]
_Sides = dict[str, tuple[Array, Array, Array]]  # by run: its times, the values and their limits


class Chart(NamedTuple):
    """`scale` says what the curves are, where they are not in the constraint's own units."""

    curves: Curves
    scale: str = ""


def _sides(run: Solution, constraints: list[Constraint]) -> tuple[Array, Array, Array]:
    """The times, the left sides and the right sides. An integral is its total so far."""
    model = run.problem.model
    path = run.path
    formulas = [side for constraint in constraints for side in (constraint.left, constraint.right)]
    values = System(run.problem).values(formulas, path.x, path.u, path.clock)
    left = values[:, 0::2].copy()
    integrals = model.constraints_of("integral")
    totals = {constraint: i for i, constraint in enumerate(integrals, len(model.states))}
    for j, constraint in enumerate(constraints):
        if constraint in totals:
            left[:, j] = path.x[:, totals[constraint]]
    return path.t, left, values[:, 1::2]


def _limit_is_left(model: Model, constraint: Constraint) -> bool:
    """As in beds >= H."""
    if constraint.kind == "integral":
        return False
    return model.scope.depends(constraint.left.node) <= {"parameter", "time"}


def _of_one(sides: _Sides) -> Chart:
    curves = {name: (t, values[:, 0]) for name, (t, values, _) in sides.items()}
    t, _, limits = sides[WITH]
    return Chart({**curves, LIMIT: (t, limits[:, 0])})


def _of_members(sides: _Sides, direction: float) -> Chart:
    """At each time, the member that is worst against its own limit.

    The `direction` is 1 for an upper limit, -1 for a lower one, and 0 for an equality.
    """
    as_share = all((limits > 0).all() for _, _, limits in sides.values())
    level = 1.0 if as_share else 0.0
    curves: Curves = {}
    for name, (t, values, limits) in sides.items():
        relative = values / limits if as_share else values - limits
        excess = direction * relative if direction else np.abs(relative - level)
        curves[name] = (t, relative[np.arange(len(t)), excess.argmax(axis=1)])
        if name == WITH:
            curves[MEDIAN] = (t, np.median(relative, axis=1))
    t, values, _ = sides[WITH]
    curves[LIMIT] = (t, np.full(len(t), level))
    worst = {1.0: "highest", -1.0: "lowest", 0.0: "furthest"}[direction]
    unit = "as share of its limit" if as_share else "less its limit"
    return Chart(curves, f"{worst} of {values.shape[1]:,}, {unit}")


def constraint_curves(
    solution: Solution, baseline: Solution | None, final: bool = False
) -> dict[str, Chart]:
    """By title. An integral constraint shows its total so far, and a `final` one its course."""
    model = solution.problem.model
    kinds = ("path", "integral", "final") if final else ("path", "integral")
    shown = [constraint for constraint in model.constraints if constraint.kind in kinds]
    if not shown:
        return {}
    runs = {baseline_label(solution.problem): baseline, WITH: solution}
    everything = {name: _sides(run, shown) for name, run in runs.items() if run}
    grouped: dict[tuple[str, str], list[int]] = {}
    for j, constraint in enumerate(shown):
        grouped.setdefault((constraint.kind, split_constraint(constraint.text)[0]), []).append(j)
    charts = {}
    for (kind, text), places in grouped.items():
        together = len(shown) > _CHARTS and len(places) > FEW
        for own in [places] if together else [[j] for j in places]:
            first = shown[own[0]]
            swapped = _limit_is_left(model, first)
            sides = {
                name: (t, right[:, own], left[:, own])
                if swapped
                else (t, left[:, own], right[:, own])
                for name, (t, left, right) in everything.items()
            }
            if together:
                sign = -first.sign if swapped else first.sign
                charts[text + _ENDINGS[kind]] = _of_members(sides, sign * (first.relation != "=="))
            else:
                charts[first.text + _ENDINGS[kind]] = _of_one(sides)
    return charts
