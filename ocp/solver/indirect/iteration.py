"""The rounds of the sweep on one grid: sequential quadratic programming in the decisions alone.

A round integrates the states forward and the costates backward (Lenhart and Workman, 2007,
chapter 4). It then minimises a model of the Lagrangian within the bounds and the linearised
constraints, which also gives their multipliers. So a limit that is linear in the decisions is kept
exactly. The step is shortened until it lowers an augmented Lagrangian.
"""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.runtime import deadline
from ocp.solver.indirect.curvature import Curvature
from ocp.solver.indirect.direction import Direction, Step
from ocp.solver.indirect.implicit_rows import Reaches
from ocp.solver.indirect.rounds import Round
from ocp.solver.indirect.shooting import Point, Shooting
from ocp.solver.tuning import STEP, SWEEP

log = logging.getLogger("ocp")


class Iteration:
    """`size` is the objective's. `price` is the most that a unit of violation may cost, in it."""

    def __init__(
        self, shooting: Shooting, curvature: Curvature, price: float, reaches: Reaches | None = None
    ) -> None:
        self._shooting = shooting
        self._curvature = curvature
        self.reaches = reaches or {}
        self._direction = Direction(shooting, curvature, self.reaches)
        self.price = price
        self.size = shooting.scales.objective
        self.too_long: Mask | None = None  # the steps that have held a round back

    def round_at(self, point: Point, multipliers: Array) -> Round:
        return Round.at(self._shooting, point, multipliers, self.size, self.price * self.size)

    def advance(self, now: Round, tol: float) -> Round | None:
        """The next round. None if no step helps, even with all that was learnt put aside."""
        implicit = self._direction.implicit
        for tried in range(STEP.tries):
            deadline.remaining()
            step = self._direction(now, self.price * self.size, tol)
            point, length = self._line_search(now, step)
            self._curvature.adapt(step.hessian, step.d, length)
            if point:
                return self._accepted(now, step, point, length)
            if implicit.are_fresh(now.point):
                self._curvature.forget()
            implicit.forget(reaches=tried == STEP.tries - 2)
        return None

    def _accepted(self, now: Round, step: Step, point: Point, length: float) -> Round:
        following = self.round_at(point, step.multipliers(self._shooting.count))
        before = step.gradient + step.jacobian.transposed_times(step.prices)
        change = (following.slope.gradient - before) * self._direction.free
        self._curvature.learn(point.z - now.point.z, change, following.slope.curvature)
        self._direction.implicit.follow(now.point, point)
        # A state that has all but died out may still matter, and its costate tells how much.
        costates = np.abs(following.slope.back.costate[point.grid.steps + 1, :-1])
        size = self.size + np.abs(step.prices).sum()
        if (coarse := (costates * point.bows).max(axis=1) > SWEEP.largest_bow * size).any():
            self.too_long = coarse
        log.debug(
            "  objective %.9g, gap %.1e, violation %.1e; %d of %d constraints bind; step %.2g",
            point.objective,
            following.gap,
            following.violation,
            np.count_nonzero(step.prices),
            len(step.prices),
            length,
        )
        return following

    def _merit(self, step: Step) -> Callable[[float, Array], float]:
        """The augmented Lagrangian of the heeded constraints, at the step's own prices.

        The step minimises its model whatever the penalty, and so is a descent.
        """
        stiffness = STEP.penalty * self.size

        def merit(objective: float, values: Array) -> float:
            shifted = (step.prices + stiffness * values).clip(step.floors, self.price * self.size)
            moves = shifted - step.prices
            return float(objective + shifted @ values - moves @ moves / (2 * stiffness))

        return merit

    def _line_search(self, now: Round, step: Step) -> tuple[Point | None, float]:
        """Armijo's rule, against the change that the linearised problem predicts.

        A constraint that the step did not heed counts by how much more it is broken.
        """
        shooting = self._shooting
        decisions = shooting.decisions
        point = now.point
        merit = self._merit(step)
        values = point.constraints[step.rows]
        first = merit(point.objective, values)
        before = shooting.violations(point.constraints)
        excused = before.copy()
        excused[step.rows] = np.inf
        length = 1.0
        for _ in range(STEP.backtracks):
            d = length * step.d
            objective = point.objective + float(step.gradient @ d)
            predicted = merit(objective, values + step.jacobian.times(d)) - first
            trial = shooting.at((point.z + d).clip(decisions.low, decisions.high))
            violations = shooting.violations(trial.constraints)
            more = np.maximum(violations - excused, 0)
            found = merit(trial.objective, trial.constraints[step.rows]) - first
            found += STEP.penalty * self.size * float(more @ more) / 2
            if (violations - before).max(initial=0) > STEP.most_violation:
                found = max(found, -predicted)
            if found <= STEP.armijo * min(predicted, 0) + 1e-14 * self.size:
                if not (trial.unresolved & ~point.unresolved).any():
                    return trial, length
                self.too_long = trial.unresolved
                found = -predicted
            # The minimum of the parabola with this slope and this value.
            share = -predicted / (2 * (found - predicted)) if predicted < found < np.inf else 0
            length *= min(max(share, 0.1), 0.5)
        return None, 0.0
