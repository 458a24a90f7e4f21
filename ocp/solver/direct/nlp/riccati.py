"""Riccati's recursion: a quadratic programme in stages, in time linear in their number.

Stage k has the vector z = (s, u). It costs z'Q z / 2 + q'z, and hands on s = T z + t. The first s
is zero, but for its entries `initial`, which are free.
"""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask


class Riccati:
    """The factors for one Q and T. Raises `LinAlgError` unless there is a unique minimum.

    `choosing` marks the stages that have a u. `costs` is overwritten.
    """

    def __init__(self, costs: Array, moves: Array, choosing: Mask, initial: Index) -> None:
        n, s, width = moves.shape
        gains, to_go = np.zeros((n, width - s, s)), np.zeros((n + 1, s, s))
        later = to_go[n]
        backwards = (costs[::-1], moves[::-1], gains[::-1], to_go[-2::-1], choosing[::-1].tolist())
        for form, move, gain, here, chooses in zip(*backwards, strict=True):
            form += move.T.dot(later.dot(move))
            left = form[:s, :s]
            if chooses:
                cross = form[s:, :s]
                gain[:] = (
                    cross / form[s, s] if width == s + 1 else np.linalg.solve(form[s:, s:], cross)
                )
                left = left - cross.T.dot(gain)
            later = np.add(left, left.T, out=here)
            later *= 0.5
        self._own, self._first = costs[:, s:, s:], to_go[0][np.ix_(initial, initial)]
        for matrices in (self._own, self._first):
            if not np.isfinite(np.linalg.cholesky(matrices)).all():
                raise np.linalg.LinAlgError
        self._gains, self._to_go, self._initial, self._moves = gains, to_go[1:], initial, moves
        self._closed = moves[:, :, :s] - moves[:, :, s:] @ gains

    def solve(self, linear: Array, shifts: Array) -> tuple[Array, Array]:
        """Each z for these q and t, and the later stages' gradient in the s that it hands on."""
        n, s = shifts.shape
        own, pushed = linear[:, s:], np.matvec(self._to_go, shifts)
        slopes, states = np.zeros((2, n + 1, s))
        slopes[:n] = linear[:, :s] - np.vecmat(own, self._gains) + np.vecmat(pushed, self._closed)
        later = slopes[n]
        for here, closed in zip(slopes[-2::-1], self._closed[::-1], strict=True):
            here += later.dot(closed)
            later = here
        by_own = self._moves[:, :, s:]
        own = own + np.vecmat(pushed + slopes[1:], by_own)
        own = np.linalg.solve(self._own, own[..., None])[..., 0]
        states[1:], before = shifts - np.matvec(by_own, own), states[0]
        if len(self._initial):
            before[self._initial] = -np.linalg.solve(self._first, slopes[0, self._initial])
        for here, closed in zip(states[1:], self._closed, strict=True):
            here += closed.dot(before)
            before = here
        z = np.concatenate([states[:n], -own - np.matvec(self._gains, states[:n])], axis=1)
        return z, slopes[1:] + np.matvec(self._to_go, states[1:])
