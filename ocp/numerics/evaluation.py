"""CasADi functions, built and called on NumPy arrays without copying them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.compiled import Compilation

_ROWS = 128  # in one call: building a map of more takes as long as running it
_HEAVY = 2000  # inputs of a function: with more, a call for each row costs less than copying them


def _binary(code: int) -> Callable[[Any, Any], Any]:
    """In an eighth of the time of Python's operators, which try each type of matrix."""
    return lambda a, b: type(a).binary(code, a, b)


plus, minus, times, over = map(_binary, (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV))


class _Signature:
    """Kept on the function, since each question to CasADi takes as long as a small evaluation."""

    def __init__(self, function: ca.Function) -> None:
        self.inputs = [function.nnz_in(i) for i in range(function.n_in())]
        self.outputs = [function.nnz_out(i) for i in range(function.n_out())]
        self.shapes = [function.size_out(i)[::-1] for i in range(len(self.outputs))]
        self.at_point = [shape[1:] if shape[0] == 1 else shape for shape in self.shapes]
        self.maps: dict[int, ca.Function] = {}
        self.compilation = Compilation(function, self.inputs + self.outputs)


def _signature(function: ca.Function) -> _Signature:
    known: dict[str, _Signature] = vars(function)
    return known.get("_ocp") or known.setdefault("_ocp", _Signature(function))


def _evaluate(
    buffered: tuple[Any, Callable[[], None]], args: Sequence[Array | None], results: list[Array]
) -> Any:
    """A function's `buffer()`, on contiguous arrays of the right sizes. Returns the buffer."""
    buffer, evaluate = buffered
    for i, values in enumerate(args):
        if values is not None and values.size:
            buffer.set_arg(i, values.data)
    for i, values in enumerate(results):
        if values.size:
            values.fill(np.nan)
            buffer.set_res(i, values.data)
    try:
        evaluate()
    except (SystemError, RuntimeError) as error:  # how Ctrl-C comes out of CasADi
        if isinstance(error.__cause__, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise
    return buffer


def _once(function: ca.Function, args: Sequence[Array | float | None]) -> tuple[list[Array], Any]:
    signature = _signature(function)
    inputs = [None if arg is None else np.ascontiguousarray(arg, float) for arg in args]
    for values, size in zip(inputs, signature.inputs, strict=False):
        assert values is None or values.size in (0, size), function.name()
    results = [np.empty(size) for size in signature.outputs]
    return results, _evaluate(function.buffer(), inputs, results)


def nonzeros(function: ca.Function, *args: Array | float | None) -> list[Array]:
    """Each result flat. What a failed evaluation did not reach is NaN; None stands for zeros."""
    return _once(function, args)[0]


def run(function: ca.Function, *args: Array | float | None) -> list[Array]:
    """As `nonzeros`, for dense results. Each has one row per CasADi column."""
    results = _once(function, args)[0]
    return list(map(np.ndarray.reshape, results, _signature(function).shapes))


def run_with_stats(
    function: ca.Function, *args: Array | None
) -> tuple[list[Array], dict[str, Any]]:
    results, buffer = _once(function, args)
    return results, buffer.stats()


def _by_row(function: ca.Function, args: Sequence[Array], results: list[Array]) -> None:
    """In the rows' order, so that a row may read what the one before it wrote."""
    signature = _signature(function)
    count = len(results[0])
    inputs = [np.ascontiguousarray(arg, float) for arg in args]
    for values, size in zip(inputs, signature.inputs, strict=True):
        assert values.size == (size if values.ndim == 1 else size * count), function.name()
    if library := signature.compilation.library:
        library(inputs, results)
        return
    began = time.perf_counter()
    if sum(signature.inputs) > _HEAVY:
        buffered = function.buffer()
        for row in range(count):
            parts = [values if values.ndim == 1 else values[row] for values in inputs]
            _evaluate(buffered, parts, [values[row] for values in results])
    else:
        _mapped(function, inputs, results)
    if count:
        signature.compilation.spend(function, time.perf_counter() - began, inputs, results)


def _mapped(function: ca.Function, inputs: list[Array], results: list[Array]) -> None:
    maps = _signature(function).maps
    count = len(results[0])
    most = min(count, _ROWS)
    shared = [values[None].repeat(most, 0) if values.ndim == 1 else None for values in inputs]
    for first in range(0, count, _ROWS):
        rows = slice(first, first + (n := min(count - first, _ROWS)))
        if n > 1 and n not in maps:
            maps[n] = function.map(n)
        parts = [a[rows] if b is None else b[:n] for a, b in zip(inputs, shared, strict=True)]
        _evaluate(maps.get(n, function).buffer(), parts, [values[rows] for values in results])


def at_points(function: ca.Function, *args: Array) -> list[Array]:
    """Evaluate `function` at every row of the `args`. A 1-D argument is shared."""
    count = len(args[0])
    results = [np.empty((count, *shape)) for shape in _signature(function).at_point]
    _by_row(function, args, results)
    return results


def recurrence(function: ca.Function, first: Array, *args: Array) -> list[Array]:
    """As `at_points`, but each row's first result is the next row's first argument.

    That result begins with `first`. CasADi's `mapaccum` takes far longer to build.
    """
    count = len(args[0])
    shapes = _signature(function).at_point
    states = np.empty((count + 1, *shapes[0]))
    others = [np.empty((count, *s)) for s in shapes[1:]]
    states[0] = first
    _by_row(function, [states[:-1], *args], [states[1:], *others])
    return [states, *others]


def sx_function(
    name: str, inputs: list[Any], outputs: list[Any], share: bool = False
) -> ca.Function:
    """A function with dense outputs, which may `share` common subexpressions. In MX it does."""
    share = share or isinstance(inputs[0], ca.MX)
    dense = [item if item.is_dense() else ca.densify(item) for item in outputs]
    return ca.Function(name, inputs, dense, {"cse": True} if share else {})


def inlined(function: ca.Function, *args: Any) -> list[Any]:
    """Its results for these symbolic arguments, as expressions with no call in them."""
    return function.call([*args], True, False)  # type: ignore[no-any-return]


def column(items: list[Any], kind: Any = ca.SX) -> Any:
    return ca.vertcat(kind(0, 1), *items)
