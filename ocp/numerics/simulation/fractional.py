"""The stepper of a fractional order: Gauss collocation of its integral equation (see `caputo`).

A pulse shifts the state for good: x is x0, plus the jumps so far, plus the fractional integral.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, finite, solve_each
from ocp.numerics.caputo import Kernel, Weights, graded, weights_for
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import Piecewise, cut, fit
from ocp.numerics.simulation.stepping import Arc, Rows, State, Task
from ocp.runtime import deadline

_DEGREE = 5
_ROOTS, _QUADRATURE = legendre.leggauss(_DEGREE)
_NODES = (_ROOTS + 1) / 2
_PLACES = np.append(_NODES, 1)  # where the states are worked out
_SHORTEST = 1e-9  # of the horizon: the first interval after a jump
_SPACING = 0.42  # of the kernel's exponentials
_WINDOW = 32  # intervals in one Newton step
_WINDOWED_STATES = 10  # with more, a window costs more in algebra than it saves in calls
_FIRST_INTERVALS = 20
_MOST_INTERVALS = 50_000
_PASSES = 8


class _Memory(NamedTuple):
    """x = origin + the fractional integral. `offset` is the origin less x at the last arc's end."""

    offset: Array
    modes: Array  # z of `Weights`, by exponential and state


class _Collocation:
    """One grid. Arrays go by interval, node and quantity."""

    def __init__(self, task: Task, state: State, rows: Rows, grid: Array) -> None:
        system = task.system
        self._task = task
        self._state = state
        self.grid = grid
        self._own = n = system.problem.model.own_states
        shortest = _SHORTEST * _NODES[0] * system.horizon / 100
        kernel = Kernel.of(system.problem.order, shortest, system.horizon, _SPACING)
        h = np.diff(grid)
        self._weights = weights_for(kernel, h, _NODES, _PLACES)
        self._integrals = weights_for(Kernel.of(1, 1, 1, 1), h, _NODES, np.append(0, _PLACES)).local
        self._middles = (grid[:-1] + h / 2).repeat(_DEGREE)
        self._rows = rows.at((grid[:-1, None] + h[:, None] * _NODES).ravel(), self._middles)
        self._delayed = (
            task.delayed(state, self._rows.t, self._middles) if system.problem.delays else None
        )
        memory = state.memory or _Memory(np.zeros(n), np.zeros((len(kernel.rates), n)))
        self._origin = state.y[:n] + memory.offset
        self._modes = memory.modes
        start = state.y[
            : len(system.problem.states)
        ]  # with the running totals, which rates may use
        self._sizes = np.abs(start) + 1e-300
        self.rates = np.full((len(h), _DEGREE, len(state.y)), np.nan)
        self._states = np.full((len(h), len(_PLACES) + 1, len(start)), np.nan)  # with each left end
        self._states[0, 0] = start

    def solve(self) -> None:
        """Many intervals at a time, or fewer where that fails. What cannot be reached stays NaN."""
        most = _WINDOW if self._own <= _WINDOWED_STATES else 1
        first = 0
        count = most
        while count and first < len(self.rates):
            last = min(first + count, len(self.rates))
            if self._newton(first, last):
                first = last
                count = min(2 * count, most)
            else:
                count = (last - first) // 2

    def _newton(self, first: int, last: int) -> bool:
        """Whether it solves these intervals, from constant states."""
        task = self._task
        n = self._own
        count = last - first
        w = Weights(*(values[first:last] for values in self._weights))
        points = slice(first * _DEGREE, last * _DEGREE)
        rows = self._rows[points]
        states = self._states[first:last]
        states[:] = states[0, 0]
        every = states.shape[-1]
        x = np.tile(self._state.y[: task.system.nx], (count, _DEGREE, 1))
        for _ in range(30 if self._delayed else 12):
            x[..., :every] = states[:, 1:-1]
            if self._delayed:
                curve = Piecewise(self.grid[first : last + 1], fit(np.append(0, _PLACES), states))
                self._delayed.read_states(curve, self.grid[first])
                rows.clock[:, task.system.equations.lags] = self._delayed.values[points]
            flat = x.reshape(count * _DEGREE, -1)
            f, jacobians = at_points(task.rates.with_jacobian, flat, rows.u, rows.clock, task.p)
            f = f.reshape(count, _DEGREE, -1)
            if not np.isfinite(f).all():
                break
            jacobians = finite(jacobians, posinf=0, neginf=0).reshape(count, _DEGREE, n, n)
            moved = x[..., :n] - self._origin
            rates, modes = _linearised(w, f[..., :n], jacobians, moved, self._modes)
            states[:, 1:, :n] = self._origin + w.recall @ modes[:-1] + w.local @ rates
            states[..., n:] = _added_up(
                states[0, 0, n:], self._integrals[first:last], f[..., n:every]
            )
            states[1:, 0] = states[:-1, -1]
            sizes = np.maximum(self._sizes, np.maximum.accumulate(np.abs(states).max(axis=1)))
            change = np.abs(states[:, 1:-1] - x[..., :every])
            if (change <= 1e-2 * task.accuracy.rtol * sizes[:, None]).all():
                self.rates[first:last] = f
                self._states[last : last + 1, 0] = states[-1, -1]
                self._modes = modes[-1]
                self._sizes = sizes[-1]
                return True
        states[0, 1:] = states[1:] = np.nan
        return False

    def errors(self) -> Array:
        """By interval, the share of the states that the highest term of f adds."""
        sizes = np.maximum.accumulate(np.abs(self._states[:, -1, : self._own]) + 1e-300)
        sizes = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True))
        highest = np.abs(fit(_NODES, self.rates)[:, -1])
        horizon = self._task.system.horizon
        errors = (highest[:, : self._own] / sizes).max(axis=1) * np.diff(self.grid)
        errors *= horizon ** (self._task.system.problem.order - 1)
        if guards := len(self._state.switches):
            watched = highest[:, -guards:] / (
                np.abs(self.rates[..., -guards:]).max((0, 1)) + 1e-300
            )
            errors = np.fmax(
                errors, watched.max(axis=1) * np.diff(self.grid) / horizon + 0 * errors
            )
        if (failed := np.isnan(errors)).any():
            errors[failed] = 0
            errors[failed.argmax()] = np.inf
        return np.asarray(errors)

    def arc(self, reached: int) -> Arc:
        """Only so many intervals count as `reached`. Totals are ordinary integrals."""
        values = _added_up(self._state.y, self._integrals, self.rates)
        values[..., : self._own] = self._states[..., : self._own]
        values[reached:] = np.nan
        curve = Piecewise(self.grid, fit(np.append(0, _PLACES), values))
        y = np.vstack([self._state.y, values[:, -1]])
        memory = _Memory(self._origin - y[-1, : self._own], self._modes)
        return Arc(self.grid, y, lambda: curve, memory)


