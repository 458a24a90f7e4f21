"""The cost-effectiveness plane."""

from __future__ import annotations

import math
from typing import Any

from matplotlib.figure import Figure

from ocp.output.figures.style import COLOURS, GREY, single_panel, wrapped_label
from ocp.output.text.costs import Summary, by_cost
from ocp.output.text.units import Units

_MARKS: dict[str, dict[str, Any]] = {
    "frontier": {"marker": "o", "color": COLOURS[0], "ls": "-", "label": "frontier"},
    "extended": {"marker": "s", "color": COLOURS[4], "ls": "", "label": "extended dominance"},
    "dominated": {"marker": "X", "color": COLOURS[1], "ls": "", "label": "dominated"},
    "infeasible": {"marker": "o", "color": GREY, "mfc": "none", "ls": "", "label": "infeasible"},
}


def plane(summary: Summary) -> Figure:
    units = Units.of(summary)
    figure, axes = single_panel(units.title("effect"), units.title("cost"), 4.4)
    rows = [row for row in by_cost(summary) if row["cost"] is not None]
    for status, style in _MARKS.items():
        if chosen := [row for row in rows if row["status"] == status]:
            axes.plot([row["effect"] for row in chosen], [row["cost"] for row in chosen], **style)
    if tuned := summary.get("tuned"):
        idle = next(row["cost"] for row in rows if not row["controls"])
        style = {"marker": "*", "ms": 13, "color": COLOURS[2], "ls": "", "label": "tuned"}
        axes.plot(tuned["effect"], idle + tuned["cost"], **style)
    axes.margins(0.1)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    if left < 0 < right:
        axes.axvline(0, color=GREY, lw=0.5, zorder=0)
    placed: list[tuple[float, float, float]] = []  # each label's middle, width and height
    for row in (
        rows if len(rows) <= 20 else [row for row in rows if row["status"] == "frontier"][:20]
    ):
        x, y = (row["effect"] - left) / (right - left), (row["cost"] - bottom) / (top - bottom)
        width, raised = 0.013 * min(len(row["name"]), 30), y + 0.015
        side, align = (-0.015, "right") if x + width > 0.97 else (0.015, "left")
        middle = x + side + math.copysign(width / 2, side)
        while any(
            abs(middle - a) < (width + w) / 2 and abs(raised - b) < 0.04 for a, w, b in placed
        ):
            raised += 0.01
        placed.append((middle, width, raised))
        line = {"arrowstyle": "-", "color": GREY, "lw": 0.5} if raised > y + 0.04 else None
        place = {
            "xytext": (x + side, raised),
            "textcoords": "axes fraction",
            "ha": align,
            "arrowprops": line,
        }
        axes.annotate(wrapped_label(row["name"], 30), (row["effect"], row["cost"]), **place)  # type: ignore[arg-type]
    figure.legend(loc="outside lower center", ncols=5)
    return figure
