"""The quadratic programme of one step, whose Hessian is a diagonal plus a few outer products.

    minimise    gradient . d + d'B d / 2 + price * (the sum of the constraints' violations)
    subject to  low <= d <= high,   where the constraints are values + A d <= 0 (or == 0).

The price makes it solvable even where the constraints conflict (Fletcher, 1985), and bounds the
multipliers y. So v = (d, y) lies in a box, on whose free sides F = (B d + gradient + A'y,
-values - A d) must vanish. Libraries cannot take B in this form, and written out it is dense.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.runtime import deadline
from ocp.solver.indirect.work import Work

_GUESSES = 8  # of the active set, before the interior-point method takes over
_FIRM = 0.1  # of its own gradient: a decision that is pressed harder on its bound is held there
_SHARE = 1e-2  # of what a short step gains: the most that its error may be
_CLOSE = 1e-7  # to a bound: such a decision is put on it
_ITERATIONS = 60
_TO_BOUNDARY = 0.995
_COMPLIANCE = 1e-11  # how far a constraint gives way, so that constraints may be dependent


class Hessian(NamedTuple):
    """B is `diagonal` + the sum over the `vectors` of sign * v v'."""

    diagonal: Array
    vectors: Array
    signs: Array

    def times(self, d: Array) -> Array:
        return np.asarray(self.diagonal * d + (self.signs * (self.vectors @ d)) @ self.vectors)

    def among(self, kept: Mask) -> Hessian:
        return Hessian(self.diagonal[kept], self.vectors[:, kept], self.signs)


class Jacobian(NamedTuple):
    """The rows of a `sparse` matrix, if there is one, and then those of a `dense` one."""

    sparse: Any
    dense: Array

    @property
    def split(self) -> int:
        return 0 if self.sparse is None else int(self.sparse.shape[0])

    def times(self, d: Array) -> Array:
        return np.append(self.sparse @ d if self.split else [], self.dense @ d)

    def transposed_times(self, y: Array) -> Array:
        product = y[self.split :] @ self.dense
        return np.asarray(product + self.sparse.T @ y[: self.split] if self.split else product)

    def power(self, exponent: int) -> Jacobian:
        """Of the magnitude of each entry."""
        sparse = abs(self.sparse).power(exponent) if self.split else None
        return Jacobian(sparse, np.abs(self.dense) ** exponent)

    def among(self, rows: Mask, columns: Mask) -> Jacobian:
        sparse = self.sparse[rows[: self.split]][:, columns] if self.split else None
        return Jacobian(sparse, self.dense[rows[self.split :]][:, columns])


