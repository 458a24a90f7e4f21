"""The rounds of the sweep on one grid: sequential quadratic programming in the decisions alone.

A round integrates the states forward and the costates backward (Lenhart and Workman, 2007,
chapter 4). It then minimises a model of the Lagrangian within the bounds and the linearised
constraints, which also gives their multipliers. So a limit that is linear in the decisions is kept
exactly. The step is shortened until it lowers an augmented Lagrangian.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, Index, Mask
from ocp.runtime import deadline
from ocp.solver.indirect.curvature import Curvature
from ocp.solver.indirect.explicit_rows import ExplicitRows, explicit_rows
from ocp.solver.indirect.implicit_rows import ImplicitRows
from ocp.solver.indirect.quadratic import Hessian, Jacobian, QuadraticProgramme
from ocp.solver.indirect.shooting import Point, Shooting, Slope
from ocp.solver.tuning import STEP, SWEEP

log = logging.getLogger("ocp")


@dataclass(frozen=True, eq=False)
class Round:
    """`gap` is what any feasible change could still gain, to first order in the states.

    It is the Hamiltonian's distance from its minimum over the bounds, plus the multipliers times
    their constraints' slack. By weak duality, no step within the linearised constraints gains more.
    """

    shooting: Shooting
    point: Point
    slope: Slope
    size: float  # the objective's
    gap: float  # relative to that
    violation: float  # the largest
    move: float  # to the Hamiltonian's minimum: the largest mean of a control in which it is curved


class Step(NamedTuple):
    """It was found for the constraints `rows`, with their `jacobian`."""

    d: Array
    multipliers: Array
    rows: Index
    jacobian: Jacobian
    gradient: Array  # of the objective
    hessian: Hessian


class Iteration:
    """`size` is the objective's. `price` is the most that a unit of violation may cost, in it."""

    def __init__(self, shooting: Shooting, curvature: Curvature, price: float) -> None:
        self._shooting = shooting
        self._curvature = curvature
        self.price = price
        self.size = shooting.scales.objective
        self._explicit = explicit_rows(shooting)
        self._implicit = ImplicitRows(shooting)
        self.too_long: Mask | None = None  # the steps that have held a round back
        self._free = shooting.decisions.low < shooting.decisions.high

    def round_at(self, point: Point, multipliers: Array) -> Round:
        shooting = self._shooting
        decisions = shooting.decisions
        slope = shooting.slope(point, multipliers)
        if not np.isfinite(slope.gradient).all():
            raise SolveError("the costates are not finite")
        newton = -slope.gradient / (slope.curvature + 1e-300)
        best = newton.clip(decisions.low - point.z, decisions.high - point.z).clip(-1, 1)
        gain = -best @ (slope.gradient + slope.curvature * best / 2)
        capped = self._capped(multipliers) & (multipliers * point.constraints > 0)
        gain += np.abs(multipliers * point.constraints)[~capped].sum()
        own = slice(len(decisions.control))
        moves = (np.abs(best) * decisions.durations * (slope.curvature > 0))[own]
        move = np.bincount(decisions.control, moves).max(initial=0) / shooting.ocp.horizon
        violation = shooting.violations(point.constraints).max(initial=0)
        size = max(abs(point.objective), self.size / 2)
        return Round(
            shooting, point, slope, size, float(gain / size), float(violation), float(move)
        )

    def paid(self, now: Round) -> float:
        """For the constraints that are broken at the full price, in units of the `size`."""
        capped = self._capped(now.slope.multipliers)
        return float(self.price * self._shooting.violations(now.point.constraints)[capped].sum())

    def _capped(self, multipliers: Array) -> Mask:
        return np.abs(multipliers) >= self.price * self.size / 2

    def advance(self, now: Round, tol: float) -> Round | None:
        """The next round. None if no step helps, even with all that was learnt put aside."""
        for _ in range(STEP.tries):
            deadline.remaining()
            step = self._step(now, tol)
            point, length = self._line_search(now, step)
            self._curvature.adapt(step.hessian, step.d, length)
            if point:
                return self._accepted(now, step, point, length)
            if self._implicit.are_exact(now.point):
                self._curvature.forget()
            self._implicit.forget()
        return None

    def _accepted(self, now: Round, step: Step, point: Point, length: float) -> Round:
        following = self.round_at(point, step.multipliers)
        before = step.gradient + step.jacobian.transposed_times(step.multipliers[step.rows])
        change = (following.slope.gradient - before) * self._free
        self._curvature.learn(point.z - now.point.z, change, following.slope.curvature)
        self._implicit.follow(now.point, point)
        # A state that has all but died out may still matter, and its costate tells how much.
        costates = np.abs(following.slope.back.costate[point.grid.steps + 1, :-1])
        size = self.size + np.abs(step.multipliers).sum()
        if (coarse := (costates * point.bows).max(axis=1) > SWEEP.largest_bow * size).any():
            self.too_long = coarse
        log.debug(
            "  objective %.9g, gap %.1e, violation %.1e; %d of %d constraints bind; step %.2g",
            point.objective,
            following.gap,
            following.violation,
            np.count_nonzero(step.multipliers),
            len(step.rows),
            length,
        )
        return following

    def _near(self, now: Round) -> Mask:
        """The constraints that bind, or soon may. Each new one on the states costs a pass."""
        shooting = self._shooting
        values = now.point.constraints
        heights = np.where(shooting.equal, np.abs(values), values)
        peaks = shooting.peaks(values)
        binding = now.slope.multipliers != 0
        near = heights > -STEP.near
        rows: Mask = binding | (near & peaks)
        known = [*self._implicit.known]
        rows[known] |= near[known]
        if self._implicit.by_transitions:
            rows[shooting.final] = True
            if shooting.decisions.straight.any():  # a constraint may then bind for many nodes
                rows |= near & shooting.edge_rows(values) & ~self._explicit
            return rows
        new = rows & ~binding & ~self._explicit
        new[known] = False
        waiting = np.flatnonzero(new)
        rows[waiting[np.argsort(-heights[waiting])[STEP.new_rows :]]] = False
        return rows

    def _step(self, now: Round, tol: float) -> Step:
        """An explicit constraint joins the programme as soon as a step would break it."""
        shooting = self._shooting
        point = now.point
        near = self._near(now)
        implicit = np.flatnonzero(near & ~self._explicit)
        dense = self._implicit.jacobian(point, implicit)
        explicit = ExplicitRows(shooting, point) if self._explicit.any() else None
        multipliers = now.slope.multipliers
        hessian = None
        while True:
            rows, jacobian = _stacked(explicit, np.flatnonzero(near & self._explicit), dense)
            rows = np.append(rows, implicit)
            if hessian is None:
                gradient = now.slope.gradient - jacobian.transposed_times(multipliers[rows])
                effects = jacobian.power(1).transposed_times(np.abs(multipliers[rows]))
                effects = (effects + np.abs(gradient)) * self._free
                hessian = self._curvature.hessian(shooting.decisions, now.slope.curvature, effects)
            step = Step(point.z, multipliers, rows, jacobian, gradient, hessian)
            step = self._solved(now, step, tol)
            if not explicit:
                return step
            predicted = point.constraints + explicit.change(step.d)
            broken = (shooting.violations(predicted) > tol / 100) & self._explicit & ~near
            broken &= shooting.peaks(predicted)
            if not broken.any():
                return step
            near |= broken
            multipliers = step.multipliers

    def _solved(self, now: Round, guess: Step, tol: float) -> Step:
        shooting = self._shooting
        decisions = shooting.decisions
        free = self._free
        rows = guess.rows
        z = now.point.z
        most = np.full(len(rows), self.price * self.size)
        programme = QuadraticProgramme(
            guess.hessian.among(free),
            guess.gradient[free],
            guess.jacobian.among(np.ones(len(rows), bool), free),
            now.point.constraints[rows],
            np.append(
                np.maximum(decisions.low - z, -STEP.reach)[free], -most * shooting.equal[rows]
            ),
            np.append(np.minimum(decisions.high - z, STEP.reach)[free], most),
            shooting.work,
        )
        accuracy = self.size * STEP.accuracy * max(min(now.gap, 1e-2), tol / 10)
        v = programme.solve(guess.multipliers[rows], accuracy)
        d = np.zeros(len(z))
        multipliers = np.zeros(shooting.count)
        d[free], multipliers[rows] = np.split(v, [free.sum()])
        return guess._replace(d=d, multipliers=multipliers)

    def _merit(self, now: Round, step: Step) -> Callable[[float, Array], float]:
        """The augmented Lagrangian at the step's own multipliers, for which it is a descent.

        A constraint that the step knew nothing of counts by how much more it is broken.
        """
        shooting = self._shooting
        stiffness = STEP.penalty * self.size
        y = step.multipliers[step.rows]
        most = self.price * self.size
        least = -most * shooting.equal[step.rows]
        excused = shooting.violations(now.point.constraints)
        excused[step.rows] = np.inf

        def merit(objective: float, constraints: Array) -> float:
            values = constraints[step.rows]
            shifted = (y + stiffness * values).clip(least, most)
            terms = shifted @ values - (shifted - y) @ (shifted - y) / (2 * stiffness)
            others = np.maximum(shooting.violations(constraints) - excused, 0)
            return float(objective + terms + stiffness * (others @ others) / 2)

        return merit

    def _line_search(self, now: Round, step: Step) -> tuple[Point | None, float]:
        """Armijo's rule, against the change that the linearised problem predicts."""
        shooting = self._shooting
        decisions = shooting.decisions
        point = now.point
        merit = self._merit(now, step)
        first = merit(point.objective, point.constraints)
        change = np.zeros(shooting.count)
        change[step.rows] = step.jacobian.times(step.d)
        length = 1.0
        for _ in range(STEP.backtracks):
            objective = point.objective + length * float(step.gradient @ step.d)
            predicted = merit(objective, point.constraints + length * change) - first
            trial = shooting.at((point.z + length * step.d).clip(decisions.low, decisions.high))
            found = merit(trial.objective, trial.constraints) - first
            if found <= STEP.armijo * min(predicted, 0) + 1e-14 * self.size:
                if not (trial.unresolved & ~point.unresolved).any():
                    return trial, length
                self.too_long = trial.unresolved
                found = -predicted
            # The minimum of the parabola with this slope and this value.
            share = -predicted / (2 * (found - predicted)) if predicted < found < np.inf else 0
            length *= min(max(share, 0.1), 0.5)
        return None, 0.0


def _stacked(explicit: ExplicitRows | None, rows: Index, dense: Array) -> tuple[Index, Jacobian]:
    """These explicit `rows` above the `dense` ones, with the sparsest first; and their order."""
    if not (explicit and len(rows)):
        return rows, Jacobian(None, dense)
    matrix = explicit.jacobian(rows)
    short = np.diff(matrix.indptr) < STEP.sparse_share * matrix.shape[1]
    if short.sum() < STEP.sparse_rows:
        return rows, Jacobian(None, np.vstack([matrix.toarray(), dense]))
    order = np.append(rows[short], rows[~short])
    return order, Jacobian(matrix[short], np.vstack([matrix[~short].toarray(), dense]))
