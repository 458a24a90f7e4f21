"""The adaptive Runge-Kutta method of Dormand and Prince (1980), many steps to a call of CasADi.

CasADi's own integrators spend most of their time between steps on models of our size. They take
over only where the model is stiff or has no value.
"""

from __future__ import annotations

import contextlib
import io
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Mask, merged
from ocp.numerics.evaluation import (
    at_points,
    inlined,
    over,
    plus,
    recurrence,
    run,
    sx_function,
    times,
)
from ocp.numerics.piecewise import Piecewise, cut, fit
from ocp.runtime import deadline


@dataclass(frozen=True)
class StepControl:
    first_steps: int = 24  # over the horizon, before any is rejected
    batch: int = 128  # steps in one call
    short_batch: int = 32  # the same near the end, and once a run has gone unstable
    spare_steps: int = 30_000  # over the horizon: a model that needs more is stiff
    summed_errors: int = 20  # of so many states; with more, their mean square counts as for so many
    safety: float = 1.2  # a rejected step is cut into this many times the parts that it needs
    most_parts: int = 8
    runaway: float = 1e6  # times the largest initial value: with steps too short, it has blown up
    overdraft: float = 4.0  # times as many are allowed, if at its pace so far that will do
    stiff_rows: int = 2000  # through which the curve of a stiff run is drawn


STEPS = StepControl()

# The last row gives the answer, and `_ERROR` its distance from the method of order 4.
_TABLEAU = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# The continuous extension of order 4 (Hairer, Nørsett and Wanner, 1993, section II.6).
_DENSE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
PLACES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2  # five values in a step fix its quartic

# From y and the edges of some steps, to y at those edges and each step's error. It may take fewer.
Attempt = Callable[[Array, Array], tuple[Array, Array]]


class Stiff(Exception):
    """Explicit steps would be too many or too short."""


class TooShort(Stiff):
    """A step is near the rounding error of the time."""


@dataclass(frozen=True)
class Accuracy:
    """Each step's error is at most `rtol` times |y| + `floor`."""

    rtol: float
    floor: Array
    horizon: float
    spare_steps: int = STEPS.spare_steps

    def first_steps(self, grid: Array) -> Array:
        return cut(grid, np.ceil(np.diff(grid) * STEPS.first_steps / self.horizon))


def _combination(weights: Sequence[float], stages: list[Any]) -> Any:
    terms = zip(weights, stages, strict=True)
    return reduce(plus, (times(type(stage)(weight), stage) for weight, stage in terms if weight))


def _parts(lengths: Array, excess: Array, judged: Mask) -> Array:
    """Step-size control: into how many parts to cut a rejected step, and each after it."""
    needed = np.fmin(np.ceil(STEPS.safety * excess**0.2), STEPS.most_parts)
    parts = np.where(excess <= 0.7, 1, needed)
    # Errors far past the first failure come from a path that is already wrong. It has often gone
    # unstable, and then the later steps need about the length of the last one that can be judged.
    if not judged.all():
        last = int(judged.argmin())
        later = np.ceil(lengths[last + 1 :] * parts[last] / lengths[last] / 2)
        parts[last + 1 :] = later.clip(1, 4)
    return parts


