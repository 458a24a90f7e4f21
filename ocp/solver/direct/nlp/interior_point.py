"""A primal-dual interior-point method whose linear algebra goes stage by stage.

Mehrotra's predictor chooses the barrier parameter, and Levenberg's damping makes each step go
downhill. There is no restoration phase: where this stalls, IPOPT takes over.
"""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array
from ocp.runtime import deadline
from ocp.solver.direct.nlp import barrier
from ocp.solver.direct.nlp.barrier import Iterate
from ocp.solver.direct.nlp.condensing import Condensed
from ocp.solver.direct.nlp.line_search import LONG, LineSearch, Step, reach
from ocp.solver.direct.transcription.outcome import Stop
from ocp.solver.direct.transcription.staged_nlp import Derivatives, Multipliers, Outcome, StagedNlp

_WARM = (3e-6, 1e-2)  # the range of a warm start's barrier parameter, which follows its distance
_SHORT = 1e-3  # of a full step
_PATIENCE = 8  # short steps in a row
_TRIES = 12  # in one line search
# A row gives way by this much for a unit change of its multiplier, plus a hundredth of the barrier
# parameter. So rows may be dependent, and Riccati's recursion keeps half its digits.
_COMPLIANCE = 1e-9


class _Damping:
    """The least multiple of the metric that makes the Hessian positive definite, roughly."""

    def __init__(self) -> None:
        self.used, self._last, self.least = [0.0, 0.0], 0.0, 0.0

    def factor(self, newton: Condensed) -> bool:
        likely = all(self.used[-2:]) and self._last > 1e-8  # then trying none wastes a factoring
        damping = self.least or self._last / 10 * likely
        while not newton.factor(damping):
            if damping > 1e10:
                return False
            first = max(self._last / 4, 1e-10) if self._last else 1e-4
            damping = damping * (8 if self._last else 100) or first
        self._last = damping or self._last
        self.used.append(damping)
        return True


def _in_proportion(nlp: StagedNlp, now: Iterate, slopes: Derivatives) -> None:
    """Turn the derivatives into those of the infected states' defects divided by those states.

    A path whose controls have moved ahead of its states is then linearised with the growth that it
    shows. With the growth that the controls would cause, steps are out by many powers of ten.
    """
    x = now.point[: nlp.size].reshape(now.values.defects.shape)
    infected = nlp.setup.compartments.infected[nlp.active] & (x > 0)
    rates = np.where(infected, now.values.defects / x, 0).clip(-1, 1)
    slopes.dynamics[..., range(nlp.na), range(nlp.na)] -= rates
    slopes.gradient[: nlp.size] -= (now.multipliers.defects * rates).ravel()


class _Steps:
    """Newton's steps from one iterate, towards any products of slacks and multipliers."""

    def __init__(
        self, nlp: StagedNlp, newton: Condensed, now: Iterate, slopes: Derivatives, mu: float
    ) -> None:
        self._nlp, self._newton, self._now, self._slopes = nlp, newton, now, slopes
        self._unequal = unequal = ~nlp.equal
        self._s, self._y = now.slacks[unequal], now.multipliers.rows[unequal]
        self._compliance = np.maximum(_COMPLIANCE, mu / 100 / nlp.weights)
        self._compliance[nlp.bound_rows] = 0
        give = self._compliance.copy()
        give[unequal] += self._s / self._y
        self._weights = 1 / give
        newton.weigh(self._weights)

    def towards(self, products: Array | float) -> Step:
        nlp, now, slopes = self._nlp, self._now, self._slopes
        excess = now.values.rows.copy()
        excess[self._unequal] += products / self._y
        gradient = slopes.gradient + nlp.row_gradient(slopes, self._weights * excess)
        step, costates = self._newton.solve(gradient, now.values.defects)
        moved = nlp.row_changes(slopes, step)
        y = self._weights * (excess + moved)
        slacks = self._compliance * y - now.values.rows - now.slacks - moved
        return Step(step, slacks * self._unequal, Multipliers(costates, y))

    def predict(self) -> tuple[float, Array]:
        """The share of the gap that the step with no barrier leaves, and its second-order term."""
        step, s, y = self.towards(0.0), self._s, self._y
        ds, dy = step.slacks[self._unequal], step.multipliers.rows[self._unequal]
        return float((s + reach(s, ds) * ds) @ (y + reach(y, dy) * dy) / (s @ y)), ds * dy


