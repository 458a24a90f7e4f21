"""A problem's numbers as a differentiable function of a few of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.evaluation import at_points, column, sx_function
from ocp.numerics.symbols import InCasadi, Names


class Inputs:
    """theta -> parameters `p`, initial states `x0`, and controls `u` (off, or held).

    `theta` holds the values of `names`, and what is written in terms of them follows. With
    `shifts`, it holds changes to their values instead, so that each can follow the others too.
    """

    def __init__(self, problem: Problem, names: Sequence[str], shifts: bool = False) -> None:
        model = problem.model
        self.theta = ca.SX.sym("theta", len(names))
        given = {
            member: self.theta[i]
            for i, name in enumerate(names)
            for member in problem.members(name)
        }
        values = Names()
        lower = InCasadi(values)

        def value(name: str, formula: object, current: float) -> Any:
            if name in given and not shifts:
                return given[name]
            follows = isinstance(formula, Formula) and problem.follows(name)
            own = (
                lower(formula.node) if follows and isinstance(formula, Formula) else ca.SX(current)
            )
            return own + given.get(name, 0)

        for name, formula in model.parameters.items():
            values.bind([name], value(name, formula, problem.parameters[name]))
        self.p = column(list(values.values()))
        for name, formula in model.definitions.items():
            if model.scope.kinds_behind(name) <= {"parameter"}:
                values.bind([name], lower(formula.node))
        self.x0 = column(
            [value(name, model.states[name], r.guess) for name, r in problem.initial.items()]
        )
        self.u = column(
            [
                value(name, model.controls[name].settings.get("off"), c.off)
                for name, c in problem.limits.items()
            ]
        )
        self._function = sx_function("inputs", [self.theta], [self.p, self.x0, self.u])

    def __call__(self, rows: Array) -> list[Array]:
        return at_points(self._function, rows)

    def slopes(self, theta: Array) -> list[Array]:
        """The Jacobians of p, x0 and u."""
        outputs = [ca.vec(ca.jacobian(y, self.theta).T) for y in (self.p, self.x0, self.u)]
        found = at_points(sx_function("slopes", [self.theta], outputs), theta[None])
        return [np.reshape(values, (-1, len(theta))) for values in found]


def moves_time(problem: Problem, names: Sequence[str], rows: Array) -> bool:
    """Whether such values move the horizon, a break or a series, or change a matrix's zeros.

    The first row and the extremes tell.
    """

    def times(other: Problem) -> tuple[object, ...]:
        moved = [other.series[title].times for title in other.model.delayed_series]
        return other.model, other.start, other.end.guess, other.breaks(other.end.guess), moved

    tried = {tuple(row.tolist()) for row in (rows[0], rows.min(axis=0), rows.max(axis=0))}
    try:
        for row in tried:
            pairs = zip(names, row, strict=True)
            values = {
                name: value
                for name, value in pairs
                if problem.members(name)[0] in problem.parameters
            }
            if times(problem.with_values(values)) != times(problem):
                return True
    except InputError:
        return True
    return False