def accepted_steps(
    attempt: Attempt, y: Array, edges: Array, accuracy: Accuracy, proven: bool = False
) -> Iterator[tuple[Array, Array]]:
    """Runs of steps that are accurate enough: their edges, and y there. Raises `Stiff`.

    Steps that are `proven` in a similar run are first tried all at once.
    """
    share = (edges[-1] - edges[0]) / accuracy.horizon
    budget = len(edges) + accuracy.spare_steps * max(share, 0.05)
    shortest = 1e-14 * max(accuracy.horizon, abs(edges[0]), abs(edges[-1]))
    began = edges[0]
    end = edges[-1]
    spent = 0
    stable = True
    while len(edges) > 1:
        size = STEPS.batch if stable and len(edges) > STEPS.batch else STEPS.short_batch
        size = max(size, len(edges) - 1) if proven and not spent else size
        ys, errors = attempt(y, edges[: size + 1])
        excess = errors / accuracy.rtol
        passed = excess <= 1
        tried = len(passed)
        good = tried if passed.all() else int(passed.argmin())
        if good:
            yield edges[: good + 1], ys[: good + 1]
        y = ys[good]
        spent += good
        if good == tried:
            edges = edges[good:]
            continue
        spent += size
        lengths = np.diff(edges[good : tried + 1])
        if lengths[0] < shortest:
            raise TooShort
        if spent > budget * max(1, STEPS.overdraft * (edges[good] - began) / (end - began)):
            raise Stiff
        judged = errors[good:] < 1e-2
        stable &= bool(judged.all())
        parts = _parts(lengths, excess[good:], judged)
        edges = np.append(cut(edges[good : tried + 1], parts), edges[tried + 1 :])


