"""95% bands round a fitted curve, by the delta method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ocp.analysis.fitting.intervals import WaldIntervals
from ocp.analysis.fitting.losses import Loss
from ocp.numerics.arrays import Array


class Bands(NamedTuple):
    """By time and output. `low` and `high` hold the mean, and the other two a new observation."""

    mean: Array
    low: Array
    high: Array
    predicted_low: Array
    predicted_high: Array


def _count_quantile(level: float, mean: Array, variance: Array) -> Array:
    """Of the negative binomial with these moments."""
    size = mean**2 / np.maximum(variance - mean, 1e-6 * mean)
    return np.asarray(np.ceil(special.nbdtrik(level, size, size / (size + mean))))


def bands_of(outputs: Array, wald: WaldIntervals, loss: Loss, variance: float) -> Bands:
    """`outputs` is as `Observables` gives them, and `variance` as in `Profile`."""
    mean = outputs[:, 0]
    error = wald.standard_errors(outputs[:, 1:].swapaxes(1, 2))
    half = wald.quantile * error
    positive = loss.counts & (3 * mean > error)
    factor = np.exp(half / np.where(positive, mean, np.inf))
    low = np.where(positive, mean / factor, mean - half)
    high = np.where(positive, mean * factor, mean + half)
    spread = variance * loss.variance(mean) + error**2
    if not loss.counts:
        reach = wald.quantile * np.sqrt(spread)
        return Bands(mean, low, high, mean - reach, mean + reach)
    least, most = (_count_quantile(q, mean.clip(1e-9), spread) for q in (0.025, 0.975))
    return Bands(mean, low.clip(0), high, least, most)
