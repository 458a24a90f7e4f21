"""A CasADi function at hundreds of points at once, in NumPy.

CasADi interprets every operation anew at each point. Here one operation covers all the points.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array

_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: lambda x: np.divide(1, x),
    ca.OP_TWICE: lambda x: np.add(x, x),
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_TANH: np.tanh,
    ca.OP_SINH: np.sinh,
    ca.OP_COSH: np.cosh,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_ATAN2: np.arctan2,
    ca.OP_FLOOR: np.floor,
    ca.OP_FABS: np.abs,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LT: lambda x, y: 1.0 * np.less(x, y),
    ca.OP_LE: lambda x, y: 1.0 * np.less_equal(x, y),
    ca.OP_EQ: lambda x, y: 1.0 * np.equal(x, y),
    ca.OP_NE: lambda x, y: 1.0 * np.not_equal(x, y),
    ca.OP_NOT: lambda x: 1.0 * np.logical_not(x),
    ca.OP_IF_ELSE_ZERO: lambda condition, x: np.where(condition, x, 0.0),
}


class BatchedFunction:
    """For an SX function with one dense output. `supported` says whether NumPy can do all of it."""

    def __init__(self, function: ca.Function) -> None:
        # The values are CasADi's work vector, then the outputs, then the inputs and constants.
        self._outputs = slice(function.sz_w(), function.sz_w() + function.nnz_out(0))
        self._values: list[Any] = [None] * self._outputs.stop
        self._reads: list[tuple[int, int, int]] = []
        self._steps: list[tuple[int, Callable[..., Any], int, int | None]] = []
        self.supported, places = True, dict[int, int]()
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, target = function.instruction_input(k), function.instruction_output(k)[-1]
            if code == ca.OP_OUTPUT:
                self._steps.append(
                    (self._outputs.start + target, np.asarray, places[sources[0]], None)
                )
            elif code in _OPERATIONS:
                second = places[sources[1]] if len(sources) > 1 else None
                self._steps.append((target, _OPERATIONS[code], places[sources[0]], second))
                places[target] = target
            elif code == ca.OP_INPUT:
                places[target] = len(self._values)
                self._reads.append((places[target], sources[0], sources[1]))
                self._values.append(None)
            elif code == ca.OP_CONST:
                places[target] = len(self._values)
                self._values.append(function.instruction_constant(k))
            else:
                self.supported = False
                break

    def __call__(self, out: Array, *args: Array) -> None:
        """`out` has a column for each point. An argument has too, or else it is shared."""
        values = self._values.copy()
        for place, argument, row in self._reads:
            values[place] = args[argument][row]
        for place, operation, first, second in self._steps:
            x = values[first]
            values[place] = operation(x) if second is None else operation(x, values[second])
        for row, value in enumerate(values[self._outputs]):
            out[row] = value
