"""Puts each point's label where it covers no line, no point and no other label."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from ocp.output.figures.style import GREY

_SIZE = np.array([430.0, 235.0])  # of the axes, roughly, in points
_LETTER = np.array([4.9, 10.5])
_SIDES = ((1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_GAPS = (4, 12, 24, 40, 60)


def label_points(axes: Axes, places: Mapping[str, tuple[float, float]]) -> None:
    """The nearest free place is taken. A label that lies apart gets a line to its point."""
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    ink = [np.zeros((0, 2))]
    for line in axes.lines:
        points = np.asarray(line.get_xydata(), float)
        if line.get_transform() != axes.transData:  # a vertical line
            points = np.array([[points[0, 0], low[1]], [points[0, 0], high[1]]])
        joined = itertools.pairwise(points) if line.get_linestyle() not in ("", "None") else ()
        ink += [points, *(np.linspace(a, b, 100) for a, b in joined)]
    taken = (np.vstack(ink) - low) / (high - low) * _SIZE
    for name, place in places.items():
        at = (np.array(place) - low) / (high - low) * _SIZE
        lines = name.splitlines() or [""]
        half = _LETTER * [max(map(len, lines)), len(lines)] / 2
        middles = [(gap, at + np.array(side) * (half + gap)) for gap in _GAPS for side in _SIDES]
        covered = [  # to leave the axes is worse than to cover anything
            (np.abs(taken - middle) < half + 3).all(axis=1).sum()
            + 1000 * (np.abs(middle - _SIZE / 2) + half > _SIZE / 2).any()
            for _, middle in middles
        ]
        gap, middle = middles[int(np.argmin(covered))]
        box = np.linspace(-1, 1, 12)
        taken = np.vstack([taken, middle + half * np.array([*itertools.product(box, box[::5])])])
        leader = {"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 3}
        axes.annotate(
            name,
            place,
            tuple(middle / _SIZE),
            textcoords="axes fraction",
            ha="center",
            va="center",
            arrowprops=leader if gap > _GAPS[0] else None,
        )
