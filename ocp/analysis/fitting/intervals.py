"""Confidence intervals of the estimates, and which of them the data cannot identify."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.sampling import latin_hypercube


@dataclass(frozen=True)
class WaldIntervals:
    """A normal approximation from the Fisher information, in the log of what is `logged`."""

    estimates: Array
    low: Array
    high: Array
    logged: Mask
    root: Array  # times its transpose, the covariance
    unidentifiable: Mask  # the estimates that can move, alone or together, without changing the fit
    quantile: float

    @classmethod
    def of(
        cls, estimates: Array, low: Array, high: Array, design: Array, freedom: int | None
    ) -> WaldIntervals:
        """`design` is the outputs' Jacobian over their standard deviations."""
        norms = np.linalg.norm(design, axis=0)
        absent = (
            norms * np.where(estimates == 0, 1, np.abs(estimates))
            <= 1e-9 * (norms * np.abs(estimates)).max()
        )
        absent &= norms <= 1e-9 * norms.max()
        norms = np.where(absent, np.inf, norms)
        _, values, vectors = np.linalg.svd(design / norms, full_matrices=False)
        flat = values <= 1e-6 * values[0]
        unidentifiable = absent | (np.abs(vectors[flat]) > 1e-3).any(axis=0)
        root = (vectors[~flat] / values[~flat, None]).T / norms[:, None]
        logged = (low >= 0) & (np.linalg.norm(root, axis=1) < estimates)
        root[logged] /= estimates[logged, None]
        quantile = stdtrit(freedom, 0.975) if freedom else ndtri(0.975)
        return cls(estimates, low, high, logged, root, unidentifiable, float(quantile))

    def _moved(self, by: Array) -> Array:
        return np.where(
            self.logged, self.estimates * np.exp(np.where(self.logged, by, 0)), self.estimates + by
        )

    def intervals(self) -> Array:
        """At 95%, within the bounds. Where the data says nothing, they are the bounds."""
        half = self.quantile * np.linalg.norm(self.root, axis=1)
        ends = np.clip(self._moved(np.array([-half, half])), self.low, self.high)
        return np.where(self.unidentifiable, [self.low, self.high], ends).T

    def given(self, i: int, value: float) -> Array:
        """The likeliest estimates if the one at `i` had this value."""
        own = self.estimates[i]
        by = np.log(max(value, 1e-12 * own) / own) if self.logged[i] else value - own
        moved = self._moved(self.root @ self.root[i] * by / (self.root[i] @ self.root[i]))
        moved[i] = value
        return np.clip(moved, self.low, self.high)

    def standard_errors(self, slopes: Array) -> Array:
        """Of the quantities with these slopes in the estimates, along the last axis."""
        scaled = slopes * np.where(self.logged, self.estimates, 1)
        return np.asarray(np.linalg.norm(scaled @ self.root, axis=-1))

    def samples(self, count: int, seed: int) -> Array:
        normal = ndtri(latin_hypercube(count, self.root.shape[1], seed))
        return np.clip(self._moved(normal @ self.root.T), self.low, self.high)