class DormandPrince:
    """Integrates y' = rate(y, t, data, p), where `data` is constant on each segment of a grid."""

    def __init__(self, y: Any, t: Any, data: Any, p: Any, rate: Any) -> None:
        self._rate = function = sx_function("rate", [y, t, data, p], [rate])
        self._kind = kind = type(y)
        h = kind.sym("h")
        floor = kind.sym("floor", y.numel())
        stages = [ca.densify(rate)]
        for row in _TABLEAU:
            end = plus(y, times(h, _combination(row, stages)))
            stages += inlined(function, end, plus(t, times(kind(sum(row)), h)), data, p)
        sizes = plus(floor, ca.fmax(ca.fabs(y), ca.fabs(end)))
        error = times(h, ca.norm_2(over(_combination(_ERROR, stages), sizes)))
        if y.numel() > STEPS.summed_errors:
            error *= math.sqrt(STEPS.summed_errors / y.numel())
        self._inputs = [y, ca.vertcat(t, h), data, ca.vertcat(p, floor)]
        self._outputs = [end, error]
        self._stages = stages
        self.step = sx_function("step", self._inputs, self._outputs)

    @cached_property
    def dense_step(self) -> ca.Function:
        """As `step`, with y at the `PLACES` too."""
        y = self._inputs[0]
        h = self._inputs[1][1]
        rise = self._outputs[0] - y
        first = h * self._stages[0] - rise
        last = rise - h * self._stages[-1] - first
        quartic = h * _combination(_DENSE, self._stages)
        values = [
            y + s * (rise + (1 - s) * (first + s * (last + (1 - s) * quartic)))
            for s in PLACES.tolist()
        ]
        return sx_function("dense_step", self._inputs, [*self._outputs, ca.horzcat(*values)])

    def __call__(
        self,
        y0: Array,
        grid: Array,
        data: Array,
        p: Array,
        accuracy: Accuracy,
        edges: Array | None = None,
    ) -> tuple[Array, Array, Callable[[], Piecewise]]:
        """The steps' edges, which hold the `grid`; y there; and what draws the curve between them.

        A similar run can pass those `edges` as its first try. What cannot be reached is NaN.
        """
        constants = np.append(p, accuracy.floor)

        def given(ahead: Array) -> tuple[Array, Array, Array]:
            steps = np.empty((len(ahead) - 1, 2))
            steps[:, 0] = ahead[:-1]
            steps[:, 1] = ahead[1:] - ahead[:-1]
            return steps, data[grid[1:-1].searchsorted(ahead[:-1], "right")], constants

        def attempt(y: Array, ahead: Array) -> tuple[Array, Array]:
            ys, errors = recurrence(self.step, y, *given(ahead))
            return ys, errors[:, 0]

        first = accuracy.first_steps(grid) if edges is None else edges
        runs = [(grid[:1], y0[None])]
        try:
            # The runs before a failure stay in the list.
            runs += accepted_steps(attempt, y0, first, accuracy, edges is not None)
        except Stiff as stiff:
            reached, ys = runs[-1]
            far = np.abs(ys[-1]).max() > STEPS.runaway * (np.abs(y0) + accuracy.floor).max()
            if not (far and isinstance(stiff, TooShort)):
                arguments = (y0, grid, data, p, accuracy)
                return grid, self._implicit(*arguments), lambda: self._stiff_curve(*arguments)
            rest = np.append(reached[-1], grid[grid > reached[-1]])
            runs.append((rest, np.full((len(rest), len(y0)), np.nan)))
        taken = np.concatenate([grid[:1], *(own[1:] for own, _ in runs)])
        y = np.concatenate([y0[None], *(ys[1:] for _, ys in runs)])

        def curve() -> Piecewise:
            values = at_points(self.dense_step, y[:-1], *given(taken))[2]
            return Piecewise(taken, fit(PLACES, values.reshape(len(y) - 1, len(PLACES), -1)))

        return taken, y, curve

    def _stiff_curve(
        self, y0: Array, grid: Array, data: Array, p: Array, accuracy: Accuracy
    ) -> Piecewise:
        """Hermite's cubics on many rows, since the implicit steps are not known.

        The rows are densest at the start, where a transient is briefest.
        """
        even = cut(grid, np.ceil(np.diff(grid) * STEPS.stiff_rows / accuracy.horizon))
        early = grid[0] + np.ptp(grid) * np.geomspace(1e-9, 1, len(even))[:-1]
        edges = merged(even, early)
        data = data[grid[1:-1].searchsorted(edges[:-1], "right")]
        y = self._implicit(y0, edges, data, p, accuracy)
        h = np.diff(edges)[:, None]
        rise = np.diff(y, axis=0)
        first = h * at_points(self._rate, y[:-1], edges[:-1, None], data, p)[0] - rise
        last = h * at_points(self._rate, y[1:], edges[1:, None], data, p)[0] - rise
        # The slope of a stiff state is mostly rounding error, so a bow stays within its size.
        most = np.maximum(np.abs(y[1:]), np.abs(y[:-1])) / 20
        values = [
            y[:-1] + s * rise + np.clip(s * (1 - s) * ((1 - s) * first - s * last), -most, most)
            for s in PLACES
        ]
        return Piecewise(edges, fit(PLACES, np.stack(values, axis=1)))

    @cached_property
    def _scaled(self) -> dict[str, Any]:
        """In units of the floors, and in the time since the run began."""
        z, elapsed, data, p = (self._kind.sym("given", self._rate.nnz_in(i)) for i in range(4))
        floor = self._kind.sym("floor", z.numel())
        began = self._kind.sym("began")
        rate = self._rate(z * floor, began + elapsed, data, p) / floor
        return {"x": z, "t": elapsed, "u": data, "p": ca.vertcat(p, floor, began), "ode": rate}

    def _implicit(self, y0: Array, grid: Array, data: Array, p: Array, accuracy: Accuracy) -> Array:
        """By Rosenbrock's method; or if that gives up, by BDF if it gets further."""
        shared = {"reltol": accuracy.rtol, "abstol": accuracy.rtol, "show_eval_warnings": False}
        methods: dict[str, dict[str, Any]] = {
            "rosenbrock": {"max_num_steps": 5000, "min_step_size": 1e-30 * accuracy.horizon},
            "cvodes": {"max_num_steps": 20_000, "disable_internal_warnings": True},
        }
        times = (grid[1:] - grid[0]).tolist()
        given = (np.concatenate([p, accuracy.floor, grid[:1]]), data[: len(times)])
        runs = []
        for name, options in methods.items():
            deadline.remaining()
            solver = ca.integrator("stiff", name, self._scaled, 0, times, shared | options)
            try:
                with contextlib.redirect_stderr(io.StringIO()):  # SUNDIALS reports there
                    y = run(solver, y0 / accuracy.floor, None, *given)[0]
            except (RuntimeError, SystemError):
                y = np.full((len(times), len(y0)), np.nan)
            runs.append(np.vstack([y0, y * accuracy.floor]))
            if np.isfinite(y[-1]).all():
                break
        return max(runs, key=lambda y: int(np.isfinite(y).all(axis=1).sum()))
