"""Profile-likelihood intervals: each estimate is moved, and the others are fitted again."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.analysis.fitting.intervals import WaldIntervals
from ocp.analysis.fitting.losses import Loss
from ocp.analysis.fitting.misfit import Misfit
from ocp.numerics.arrays import Array

_MOST_STEPS = 30
_CLOSE = 2e-3  # of the quantile
_MISLEADS = 1.25  # the factor by which Wald's end may miss the quantile


class _Trial(NamedTuple):
    value: float
    distance: float


@dataclass(frozen=True)
class Profile:
    """`variance` is that of a residual: 1 for counts. Any dispersion keeps its estimate."""

    misfit: Misfit
    loss: Loss
    wald: WaldIntervals
    variance: float

    def _distance(self, theta: Array, least: float) -> float:
        """The root of the likelihood ratio statistic, which Wald takes to be linear."""
        extra = (self.misfit.deviance(theta, self.loss) - least) / self.variance
        return math.sqrt(max(extra, 0)) if math.isfinite(extra) else math.inf

    def _refitted(self, i: int, value: float, near: Array) -> Array:
        starts = [self.wald.given(i, value), np.where(np.arange(len(near)) == i, value, near)]
        start = min(starts, key=lambda theta: self._distance(theta, 0))
        return self.misfit.minimised(start, self.loss, np.arange(len(near)) != i, 1e-6)[0]

    def _end(self, i: int, first: float, bound: float, least: float) -> float:
        """By secants, kept within what is known to be inside and outside."""
        centre = self.wald.estimates[i]
        target = self.wald.quantile
        value = first
        near = self.wald.estimates
        inside = _Trial(centre, 0.0)
        outside = None
        for _ in range(_MOST_STEPS):
            theta = self._refitted(i, value, near)
            distance = self._distance(theta, least)
            if abs(distance - target) < _CLOSE * target or (value == bound and distance < target):
                return value
            if distance < target:
                inside = _Trial(value, distance)
                near = theta
            else:
                outside = _Trial(value, distance)
            if outside:
                share = (target - inside.distance) / (outside.distance - inside.distance)
                value = inside.value + (outside.value - inside.value) * min(max(share, 0.1), 0.9)
            else:
                value = centre + (value - centre) * min(1.1 * target / max(distance, 1e-9), 3)
                value = min(value, bound) if bound > centre else max(value, bound)
        return value if outside else bound

    def interval(self, i: int) -> Array:
        """At 95%. Where the likelihood never falls that far, an end is the bound."""
        wald = self.wald
        ends: Array = wald.intervals()[i]
        if not wald.unidentifiable[i]:
            least = self.misfit.deviance(wald.estimates, self.loss)
            for side, bound in enumerate((wald.low[i], wald.high[i])):
                if ends[side] != wald.estimates[i]:
                    ends[side] = self._end(i, ends[side], bound, least)
        return ends

    def intervals(self) -> Array:
        return np.array([self.interval(i) for i in range(len(self.misfit.names))])

    def misleading(self) -> list[str]:
        """The estimates at whose Wald ends the likelihood is not what Wald takes it to be."""
        wald = self.wald
        least = self.misfit.deviance(self.wald.estimates, self.loss)

        def is_off(theta: Array) -> bool:
            return not 1 / _MISLEADS < self._distance(theta, least) / wald.quantile < _MISLEADS

        return [
            name
            for i, name in enumerate(self.misfit.names)
            if any(
                is_off(wald.given(i, end)) and is_off(self._refitted(i, end, wald.estimates))
                for end in wald.intervals()[i].tolist()
                if wald.low[i] < end < wald.high[i]
                and abs(end - wald.estimates[i]) > 1e-5 * self.misfit.size[i]
            )
        ]
