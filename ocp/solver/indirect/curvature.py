"""The sweep's model of the Lagrangian's Hessian.

Its diagonal is the Hamiltonian's curvature, so that a first step is that of the classical sweep,
to the Hamiltonian's minimum. A control that enters linearly has none. It is damped instead
(Sakawa and Shindo, 1980), in proportion to its effect: a large district's doses more than a small
one's. How the controls act on one another through the states is learnt from the last steps, by
limited-memory BFGS (Nocedal and Wright, 2006, sections 7.2 and 18.3).
"""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solver.indirect.decisions import Decisions
from ocp.solver.indirect.quadratic import Hessian
from ocp.solver.tuning import STEP

_POWELL = 0.2  # of the model's curvature along a step: the least that an update may leave


class Curvature:
    """`damping` multiplies each decision's effect. It follows the curvature that the steps meet.

    `caution` adds more of the same after the BFGS updates, while steps prove too long (Levenberg).
    """

    def __init__(self, caution: float) -> None:
        self.damping = STEP.damping
        self.caution = caution
        self._effects: Array | None = None  # by control, and then by other decision
        self._pairs: list[tuple[Array, Array]] = []  # of a step, and the gradient's change
        self._metric = np.zeros(0)

    def forget(self) -> None:
        self._pairs = []

    def carry(self, old: Decisions, new: Decisions) -> None:
        """To a finer grid. A gradient is in proportion to the time for which its decision acts."""
        ratios = new.carried(old, old.sizes) / new.sizes
        self._pairs = [
            (
                new.carried(old, step) * ratios,
                new.carried(old, change / old.durations) * new.durations / ratios,
            )
            for step, change in self._pairs
        ]

    def hessian(self, decisions: Decisions, curvature: Array, effects: Array) -> Hessian:
        """`effects` is the size of each decision's terms in the Lagrangian's gradient."""
        self._metric = self._smoothed(decisions, effects)
        damping = self.damping * np.where(curvature > 0, STEP.curved, 1)
        diagonal = np.maximum(curvature, damping * self._metric)
        vectors = np.empty((2 * len(self._pairs), len(diagonal)))
        signs = np.tile([1.0, -1.0], len(self._pairs))
        for i, (step, change) in enumerate(self._pairs):
            image = Hessian(diagonal, vectors[: 2 * i], signs[: 2 * i]).times(step)
            modelled = max(step @ image, 1e-10 * (diagonal * step) @ step)
            met = step @ change
            if met < _POWELL * modelled:
                share = (1 - _POWELL) * modelled / (modelled - met)
                change = share * change + (1 - share) * image
            vectors[2 * i] = change / np.sqrt(max(met, _POWELL * modelled))
            vectors[2 * i + 1] = image / np.sqrt(modelled)
        return Hessian(diagonal + self.caution * self._metric, vectors, signs)

    def _smoothed(self, decisions: Decisions, effects: Array) -> Array:
        """Each control's mean effect over time. It falls only slowly, as a gradient vanishes."""
        owners = decisions.owners
        durations = decisions.durations * (decisions.low < decisions.high)
        means = np.bincount(owners, effects) / (np.bincount(owners, durations) + 1e-300)
        if self._effects is not None:
            means = np.maximum(means, STEP.effects_kept * self._effects)
        self._effects = means = np.maximum(means, 1e-8 * means.max() + 1e-200)
        return np.asarray(means[owners] * decisions.durations)

    def learn(self, step: Array, change: Array, curvature: Array) -> None:
        """From a `step`, and the `change` that it made in the Lagrangian's gradient."""
        length = (self._metric * step) @ step
        if not (length > 0 and np.isfinite(change).all()):
            return
        self._pairs = [*self._pairs[1 - STEP.memory :], (step, change)]
        unexplained = step @ (change - curvature * step) / length
        self.damping = float(
            np.clip(unexplained, self.damping / STEP.fall, self.damping * STEP.rise)
        )

    def adapt(self, hessian: Hessian, step: Array, share: float) -> None:
        """Only this `share` of a `step` could be taken. The next is to be about as short."""
        length = (self._metric * step) @ step
        if share == 1 or not length > 0:
            self.caution /= STEP.release
        else:
            curvature = float(step @ hessian.times(step) / length)
            self.caution += (1 / max(2 * share, 0.05) - 1 / 2) * curvature
