"""Figures of a choice under uncertainty, from sampled costs and effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ocp.numerics.arrays import Array
from ocp.output.figures.style import (
    COLOURS,
    GREY,
    add_legend,
    colours,
    panels,
    single_panel,
    wrapped_label,
)
from ocp.output.text.tables import Summary
from ocp.output.text.uncertainty import information
from ocp.output.text.units import Units

_POINTS = 1000


def _palette(summary: Summary) -> dict[str, object]:
    names = [row["name"] for row in summary["strategies"]]
    names += [f"plan {row['name']}" for row in summary.get("plans", ())]
    return dict(zip(names, [GREY, *colours(len(names) - 1)], strict=True))


def scatter_plane(summary: Summary, costs: Array, effects: Array) -> Figure:
    units = Units.of(summary)
    figure, axes = single_panel(units.title("effect"), units.title("cost"), 4.4)
    for (name, colour), y, x in zip(_palette(summary).items(), costs.T, effects.T, strict=True):
        axes.plot(x[:_POINTS], y[:_POINTS], ".", ms=5, mew=0, alpha=0.3, c=colour, rasterized=True)
        label = wrapped_label(name, 22)
        axes.plot(x.mean(), y.mean(), "o", color=colour, mec="w", ms=7, zorder=3, label=label)
    figure.legend(loc="outside right center", title="mean of")
    return figure


def acceptability(summary: Summary) -> Figure:
    palette = _palette(summary)
    shown = {name: curve for name, curve in summary["ceac"].items() if max(curve) > 0}
    titles = ["chance of being best", "expected value of perfect information"]
    figure, (left, right) = panels(titles, Units.of(summary).title("wtp"), len(shown) + 1)
    marker = "o" if len(summary["wtp"]) < 12 else ""
    for name, curve in shown.items():
        left.plot(
            summary["wtp"], curve, color=palette[name], marker=marker, label=wrapped_label(name, 22)
        )
    frontier = [summary["ceac"][name][i] for i, name in enumerate(summary["frontier"])]
    left.plot(
        summary["wtp"], frontier, "o", mfc="none", mec="k", mew=0.6, ms=4, label="best on average"
    )
    left.set_ylim(-0.04, 1.04)
    right.plot(summary["wtp"], summary["evpi"], color="k", marker=marker)
    return add_legend(figure)


def value_of_information(summary: Summary, title: Callable[[str], str]) -> Figure:
    price, whole, parts = information(summary)
    units = Units.of(summary)
    label = f"{units.title('evppi')}, at {units.price(price)}"
    figure, axes = single_panel(label, "", 1.2 + 0.24 * max(len(parts) + 1, 3))
    names = ["all inputs (EVPI)", *(wrapped_label(title(name)) for name in parts)]
    axes.barh(range(len(names)), [whole, *parts.values()], color=[GREY, *[COLOURS[0]] * len(parts)])
    axes.set_yticks(range(len(names)), names)
    axes.set(xlim=(0, None), ylim=(len(names) - 0.4, -0.6))
    return figure


def decision_figures(
    summary: Summary, costs: Array, effects: Array, title: Callable[[str], str] = str
) -> dict[str, Callable[[], Figure]]:
    drawings: dict[str, Callable[[], Figure]] = {
        "cloud": partial(scatter_plane, summary, costs, effects),
        "acceptability": partial(acceptability, summary),
    }
    if summary["evppi"]:
        drawings["evppi"] = partial(value_of_information, summary, title)
    return drawings
