"""A Caputo derivative of order a, as x(t) = x0 + the integral of (t - s)^(a - 1) f(s) / Gamma(a).

On each interval f is a polynomial, whose share of the integral is exact. Over earlier intervals the
kernel is a sum of exponentials (McLean, 2018), so the memory is a fixed number of decaying values.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import with_times


class Kernel(NamedTuple):
    """t^(order - 1) / Gamma(order), as the sum of weights * exp(-rates * t)."""

    order: float
    rates: Array
    weights: Array

    @classmethod
    def of(cls, order: float, shortest: float, longest: float, spacing: float) -> Kernel:
        """By the trapezoidal rule in McLean's variable. Its error is about exp(-10 / spacing)."""
        if order > 1 - 1e-9:
            return cls(order, np.zeros(1), np.ones(1))
        y = np.arange(-math.log(25 / (1 - order)), math.log(25 * longest / shortest), spacing)
        logs = y - np.exp(-y) - math.log(longest)
        density = math.sin(math.pi * order) / math.pi * np.exp((1 - order) * logs)
        return cls(order, np.exp(logs), spacing * (1 + np.exp(-y)) * density)


class Weights(NamedTuple):
    """By interval, with z the memory at its start and f the rates at its nodes:

    x at its places = x0 + recall @ z + local @ f, and the next z = decay * z + gain @ f.
    """

    local: Array
    recall: Array
    decay: Array
    gain: Array


@cache
def _gauss() -> tuple[Array, Array]:
    return legendre.leggauss(20)


def _moments(x: Array, count: int) -> Array:
    """The integrals of exp(-x (1 - s)) s^m over s from 0 to 1, along a last axis of m.

    Gauss's rule serves a small x, and the recurrence from integrating by parts a large one.
    """
    roots, weights = _gauss()
    s = (roots + 1) / 2
    powers = weights[:, None] / 2 * s[:, None] ** np.arange(count)
    by_gauss = np.exp(-np.minimum(x, 15)[..., None] * (1 - s)) @ powers
    large = np.maximum(x, 15)
    recurred = [(1 - np.exp(-large)) / large]
    for m in range(1, count):
        recurred.append((1 - m * recurred[-1]) / large)
    return np.where((x < 15)[..., None], by_gauss, np.stack(recurred, axis=-1))


def weights_for(kernel: Kernel, h: Array, nodes: Array, places: Array) -> Weights:
    """For intervals of the lengths `h`. The `nodes` and `places` are shares of an interval."""
    order = kernel.order
    m = np.arange(len(nodes))
    to_powers = np.linalg.inv(nodes[:, None] ** m)
    # The fractional integral of s^m is s^(m + order) Gamma(m + 1) / Gamma(m + 1 + order).
    factors = [math.gamma(k + 1) / math.gamma(k + 1 + order) for k in m.tolist()]
    local = (h**order)[:, None, None] * ((factors * places[:, None] ** (m + order)) @ to_powers)
    x = h[:, None] * kernel.rates
    gain = (h[:, None] * kernel.weights)[..., None] * (_moments(x, len(nodes)) @ to_powers)
    return Weights(local, np.exp(-places[:, None] * x[:, None]), np.exp(-x), gain)


def graded(edges: Array, after: Iterable[float], shortest: float) -> Array:
    """With ever shorter intervals after each of these edges, where x moves as t^order."""
    first = np.searchsorted(edges, [*after]).clip(max=len(edges) - 2)
    offsets = np.diff(edges)[first, None] * 3.0 ** -np.arange(1.0, 40)
    return with_times(edges, (edges[first, None] + offsets)[offsets > shortest])
