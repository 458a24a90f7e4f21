"""A quadratic programme in stages, with bounds on its controls, in time linear in the stages.

Stage k has the vector z = (state, 1, controls). It costs z'Q z / 2, and T z is the next
(state, 1). The constant 1 carries every linear term. The first state is zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask

_MAX_GUESSES = 8


class Plan(NamedTuple):
    z: Array
    slopes: Array  # of the later stages' cost, in the state that each stage hands on
    cost: float
    sides: Index  # for each control: -1 on its lower bound, 1 on its upper, else 0
    settled: bool  # whether `sides` is the one that the plan was made with
    convex: bool


@dataclass(frozen=True)
class Stages:
    """`last` is the quadratic form of the final (state, 1)."""

    costs: Array
    moves: Array
    last: Array
    low: Array
    high: Array

    def minimum(self, sides: Index) -> Plan:
        """A primal-dual active-set method, from a guess of the bounds that hold."""
        for _ in range(_MAX_GUESSES):
            plan = self._holding(sides)
            if plan.settled:
                break
            sides = plan.sides
        return plan

    def _holding(self, sides: Index) -> Plan:
        n, s, size = self.moves.shape
        free = sides == 0
        held = np.where(free, 0, np.where(sides < 0, self.low, self.high))
        # z = `fill` y, where y has zeros for the controls that are held.
        fill, controls = np.tile(np.eye(size), (n, 1, 1)), np.arange(s, size)
        fill[:, controls, controls], fill[:, s:, s - 1] = free, held
        costs, moves = fill.mT @ self.costs @ fill, self.moves @ fill
        costs[:, controls, controls] += ~free
        gains, to_go = _backward(costs, moves, self.last, free.any(axis=1))
        states = [np.eye(s)[-1]]
        for closed in moves[:, :, :s] - moves[:, :, s:] @ gains:
            states.append(closed.dot(states[-1]))
        x = np.array(states)[..., None]
        u = held - (gains @ x[:-1])[..., 0]
        z, slopes = np.concatenate([x[:-1], u[..., None]], axis=1), to_go[1:] @ x[1:]
        pull = (self.costs[:, s:] @ z + self.moves[:, :, s:].mT @ slopes)[..., 0]
        crossed = (u > self.high).astype(int) - (u < self.low)
        released = (pull * sides > 0) & (self.low < self.high)
        wanted = np.where(free, crossed, sides * ~released)
        settled = bool((wanted == sides).all())
        cost, convex = float(to_go[0, -1, -1] / 2), _positive(costs[:, s:, s:])
        return Plan(z[..., 0], slopes[:, :-1, 0], cost, wanted, settled, convex)


def _backward(costs: Array, moves: Array, last: Array, choosing: Mask) -> tuple[Array, Array]:
    """Riccati's recursion: the controls' gains, and the cost to go from each edge.

    It adds the later stages to `costs`, in place.
    """
    n, s, size = moves.shape
    gains, to_go = np.zeros((n, size - s, s)), [last]
    for k in reversed(range(n)):
        form, move = costs[k], moves[k]
        form += move.T.dot(to_go[-1].dot(move))
        if choosing[k]:
            gains[k] = gain = np.linalg.solve(form[s:, s:], form[s:, :s])
            to_go.append(form[:s, :s] - form[:s, s:].dot(gain))
        else:
            to_go.append(form[:s, :s])
    return gains, np.array(to_go[::-1])


def _positive(matrices: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False
