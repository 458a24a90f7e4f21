"""What these integrators share: a policy on a grid of their own, and its rates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, group_indices
from ocp.numerics.system import System


class Run(NamedTuple):
    """`y` holds the states and then the totals, at the rising times `t`."""

    t: Array
    y: Array


@dataclass(frozen=True)
class Task:
    """`rates` maps (x, u, clock, p) to the rates of the states, and then of the totals."""

    system: System
    rates: ca.Function
    t: Array
    u: Array
    y0: Array
    rtol: float

    @property
    def own(self) -> int:
        """How many of the states are the model's own, and no running totals."""
        return self.system.problem.model.own_states

    def controls(self, times: Array, side: Array) -> Array:
        """On the segments that hold the times `side`."""
        t, i = self.t, np.clip(np.searchsorted(self.t, side) - 1, 0, len(self.t) - 2)
        share = np.nan_to_num((times - t[i]) / (t[i + 1] - t[i])).clip(0, 1)[:, None]
        return np.asarray(self.u[i] * (1 - share) + self.u[i + 1] * share)

    @property
    def jumps(self) -> list[float]:
        """The start, and where the policy or the model may jump."""
        return [float(self.t[0]), *self.t[1:][np.diff(self.t) == 0].tolist()]


def with_times(grid: Array, times: Array) -> Array:
    """`grid`, with those of the `times` within it that are apart from it and from one another."""
    close = 1e-11 * np.ptp(grid)
    times = np.unique(times[(times > grid[0]) & (times < grid[-1])])
    after = np.searchsorted(grid, times)
    apart = np.minimum(grid[after] - times, times - grid[after - 1]) > close
    return np.union1d(grid, times[apart & (np.diff(times, prepend=-np.inf) > close)])


def cut(edges: Array, parts: Array) -> Array:
    step, place = group_indices(parts.astype(int))
    return np.append(edges[step] + np.diff(edges)[step] * place / parts[step], edges[-1])
