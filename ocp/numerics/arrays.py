"""Array types, and small helpers on NumPy arrays."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
P = ParamSpec("P")
T = TypeVar("T")


def ignoring_float_errors(function: Callable[P, T]) -> Callable[P, T]:
    """Silence NumPy's warnings: trial steps overflow, and the checks catch what is not finite."""

    @functools.wraps(function)
    def quiet(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return quiet


def finite(values: Array, **stand_ins: float) -> Array:
    """`numpy.nan_to_num`, which is several times slower when there is nothing to replace."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, True, **stand_ins)


def peak(values: Array) -> Array:
    """The largest magnitude in each column."""
    return np.asarray(np.abs(values, order="F").max(axis=0, initial=0.0))


def running_integral(t: Array, values: Array) -> Array:
    """The trapezoid integral of each column, from the first row to every row."""
    areas = ((t[1:] - t[:-1]) * (values[1:] + values[:-1]).T).T / 2
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(areas, axis=0)])


def trapezoid_weights(t: Array) -> Array:
    padded = np.concatenate([t[:1], t, t[-1:]])
    return (padded[2:] - padded[:-2]) / 2


def merged(*arrays: Array) -> Array:
    """Their distinct values in order. `numpy.union1d` first spends 10 ms on an import."""
    values = np.sort(np.concatenate(arrays))
    return values.compress(np.append(True, values[1:] != values[:-1])[: len(values)])


def equal_runs(labels: NDArray[Any]) -> list[tuple[int, int]]:
    """The (first, past-the-last) index of each run of equal labels."""
    cuts = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return list(itertools.pairwise(cuts))


def group_indices(counts: Index) -> tuple[Index, Index]:
    """For groups of the given sizes laid end to end: each item's group, and its place in it."""
    group = np.arange(len(counts)).repeat(counts)
    return group, np.arange(len(group)) - (counts.cumsum() - counts)[group]


def with_neighbours(marks: Mask, reach: int = 1) -> Mask:
    """The `marks`, and all within so many places of one."""
    return np.asarray(np.convolve(marks, np.ones(2 * reach + 1))[reach:-reach] > 0)


def solve_each(matrices: Array, sides: Array) -> Array:
    """A stack of linear systems. A singular one gives NaN."""
    try:
        return np.asarray(np.linalg.solve(matrices, sides), float)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(matrices)[0]) > 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, sides))
