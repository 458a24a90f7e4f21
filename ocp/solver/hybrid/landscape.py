"""A search over all decided values by simulation, for the places worth solving from.

Where a value sets a time or a threshold, the objective has flat stretches, jumps and many optima.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.sampling import latin_hypercube
from ocp.runtime import progress
from ocp.solver.policy_table import Columns
from ocp.solver.simple_policies import merit
from ocp.solver.simulation import roughly_following
from ocp.solver.solution import Solution

_SAMPLES, _MOST = 40, 400  # for each value, and in all; three times as many with a trigger
_MOST_SWITCHES = 40  # each adds a state and two phases to the translation
_ZOOMED, _HALVINGS = 6, 4


class Landscape:
    """Over shares of each value's range, under the rest of the `policy`."""

    def __init__(self, problem: Problem, policy: Columns, size: float) -> None:
        self._problem, self._policy, self._size = problem, policy, size
        self._names, horizon = problem.undecided, problem.end.guess - problem.start
        ends = []
        for name in self._names:
            limits, middle = problem.decided[name], float(policy[name][0])
            reach = max(3 * abs(middle), horizon * (not problem.model.triggers)) or 1
            ends.append(
                np.nan_to_num([limits.low, limits.high], True, 0, middle + reach, middle - reach)
            )
        self._low, self._high = np.transpose(ends)
        # Thresholds matter by their ratios.
        self._logged = (self._low > 0) & (self._high > 5 * self._low) & bool(problem.model.triggers)
        self._seen = self.left_out = 0

    def policy(self, shares: Array) -> Columns:
        low, high = self._low, self._high
        values = np.where(self._logged, low * (high / low) ** shares, low + shares * (high - low))
        return self._policy | {n: np.array([v]) for n, v in zip(self._names, values, strict=True)}

    def _run(self, shares: Array) -> Solution | None:
        self._seen += 1
        progress.report(stage=f"searching {', '.join(self._names[:3])}: {self._seen} tried")
        try:
            return roughly_following(self._problem, self.policy(shares), most=_MOST_SWITCHES)
        except InputError:
            self.left_out += 1
        except SolveError:
            pass
        return None

    def _merit(self, shares: Array) -> float:
        return merit(run, self._size) if (run := self._run(shares)) else math.inf

    @cached_property
    def _points(self) -> Array:
        d = len(self._names)
        count = min(_SAMPLES * d * (3 if self._problem.model.triggers else 1), _MOST)
        return np.linspace(0, 1, count)[:, None] if d == 1 else latin_hypercube(count, d, 0)

    def runs(self) -> list[Solution]:
        return [run for point in self._points if (run := self._run(point))]

    @property
    def warnings(self) -> list[str]:
        return [
            f"{self.left_out} of the values tried are left out: they are not allowed, or make a "
            f"trigger switch more than {_MOST_SWITCHES} times."
        ] * bool(self.left_out)

    def _zoomed(self, value: float, shares: Array, step: float) -> tuple[float, Array]:
        """A compass search."""
        for _ in range(_HALVINGS):
            step /= 2
            for move in np.vstack([np.eye(len(shares)), -np.eye(len(shares))]):
                if (found := self._merit(moved := (shares + step * move).clip(0, 1))) < value:
                    value, shares = found, moved
        return value, shares

    def valleys(self) -> tuple[list[Columns], int]:
        """The policies at the lowest local minima, the best first; and how many runs that took."""
        count, d = (points := self._points).shape
        values = np.array([self._merit(point) for point in points])
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        near, order = (
            np.argsort(distances, kind="stable")[:, 1 : 2 * d + 1],
            np.argsort(values, kind="stable"),
        )
        ranks = np.argsort(order)
        lowest = [i for i in order if (ranks[i] < ranks[near[i]]).all() and np.isfinite(values[i])]
        step = count ** (-1 / d)
        zoomed = [self._zoomed(values[i], points[i], step) for i in lowest[: max(2, _ZOOMED // d)]]
        return [self.policy(shares) for _, shares in sorted(zoomed, key=lambda z: z[0])], self._seen
