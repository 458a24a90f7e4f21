"""Finds what lies between an integrator's steps, so that no peak is read off a grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index

_PLACES = np.linspace(0, 1, 33)[:, None]


class Dense(NamedTuple):
    """Values at many times in each step. `segment` is the step's segment of the caller's grid."""

    t: Array
    y: Array
    segment: Index


def hermite(edges: Array, y: Array, before: Array, after: Array, segment: Index) -> Dense:
    """Cubics through `y` at the `edges`, with the slopes at each step's start and end."""
    h, s, rise = np.diff(edges)[:, None, None], _PLACES, np.diff(y, axis=0)[:, None]
    bows = (1 - s) * (h * before[:, None] - rise) - s * (h * after[:, None] - rise)
    # The slope of a stiff state is mostly rounding error, so a bow stays within the values' size.
    sizes = np.maximum(np.abs(y[1:]), np.abs(y[:-1]))[:, None] / 20
    values = y[:-1, None] + s * rise + np.clip(s * (1 - s) * bows, -sizes, sizes)
    times = edges[:-1, None, None] + s * h
    return Dense(times.ravel(), values.reshape(-1, y.shape[1]), segment.repeat(len(s)))
