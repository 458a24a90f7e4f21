"""EVPPI: what it is worth to learn one input, by regression on the samples (Strong et al. 2014)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ocp.numerics.arrays import Array

# Quantiles, in an order in which each further knot refines the spline so far.
_KNOTS = (0.5, 0.25, 0.75, 0.1, 0.9, 0.375, 0.625, 0.03, 0.97)
_PER_TERM = 10  # samples


def _basis(x: Array) -> Array:
    """Orthonormal columns, whose first few span a constant, a cubic, and ever finer splines."""
    z = (x - x.mean()) / (x.std() or 1)
    terms = [z**power for power in range(4)]
    terms += [np.maximum(z - knot, 0) ** 3 for knot in np.quantile(z, _KNOTS)]
    kept = np.zeros((len(x), 0))
    for term in terms[: max(2, len(x) // _PER_TERM)]:
        rest = term - kept @ (kept.T @ term)
        rest -= kept @ (kept.T @ rest)
        if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(term):  # an input may have few values
            kept = np.column_stack([kept, rest / np.linalg.norm(rest)])
    return kept


def _expected(basis: Array, values: Array) -> Array:
    """Each column's mean given the input, with as many terms as Schwarz's criterion chooses."""
    count, terms = basis.shape
    weights = basis.T @ values
    whole = np.square(values).sum(axis=0)
    left = np.maximum(whole - np.cumsum(weights**2, axis=0), 1e-12 * whole + 1e-300)
    scores = count * np.log(left) + np.log(count) * np.arange(terms)[:, None]
    return np.asarray(basis @ (weights * (np.arange(terms)[:, None] <= scores.argmin(axis=0))))


def evppi(
    inputs: Mapping[str, Array], costs: Array, effects: Array, prices: list[float]
) -> dict[str, list[float]]:
    """By input and price: the mean of the best expected net benefit, less the best mean."""
    found: dict[str, list[float]] = {}
    for name, x in inputs.items():
        basis = _basis(x)
        found[name] = []
        for price in prices:
            benefit = price * effects - costs
            gains = benefit - benefit[:, [benefit.mean(axis=0).argmax()]]
            worth = min(values.max(axis=1).mean() for values in (_expected(basis, gains), gains))
            found[name].append(float(worth) + 0.0)
    return found
