"""Array types, and calls into CasADi that copy nothing."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
P = ParamSpec("P")
T = TypeVar("T")


def quietly(function: Callable[P, T]) -> Callable[P, T]:
    """Silence NumPy's warnings: trial steps overflow, and the checks catch what is not finite."""

    @functools.wraps(function)
    def quiet(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return quiet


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


def _buffered(
    function: ca.Function, args: Sequence[Array | float | None]
) -> tuple[list[Array], Any]:
    buffer, evaluate = function.buffer()
    inputs = [None if arg is None else np.ascontiguousarray(arg, float).ravel() for arg in args]
    for i, values in enumerate(inputs):
        if values is not None and values.size:
            assert values.size == function.nnz_in(i), (function.name(), i)
            buffer.set_arg(i, values.data)
    results = [np.full(function.nnz_out(i), np.nan) for i in range(function.n_out())]
    for i, values in enumerate(results):
        if values.size:
            buffer.set_res(i, values.data)
    try:
        evaluate()
    except (SystemError, RuntimeError) as error:  # how Ctrl-C comes out of CasADi
        if isinstance(error.__cause__, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise
    return results, buffer


@functools.lru_cache(maxsize=64)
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


def compiled(name: str, inputs: list[Any], outputs: list[Any], share: bool = True) -> ca.Function:
    """A function with dense outputs, which may `share` common subexpressions."""
    return ca.Function(name, inputs, [ca.densify(item) for item in outputs], {"cse": share})


def column(items: list[Any]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def finite(values: Array, **stand_ins: float) -> Array:
    """`numpy.nan_to_num`, which is several times slower when there is nothing to replace."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, True, **stand_ins)


def peak(values: Array) -> Array:
    """The largest magnitude in each column."""
    return np.asarray(np.abs(values).max(axis=0, initial=0.0))


def running_integral(t: Array, values: Array) -> Array:
    """The trapezoid integral of each column, from the first row to every row."""
    areas = (np.diff(t) * (values[1:] + values[:-1]).T).T / 2
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(areas, axis=0)])


def runs(labels: NDArray[Any]) -> list[tuple[int, int]]:
    """The (first, past-the-last) index of each run of equal labels."""
    cuts = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return list(itertools.pairwise(cuts))


def ranks(counts: Index) -> tuple[Index, Index]:
    """For groups of the given sizes laid end to end: each item's group, and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def solve_each(matrices: Array, sides: Array) -> Array:
    """A stack of linear systems. A singular one gives NaN."""
    try:
        return np.asarray(np.linalg.solve(matrices, sides), float)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(matrices)[0]) > 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, sides))
