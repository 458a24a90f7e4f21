"""Figures of an uncertainty analysis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.model.language.expression import families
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
from ocp.output.figures.trajectories import time_label
from ocp.output.text.units import Units

if TYPE_CHECKING:
    from ocp.analysis.uncertainty.probabilistic import Uncertainty

_POINTS = 1000


def _palette(found: Uncertainty) -> dict[str, object]:
    return dict(zip(found.solutions, [GREY, *colours(len(found.solutions) - 1)], strict=True))


def _band(axes: Axes, span: Array, samples: Array, colour: str, label: str) -> None:
    t = np.linspace(span[0], span[-1], samples.shape[1])
    low, middle, high = np.nanpercentile(samples, [2.5, 50, 97.5], axis=0)
    axes.fill_between(t, low, high, color=colour, alpha=0.22, lw=0)
    axes.plot(t, middle, color=colour, label=f"{wrapped_label(label, 22)}: median, 95%")


def bands(found: Uncertainty) -> Figure:
    """No control, and the strategy chosen, or else the one with the best mean objective."""
    names, problem = list(found.solutions), next(iter(found.solutions.values())).problem
    best = int(
        (
            problem.model.sign * np.nanmean(found.simulated.totals[:, : len(names), 0], axis=0)
        ).argmin()
    )
    best = names.index(found.summary["best"]) if found.summary.get("best") else best
    groups = families(problem.states)
    figure, axes = panels(
        [problem.model.title(name) + ", all groups" * (len(m) > 1) for name, m in groups.items()],
        time_label(problem),
        2,
    )
    for i, panel in enumerate(axes):
        for j, colour in {best: COLOURS[0], 0: GREY}.items():
            _band(
                panel,
                found.solutions[names[j]].t,
                found.simulated.states[:, j, :, i],
                colour,
                names[j],
            )
    return add_legend(figure)


def scatter_plane(found: Uncertainty) -> Figure:
    units = Units.of(found.summary)
    figure, axes = single_panel(units.title("effect"), units.title("cost"), 4.4)
    totals = found.simulated.totals[found.simulated.good]
    for j, (name, colour) in enumerate(_palette(found).items()):
        effect, cost = totals[:, 0, 2] - totals[:, j, 2], totals[:, j, 1]
        axes.plot(
            effect[:_POINTS],
            cost[:_POINTS],
            ".",
            ms=5,
            mew=0,
            alpha=0.3,
            color=colour,
            rasterized=True,
        )
        axes.plot(
            effect.mean(),
            cost.mean(),
            "o",
            color=colour,
            mec="w",
            ms=7,
            zorder=3,
            label=wrapped_label(name, 22),
        )
    figure.legend(loc="outside right center", title="mean of")
    return figure


def acceptability(found: Uncertainty) -> Figure:
    summary, palette = found.summary, _palette(found)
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


def policies(found: Uncertainty) -> Figure:
    """The nominal policy, beside each sample's own and the robust one."""
    nominal = found.nominal
    assert nominal
    figure, axes = panels(
        map(nominal.problem.model.title, nominal.problem.controls), time_label(nominal.problem), 3
    )
    for j, panel in enumerate(axes):
        if found.reoptimized is not None:
            _band(panel, nominal.t, found.reoptimized[..., j], COLOURS[0], "own best")
        if found.robust:
            panel.plot(found.robust.t, found.robust.path.u[:, j], color=COLOURS[1], label="robust")
        panel.plot(nominal.t, nominal.path.u[:, j], "k--", lw=1.1, label="nominal")
    return add_legend(figure)


def uncertainty_figures(found: Uncertainty) -> dict[str, Callable[[], Figure]]:
    chosen = {"bands": bands}
    if found.summary["wtp"]:
        chosen |= {"cloud": scatter_plane, "acceptability": acceptability}
    if (
        found.nominal
        and found.nominal.problem.controls
        and (found.robust or found.reoptimized is not None)
    ):
        chosen["policies"] = policies
    return {name: partial(draw, found) for name, draw in chosen.items()}
