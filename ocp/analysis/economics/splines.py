"""Bases for a regression on one input, or on several together."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ocp.numerics.arrays import Array

# Quantiles, in an order in which each further knot refines the spline so far.
_KNOTS = (0.5, 0.25, 0.75, 0.1, 0.9, 0.375, 0.625, 0.03, 0.97)
_PER_TERM = 10  # samples
_CHOOSING_SAMPLES = 4000  # on which the terms for several inputs are chosen
_MAX_CANDIDATES = 2500
_MAX_TERMS = 150
_PRODUCT_ORDER = 4  # the finest term of an input that multiplies a term of others
_EXPLAINED = 1e-5  # of a variance: less than this is not worth a term

Term = frozenset[tuple[int, int]]  # a product. Each factor is an input, and a column of its basis.


def _orthonormal(terms: Sequence[Array]) -> Array:
    """Gram-Schmidt, in order. A term that adds nothing is dropped: an input may have few values."""
    kept = np.zeros((len(terms), len(terms[0])))
    count = 0
    for term in terms:
        rest = term - (kept[:count] @ term) @ kept[:count]
        rest -= (kept[:count] @ rest) @ kept[:count]
        if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(term):
            kept[count] = rest / np.linalg.norm(rest)
            count += 1
    return kept[:count].T


def spline_basis(x: Array, independent: int) -> Array:
    """Orthonormal columns, whose first few span a constant, a cubic, and ever finer splines.

    `independent` is the number of samples, less those that repeat a draw.
    """
    z = (x - x.mean()) / (x.std() or 1)
    terms = [z**power for power in range(4)]
    terms += [np.maximum(z - knot, 0) ** 3 for knot in np.quantile(z, _KNOTS)]
    return _orthonormal(terms[: max(2, independent // _PER_TERM)])


def product_basis(inputs: Sequence[Array], values: Array, independent: int) -> Array:
    """Orthonormal columns that explain `values`, from products of the inputs' own splines.

    Terms are added one by one, each time the one that explains most, until the gain is no more
    than the best of so many candidates would show by chance. Each term that is added makes its
    products with the other inputs candidates too.
    """
    count = len(values)
    bases = [spline_basis(x, independent) * np.sqrt(count) for x in inputs]
    some = np.linspace(0, count - 1, min(count, _CHOOSING_SAMPLES)).astype(int)
    chosen = _selected([basis[some] for basis in bases], values[some], min(independent, len(some)))
    return _orthonormal([_column(bases, term) for term in chosen])


def _column(bases: list[Array], term: Term) -> Array:
    column = np.ones(len(bases[0]))
    for i, k in term:
        column = column * bases[i][:, k]
    return column


def _selected(bases: list[Array], values: Array, independent: int) -> list[Term]:
    """Forward selection. The candidates and the residuals stay orthogonal to what is chosen."""
    factors = [(i, k) for i, basis in enumerate(bases) for k in range(1, basis.shape[1])]
    factors.sort(key=lambda factor: factor[1])
    linear = [factor for factor in factors if factor[1] == 1]
    offered = [Term([factor]) for factor in factors]
    offered += map(Term, itertools.combinations(linear, 2))
    chosen = [Term()]
    span = np.full((1, len(values)), len(values) ** -0.5)
    residuals = values - values.mean(axis=0)
    floor = _EXPLAINED * np.square(residuals).sum(axis=0) + 1e-300
    terms: list[Term] = []
    candidates = np.zeros((0, len(values)))
    while len(chosen) < min(_MAX_TERMS, max(independent // _PER_TERM, len(bases) + 1)):
        known = set(terms)
        if new := [term for term in offered if term not in known][: _MAX_CANDIDATES - len(terms)]:
            columns = np.array([_column(bases, term) for term in new])
            candidates = np.vstack([candidates, columns - (columns @ span.T) @ span])
            terms += new
        if not terms:
            break
        sizes = np.einsum("ij,ij->i", candidates, candidates)
        sizes[sizes < 1e-10 * len(values)] = np.inf
        left = np.square(residuals).sum(axis=0) + floor
        shares = np.square(candidates @ residuals) / sizes[:, None] / left
        gains = -independent * np.log1p(-shares.max(axis=1))
        best = int(gains.argmax())
        if gains[best] < np.log(independent) + np.log(shares.size):
            break
        direction = candidates[best] / np.sqrt(sizes[best])
        span = np.vstack([span, direction])
        candidates -= np.outer(candidates @ direction, direction)
        residuals = residuals - np.outer(direction, direction @ residuals)
        chosen.append(terms[best])
        used = {i for i, _ in terms[best]}
        offered = [
            terms[best] | {(i, k)} for i, k in factors if i not in used and k <= _PRODUCT_ORDER
        ]
    return chosen
