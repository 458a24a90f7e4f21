"""A policy's unknowns on a mesh: straight lines between its edges, or one value for each step."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.integration import Path
from ocp.numerics.system import System
from ocp.solver.nonordinary.schemes import Matrix, entries, locate


class Controls:
    """By control and interval, `left` and `right` are its unknowns at the interval's two ends.

    A control may jump at the start of the intervals that are `fresh`.
    """

    def __init__(self, system: System, edges: Array, fresh: Mask) -> None:
        self.edges, self.middles = edges, (middles := (edges[1:] + edges[:-1]) / 2)
        discrete = system.problem.model.step
        low, high = system.bounds(middles)
        self.left, self.right = np.zeros((2, system.nu, len(middles)), int)
        self.count, self._rates = 0, [c.rate for c in system.controls]
        for j, control in enumerate(system.controls):
            window = (middles > control.opens).astype(int) + (middles > control.closes)
            new = np.diff(window, prepend=-1) != 0
            if control.step:
                new[1:] |= np.diff(system.steps(j, middles)) != 0
            elif discrete or not control.rate:
                new |= fresh | bool(discrete)
            ramp = np.arange(len(new)) * (not (control.step or discrete))
            self.left[j] = self.count + np.cumsum(new) - 1 + ramp
            self.right[j] = self.left[j] + (not (control.step or discrete))
            self.count = int(self.right[j, -1]) + 1
        self.owner, self.interval = np.zeros((2, self.count), int)
        for ends in (self.right[:, ::-1], self.left[:, ::-1]):
            self.owner[ends], self.interval[ends] = (
                np.arange(system.nu)[:, None],
                np.arange(len(middles))[::-1],
            )
        self.low, self.high = (bound[self.interval, self.owner] for bound in (low, high))
        opening = self.left[self.owner, self.interval] == np.arange(self.count)
        self.times = edges[self.interval + ~opening]
        for j, control in enumerate(system.controls):
            own = np.flatnonzero((self.owner == j) & (self.low < self.high))[:1]
            if control.rate and control.initial is not None and not control.step:
                self.low[own] = self.high[own] = control.initial
        self._within = np.array(
            [
                c.opens < middles[k] < c.closes
                for c, k in zip(
                    [system.controls[j] for j in self.owner], self.interval, strict=True
                )
            ],
            bool,
        )

    def at(self, j: int, t: Array, side: Array) -> Matrix:
        k, s = locate(self.edges, t, side)
        columns = np.column_stack([self.left[j, k], self.right[j, k]])
        rows = np.arange(len(k))[:, None]
        return entries(rows, columns, np.column_stack([1 - s, s]), len(k), self.count)

    @property
    def jumps(self) -> Array:
        """The start, and the times at which some control may jump."""
        apart = (self.left[:, 1:] != self.right[:, :-1]).any(axis=0)
        return np.asarray(self.edges[:-1][np.append(True, apart)])

    def changes(self) -> Matrix:
        """Each rate-limited change, as a share of what is allowed."""
        rates = np.array([rate or 0 for rate in self._rates])[self.owner]
        pairs = (np.diff(self.owner) == 0) & (rates[1:] > 0) & self._within[1:] & self._within[:-1]
        i = np.flatnonzero(pairs)[:, None]
        factors = np.array([-1, 1]) / (rates[i] * np.diff(self.times)[i])
        return entries(np.arange(len(i))[:, None], i + np.arange(2), factors, len(i), self.count)

    def guessed(self, path: Path) -> Array:
        near = self.times + 1e-6 * (self.middles[self.interval] - self.times)
        values = np.zeros(self.count)
        for j, column in enumerate(path.u.T):
            values[self.owner == j] = np.interp(near[self.owner == j], path.t, column)
        return np.clip(values, self.low, self.high)

    def rows(self, values: Array) -> tuple[Array, Array]:
        """The policy's times and controls, with two rows where it jumps."""
        t = self.edges.repeat(2)[1:-1]
        u = np.stack([values[self.left], values[self.right]], axis=2).reshape(-1, len(t)).T
        keep = np.append(True, (np.diff(t) > 0) | np.diff(u, axis=0).any(axis=1))
        return t[keep], u[keep]
