"""The direction of one round: which constraints it heeds, and its quadratic programme."""

from __future__ import annotations

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask
from ocp.solver.indirect.curvature import Curvature
from ocp.solver.indirect.explicit_rows import ExplicitRows, explicit_rows
from ocp.solver.indirect.implicit_rows import ImplicitRows, Reaches, Row
from ocp.solver.indirect.quadratic import Hessian, Jacobian, QuadraticProgramme
from ocp.solver.indirect.rounds import Round
from ocp.solver.indirect.shooting import Shooting
from ocp.solver.tuning import STEP


class Step(NamedTuple):
    """`d` minimises the Lagrangian's model within the constraints `rows`, at these `prices`."""

    d: Array
    rows: Index
    prices: Array
    floors: Array  # the least that each price may be
    jacobian: Jacobian
    gradient: Array  # of the objective
    hessian: Hessian

    def multipliers(self, count: int) -> Array:
        """Of all `count` constraints."""
        multipliers = np.zeros(count)
        multipliers[self.rows] = self.prices
        return multipliers


class Direction:
    def __init__(self, shooting: Shooting, curvature: Curvature, reaches: Reaches) -> None:
        self._shooting = shooting
        self._curvature = curvature
        self._explicit = explicit_rows(shooting)
        self.implicit = ImplicitRows(shooting, reaches)
        self.free = shooting.decisions.low < shooting.decisions.high

    def __call__(self, now: Round, price: float, tol: float) -> Step:
        """An explicit constraint joins the programme as soon as a step would break it."""
        shooting = self._shooting
        point = now.point
        multipliers = now.slope.multipliers
        near = self._near(now)
        implicit = np.flatnonzero(near & ~self._explicit)
        gradients = self.implicit.gradients(point, implicit, multipliers[implicit] != 0)
        explicit = ExplicitRows(shooting, point) if self._explicit.any() else None
        step = None
        while True:
            own = np.flatnonzero(near & self._explicit)
            every = gradients + (explicit.gradients(own) if explicit and len(own) else [])
            order, jacobian = _stacked(every, len(point.z))
            rows = np.append(implicit, own)[order]
            prices = multipliers[rows]
            gradient, hessian = (
                (step.gradient, step.hessian) if step else self._model(now, jacobian, prices)
            )
            floors = -price * shooting.equal[rows]
            step = Step(point.z, rows, prices, floors, jacobian, gradient, hessian)
            step = self._solved(now, step, price, tol)
            if not explicit:
                return step
            predicted = point.constraints + explicit.change(step.d)
            broken = (shooting.violations(predicted) > tol / 100) & self._explicit & ~near
            broken &= shooting.peaks(predicted)
            if not broken.any():
                return step
            near |= broken
            multipliers = step.multipliers(shooting.count)

    def _model(self, now: Round, jacobian: Jacobian, prices: Array) -> tuple[Array, Hessian]:
        """The objective's gradient takes up any error of the `jacobian` at the present `prices`."""
        gradient = now.slope.gradient - jacobian.transposed_times(prices)
        effects = (
            jacobian.power(1).transposed_times(np.abs(prices)) + np.abs(gradient)
        ) * self.free
        decisions = self._shooting.decisions
        return gradient, self._curvature.hessian(decisions, now.slope.curvature, effects)

    def _near(self, now: Round) -> Mask:
        """The constraints that bind, or soon may."""
        shooting = self._shooting
        values = now.point.constraints
        heights = np.where(shooting.equal, np.abs(values), values)
        near = heights > -STEP.near
        binding = now.slope.multipliers != 0
        rows: Mask = binding | (near & shooting.peaks(values))
        known = np.zeros(shooting.count, bool)
        known[[*self.implicit.known]] = True
        rows |= known & (heights > -STEP.kept)
        rows[shooting.final] |= self.implicit.by_transitions
        if self.implicit.by_transitions:
            if shooting.decisions.straight.any():  # a constraint may then bind for many nodes
                rows |= (heights > -STEP.kept) & shooting.edge_rows(values) & ~self._explicit
            return rows
        # Each new one on the states may cost a pass, so only the highest few of each are admitted.
        # One that needs a pass to itself waits until the steps that are left could reach it.
        waiting = np.flatnonzero(rows & ~known & ~binding & ~self._explicit)
        waiting = waiting[np.argsort(-heights[waiting])]
        counts = Counter[int | None]()
        for row, constraint in zip(waiting, shooting.constraint_of(waiting), strict=True):
            counts[constraint] += 1
            rows[row] = counts[constraint] <= STEP.new_rows
            if rows[row] and not self.implicit.shares_passes(constraint):
                counts[None] += 1
                rows[row] = counts[None] <= STEP.new_passes and heights[row] > -now.gap / 10
        return rows

    def _solved(self, now: Round, step: Step, price: float, tol: float) -> Step:
        """With its `d` and its `prices`. Those that it has are a guess."""
        decisions = self._shooting.decisions
        free = self.free
        below = np.maximum(decisions.low - now.point.z, -STEP.reach)[free]
        above = np.minimum(decisions.high - now.point.z, STEP.reach)[free]
        programme = QuadraticProgramme(
            hessian=step.hessian.among(free),
            gradient=step.gradient[free],
            jacobian=step.jacobian.among(np.ones(len(step.prices), bool), free),
            values=now.point.constraints[step.rows],
            low=np.append(below, step.floors),
            high=np.append(above, np.full(len(step.prices), price)),
            work=self._shooting.work,
        )
        accuracy = now.size * STEP.accuracy * max(min(now.gap, 1e-2), tol / 10)
        d = np.zeros(len(free))
        d[free], prices = np.split(programme.solve(step.prices, accuracy), [len(below)])
        return step._replace(d=d, prices=prices)


def _stacked(gradients: list[Row], width: int) -> tuple[Index, Jacobian]:
    """As one Jacobian, with any sparse ones first; and their order in it."""
    short = np.array([len(row.places) < STEP.sparse_share * width for row in gradients], bool)
    short &= short.sum() >= STEP.sparse_rows
    dense = np.zeros(((~short).sum(), width))
    for line, row in zip(dense, itertools.compress(gradients, ~short), strict=True):
        line[row.places] = row.values
    sparse = None
    if short.any():
        from scipy.sparse import csr_array

        places, values = zip(*itertools.compress(gradients, short), strict=True)
        starts = np.cumsum([0, *map(len, places)])
        parts = (np.concatenate(values), np.concatenate(places), starts)
        sparse = csr_array(parts, (len(places), width))
    return np.argsort(~short, kind="stable"), Jacobian(sparse, dense)
