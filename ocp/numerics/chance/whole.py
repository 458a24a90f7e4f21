"""Whole individuals from numbers that are not whole."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array

_ROUNDING = 1e-9  # so near a whole number, a count is that number


def rounded_by_chance(counts: Array, random: np.random.Generator) -> Array:
    """Each count goes up or down, and keeps its mean. None is left negative.

    This is systematic sampling (Madow, 1949), with one draw for each row. So neighbours that add up
    to a whole number still add up to it, and a pulse that moves people loses none of them.
    """
    counts = counts.clip(0)
    below = np.floor(counts + _ROUNDING)
    parts = np.where(counts - below > _ROUNDING, counts - below, 0)
    reached = np.floor(parts.cumsum(axis=1) + random.random((len(counts), 1)))
    return np.asarray(below + np.diff(reached, axis=1, prepend=0))
