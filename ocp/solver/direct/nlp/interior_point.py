"""A primal-dual interior-point method whose linear algebra goes stage by stage.

Mehrotra's (1992) predictor chooses the barrier parameter, and Levenberg's damping makes each step
go downhill (Nocedal and Wright, 2006, chapter 19). There is no restoration phase: where this
stalls, IPOPT takes over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.runtime import deadline
from ocp.solver.direct.attempts import Attempt, Stop
from ocp.solver.direct.nlp import barrier
from ocp.solver.direct.nlp.barrier import Iterate
from ocp.solver.direct.nlp.condensing import Condenser, Factors, Linearised
from ocp.solver.direct.nlp.line_search import LineSearch, Step, to_boundary
from ocp.solver.direct.nlp.staged_nlp import Derivatives, StagedDuals, StagedNlp, StagedResult
from ocp.solver.tuning import INTERIOR_POINT as TUNING


class _Errors(NamedTuple):
    """How far an iterate is from the conditions for an optimum."""

    complementarity: float
    primal: float
    dual: float  # what moving every variable by its own size could gain, to first order

    @classmethod
    def of(cls, nlp: StagedNlp, now: Iterate, gradient: Array) -> _Errors:
        total = nlp.weights[~nlp.equal].sum()
        mean = float(now.slacks @ now.multipliers.constraints / total) if total else 0.0
        broken = np.abs(now.values.constraints + now.slacks).max(initial=0)
        states = np.minimum(np.abs(now.point[: nlp.size]) + 1e-3, 1)
        dual = np.abs(gradient) @ np.append(states, np.ones(nlp.variables))
        return cls(mean, max(np.abs(now.values.defects).max(), broken), float(dual))

    def within(self, mu: float) -> bool:
        return (
            self.complementarity <= 3 * mu and self.primal <= 100 * mu and self.dual <= mu**0.5 / 10
        )


class _Damping:
    """The least multiple of the metric that makes the Hessian positive definite, roughly."""

    def __init__(self) -> None:
        self.used = [0.0, 0.0]
        self.least = 0.0
        self._last = 0.0

    def factors(self, linearised: Linearised, weights: Array) -> Factors | None:
        quadratic = linearised.weighted(weights)
        likely = all(self.used[-2:]) and self._last > 1e-8  # then trying none wastes a factoring
        damping = self.least or self._last / 10 * likely
        while not (factors := quadratic.factored(weights, damping)):
            if damping > 1e10:
                return None
            first = max(self._last / 4, 1e-10) if self._last else 1e-4
            damping = damping * (8 if self._last else 100) or first
        self._last = damping or self._last
        self.used.append(damping)
        return factors

    def after(self, search: LineSearch, states: Array) -> None:
        """As a trust region would: a long step that had to be cut asks for a shorter one."""
        overshot = search.length < 0.1 and np.abs(states).max() > 0.3
        wanted = min(max(3 * self.used[-1], 1e-2 if overshot else 1e-4), 10)
        self.least = wanted if overshot or search.cuts > 2 else 0


def _per_infected(nlp: StagedNlp, now: Iterate, at: Derivatives) -> None:
    """Turn the derivatives into those of the infected states' defects divided by those states.

    A path whose controls have moved ahead of its states is then linearised with the growth that it
    shows. With the growth that the controls would cause, steps are out by many powers of ten.
    """
    x = now.point[: nlp.size].reshape(now.values.defects.shape)
    infected = nlp.setup.compartments.infected[nlp.active] & (x > 0)
    infected[nlp.explicit] = False
    rates = np.where(infected, now.values.defects / x, 0).clip(-1, 1)
    at.dynamics[..., range(nlp.na), range(nlp.na)] -= rates
    at.gradient[: nlp.size] -= (now.multipliers.defects * rates).ravel()


class _Newton:
    """The steps from one iterate, towards any products of slacks and multipliers."""

    factors: Factors

    def __init__(self, nlp: StagedNlp, now: Iterate, at: Derivatives, mu: float) -> None:
        self._nlp = nlp
        self._now = now
        self._at = at
        self._unequal = ~nlp.equal
        self._s = now.slacks[self._unequal]
        self._y = now.multipliers.constraints[self._unequal]
        self._compliance = np.maximum(TUNING.compliance, mu * len(self._s[:1]) / 100 / nlp.weights)
        self._compliance[nlp.bound_rows] = 0
        give = self._compliance.copy()
        give[self._unequal] += self._s / self._y
        self.weights = 1 / give

    def towards(self, products: Array | float) -> Step:
        nlp = self._nlp
        values = self._now.values
        excess = values.constraints.copy()
        excess[self._unequal] += products / self._y
        gradient = self._at.gradient + nlp.transposed_jacobian_times(
            self._at, self.weights * excess
        )
        step, costates = self.factors.solve(gradient, values.defects)
        moved = nlp.jacobian_times(self._at, step)
        y = self.weights * (excess + moved)
        slacks = self._compliance * y - values.constraints - self._now.slacks - moved
        return Step(step, slacks * self._unequal, StagedDuals(costates, y))

    def predict(self) -> tuple[float, Array]:
        """The share of the gap that the step with no barrier leaves, and its second-order term."""
        step = self.towards(0.0)
        ds = step.slacks[self._unequal]
        dy = step.multipliers.constraints[self._unequal]
        s = self._s + to_boundary(self._s, ds) * ds
        y = self._y + to_boundary(self._y, dy) * dy
        return float(s @ y / (self._s @ self._y)), ds * dy


def _next_mu(left: float, errors: _Errors, infeasibility: float, last_mu: float) -> float:
    """Mehrotra's rule. But a barrier far ahead of the other errors picks wrong bounds."""
    lagging = max(errors.dual * min(1, 1e3 * errors.dual), infeasibility) / 1e3
    mean = errors.complementarity
    return min(
        max(min(left, 1) ** 3 * mean, min(mean / 5, lagging), last_mu / 1e3), TUNING.largest_mu
    )


