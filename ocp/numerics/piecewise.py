"""Functions of time that come in pieces: straight between rows, or polynomials between edges.

Such a function may jump, so a time alone does not tell its value. A second time, the `side`, lies
in the piece that is meant.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Index, group_indices


def locate(edges: Array, t: Array, side: Array) -> tuple[Index, Array]:
    """The interval k that holds each `side`, and the share s of it that has passed at time `t`."""
    k = edges[1:-1].searchsorted(side, "right")
    left = edges[k]
    length = edges[k + 1] - left
    s = np.divide(t - left, length, out=1.0 * (side >= left), where=length > 0)
    return k, s.clip(0, 1)


def between_rows(rows: Array, values: Array, t: Array, side: Array) -> Array:
    """The straight lines through `values`, which has a row for each of the times `rows`."""
    if len(rows) == 1:
        return values.repeat(len(t), axis=0)
    k, s = locate(rows, t, side)
    return np.asarray(values[k] + s[:, None] * (values[k + 1] - values[k]))


def cut(edges: Array, parts: Array) -> Array:
    """The edges, with each interval cut into so many equal `parts`."""
    k, place = group_indices(parts.astype(int))
    return np.append(edges[k] + (edges[k + 1] - edges[k]) * place / parts[k], edges[-1])


def with_times(edges: Array, times: Array, close: float = 1e-11) -> Array:
    """The edges, with those of the `times` that are within them, and not `close` to another."""
    close *= edges[-1] - edges[0]
    times = np.sort(times[(times > edges[0]) & (times < edges[-1])])
    after = edges.searchsorted(times)
    apart = np.minimum(edges[after] - times, times - edges[after - 1]) > close
    apart &= np.diff(times, prepend=-np.inf) > close
    return np.insert(edges, after[apart], times[apart])


def fit(places: Array, values: Array) -> Array:
    """Legendre coefficients of the polynomials through `values` (interval, place, quantity)."""
    return _to_series(tuple(places.tolist())) @ values


@cache
def _to_series(places: tuple[float, ...]) -> Array:
    vandermonde = legendre.legvander(2 * np.array(places) - 1, len(places) - 1)
    return np.asarray(np.linalg.inv(vandermonde), float)


def legendre_basis(s: Array, terms: int) -> Array:
    """The first Legendre polynomials on [0, 1], by place. NumPy's own takes three times as long."""
    basis = np.empty((terms, len(s)))
    basis[0] = 1
    basis[1:2] = centred = 2 * s - 1
    for n in range(2, terms):  # Bonnet's recursion
        basis[n] = (2 - 1 / n) * centred * basis[n - 1] - (1 - 1 / n) * basis[n - 2]
    return basis.T


def lagrange_weights(places: Array, s: Array) -> Array:
    """By point `s`, the weights on the values at `places` that give their polynomial there."""
    return legendre_basis(s, len(places)) @ _to_series(tuple(places.tolist()))


def evaluate(coefficients: Array, k: Index, s: Array) -> Array:
    """The polynomials of the intervals `k`, at the shares `s` of them."""
    basis = legendre_basis(s, coefficients.shape[1])
    return np.asarray((basis[:, None, :] @ coefficients.take(k, axis=0))[:, 0])


def derivative(coefficients: Array) -> Array:
    """The coefficients of the slope in s."""
    return np.asarray(2 * legendre.legder(coefficients, axis=1))


@dataclass(frozen=True)
class Piecewise:
    """Polynomials between `edges`, as Legendre coefficients by interval, order and quantity."""

    edges: Array
    coefficients: Array

    def __call__(self, t: Array, side: Array) -> Array:
        return evaluate(self.coefficients, *locate(self.edges, t, side))

    def after(self, earlier: Piecewise | None) -> Piecewise:
        """One function: the `earlier` one, and then this."""
        if earlier is None:
            return self
        edges = np.concatenate([earlier.edges[:-1], self.edges])
        return Piecewise(edges, np.concatenate([earlier.coefficients, self.coefficients]))
