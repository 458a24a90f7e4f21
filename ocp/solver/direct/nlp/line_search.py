"""How far to go along an interior-point step: a filter, as in Wächter and Biegler (2006)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.nlp.barrier import Iterate
from ocp.solver.direct.nlp.staged_nlp import StagedDuals, StagedNlp
from ocp.solver.tuning import INTERIOR_POINT as TUNING


class Step(NamedTuple):
    point: Array
    slacks: Array
    multipliers: StagedDuals


class Merit(NamedTuple):
    infeasibility: float
    objective: float
    logs: float  # kept apart, so that points met under another barrier parameter still compare


def to_boundary(values: Array, changes: Array, share: float = 1) -> float:
    """The longest step up to 1 that takes no more than this `share` of any of the `values`."""
    return 1 / max(1.0, float((-changes / values).max(initial=0)) / share)


class LineSearch:
    """`merit`, `length` and `cuts` describe the last step."""

    def __init__(self, nlp: StagedNlp, first: Iterate) -> None:
        self._nlp = nlp
        self._unequal = ~nlp.equal
        self._soft = self._unequal & (np.arange(len(nlp.equal)) < nlp.bound_rows.start)
        self.merit = self._measure(first)
        self.length = 1.0
        self.cuts = 0
        self._worst = max(100.0, 10 * self.merit.infeasibility)
        self._filter: list[Merit] = []
        compartments = nlp.setup.compartments
        points = nlp.n * nlp.degree
        self._positive = np.flatnonzero(np.tile(compartments.positive[nlp.active], points))
        self._infected = np.flatnonzero(np.tile(compartments.infected[nlp.active], points))

    def _measure(self, at: Iterate) -> Merit:
        nlp = self._nlp
        broken = (nlp.rule.weights[1:] @ np.abs(at.values.defects)).sum()
        broken += np.abs(at.values.constraints + at.slacks) @ nlp.weights
        logs = nlp.weights[self._unequal] @ np.log(at.slacks[self._unequal])
        return Merit(float(broken), at.values.objective, float(logs))

    def _moved(self, w: Array, change: Array, mu: float) -> Array:
        """Early on, or in a long step, compartments fall exponentially, and the infected rise so.

        That is Newton's step in their logarithms.
        """
        moved = w + change
        if mu > TUNING.nearly_feasible or np.abs(change[: self._nlp.size]).max() > TUNING.long_step:
            for states, low, high in ((self._positive, -np.inf, 0), (self._infected, 0, np.inf)):
                rates = change[states] / w[states]
                curved = (w[states] > 0) & (rates > low) & (rates < high)
                rates = rates[curved]
                states = states[curved]
                moved[states] = w[states] * (np.exp(rates.clip(-5, 1)) + (rates - 1).clip(0))
        return moved

    def __call__(self, now: Iterate, step: Step, mu: float, tries: int) -> Iterate | None:
        nlp = self._nlp
        unequal = self._unequal
        costates, y = now.multipliers
        share = max(0.99, 1 - max(mu, 1e-5))  # of the way to a bound
        dual = to_boundary(y[unequal], step.multipliers.constraints[unequal], share)
        length = to_boundary(now.slacks[unequal], step.slacks[unequal], share)
        for cuts in range(tries):
            w = self._moved(now.point, length * step.point, mu)
            at = nlp.evaluate(w)
            s = now.slacks + length * step.slacks
            # A constraint with far more room than the step foresaw takes that as its slack.
            roomy = self._soft & (-at.constraints > np.maximum(2 * s, 1e-4))
            s = np.where(roomy, -at.constraints, s)
            moved = y + np.where(unequal, dual, length) * step.multipliers.constraints
            centre = mu * nlp.weights / s
            moved = np.where(unequal, np.clip(moved, 1e-8 * centre, 1e8 * centre), moved)
            trial = Iterate(
                w, at, s, StagedDuals(costates + length * step.multipliers.defects, moved)
            )
            merit = self._measure(trial)
            if self._accepts(now, trial, merit, mu):
                self.merit = merit
                self.length = length
                self.cuts = cuts
                return trial
            length /= TUNING.shrink
        return None

    def forget(self) -> None:
        self._filter = []
        self.length = 0.0

    def _accepts(self, now: Iterate, trial: Iterate, merit: Merit, mu: float) -> bool:
        if not (np.isfinite(sum(merit)) and merit.infeasibility <= self._worst):
            return False

        def rise(old: Merit) -> float:
            """Of the barrier objective."""
            rounding = 1e-13 * max(1, abs(old.objective))
            return merit.objective - old.objective - mu * (merit.logs - old.logs) - rounding

        accepted = all(
            merit.infeasibility <= (1 - TUNING.filter_margin) * old.infeasibility
            or rise(old) <= -TUNING.filter_margin * old.infeasibility
            for old in (*self._filter[-TUNING.filter_length :], self.merit)
        )
        if not accepted and merit.infeasibility < TUNING.nearly_feasible:
            # The Maratos effect refuses good steps near an optimum. The Lagrangian does not.
            costates, y = trial.multipliers
            residuals = [at.values.constraints + at.slacks for at in (now, trial)]
            change = float(np.vdot(costates, trial.values.defects - now.values.defects))
            change += float(y @ (residuals[1] - residuals[0]))
            negligible = merit.infeasibility < 1e-8 and abs(rise(self.merit)) < 1e-9
            accepted = rise(self.merit) + change <= 0 or negligible
        if accepted and rise(self.merit) > 0:
            self._filter.append(self.merit)
        return bool(accepted)
