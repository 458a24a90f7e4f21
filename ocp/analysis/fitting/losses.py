"""Each loss as residuals whose squares sum to its deviance, so one optimiser serves all three."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, xlog1py, xlogy

from ocp.numerics.arrays import Array

_LEAST_MEAN = 1e-9


@dataclass(frozen=True)
class Loss:
    """A negative binomial count has the variance mean + mean^2 / `dispersion`."""

    name: str
    dispersion: float = 10.0

    @property
    def counts(self) -> bool:
        return self.name != "least_squares"

    def variance(self, mean: Array) -> Array:
        """For least squares, up to a common factor."""
        if not self.counts:
            return np.ones_like(mean)
        mean = np.maximum(mean, _LEAST_MEAN)
        return mean if self.name == "poisson" else mean + mean**2 / self.dispersion

    def residuals(self, data: Array, mean: Array) -> tuple[Array, Array]:
        """The residuals, and their slopes in the mean."""
        if not self.counts:
            return mean - data, np.ones_like(mean)
        mean = np.maximum(mean, _LEAST_MEAN)
        k = self.dispersion
        rest = (
            data - mean if self.name == "poisson" else xlog1py(data + k, (data - mean) / (mean + k))
        )
        deviance = 2 * np.maximum(xlogy(data, data / mean) - rest, 0)
        residual = np.sign(mean - data) * np.sqrt(deviance)
        variance = self.variance(mean)
        return residual, np.where(
            np.abs(residual) > 1e-4, (mean - data) / variance / residual, variance**-0.5
        )

    def value(self, data: Array, mean: Array) -> float:
        """The sum of squares, or the negative log-likelihood."""
        if not self.counts:
            return float(((mean - data) ** 2).sum())
        mean = np.maximum(mean, _LEAST_MEAN)
        k = self.dispersion
        terms = xlogy(data, mean) - gammaln(data + 1)
        if self.name == "poisson":
            return float((mean - terms).sum())
        terms += gammaln(data + k) - gammaln(k) - data * np.log(k + mean) - k * np.log1p(mean / k)
        return float(-terms.sum())

    def refitted(self, data: Array, mean: Array) -> Loss:
        """With the most likely dispersion for these means."""
        if self.name != "negative_binomial":
            return self
        found = minimize_scalar(
            lambda log: replace(self, dispersion=np.exp(log)).value(data, mean),
            bounds=(-7, 14),
            method="bounded",
        )
        return replace(self, dispersion=float(np.exp(found.x)))
