"""How far to go along an interior-point step: a filter, as in Wächter and Biegler (2006)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.direct.nlp.barrier import Iterate
from ocp.solver.direct.transcription.staged_nlp import Multipliers, StagedNlp

LONG = 1e-2  # of the states' sizes: beyond this, exponential growth is far from a straight line
_MARGIN = 1e-5  # the least progress that counts
_MEMORY = 4  # entries in the filter
_NEAR = 1e-3  # the infeasibility below which the Lagrangian predicts a feasible objective
_SHRINK = 2.5


class Step(NamedTuple):
    point: Array
    slacks: Array
    multipliers: Multipliers


class _Merit(NamedTuple):
    infeasibility: float
    objective: float
    logs: float  # kept apart, so that points met under another barrier parameter still compare


def reach(values: Array, changes: Array, share: float = 1) -> float:
    """The longest step up to 1 that takes no more than this `share` of any of the `values`."""
    return 1 / max(1.0, float((-changes / values).max(initial=0)) / share)


class LineSearch:
    """`length` and `cuts` describe the last step."""

    def __init__(self, nlp: StagedNlp, first: Iterate) -> None:
        self._nlp, self._unequal = nlp, ~nlp.equal
        self._soft = self._unequal & (np.arange(len(nlp.equal)) < nlp.bound_rows.start)
        self.merit, self.length, self.cuts = self._measure(first), 1.0, 0
        self._worst = max(100.0, 10 * self.merit.infeasibility)
        self._filter: list[_Merit] = []
        compartments = nlp.setup.compartments
        self._positive, self._infected = (
            np.flatnonzero(np.tile(mask[nlp.active], nlp.n * nlp.degree))
            for mask in (compartments.positive, compartments.infected)
        )

    def _measure(self, at: Iterate) -> _Merit:
        nlp = self._nlp
        broken = (nlp.rule.weights[1:] @ np.abs(at.values.defects)).sum()
        broken += np.abs(at.values.rows + at.slacks) @ nlp.weights
        logs = nlp.weights[self._unequal] @ np.log(at.slacks[self._unequal])
        return _Merit(float(broken), at.values.objective, float(logs))

    def _moved(self, w: Array, change: Array, early: bool) -> Array:
        """In an `early` or long step, compartments fall exponentially, and the infected rise so."""
        moved = w + change
        if early or np.abs(change[: self._nlp.size]).max() > LONG:
            for states, low, high in ((self._positive, -np.inf, 0), (self._infected, 0, np.inf)):
                rates = change[states] / w[states]
                bends = (w[states] > 0) & (rates > low) & (rates < high)
                rates, states = rates[bends], states[bends]
                moved[states] = w[states] * (np.exp(rates.clip(-5, 1)) + (rates - 1).clip(0))
        return moved

    def __call__(self, now: Iterate, step: Step, mu: float, tries: int) -> Iterate | None:
        nlp, unequal, (costates, y) = self._nlp, self._unequal, now.multipliers
        share = max(0.99, 1 - max(mu, 1e-5))  # of the way to a bound
        dual = reach(y[unequal], step.multipliers.rows[unequal], share)
        length = reach(now.slacks[unequal], step.slacks[unequal], share)
        for cuts in range(tries):
            w = self._moved(now.point, length * step.point, mu > _NEAR)
            at, s = nlp.evaluate(w), now.slacks + length * step.slacks
            # A row with far more room than the step foresaw takes it as its slack.
            s = np.where(self._soft & (-at.rows > np.maximum(2 * s, 1e-4)), -at.rows, s)
            rows = y + np.where(unequal, dual, length) * step.multipliers.rows
            centre = mu * nlp.weights / s
            rows = np.where(unequal, np.clip(rows, 1e-8 * centre, 1e8 * centre), rows)
            trial = Iterate(
                w, at, s, Multipliers(costates + length * step.multipliers.defects, rows)
            )
            if self._accepts(now, trial, merit := self._measure(trial), mu):
                self.merit, self.length, self.cuts = merit, length, cuts
                return trial
            length /= _SHRINK
        return None

    def forget(self) -> None:
        self._filter, self.length = [], 0.0

    def _accepts(self, now: Iterate, trial: Iterate, merit: _Merit, mu: float) -> bool:
        if not (np.isfinite(sum(merit)) and merit.infeasibility <= self._worst):
            return False

        def rise(old: _Merit) -> float:
            rounding = 1e-13 * max(1, abs(old.objective))
            return merit.objective - old.objective - mu * (merit.logs - old.logs) - rounding

        accepted = all(
            merit.infeasibility <= (1 - _MARGIN) * old.infeasibility
            or rise(old) <= -_MARGIN * old.infeasibility
            for old in (*self._filter[-_MEMORY:], self.merit)
        )
        if not accepted and merit.infeasibility < _NEAR:  # the Maratos effect, or only rounding
            costates, y = trial.multipliers
            change = float(np.vdot(costates, trial.values.defects - now.values.defects))
            change += float(y @ (trial.values.rows + trial.slacks - now.values.rows - now.slacks))
            negligible = merit.infeasibility < 1e-8 and abs(rise(self.merit)) < 1e-9
            accepted = rise(self.merit) + change <= 0 or negligible
        if accepted and rise(self.merit) > 0:
            self._filter.append(self.merit)
        return bool(accepted)
