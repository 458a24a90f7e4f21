"""CasADi functions, built and called on NumPy arrays without copying them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, cast

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array


def run(function: ca.Function, *args: Array | float | None) -> list[Array]:
    """Evaluate `function` in place. Each result has one row per CasADi column.

    What a failed evaluation did not reach is NaN; None stands for an input of zeros.
    """
    results = nonzeros(function, *args)
    return [values.reshape(function.size_out(i)[::-1]) for i, values in enumerate(results)]


def nonzeros(function: ca.Function, *args: Array | float | None) -> list[Array]:
    """As `run`, but each result is flat, and may be sparse."""
    return _buffered(function, args)[0]


def run_with_stats(
    function: ca.Function, *args: Array | None
) -> tuple[list[Array], dict[str, Any]]:
    results, buffer = _buffered(function, args)
    return results, buffer.stats()


def _sizes(function: ca.Function) -> tuple[list[int], list[int]]:
    """Kept on the function, since each question to CasADi takes as long as a small evaluation."""
    if "_ocp_sizes" not in (known := vars(function)):
        known["_ocp_sizes"] = (
            [function.nnz_in(i) for i in range(function.n_in())],
            [function.nnz_out(i) for i in range(function.n_out())],
        )
    return cast(tuple[list[int], list[int]], known["_ocp_sizes"])


def _buffered(
    function: ca.Function, args: Sequence[Array | float | None]
) -> tuple[list[Array], Any]:
    (buffer, evaluate), (sizes_in, sizes_out) = function.buffer(), _sizes(function)
    inputs = [None if arg is None else np.ascontiguousarray(arg, float).ravel() for arg in args]
    for i, values in enumerate(inputs):
        if values is not None and values.size:
            assert values.size == sizes_in[i], (function.name(), i)
            buffer.set_arg(i, values.data)
    results = [np.empty(size) for size in sizes_out]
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
    return results, buffer


@functools.lru_cache(maxsize=256)
def _mapped(
    function: ca.Function, count: int, shared: tuple[bool, ...]
) -> tuple[ca.Function, list[Any]]:
    outputs = range(function.n_out())
    return function.map(count, list(shared), [False] * len(outputs)), [
        function.size_out(i)[::-1] for i in outputs
    ]


def at_points(function: ca.Function, *args: Array) -> list[Array]:
    """Evaluate `function` at every row of the 2-D `args`. A 1-D argument is shared."""
    count = len(args[0])
    mapped, shapes = _mapped(function, count, tuple(arg.ndim == 1 for arg in args))
    return [
        result.reshape(count, *(shape[1:] if shape[0] == 1 else shape))
        for result, shape in zip(nonzeros(mapped, *args), shapes, strict=True)
    ]


def sx_function(
    name: str, inputs: list[Any], outputs: list[Any], share: bool = True
) -> ca.Function:
    """A function with dense outputs, which may `share` common subexpressions."""
    return ca.Function(name, inputs, [ca.densify(item) for item in outputs], {"cse": share})


def column(items: list[Any]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)
