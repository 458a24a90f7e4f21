"""The direction of one round: which constraints it heeds, and its quadratic programme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask
from ocp.solver.indirect.curvature import Curvature
from ocp.solver.indirect.explicit_rows import ExplicitRows, explicit_rows
from ocp.solver.indirect.implicit_rows import ImplicitRows
from ocp.solver.indirect.quadratic import Hessian, Jacobian, QuadraticProgramme
from ocp.solver.indirect.rounds import Round
from ocp.solver.indirect.shooting import Shooting
from ocp.solver.tuning import STEP


class Heeded(NamedTuple):
    """The constraints `rows`; and then one more, the sum of others with the weights in `pool`.

    A policy that fills the hospitals of every district has too many constraints on its states to
    give each a pass. Their weighted sum must hold too, and costs one.
    """

    rows: Index
    pool: Array | None

    def of(self, by_constraint: Array) -> Array:
        own = by_constraint[self.rows]
        return own if self.pool is None else np.append(own, self.pool @ by_constraint)

    def spread(self, prices: Array, count: int) -> Array:
        """The multipliers of all `count` constraints, from the `prices` of these."""
        multipliers = np.zeros(count) if self.pool is None else prices[-1] * self.pool
        multipliers[self.rows] = prices[: len(self.rows)]
        return multipliers


class Step(NamedTuple):
    """`d` minimises the model of the Lagrangian. `prices` are the `heeded` constraints'."""

    d: Array
    heeded: Heeded
    prices: Array
    floors: Array  # the least that each price may be
    jacobian: Jacobian
    gradient: Array  # of the objective
    hessian: Hessian


class Direction:
    def __init__(self, shooting: Shooting, curvature: Curvature) -> None:
        self._shooting = shooting
        self._curvature = curvature
        self._explicit = explicit_rows(shooting)
        self.implicit = ImplicitRows(shooting)
        self.free = shooting.decisions.low < shooting.decisions.high

    def __call__(self, now: Round, price: float, tol: float) -> Step:
        """An explicit constraint joins the programme as soon as a step would break it."""
        shooting = self._shooting
        point = now.point
        multipliers = now.slope.multipliers
        near, pool = self._near(now)
        implicit = np.flatnonzero(near & ~self._explicit)
        dense = self.implicit.jacobian(point, implicit, multipliers[implicit] != 0)
        if pool is not None:
            dense = np.vstack([dense, shooting.gradient_of(point, pool)])
        explicit = ExplicitRows(shooting, point) if self._explicit.any() else None
        step = None
        while True:
            rows, jacobian = _stacked(explicit, np.flatnonzero(near & self._explicit), dense)
            heeded = Heeded(np.append(rows, implicit), pool)
            prices = np.zeros(len(heeded.rows) + (pool is not None))
            prices[: len(heeded.rows)] = multipliers[heeded.rows]
            if step:
                gradient = step.gradient
                hessian = step.hessian
            else:
                gradient = now.slope.gradient - jacobian.transposed_times(prices)
                if (pooled := multipliers * ~near).any():
                    gradient -= shooting.gradient_of(point, pooled)
                effects = jacobian.power(1).transposed_times(np.abs(prices)) + np.abs(gradient)
                curvature = now.slope.curvature
                hessian = self._curvature.hessian(shooting.decisions, curvature, effects * self.free)
            floors = np.zeros(len(prices))
            floors[: len(heeded.rows)] = -price * shooting.equal[heeded.rows]
            step = Step(point.z, heeded, prices, floors, jacobian, gradient, hessian)
            step = self._solved(now, step, price, tol)
            if not explicit:
                return step
            predicted = point.constraints + explicit.change(step.d)
            broken = (shooting.violations(predicted) > tol / 100) & self._explicit & ~near
            broken &= shooting.peaks(predicted)
            if not broken.any():
                return step
            near |= broken
            multipliers = heeded.spread(step.prices, shooting.count)

    def _near(self, now: Round) -> tuple[Mask, Array | None]:
        """The constraints that bind, or soon may; and the weights of any that are pooled."""
        shooting = self._shooting
        values = now.point.constraints
        heights = np.where(shooting.equal, np.abs(values), values)
        near = heights > -STEP.near
        binding = now.slope.multipliers != 0
        rows: Mask = binding | (near & shooting.peaks(values))
        known = np.zeros(shooting.count, bool)
        known[[*self.implicit.known]] = True
        rows |= near & known
        if self.implicit.by_transitions:
            rows[shooting.final] = True
            if shooting.decisions.straight.any():  # a constraint may then bind for many nodes
                rows |= near & shooting.edge_rows(values) & ~self._explicit
            return rows, None
        waiting = np.flatnonzero(rows & ~known & ~self._explicit)
        # On a new grid, those that bound on the last one are all admitted.
        fresh = not known.any() and now.violation < STEP.far
        admitted = max(STEP.new_rows, fresh * int(binding[waiting].sum()))
        if len(waiting) <= admitted:
            return rows, None
        # While a cap is far exceeded, its peak has far to move, and it is not singled out.
        stays = (heights < STEP.far) | ~shooting.is_cap
        rows &= stays | self._explicit
        waiting = waiting[stays[waiting]]
        rows[waiting[np.argsort(-heights[waiting])[admitted:]]] = False
        broken = np.flatnonzero(~rows & ~self._explicit & (heights > 0))
        if not len(broken):
            return rows, None
        pool = np.zeros(shooting.count)
        pool[broken] = values[broken] / heights[broken].max()
        return rows, pool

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
            values=step.heeded.of(now.point.constraints),
            low=np.append(below, step.floors),
            high=np.append(above, np.full(len(step.prices), price)),
            work=self._shooting.work,
        )
        accuracy = now.size * STEP.accuracy * max(min(now.gap, 1e-2), tol / 10)
        d = np.zeros(len(free))
        d[free], prices = np.split(programme.solve(step.prices, accuracy), [len(below)])
        return step._replace(d=d, prices=prices)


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
