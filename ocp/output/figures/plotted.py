"""The numbers that a figure shows, read back from it."""

from __future__ import annotations

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ocp.output.text.tables import Cell, Table


def _named(label: object) -> str:
    return "" if str(label).startswith("_") else " ".join(str(label).replace("\u200b", "").split())


def plotted(figure: Figure) -> Table:
    """A row for each point of a line, each bar, and each corner of a band."""
    rows: list[tuple[Cell, ...]] = []
    for axes in (axes for axes in figure.axes if axes.name != "3d"):
        panel = _named(f"{axes.get_title('left')} {axes.get_ylabel()}".strip())
        lines = [line for line in axes.lines if line.get_transform() == axes.transData]
        series = [(_named(line.get_label()), line.get_xydata()) for line in lines]
        series += [
            (f"outline of {_named(band.get_label()) or 'a band'}", path.vertices)
            for band in axes.collections
            if isinstance(band, PolyCollection)
            for path in band.get_paths()
        ]
        for i, (name, points) in enumerate(series, 1):
            rows += [(panel, name or f"line {i}", x, y) for x, y in np.asarray(points).tolist()]
        bars = [patch for patch in axes.patches if isinstance(patch, Rectangle)]
        for bar, label in zip(bars, axes.get_yticklabels() if bars else (), strict=False):
            rows.append((panel, _named(label.get_gid() or label.get_text()), bar.get_width(), None))
    return Table(["panel", "series", "x", "y"], rows)
