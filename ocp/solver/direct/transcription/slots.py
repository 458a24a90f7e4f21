"""The quantities of an NLP in the user's units. Its variables are the free ones, scaled."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, Index
from ocp.solver.direct.transcription.triplets import Triplets


class Table:
    """Columns of numbers that grow together."""

    def __init__(self, width: int) -> None:
        self._parts = [np.zeros((width, 0))]
        self.length = 0

    def add(self, *columns: ArrayLike) -> Index:
        """The new rows' numbers, in the shape that the `columns` broadcast to."""
        arrays = np.broadcast_arrays(*columns)
        self._parts.append(np.array(arrays, float).reshape(len(arrays), -1))
        self.length += arrays[0].size
        return np.arange(self.length - arrays[0].size, self.length).reshape(arrays[0].shape)

    def columns(self) -> Array:
        return np.hstack(self._parts)


class Slots:
    """A slot whose bounds are equal is a constant. A free one is origin + size * its variable."""

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self.low, self.high, self.guess, self.size, self.origin = columns
        self.free = np.flatnonzero(self.low < self.high)

    @cached_property
    def variable(self) -> Index:
        """Each slot's, or -1."""
        found = np.full(len(self.low), -1)
        found[self.free] = np.arange(len(self.free))
        return found

    def scaled(self, values: Array) -> Array:
        return np.asarray((values - self.origin) / self.size)[self.free]

    @property
    def start(self) -> Array:
        return self.scaled(np.clip(self.guess, self.low, self.high))

    def values(self, variables: Array) -> Array:
        values = np.where(self.low < self.high, self.origin, self.low)
        values[self.free] += variables * self.size[self.free]
        return np.asarray(values)

    def on_variables(self, matrix: Triplets, height: int) -> tuple[Triplets, Array]:
        """A `matrix` times the slots, as a matrix times the variables, and a constant."""
        constant = matrix.times(self.values(np.zeros(len(self.free))), height)
        rows, columns, values = matrix.where(self.variable[matrix.columns] >= 0)
        return Triplets(rows, self.variable[columns], values * self.size[columns]), constant
