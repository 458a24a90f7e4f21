"""A sparse matrix as a list of entries. Importing SciPy's would take longer than a small solve."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, Index, Mask


class Triplets(NamedTuple):
    """Entries at the same place add up."""

    rows: Index
    columns: Index
    values: Array

    @classmethod
    def of(cls, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> Triplets:
        """The three are broadcast together, and zeros are left out."""
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        keep = values != 0
        return cls(rows[keep], columns[keep], values[keep].astype(float))

    @classmethod
    def joined(cls, parts: Iterable[Triplets]) -> Triplets:
        none = cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        return cls(*(np.concatenate(column) for column in zip(none, *parts, strict=True)))

    def where(self, keep: Mask) -> Triplets:
        return Triplets(self.rows[keep], self.columns[keep], self.values[keep])

    def times(self, vector: Array, height: int) -> Array:
        return np.bincount(self.rows, self.values * vector[self.columns], height).astype(float)

    def transposed_times(self, vector: Array, width: int) -> Array:
        return np.bincount(self.columns, self.values * vector[self.rows], width).astype(float)

    def to_casadi(self, height: int, width: int) -> ca.DM:
        places, which = np.unique(self.columns * height + self.rows, return_inverse=True)
        starts = places.searchsorted(np.arange(width + 1) * height)
        pattern = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
        return ca.DM(pattern, ca.DM(np.bincount(which, self.values, len(places)).tolist()))
