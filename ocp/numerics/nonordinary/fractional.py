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

from ocp.numerics.arrays import Array, finite, solve_each
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.nonordinary.grid import Run, Task, cut, with_times
from ocp.runtime import deadline

_DEGREE = 5
_WINDOW = 32  # intervals in one Newton step
_FEW = 10  # states: with more, a window costs more in algebra than it saves in calls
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


class _Collocation:
    """Gauss collocation on one grid. Arrays go by interval, node and quantity."""

    def __init__(self, task: Task, grid: Array, nodes: Array) -> None:
        system, h = task.system, np.diff(grid)
        self._task, self._function = task, _with_slopes(task.rates, task.own)
        self._weights = weights_for(system.problem.order, grid, nodes, np.append(nodes, 1), 0.42)
        times = (grid[:-1, None] + h[:, None] * nodes).ravel()
        middles = (grid[:-1] + h / 2).repeat(_DEGREE)
        self._u, self._clock = task.controls(times, middles), system.clock(times, middles)
        self.rates = np.full((len(h), _DEGREE, len(task.y0)), np.nan)
        self.states = np.full((len(grid), task.own), np.nan)  # at the edges
        self.states[0] = task.y0[: task.own]
        self._memory = np.zeros((self._weights.decay.shape[1], task.own))
        self._sizes = np.abs(self.states[0]) + 1e-300

    def solve(self) -> None:
        """Many intervals at a time, or fewer where that fails. What cannot be reached stays NaN."""
        most = _WINDOW if self._task.own <= _FEW else 1
        first, count = 0, most
        while count and first < len(self.rates):
            last = min(first + count, len(self.rates))
            if self._newton(first, last):
                first, count = last, min(2 * count, most)
            else:
                count = (last - first) // 2

    def _newton(self, first: int, last: int) -> bool:
        """Whether it solves these intervals, from constant states."""
        task, n, d, count = self._task, self._task.own, _DEGREE, last - first
        w = Weights(*(values[first:last] for values in self._weights))
        given = self._u[first * d : last * d], self._clock[first * d : last * d], task.system.p
        x = np.tile(task.y0[: task.system.nx], (count, d, 1))
        x[..., :n], start = self.states[first], task.y0[:n]
        for _ in range(12):
            f, slopes = at_points(self._function, x.reshape(count * d, -1), *given)
            f, slopes = f.reshape(count, d, -1), slopes.reshape(count, d, n, n)
            if not np.isfinite(f).all():
                return False
            rates, memories = _linearised(w, f[..., :n], slopes, x[..., :n] - start, self._memory)
            found = start + w.recall @ memories[:-1] + w.local @ rates
            sizes = np.maximum(self._sizes, np.maximum.accumulate(np.abs(found).max(axis=1)))
            if (np.abs(found[:, :d] - x[..., :n]) <= 1e-2 * task.rtol * sizes[:, None]).all():
                self.rates[first:last], self.states[first + 1 : last + 1] = f, found[:, d]
                self._memory, self._sizes = memories[-1], sizes[-1]
                return True
            x[..., :n] = found[:, :d]
        return False


def _linearised(
    w: Weights, f: Array, slopes: Array, x: Array, memory: Array
) -> tuple[Array, Array]:
    """The rates at the nodes and the memory at the edges, if f were linear about x - x0 = `x`."""
    count, d, n = f.shape
    slopes = finite(slopes, posinf=0, neginf=0)
    matrices = (-w.local[:, :d, None, :, None] * slopes[:, :, :, None]).reshape(count, d * n, -1)
    matrices[:, range(d * n), range(d * n)] += 1
    if count == 1:  # its memory is known, which leaves one right side
        side = f + np.matvec(slopes, w.recall[:, :d] @ memory - x)
        own = solve_each(matrices, side.reshape(1, -1, 1)).reshape(d, n)
        return own[None], np.array([memory, w.decay.T * memory + w.gain[0] @ own])
    by_node = (np.eye(d)[:, None, :, None] * slopes[:, :, :, None]).reshape(matrices.shape)
    sides = np.concatenate([by_node, (f - np.matvec(slopes, x)).reshape(count, -1, 1)], axis=2)
    maps = solve_each(matrices, sides)
    rates, memories = np.empty_like(f), [memory]
    parts = maps[..., :-1], maps[..., -1], w.recall[:, :d], w.decay[..., None], w.gain
    for k, (matrix, shift, recall, decay, gain) in enumerate(zip(*parts, strict=True)):
        rates[k] = own = (matrix @ (recall @ memory).ravel() + shift).reshape(d, n)
        memories.append(memory := decay * memory + gain @ own)
    return rates, np.array(memories)


def _on_grid(task: Task, grid: Array) -> tuple[Array, Array]:
    """The states and totals at the edges, and a measure of each interval's error."""
    n, h = task.own, np.diff(grid)
    roots, quadrature = legendre.leggauss(_DEGREE)
    found = _Collocation(task, grid, (roots + 1) / 2)
    found.solve()
    gains = (h[:, None] / 2 * (quadrature @ found.rates)).cumsum(axis=0)
    y = np.vstack([task.y0, task.y0 + gains])
    y[:, :n] = found.states
    sizes = np.maximum.accumulate(np.abs(found.states) + 1e-300)[1:]
    sizes = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True))
    highest = np.linalg.inv(legendre.legvander(roots, _DEGREE - 1))[-1] @ found.rates[..., :n]
    errors = (np.abs(highest) / sizes).max(axis=1) * h
    if (failed := np.isnan(errors)).any():
        errors[failed], errors[failed.argmax()] = 0, np.inf
    return y, errors * np.ptp(grid) ** (task.system.problem.order - 1)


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
