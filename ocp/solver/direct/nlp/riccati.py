"""Riccati's recursion: a quadratic programme in stages, in time linear in their number.

It serves interior-point methods as in Rao, Wright and Rawlings (1998).

Stage k has the vector z = (s, u). It costs z'Q z / 2 + q'z, and hands on s = T z + t. The first s
is zero, but for its entries `initial`, which are free.

The loops over the stages run in CasADi, which reads each of NumPy's matrices as its transpose.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Index
from ocp.numerics.evaluation import recurrence

_SMALL = 32  # entries of z: with more, a stage's products outweigh the cost of a loop in Python


def _eliminate(
    later: Any, cost: Any, transition: Any, solve: Callable[[Any, Any], Any]
) -> list[Any]:
    """From the later stages' Hessian in s: the same with this stage; the gain; the Hessian in u."""
    s = later.shape[0]
    form = cost + transition.T @ (later @ transition)
    cross = form[s:, :s]
    own = form[s:, s:]
    gain = solve(own, cross) if own.shape[0] else cross
    left = form[:s, :s] - cross.T @ gain
    return [(left + left.T) / 2, gain, own]


def _by_ldl(matrix: ca.MX, sides: ca.MX) -> ca.MX:
    """The diagonal moves by a rounding error, since CasADi warns at a zero pivot."""
    nudge = np.eye(matrix.shape[0])
    return ca.solve(matrix * (1 + 1e-15 * nudge) + 1e-300 * nudge, sides, "ldl")


@functools.lru_cache(maxsize=32)
def _elimination(s: int, width: int) -> ca.Function:
    inputs = [ca.MX.sym("m", *shape) for shape in ((s, s), (width, width), (width, s))]
    later, cost, transition = inputs
    here, gain, own = _eliminate(later, cost, transition.T, _by_ldl)
    return ca.Function("elimination", inputs, [here, gain.T, own])


def _backwards(costs: Array, transitions: Array) -> list[Array]:
    """The results of `_eliminate` by stage. The first has a zero for after the last stage."""
    n, s, width = transitions.shape
    shapes = ((n + 1, s, s), (n, width - s, s), (n, width - s, width - s))
    if s < width <= _SMALL:
        found = recurrence(_elimination(s, width), np.zeros(()), costs[::-1], transitions[::-1])
        return [values.reshape(shape)[::-1] for values, shape in zip(found, shapes, strict=True)]
    to_go, gains, own = found = [np.zeros(shape) for shape in shapes]
    for k in reversed(range(n)):
        to_go[k], gains[k], own[k] = _eliminate(
            to_go[k + 1], costs[k], transitions[k], np.linalg.solve
        )
    return found


@functools.lru_cache(maxsize=32)
def _affine(s: int) -> ca.Function:
    """(y, A, b) -> y A + b."""
    inputs = y, matrix, shift = ca.MX.sym("y", s), ca.MX.sym("A", s, s), ca.MX.sym("b", s)
    return ca.Function("affine", inputs, [ca.mac(matrix, y, shift)])


class _Cholesky:
    """Raises `LinAlgError` unless the matrices are positive definite. Then `solve` cannot fail."""

    def __init__(self, matrices: Array) -> None:
        self._upper = np.linalg.cholesky(matrices).mT
        if not np.isfinite(self._upper).all():
            raise np.linalg.LinAlgError

    @functools.cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self._upper))

    def solve(self, sides: Array) -> Array:
        return np.asarray(np.matvec(self._inverse, np.vecmat(sides, self._inverse)))


class Riccati:
    """The factors for one Q and T. Raises `LinAlgError` unless there is a unique minimum."""

    def __init__(self, costs: Array, transitions: Array, initial: Index) -> None:
        s = transitions.shape[1]
        (to_go, gains, own) = _backwards(costs, transitions)
        self._own = _Cholesky(own)
        self._first = _Cholesky(to_go[0][initial[:, None], initial]) if len(initial) else None
        self._gains = gains
        self._to_go = to_go[1:]
        self._initial = initial
        self._transitions = transitions
        self._closed = transitions[:, :, :s] - transitions[:, :, s:] @ gains

    def follow(self, first: Array, shifts: Array | None = None) -> tuple[Array, Array]:
        """As `solve`, but each u is the feedback on its s alone, from this `first` one."""
        s = len(first)
        shifts = np.zeros(s) if shifts is None else shifts
        (states,) = recurrence(_affine(s), first, self._closed.mT, shifts)
        z = np.concatenate([states[:-1], -np.matvec(self._gains, states[:-1])], axis=1)
        return z, np.matvec(self._to_go, states[1:])

    def solve(self, linear: Array, shifts: Array) -> tuple[Array, Array]:
        """Each z for these q and t, and the later stages' gradient in the s that it hands on."""
        s = shifts.shape[1]
        own = linear[:, s:]
        pushed = np.matvec(self._to_go, shifts)
        first = np.zeros(s)
        gradients = linear[:, :s] - np.vecmat(own, self._gains) + np.vecmat(pushed, self._closed)
        gradients = recurrence(_affine(s), first, self._closed[::-1], gradients[::-1])[0][::-1]
        by_own = self._transitions[:, :, s:]
        own = own + np.vecmat(pushed + gradients[1:], by_own)
        own = self._own.solve(own)
        if self._first:
            first[self._initial] = -self._first.solve(gradients[0, self._initial])
        z, later = self.follow(first, shifts - np.matvec(by_own, own))
        z[:, s:] -= own
        return z, later + gradients[1:]
