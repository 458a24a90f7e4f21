"""An adaptive Dormand-Prince integrator that takes many steps in each call into CasADi.

CasADi's own integrators spend most of their time between steps on models of our size. They take
over only where the model is stiff or has no value.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.batched import BatchedFunction
from ocp.numerics.compiled import compilable
from ocp.numerics.evaluation import at_points, over, plus, recurrence, run, sx_function, times
from ocp.numerics.peaks import Dense, hermite
from ocp.runtime import deadline

_BATCHES = (32, 128)  # steps in one call: the fewer near the end, or once a run has gone unstable
_SPARE_STEPS = 30_000
_FIRST_STEPS = 24
_FEW = 100  # runs are faster one by one than side by side
_STIFF_ROWS = 2000
_STIFF_STEPS = 1000  # with more, stability sets their length, and it differs from run to run

# Dormand and Prince (1980). The last row gives the answer, and `_ERROR` its distance from order 4.
_TABLEAU = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def _combination(weights: Sequence[float], stages: list[Any]) -> Any:
    return reduce(plus, (times(ca.SX(w), k) for w, k in zip(weights, stages, strict=True) if w))


def _cut(edges: Array, parts: Array) -> Array:
    marks = np.zeros(len(edges))
    parts.cumsum(out=marks[1:])
    return np.interp(np.arange(marks[-1] + 1), marks, edges)


def _parts(lengths: Array, excess: Array, judged: Mask) -> Array:
    """Step-size control: into how many parts to cut a rejected step, and each after it."""
    parts = np.where(excess <= 0.7, 1, np.fmin(np.ceil(1.2 * excess**0.2), 8))
    # Errors far past the first failure come from a path that is already wrong. It has often gone
    # unstable, and then the later steps need about the length of the last one that can be judged.
    if not judged.all():
        last = int(judged.argmin())
        parts[last + 1 :] = np.ceil(lengths[last + 1 :] * parts[last] / lengths[last] / 2).clip(
            1, 4
        )
    return parts


class DormandPrince:
    """Integrates y' = rate(y, t, data, p), where `data` is constant on each segment of a grid."""

    def __init__(self, y: Any, t: Any, data: Any, p: Any, rate: Any) -> None:
        self._rate = function = sx_function("rate", [y, t, data, p], [rate])
        h, atol, stages = ca.SX.sym("h"), ca.SX.sym("floor", y.numel()), [ca.densify(rate)]
        for row in _TABLEAU:
            end = plus(y, times(h, _combination(row, stages)))
            stages += function.call([end, plus(t, times(ca.SX(sum(row)), h)), data, p])
        sizes = plus(atol, ca.fmax(ca.fabs(y), ca.fabs(end)))
        error = times(h, ca.norm_2(over(_combination(_ERROR, stages), sizes)))
        inputs = [y, ca.vertcat(t, h), data, ca.vertcat(p, atol)]
        self._step = sx_function("step", inputs, [end, error])

    def __call__(
        self,
        y0: Array,
        grid: Array,
        data: Array,
        p: Array,
        atol: Array,
        rtol: float,
        edges: Array | None = None,
    ) -> tuple[Array, Array]:
        """y at the times of `grid`, and the steps taken, which a similar run can pass as `edges`.

        Errors are relative to |y| + `atol`. What cannot be reached is NaN.
        """
        y, edges = self._steps(y0, grid, data, p, atol, rtol, edges)
        if y is None:
            return self._implicit(y0, grid, data, p, atol, rtol), edges
        return y[np.searchsorted(edges, grid)], edges

    def dense(
        self,
        y0: Array,
        grid: Array,
        data: Array,
        p: Array,
        atol: Array,
        rtol: float,
        edges: Array | None = None,
    ) -> Dense:
        """The same run, at so many times that the largest value among them is the peak."""
        y, edges = self._steps(y0, grid, data, p, atol, rtol, edges)
        if y is None:  # the implicit steps are not known, and a transient is briefest at the start
            even = _cut(grid, np.ceil(np.diff(grid) * _STIFF_ROWS / np.ptp(grid)))
            edges = np.union1d(
                even, grid[0] + np.ptp(grid) * np.geomspace(1e-9, 1, _STIFF_ROWS)[:-1]
            )
        segment = np.searchsorted(grid, edges[:-1], side="right") - 1
        if y is None:
            y = self._implicit(y0, edges, data[segment], p, atol, rtol)
        ends = (slice(None, -1), slice(1, None))
        slopes = [at_points(self._rate, y[at], edges[at, None], data[segment], p)[0] for at in ends]
        return hermite(edges, y, slopes[0], slopes[1], segment)

    def _steps(
        self,
        y0: Array,
        grid: Array,
        data: Array,
        p: Array,
        atol: Array,
        rtol: float,
        edges: Array | None,
    ) -> tuple[Array | None, Array]:
        """y at the ends of the steps, and those; but no y where explicit steps will not do."""
        if edges is None:
            edges = _cut(grid, np.ceil(np.diff(grid) * _FIRST_STEPS / (grid[-1] - grid[0])))
        constants, ys, done = np.append(p, atol), [y0[None]], 0
        budget, shortest, inner = len(grid) + _SPARE_STEPS, 1e-14 * grid[-1], grid[1:-1]
        sound = True
        while done < len(edges) - 1:
            size = _BATCHES[sound and len(edges) - done > _BATCHES[1]]
            ahead = edges[done : done + size + 1]
            steps = np.empty((n := len(ahead) - 1, 2))
            steps[:, 0], steps[:, 1] = ahead[:-1], ahead[1:] - ahead[:-1]
            segments = data[inner.searchsorted(ahead[:-1], "right")]
            y, errors = recurrence(self._step, ys[-1][-1], steps, segments, constants)
            excess = errors[:, 0] / rtol
            passed = excess <= 1
            good = n if passed.all() else int(passed.argmin())
            ys += [y[1 : good + 1]] * bool(good)
            done, budget = done + good, budget - size * (good < n) - good
            if good < n:
                if budget < 0 or steps[good, 1] < shortest:
                    return None, edges
                judged = excess[good:] < 1e-2 / rtol
                parts = _parts(steps[good:, 1], excess[good:], judged)
                sound &= bool(judged.all())
                edges = np.concatenate(
                    [edges[:done], _cut(ahead[good:], parts), edges[done + n - good + 1 :]]
                )
        return np.concatenate(ys), edges

    @cached_property
    def _batched_rate(self) -> BatchedFunction:
        return BatchedFunction(self._rate)

    def batched(
        self, y0: Array, grid: Array, data: Array, p: Array, atol: Array, rtol: float, edges: Array
    ) -> list[Array | None]:
        """A run for each row of `y0` and `p`, on these steps.

        None where they do not suffice, or where a run of its own is faster: compiled, it is.
        """
        stiff = len(edges) > len(grid) + _STIFF_STEPS
        if stiff or len(y0) < _FEW or compilable(self._step) or not self._batched_rate.supported:
            return [None] * len(y0)
        y, p, good = y0.T.copy(), p.T.copy(), np.ones(len(y0), bool)
        ys, stages = np.empty((len(y0), len(grid), len(y))), np.empty((len(_ERROR), *y.shape))
        ys[:, 0], segments = y0, np.searchsorted(grid, edges[:-1], side="right") - 1
        for t, h, segment in zip(edges[:-1, None], np.diff(edges), segments, strict=True):
            deadline.remaining()
            if not good.any():
                break
            self._batched_rate(stages[0], y, t, data[segment], p)
            for i, row in enumerate(_TABLEAU, 1):
                end = y + h * np.einsum("i,ijk", row, stages[:i])
                self._batched_rate(stages[i], end, t + sum(row) * h, data[segment], p)
            sizes = atol[:, None] + np.maximum(np.abs(y), np.abs(end))
            good &= h * np.linalg.norm(np.einsum("i,ijk", _ERROR, stages) / sizes, axis=0) <= rtol
            y, ys[:, segment + 1] = end, end.T
        return [one if passed else None for one, passed in zip(ys, good, strict=True)]

    @cached_property
    def _scaled(self) -> dict[str, Any]:
        z, t, data, p = self._rate.sx_in()
        atol = ca.SX.sym("floor", z.numel())
        return {
            "x": z,
            "t": t,
            "u": data,
            "p": ca.vertcat(p, atol),
            "ode": self._rate(z * atol, t, data, p) / atol,
        }

    def _implicit(
        self, y0: Array, grid: Array, data: Array, p: Array, atol: Array, rtol: float
    ) -> Array:
        """By Rosenbrock's method; or if that gives up, by BDF if it gets further."""
        shared = {"reltol": rtol, "abstol": rtol, "show_eval_warnings": False}
        methods: dict[str, dict[str, Any]] = {
            "rosenbrock": {"max_num_steps": 5000, "min_step_size": 1e-30 * grid[-1]},
            "cvodes": {"max_num_steps": 20_000, "disable_internal_warnings": True},
        }
        runs = []
        for name, options in methods.items():
            deadline.remaining()
            solver = ca.integrator(
                "stiff", name, self._scaled, grid[0], grid[1:].tolist(), shared | options
            )
            try:
                with contextlib.redirect_stderr(io.StringIO()):  # SUNDIALS reports there
                    y = run(solver, y0 / atol, None, np.append(p, atol), data[: len(grid) - 1])[0]
            except (RuntimeError, SystemError):
                y = np.full((len(grid) - 1, len(y0)), np.nan)
            runs.append(np.vstack([y0, y * atol]))
            if np.isfinite(y[-1]).all():
                break
        return max(runs, key=lambda y: int(np.isfinite(y).all(axis=1).sum()))
