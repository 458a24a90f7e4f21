"""A Caputo derivative, as x = x0 + the integral of (t - s)^(order - 1) f(s) / Gamma(order).

On each interval f is a polynomial, whose share is integrated exactly. The kernel over earlier
intervals is a sum of exponentials, so the memory is a fixed number of decaying values.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.nonordinary.grid import Run, Task, cut, with_times
from ocp.runtime import deadline

_DEGREE = 5
_PASSES, _MOST_INTERVALS = 8, 50_000


class Weights(NamedTuple):
    """By interval. x(places) = x0 + recall @ z + local @ f(nodes); z becomes decay z + gain @ f."""

    local: Array
    recall: Array
    decay: Array
    gain: Array


def _exponentials(
    order: float, shortest: float, longest: float, spacing: float
) -> tuple[Array, Array]:
    """Rates and weights, by the trapezoidal rule in McLean's variable, to exp(-10/spacing)."""
    if order > 1 - 1e-9:
        return np.zeros(1), np.ones(1)
    y = np.arange(-math.log(25 / (1 - order)), math.log(25 * longest / shortest), spacing)
    logs = y - np.exp(-y) - math.log(longest)
    density = math.sin(math.pi * order) / math.pi * np.exp((1 - order) * logs)
    return np.exp(logs), spacing * (1 + np.exp(-y)) * density


def _moments(x: Array, count: int) -> Array:
    """The integrals of exp(-x (1 - s)) s^m over s from 0 to 1, along a last axis of m."""
    roots, weights = legendre.leggauss(20)
    s, large = (roots + 1) / 2, np.maximum(x, 15)
    powers = weights[:, None] / 2 * s[:, None] ** np.arange(count)
    recurred = [(1 - np.exp(-large)) / large]
    for m in range(1, count):
        recurred.append((1 - m * recurred[-1]) / large)
    by_gauss = np.exp(-np.minimum(x, 15)[..., None] * (1 - s)) @ powers
    return np.where((x < 15)[..., None], by_gauss, np.stack(recurred, axis=-1))


def weights_for(order: float, edges: Array, nodes: Array, places: Array, spacing: float) -> Weights:
    h, m = np.diff(edges), np.arange(len(nodes))
    rates, sizes = _exponentials(order, places.min() * h.min(), np.ptp(edges), spacing)
    to_powers, x = np.linalg.inv(nodes[:, None] ** m), h[:, None] * rates
    factors = [math.gamma(k + 1) / math.gamma(k + 1 + order) for k in m.tolist()]
    local = (h**order)[:, None, None] * ((factors * places[:, None] ** (m + order)) @ to_powers)
    gain = (h[:, None] * sizes)[..., None] * (_moments(x, len(nodes)) @ to_powers)
    return Weights(local, np.exp(-places[:, None] * x[:, None]), np.exp(-x), gain)


def graded(edges: Array, after: Iterable[float], least: float, ratio: float) -> Array:
    """With ever shorter intervals after each of these edges, down to `least` of the horizon."""
    first = np.searchsorted(edges, [*after]).clip(max=len(edges) - 2)
    shares = ratio ** -np.arange(1.0, 40)
    offsets = np.diff(edges)[first, None] * shares
    return with_times(edges, (edges[first, None] + offsets)[offsets > least * np.ptp(edges)])


@functools.lru_cache(maxsize=16)
def _with_slopes(rates: ca.Function, own: int) -> ca.Function:
    inputs = rates.sx_in()
    values = rates(*inputs)
    return sx_function(
        "slopes", inputs, [values, ca.vec(ca.jacobian(values[:own], inputs[0][:own]).T)]
    )


def _on_grid(task: Task, grid: Array) -> tuple[Array, Array]:
    """By Gauss collocation: the states and totals at the edges, and a measure of each error."""
    system, n, h, d = task.system, task.own, np.diff(grid), _DEGREE
    roots, quadrature = legendre.leggauss(d)
    nodes, highest = (roots + 1) / 2, np.linalg.inv(legendre.legvander(roots, d - 1))[-1]
    w = weights_for(system.problem.order, grid, nodes, np.append(nodes, 1), 0.42)
    times, middles = (grid[:-1, None] + h[:, None] * nodes).ravel(), (grid[:-1] + h / 2).repeat(d)
    u = task.controls(times, middles).reshape(len(h), d, -1)
    clock, function = (
        system.clock(times, middles).reshape(len(h), d, -1),
        _with_slopes(task.rates, n),
    )
    y, errors = np.full((len(grid), len(task.y0)), np.nan), np.zeros_like(h)
    y[0], z, sizes = task.y0, np.zeros((w.decay.shape[1], n)), np.abs(task.y0) + 1e-300
    x, identity = np.tile(task.y0[: system.nx], (d, 1)), np.eye(d * n)
    for k, local in enumerate(w.local):
        known, x[:] = task.y0[:n] + w.recall[k] @ z, y[k, : system.nx]
        for _ in range(12):  # Newton's method
            f, slopes = at_points(function, x, u[k], clock[k], system.p)
            f, slopes = f.reshape(d, -1), slopes.reshape(d, n, n)
            miss = known[:d] + local[:d] @ f[:, :n] - x[:, :n]
            if not (
                np.abs(miss) > 1e-2 * task.rtol * np.maximum(sizes[:n], np.abs(x[:, :n]))
            ).any():
                break
            matrix = identity - np.einsum("ij,jab->iajb", local[:d], slopes).reshape(d * n, -1)
            x[:, :n] += np.linalg.solve(matrix, miss.ravel()).reshape(d, n)
        else:
            f[:] = np.nan
        if not np.isfinite(f).all():
            errors[k] = np.inf
            break
        y[k + 1] = y[k] + h[k] / 2 * quadrature @ f
        y[k + 1, :n] = known[d] + local[d] @ f[:, :n]
        z, sizes = (
            w.decay[k][:, None] * z + w.gain[k] @ f[:, :n],
            np.maximum(sizes, np.abs(y[k + 1])),
        )
        errors[k] = (
            np.abs(highest @ f[:, :n]) / np.maximum(sizes[:n], 1e-6 * sizes[:n].max())
        ).max() * h[k]
    return y, errors * np.ptp(grid) ** (system.problem.order - 1)


def integrate(task: Task) -> Run:
    grid = np.unique(task.t)
    grid = graded(cut(grid, np.ceil(np.diff(grid) * 20 / np.ptp(grid))), task.jumps, 1e-9, 3)
    for _ in range(_PASSES):
        deadline.remaining()
        y, errors = _on_grid(task, grid)
        excess = errors / task.rtol**0.6  # the highest term of f overstates the error
        if excess.max() <= 1 or len(grid) > _MOST_INTERVALS:
            break
        grid = cut(
            grid, np.where(excess > 0.3, np.clip(np.ceil(1.5 * excess ** (1 / _DEGREE)), 2, 8), 1)
        )
    else:
        y, errors = _on_grid(task, grid)
    if (bad := errors > 10 * task.rtol**0.6).any():
        y[int(bad.argmax()) + 1 :] = np.nan
    return Run(grid, y)
