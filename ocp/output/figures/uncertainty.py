"""Figures of an uncertainty analysis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.analysis.uncertainty.monte_carlo import BURDEN, COST, OBJECTIVE
from ocp.model.language.expression import families
from ocp.numerics.arrays import Array
from ocp.output.figures.decision import decision_figures
from ocp.output.figures.style import (
    COLOURS,
    GREY,
    add_legend,
    panels,
    wrapped_label,
)
from ocp.output.text.units import time_label

if TYPE_CHECKING:
    from ocp.analysis.uncertainty.probabilistic import Uncertainty


def _band(axes: Axes, span: Array, samples: Array, colour: str, label: str) -> None:
    t = np.linspace(span[0], span[-1], samples.shape[1])
    low, middle, high = np.nanpercentile(samples, [2.5, 50, 97.5], axis=0)
    axes.fill_between(t, low, high, color=colour, alpha=0.22, lw=0)
    axes.plot(t, middle, color=colour, label=f"{wrapped_label(label, 22)}: median, 95%")


def bands(found: Uncertainty) -> Figure:
    """No control, and the strategy chosen, or else the one with the best mean objective."""
    names = list(found.solutions)
    problem = found.solutions[names[0]].problem
    if found.summary.get("best"):
        best = names.index(found.summary["best"])
    else:
        objectives = found.simulated.totals[:, : len(names), OBJECTIVE]
        best = int(np.argmin(problem.model.sign * np.nanmean(objectives, axis=0)))
    shown = {0: GREY if len(names) > 1 else COLOURS[0]}
    if best:
        shown[best] = COLOURS[0]
    if problem.model.triggers:
        shown |= {len(names) - 2: COLOURS[0], len(names) - 1: COLOURS[1]}
    groups = families(problem.states)
    figure, axes = panels(
        [problem.model.title(name) + ", all groups" * (len(m) > 1) for name, m in groups.items()],
        time_label(problem),
        len(shown),
    )
    for i, panel in enumerate(axes):
        for j, colour in shown.items():
            _band(
                panel,
                found.solutions[names[j]].t,
                found.simulated.states[:, j, :, i],
                colour,
                names[j],
            )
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
    drawings: dict[str, Callable[[], Figure]] = {"bands": partial(bands, found)}
    compared = found.robust or found.reoptimized is not None
    if compared and found.nominal and found.nominal.problem.controls:
        drawings["policies"] = partial(policies, found)
    if len(found.summary["ceac"]) > 1:
        totals = found.simulated.totals[found.simulated.good, : len(found.solutions)]
        costs = totals[..., COST]
        burdens = totals[..., BURDEN]
        title = next(iter(found.solutions.values())).problem.model.title
        drawings |= decision_figures(found.summary, costs, burdens[:, :1] - burdens, title)
    return drawings
