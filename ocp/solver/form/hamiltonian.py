"""Minimises the Hamiltonian over the controls' bounds, at many points at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, finite
from ocp.numerics.evaluation import at_points
from ocp.numerics.system import System

_REACH = 10.0  # how many of its own sizes an unbounded control may move in one step
_SLIGHT = 1e-6  # of a control's size: rounding can hide what so short a Newton step gains


@dataclass(frozen=True)
class Hamiltonian:
    """H as a function of the controls alone, at given states, costates and times.

    It adds `tilt`·u and `damping`/2 · |(u - `centre`) / size|^2, the sweep's proximal
    regularisation. Both vanish from the conditions once u equals `centre`.
    """

    system: System
    x: Array
    clock: Array
    costate: Array
    low: Array
    high: Array
    size: Array
    centre: Array
    damping: float = 0.0
    tilt: Array | None = None

    def regularised(self, damping: float) -> Hamiltonian:
        """With this `damping`. What is known at the centre carries over."""
        other = replace(self, damping=damping)
        vars(other)["_at_centre"] = self._at_centre
        return other

    @cached_property
    def _at_centre(self) -> tuple[Array, Array, Array]:
        return self._plain(self.centre)

    def _plain(self, u: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = self.system.control_derivatives(
            self.x, u, self.clock, self.costate
        )
        if not np.isfinite(slope + curvature).all():  # such as u^1.5 at u = 0
            inside = np.clip(u, self.low + 1e-12 * self.size, self.high - 1e-12 * self.size)
            inside = np.where(self.low < self.high, inside, u)
            _, slope, curvature = self.system.control_derivatives(
                self.x, inside, self.clock, self.costate
            )
        return value, slope, curvature

    def __call__(self, u: Array) -> tuple[Array, Array, Array]:
        """Value, slope and curvature. The last two are per unit of each control's size."""
        value, slope, curvature = self._at_centre if u is self.centre else self._plain(u)
        if self.tilt is not None:
            value = value + np.vecdot(self.tilt, u)
            slope = slope + self.tilt
        slope = slope * self.size
        curvature = curvature * self.size**2
        if self.damping:
            away = (u - self.centre) / self.size
            value = value + self.damping / 2 * np.vecdot(away, away)
            slope = slope + self.damping * away
            curvature = curvature + self.damping
        slope = finite(slope, posinf=1e200)
        curvature = finite(curvature, posinf=1e200)
        return np.where(np.isnan(value), np.inf, value), slope, curvature

    def minimum(self, search: bool = True) -> tuple[Array, Array]:
        """The minimiser, and by how much H is lower there than at `centre`.

        Newton's method finds the nearest minimum. With `search`, a Hamiltonian that may have
        others is also scanned along each control.
        """
        equations = self.system.equations
        start = self(self.centre)
        convex = equations.quadratic and bool((start[2] >= 0).all())
        if convex and equations.coupling is None:
            u = self._moved(self.centre, _diagonal_step(start[1], start[2]))
            step = (u - self.centre) / self.size
            return u, -np.vecdot(step, start[1] + start[2] * step / 2)
        u, value = self._descend(self.centre, start)
        if search:
            scanned = self._scan(
                u, value, (0.0, 1.0) if equations.quadratic else np.linspace(0, 1, 9)
            )
            if (scanned != u).any():
                u, value = self._descend(scanned, self(scanned))
        return u, start[0] - value

    def _moved(self, u: Array, step: Array) -> Array:
        return (u + step * self.size).clip(self.low, self.high)

    def _descend(self, u: Array, here: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Projected Newton steps, halved until H falls; the diagonal step where none does."""
        value, slope, curvature = here
        for _ in range(40):
            steps = [_diagonal_step(slope, curvature)]
            waiting = np.abs((self._moved(u, steps[0]) - u) / self.size).max(axis=1) > 1e-10
            if self.system.equations.coupling is not None and waiting.any():
                steps.insert(0, self._coupled_step(u, slope, curvature, steps[0]))
            before = u
            noise = 1e-15 * np.abs(value)
            tries = [s / 4**k for s in steps for k in range(8 if s is steps[-1] else 2)]
            for step in tries:
                if not waiting.any():
                    break
                trial = self._moved(before, step)
                found = self(trial)
                length = np.abs((trial - before) / self.size).max(axis=1)
                slight = (length < _SLIGHT) & (step is tries[0]) & np.isfinite(found[0])
                better = waiting & ((found[0] <= value + noise) | slight) & (length > 0)
                value = np.where(better, found[0], value)
                waiting = waiting & ~better
                u, slope, curvature = (
                    np.where(better[:, None], new, old)
                    for new, old in ((trial, u), (found[1], slope), (found[2], curvature))
                )
            if np.abs((u - before) / self.size).max() < _SLIGHT:
                break
        return u, value

    def _coupled_step(self, u: Array, slope: Array, curvature: Array, diagonal: Array) -> Array:
        """Newton's step in the controls that no bound holds, with the curvature made positive."""
        system = self.system
        n = self.system.nu
        (hessian,) = at_points(
            system.equations.coupling, self.x, u, self.clock, system.p, self.costate
        )
        hessian = np.nan_to_num(hessian, posinf=0, neginf=0) * np.outer(self.size, self.size)
        near = 1e-9 * self.size
        free = np.where(slope > 0, u > self.low + near, u < self.high - near)
        hessian *= free[:, :, None] & free[:, None, :]
        hessian[:, range(n), range(n)] = curvature * free
        values, vectors = np.linalg.eigh(hessian)
        along = np.einsum("pij,pi->pj", vectors, slope * free)
        step = np.einsum("pij,pj->pi", vectors, _diagonal_step(along, values))
        return np.where(free, step, diagonal)

    def _scan(self, u: Array, value: Array, shares: Array | tuple[float, ...]) -> Array:
        low = np.where(np.isfinite(self.low), self.low, u - 2 * self.size)
        high = np.where(np.isfinite(self.high), self.high, u + 2 * self.size)
        for j in np.flatnonzero((self.low < self.high).any(axis=0)):
            for share in shares:
                trial = u.copy()
                trial[:, j] = low[:, j] + share * (high[:, j] - low[:, j])
                found = self(trial)[0]
                better = found < value - 1e-13 * np.abs(value)
                u = np.where(better[:, None], trial, u)
                value = np.where(better, found, value)
        return u


def _diagonal_step(slope: Array, curvature: Array) -> Array:
    return np.asarray(-slope / np.maximum(curvature, np.abs(slope) / _REACH + 1e-300))