def solve(nlp: StagedNlp, budget: int, warm: bool, gap: float) -> Outcome:
    """`gap` is the final barrier parameter: about the share of the objective that it costs."""
    mu = float(np.clip(nlp.setup.distance, *_WARM)) if warm else barrier.COLD
    now = barrier.warm_start(nlp, mu) if warm else barrier.cold_start(nlp)
    newton, search, damping = Condensed(nlp), LineSearch(nlp, now), _Damping()
    weights, short, recent = nlp.weights[~nlp.equal], 0, list[float]()

    def outcome(stop: Stop) -> Outcome:
        return Outcome(stop, *barrier.without_barrier(nlp, now), count, any(damping.used[-2:]))

    for count in range(budget + 1):
        deadline.remaining()
        if not np.isfinite(sum(search.merit)):
            return outcome(Stop.UNDEFINED)
        slopes, (w, at, s, (_, y)) = nlp.differentiate(now.values, now.multipliers), now
        mean = float(s @ y / weights.sum()) if len(weights) else 0.0
        # What moving every variable by its own size could gain, to first order.
        sizes = np.append(np.minimum(np.abs(w[: nlp.size]) + 1e-3, 1), np.ones(nlp.variables))
        dual = float(np.abs(slopes.gradient) @ sizes)
        primal = max(np.abs(at.defects).max(), np.abs(at.rows + s).max(initial=0))
        if count and mean <= 3 * gap and primal <= 100 * gap and dual <= np.sqrt(gap) / 10:
            return outcome(Stop.CONVERGED)
        recent = [*recent[-_PATIENCE // 2 :], at.objective]
        if count > _PATIENCE and max(mean, primal, np.ptp(recent)) <= nlp.setup.tol / 3:
            return outcome(Stop.CONVERGED)  # it creeps along a flat valley; the check will judge
        if count == budget or short > _PATIENCE:
            break
        if search.merit.infeasibility > LONG and search.length and search.cuts < 3:
            _in_proportion(nlp, now, slopes)
        if not newton.linearise(slopes):
            return outcome(Stop.UNDEFINED)
        steps = _Steps(nlp, newton, now, slopes, mu if len(weights) else 0)
        if not damping.factor(newton):
            return outcome(Stop.NOT_CONVEX)
        trial = None
        if len(weights):
            left, second_order = steps.predict()
            # A barrier that falls far ahead of the other errors pins variables to wrong bounds.
            lagging = max(min(dual, 1e3 * dual**2), search.merit.infeasibility) / 1e3
            mu = min(
                max(min(left, 1) ** 3 * mean, min(mean / 5, lagging), gap / 1e3), 10 * barrier.COLD
            )
            trial = search(now, step := steps.towards(mu * weights - second_order), mu, 1)
        if not (trial := trial or search(now, step := steps.towards(mu * weights), mu, _TRIES)):
            search.forget()
            damping.least, short = max(100 * damping.used[-1], 1e-2), short + 3
            continue
        now, short = trial, (short + 1) * (search.length < _SHORT)
        # As a trust region would: a long step that had to be cut asks for a shorter one.
        overshot = search.length < 0.1 and np.abs(step.point[: nlp.size]).max() > 0.3
        wanted = min(max(3 * damping.used[-1], 1e-2 if overshot else 1e-4), 10)
        damping.least = wanted if overshot or search.cuts > 2 else 0
    return outcome(Stop.BUDGET if count == budget else Stop.STALLED)