def solve(nlp: StagedNlp, attempt: Attempt) -> StagedResult:
    tol = nlp.setup.options.tol
    last_mu = attempt.last_mu * float(np.clip(tol / 1e-6, 1e-2, 10))
    mu = float(np.clip(nlp.setup.distance, *TUNING.warm_mu)) if attempt.warm else attempt.first_mu
    now = barrier.warm_start(nlp, mu) if attempt.warm else barrier.cold_start(nlp, mu)
    condenser = Condenser(nlp)
    search = LineSearch(nlp, now)
    damping = _Damping()
    weights = nlp.weights[~nlp.equal]
    objectives: list[float] = []
    short = 0  # steps in a row

    def outcome(stop: Stop) -> StagedResult:
        point = barrier.without_barrier(nlp, now)
        return StagedResult(stop, point, now.multipliers, count, any(damping.used[-2:]))

    for count in range(attempt.iterations + 1):
        deadline.remaining()
        if not np.isfinite(sum(search.merit)):
            return outcome(Stop.UNDEFINED)
        at = nlp.differentiate(now.values, now.multipliers)
        errors = _Errors.of(nlp, now, at.gradient)
        if count and errors.within(last_mu):
            return outcome(Stop.CONVERGED)
        objectives = [*objectives[-TUNING.patience // 2 :], now.values.objective]
        unsettled = max(errors.complementarity, errors.primal, np.ptp(objectives))
        if count > TUNING.patience and unsettled <= tol / 3:
            return outcome(Stop.CONVERGED)  # it creeps along a flat valley; the check will judge
        if count == attempt.iterations or short > TUNING.patience:
            break
        if search.merit.infeasibility > TUNING.long_step and search.length and search.cuts < 3:
            _per_infected(nlp, now, at)
        newton = _Newton(nlp, now, at, mu)
        try:
            factors = damping.factors(condenser.linearised(at), newton.weights)
        except np.linalg.LinAlgError:
            return outcome(Stop.UNDEFINED)
        if not factors:
            return outcome(Stop.NOT_CONVEX)
        newton.factors = factors
        trial = None
        if len(weights):
            left, second_order = newton.predict()
            mu = _next_mu(left, errors, search.merit.infeasibility, last_mu)
            step = newton.towards(mu * weights - second_order)
            trial = search(now, step, mu, 1)
        if not trial:
            step = newton.towards(mu * weights)
            trial = search(now, step, mu, TUNING.backtracks)
        if trial:
            now = trial
            short = (short + 1) * (search.length < TUNING.short_step)
            damping.after(search, step.point[: nlp.size])
        else:
            search.forget()
            damping.least = max(100 * damping.used[-1], 1e-2)
            short += 3
    return outcome(Stop.BUDGET if count == attempt.iterations else Stop.STALLED)
