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
from ocp.output.members import family_title, fold, is_large
from ocp.output.text.units import time_label

if TYPE_CHECKING:
    from ocp.analysis.uncertainty.probabilistic import Uncertainty


def _band(axes: Axes, span: Array, samples: Array, colour: str, label: str) -> None:
    t = np.linspace(span[0], span[-1], samples.shape[1])
    low, middle, high = np.nanpercentile(samples, [2.5, 50, 97.5], axis=0)
    axes.fill_between(t, low, high, color=colour, alpha=0.22, lw=0)
    axes.plot(t, middle, color=colour, label=f"{wrapped_label(label, 22)}: median, 95%")


def bands(found: Uncertainty) -> Figure:
    """The baseline, and the strategy chosen, or else the one with the best mean objective."""
    names = list(found.solutions)
    count = len(found.summary["strategies"])
    problem = found.solutions[names[0]].problem
    if found.summary.get("best"):
        best = names.index(found.summary["best"])
    else:
        objectives = found.simulated.totals[:, :count, OBJECTIVE]
        best = int(np.argmin(problem.model.sign * np.nanmean(objectives, axis=0)))
    shown = {found.baseline: GREY if len(names) > 1 else COLOURS[0]}
    if best != found.baseline:
        shown[best] = COLOURS[0]
    if problem.model.triggers:
        shown |= {count - 2: COLOURS[0], count - 1: COLOURS[1]}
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
    problem = nominal.problem
    places = {name: j for j, name in enumerate(problem.controls)}
    large = is_large(problem)
    names = [*families(places)] if large else [*places]
    titles = [family_title(problem, name) if large else problem.model.title(name) for name in names]

    def line(name: str, controls: Array) -> Array:
        """Of one control, or of all its members together."""
        if not large:
            return controls[..., places[name]]
        own = [places[member] for member in problem.model.scope.members(name)]
        return fold(problem, name, controls[..., own])

    figure, axes = panels(titles, time_label(problem), 3)
    for name, panel in zip(names, axes, strict=False):
        if found.reoptimized is not None:
            _band(panel, nominal.t, line(name, found.reoptimized), COLOURS[0], "own best")
        if robust := found.robust:
            panel.plot(robust.t, line(name, robust.path.u), color=COLOURS[1], label="robust")
        panel.plot(nominal.t, line(name, nominal.path.u), "k--", lw=1.1, label="nominal")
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
        effects = burdens[:, [found.baseline]] - burdens
        drawings |= decision_figures(found.summary, costs, effects, title)
    return drawings
