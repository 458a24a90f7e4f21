"""The cost-effectiveness plane."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure

from ocp.output.figures.labelling import label_points
from ocp.output.figures.style import COLOURS, GREY, single_panel, wrapped_label
from ocp.output.text.costs import by_cost
from ocp.output.text.tables import Summary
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
        style = {"marker": "*", "ms": 13, "color": COLOURS[2], "ls": "", "label": "tuned"}
        axes.plot(tuned["effect"], tuned["total_cost"], **style)
    plans = [row for row in summary.get("plans", ()) if row["effect"] is not None]
    for label, broken in (("plan", False), ("plan that breaks a limit", True)):
        if chosen := [row for row in plans if bool(row["breaks"]) == broken]:
            style = {"marker": "D", "color": COLOURS[3], "ls": "", "label": label}
            style |= {"mfc": "none"} if broken else {}
            axes.plot([row["effect"] for row in chosen], [row["cost"] for row in chosen], **style)
    axes.margins(0.12)
    left, right = axes.get_xlim()
    if left < 0 < right:
        axes.axvline(0, color=GREY, lw=0.5, zorder=0)
    named = rows if len(rows) <= 20 else [row for row in rows if row["status"] == "frontier"][:20]
    label_points(
        axes, {wrapped_label(r["name"], 30): (r["effect"], r["cost"]) for r in named + plans}
    )
    figure.legend(loc="outside lower center", ncols=5)
    return figure