def _added_up(start: Array, integrals: Array, rates: Array) -> Array:
    """The ordinary integrals of the `rates` from `start`, by interval, place and quantity."""
    values = integrals @ rates
    gains = values[:, -1]
    before = start + np.vstack([0 * gains[:1], gains[:-1].cumsum(axis=0)])
    return np.asarray(values + before[:, None])


def _linearised(w: Weights, f: Array, jacobians: Array, x: Array, z: Array) -> tuple[Array, Array]:
    """The rates at the nodes and the memory at the edges, if f were linear about origin + `x`.

    With J the Jacobians, the rates r of an interval solve (I - J local) r = f + J (recall z - x).
    """
    count, d, n = f.shape
    matrices = (-w.local[:, :d, None, :, None] * jacobians[:, :, :, None]).reshape(count, d * n, -1)
    matrices[:, range(d * n), range(d * n)] += 1
    if count == 1:  # its memory is known, which leaves one right side
        side = f + np.matvec(jacobians, w.recall[:, :d] @ z - x)
        own = solve_each(matrices, side.reshape(1, -1, 1)).reshape(d, n)
        return own[None], np.array([z, w.decay.T * z + w.gain[0] @ own])
    by_node = (np.eye(d)[:, None, :, None] * jacobians[:, :, :, None]).reshape(matrices.shape)
    rest = (f - np.matvec(jacobians, x)).reshape(count, -1, 1)
    maps = solve_each(matrices, np.concatenate([by_node, rest], axis=2))
    rates = np.empty_like(f)
    memories = [z]
    for k in range(count):
        rates[k] = (maps[k, :, :-1] @ (w.recall[k, :d] @ z).ravel() + maps[k, :, -1]).reshape(d, n)
        z = w.decay[k, :, None] * z + w.gain[k] @ rates[k]
        memories.append(z)
    return rates, np.array(memories)


def fractional(task: Task, state: State, rows: Rows, steps: Array | None) -> Arc:
    """The grid is graded after each jump, and cut until its errors are small."""
    horizon = task.system.horizon
    grid = steps
    if grid is None:
        grid = task.grid(state, rows)
        grid = cut(grid, np.ceil(np.diff(grid) * _FIRST_INTERVALS / horizon))
        jumps = task.discontinuities(state)
        close = 1e-11 * horizon
        jumps = jumps[(jumps >= grid[0] - close) & (jumps < grid[-1])]
        grid = graded(grid, jumps - close, max(_SHORTEST, task.accuracy.rtol) * horizon)
    allowed = task.accuracy.rtol**0.6  # the highest term of f overstates the error
    for passes in range(_PASSES + 1):
        deadline.remaining()
        found = _Collocation(task, state, rows, grid)
        found.solve()
        excess = found.errors() / allowed
        if excess.max() <= 1 or len(grid) > _MOST_INTERVALS or passes == _PASSES:
            break
        parts = np.clip(np.ceil(1.5 * excess ** (1 / _DEGREE)), 2, 8)
        grid = cut(grid, np.where(excess > 0.3, parts, 1))
    too_large = excess > 10
    return found.arc(int(too_large.argmax()) if too_large.any() else len(excess))
