"""The sweep's step for a fractional order: Runge-Kutta for the integral equation of `caputo`.

Each trial state is the exact fractional integral of a polynomial through the rates so far, as in
Krogstad's exponential method (2005). At order 1 it is the classical method. What earlier steps add
is carried in a memory, which holds the integral so far and then its decaying modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.caputo import Kernel, weights_for

_SHORTEST = 1e-10  # of the horizon: the kernel's exponentials hold from here on
_SPACING = 0.6  # of those exponentials
_NODES = np.array([0.0, 0.5, 1.0])
# The rows of a step's table: three trial states, the state halfway, and the state at the end.
_PLACES = np.array([0.5, 0.5, 1.0, 0.5, 1.0])
_RATES = 4


def kernel_of(order: float, horizon: float) -> Kernel:
    return Kernel.of(order, _SHORTEST * horizon, horizon, _SPACING)


def _by_rate(by_node: Array) -> Array:
    """Weights of the `_NODES` as those of the four rates. The two rates halfway share theirs."""
    return np.asarray(by_node[..., [0, 1, 1, 2]] * [1, 0.5, 0.5, 1])


def _table(kernel: Kernel, h: Array) -> Array:
    """By step, row of the table and rate: Butcher's coefficients, times the step."""
    order = kernel.order
    # The fractional integrals of 1, and of a ramp from 0 to 1, over half a step and a whole one.
    level = (h[:, None] * [0.5, 1]) ** order / math.gamma(1 + order)
    ramp = level / (1 + order)
    table = np.zeros((len(h), len(_PLACES), _RATES))
    table[:, :3, 0] = level[:, [0, 0, 1]]
    # The second trial overshoots by as much as the first falls short, so that their mean is close.
    table[:, 1, :2] += 2 * ramp[:, [0]] * [-1, 1]
    table[:, 2, ::2] += 2 * ramp[:, [1]] * [-1, 1]
    table[:, 3:] = _by_rate(weights_for(kernel, h, _NODES, _PLACES[3:]).local)
    return table


def step_weights(kernel: Kernel, h: Array) -> Array:
    """A row for each of the lengths `h`, as `fractional_step` takes it."""
    weights = weights_for(kernel, h, _NODES, _PLACES[3:])
    parts = (_table(kernel, h), weights.recall, _by_rate(weights.gain))
    return np.hstack([part.reshape(len(h), -1) for part in parts])


def weight_count(modes: int) -> int:
    return len(_PLACES) * _RATES + (2 + _RATES) * modes


def fractional_step(
    y: Any, memory: Any, h: Any, weights: Any, rate: Callable[[Any, int], Any]
) -> tuple[Any, Any, Any]:
    """y halfway, y at the end, and the memory then. `rate` takes a y and the number of its node.

    The `memory` has a row for each fractional state. Those come first in y, and the rest of y are
    ordinary integrals.
    """
    own, columns = memory.shape
    modes = columns - 1
    ends = np.cumsum([0, len(_PLACES) * _RATES, 2 * modes, _RATES * modes]).tolist()
    table, recall, gain = ca.vertsplit(weights, ends)
    table = ca.reshape(table, _RATES, -1)
    recall = ca.reshape(recall, modes, 2)
    gain = ca.reshape(gain, _RATES, modes)
    ordinary = _table(kernel_of(1, 1), np.ones(1))[0]
    origin = y[:own] - memory[:, 0]
    recalled = memory[:, 1:] @ recall
    rates = rate(y, 0)

    def state(row: int) -> Any:
        known = rates.size2()
        past = recalled[:, int(_PLACES[row] == 1)]
        fractional = origin + past + rates[:own, :] @ table[:known, row]
        return ca.vertcat(fractional, y[own:] + h * (rates[own:, :] @ ordinary[row, :known]))

    for row, node in enumerate([1, 1, 2]):
        rates = ca.horzcat(rates, rate(state(row), node))
    halfway = state(3)
    end = state(4)
    decayed = memory[:, 1:] * ca.repmat(recall[:, 1].T, own, 1)
    return halfway, end, ca.horzcat(end[:own] - origin, decayed + rates[:own, :] @ gain)