class _Newton:
    """Solves (B + stiffness) d + A'y = f and -A d + compliance y = h.

    With the diagonal eliminated, one unknown is left for each constraint and each vector of B.
    The sparse constraints are eliminated next.
    """

    def __init__(self, hessian: Hessian, a: Jacobian, stiffness: Array, compliance: Array) -> None:
        self._a = a
        self._root = 1 / np.sqrt(hessian.diagonal + stiffness)
        self._rows = np.vstack([a.dense, hessian.vectors]) * self._root
        schur = self._rows @ self._rows.T
        schur[np.diag_indices_from(schur)] += np.append(compliance[a.split :], hessian.signs)
        if a.split:
            from scipy.sparse import diags_array
            from scipy.sparse.linalg import splu

            self._sparse = a.sparse @ diags_array(self._root)
            own = self._sparse @ self._sparse.T + diags_array(compliance[: a.split])
            self._factors = splu(own.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            self._coupling = self._sparse @ self._rows.T
            self._eliminated = self._factors.solve(self._coupling)
            schur -= self._coupling.T @ self._eliminated
        self._scale = 1 / np.sqrt(np.abs(schur.diagonal()) + 1e-300).clip(1e-100)
        self._scale[len(a.dense) :] = self._scale[len(a.dense) :].clip(max=1)
        self._schur = schur * self._scale * self._scale[:, None]

    def solve(self, sides: Array) -> Array:
        """From (f, h), to (d, y)."""
        split = self._a.split
        f = sides[: len(self._root)] * self._root
        h = sides[len(f) :]
        right = self._rows @ f
        right[: len(h) - split] += h[split:]
        first = np.zeros(0)
        if split:
            first = self._factors.solve(self._sparse @ f + h[:split])
            right -= first @ self._coupling
        rest = self._scale * np.linalg.solve(self._schur, self._scale * right)
        f = f - rest @ self._rows
        if split:
            first = first - self._eliminated @ rest
            f -= self._sparse.T @ first
        return np.concatenate([f * self._root, first, rest[: len(h) - split]])


class _NewtonInDecisions:
    """The same, with y eliminated. That is quicker where many scenarios each have constraints."""

    def __init__(self, hessian: Hessian, a: Jacobian, stiffness: Array, compliance: Array) -> None:
        self._a = a.dense
        self._compliance = compliance
        rows = a.dense / np.sqrt(compliance)[:, None]
        matrix = rows.T @ rows + (hessian.vectors.T * hessian.signs) @ hessian.vectors
        matrix[np.diag_indices_from(matrix)] += hessian.diagonal + stiffness
        self._scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
        self._matrix = matrix * self._scale * self._scale[:, None]

    def solve(self, sides: Array) -> Array:
        f, h = np.split(sides, [len(self._scale)])
        right = f - (h / self._compliance) @ self._a
        d = self._scale * np.linalg.solve(self._matrix, self._scale * right)
        return np.append(d, (h + self._a @ d) / self._compliance)


@dataclass(frozen=True)
class QuadraticProgramme:
    """`low` and `high` bound all of v. No decision is fixed."""

    hessian: Hessian
    gradient: Array
    jacobian: Jacobian
    values: Array
    low: Array
    high: Array
    work: Work

    def _newton(
        self, hessian: Hessian, a: Jacobian, stiffness: Array, compliance: Array
    ) -> _Newton | _NewtonInDecisions:
        deadline.remaining()
        rows = len(a.dense) + len(hessian.vectors)
        columns = len(hessian.diagonal)
        self.work.add_factorisation(min(rows, columns), max(rows, columns))
        in_decisions = len(a.dense) > 1.5 * columns + _GUESSES and not a.split
        return (_NewtonInDecisions if in_decisions else _Newton)(hessian, a, stiffness, compliance)

    def _residual(self, v: Array) -> Array:
        d = v[: len(self.gradient)]
        stationarity = self.hessian.times(d) + self.gradient
        if not len(self.values):
            return stationarity
        stationarity += self.jacobian.transposed_times(v[len(d) :])
        return np.append(stationarity, -self.values - self.jacobian.times(d))

    @cached_property
    def _curvatures(self) -> Array:
        """About how fast each entry of F changes with its own entry of v."""
        diagonal = self.hessian.diagonal
        return np.append(diagonal, self.jacobian.power(2).times(1 / diagonal) + 1e-30)

    def solve(self, multipliers: Array, accuracy: float) -> Array:
        """v, from a guess at the `multipliers`. `accuracy` is that of the objective.

        Most of a large plan's decisions are firmly on a bound. They are held there, unless the
        answer then shows that one should leave it.
        """
        count = len(self.gradient)
        start = np.append(np.zeros(count), multipliers).clip(self.low, self.high)
        residual = self._residual(start)
        if (found := self._by_active_sets(start, residual, _GUESSES)) is not None:
            return found.clip(self.low, self.high)
        sides = ((self.low == 0) * 1 - (self.high == 0))[:count]
        held = sides * residual[:count] > _FIRM * np.abs(self.gradient)
        while True:
            kept = np.append(~held, np.ones(len(self.values), bool))
            found = np.zeros(len(start))
            found[kept] = self._among(kept)._from_inside(start[kept], accuracy)
            pull = (-sides * self._residual(found)[:count]).clip(0) * held
            if pull @ (self.high - self.low)[:count] <= accuracy:
                return found
            held &= pull == 0

    def _among(self, kept: Mask) -> QuadraticProgramme:
        count = len(self.gradient)
        own = kept[:count]
        return QuadraticProgramme(
            self.hessian.among(own),
            self.gradient[own],
            self.jacobian.among(kept[count:], own),
            self.values[kept[count:]],
            self.low[kept],
            self.high[kept],
            self.work,
        )

    def _from_inside(self, start: Array, accuracy: float) -> Array:
        """By the interior-point method, and then onto the bounds that it has found to hold."""
        near, forces = self._by_interior_point(start, accuracy)
        found = self._by_active_sets(near, forces, _GUESSES // 2)
        if found is None:
            aim = near - forces / self._curvatures
            found = np.where((aim < self.low) | (aim > self.high), aim, near).clip(
                self.low, self.high
            )
            far = np.flatnonzero(np.abs(found - near)[: len(self.gradient)] > _CLOSE)
            found[far] = near[far]
        return found.clip(self.low, self.high)

    def _by_active_sets(self, v: Array, residual: Array, guesses: int) -> Array | None:
        """The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

        It is exact, and quick near the answer. From far away it may not settle, and gives None.
        """
        count = len(self.gradient)
        before = None
        for _ in range(guesses + 1):
            aim = v - residual / self._curvatures
            sides = (aim >= self.high) * 1 - (aim <= self.low)
            if before is not None and np.array_equal(sides, before):
                return v
            before = sides
            free = sides == 0
            if free[count:].sum() > 2 * free[:count].sum() + _GUESSES:
                return None
            v = np.where(free, v, aim.clip(self.low, self.high))
            newton = self._newton(
                self.hessian.among(free[:count]),
                self.jacobian.among(free[count:], free[:count]),
                np.zeros(1),
                _COMPLIANCE * self._curvatures[count:][free[count:]],
            )
            try:
                v[free] -= newton.solve(self._residual(v)[free])
            except np.linalg.LinAlgError:
                return None
            residual = np.where(free, 0, self._residual(v))
            if not np.isfinite(v).all():
                return None
        return None

    def _by_interior_point(self, start: Array, accuracy: float) -> tuple[Array, Array]:
        """Mehrotra's predictor and corrector (Nocedal and Wright, 2006, section 16.6).

        Returns v, and the forces of its bounds. Their slacks and multipliers go by side.
        """
        count = len(self.gradient)
        signs = np.array([[1.0], [-1.0]])
        width = self.high - self.low
        margin = np.append(width[:count] / 10, np.full(len(self.values), np.inf))
        typical = (np.abs(self.gradient) * width[:count]).sum() + accuracy
        margin = np.minimum(margin, np.append(width[:count], width[count:] / 1e3))
        v = start.clip(self.low + margin, self.high - margin)
        slacks = np.array([v - self.low, self.high - v])
        residual = self._residual(v)
        level = max(typical / len(v), np.abs(residual * slacks.min(axis=0)).mean())
        forces = level / slacks
        for _ in range(_ITERATIONS):
            products = slacks * forces
            miss = np.abs(residual - forces[0] + forces[1])
            error = products.sum() + miss @ np.append(width[:count], np.abs(v[count:]))
            energy = v[:count] @ self.hessian.times(v[:count])
            if error < accuracy * np.clip(_SHARE * energy / accuracy, _SHARE**2, 1):
                break
            stiffness = (forces / slacks).sum(axis=0)
            compliance = stiffness[count:] + _COMPLIANCE**1.5 * self._curvatures[count:]
            newton = self._newton(self.hessian, self.jacobian, stiffness[:count], compliance)
            wanted = np.zeros_like(products)
            for corrects in (False, True):
                try:
                    step = newton.solve((signs * wanted / slacks).sum(axis=0) - residual)
                except np.linalg.LinAlgError:
                    return v, forces[0] - forces[1]
                moves = signs * step
                changes = (wanted - forces * moves) / slacks - forces
                shortest = max((-moves / slacks).max(), (-changes / forces).max(), _TO_BOUNDARY)
                length = _TO_BOUNDARY / shortest
                if not corrects:
                    reached = (slacks + length * moves) * (forces + length * changes)
                    level = products.mean() * (reached.sum() / products.sum()) ** 3
                    wanted = level - length * moves * changes
            if not length > 1e-10 or not np.isfinite(step).all():
                break
            v = v + length * step
            slacks = slacks + length * moves
            forces = forces + length * changes
            residual = self._residual(v)
        return v, forces[0] - forces[1]
