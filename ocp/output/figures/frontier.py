"""The frontier, with the strategies beneath it; and how its spending shifts."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ocp.analysis.economics.choice import OTHER
from ocp.analysis.economics.goals import Point
from ocp.analysis.economics.plans import broken_limits
from ocp.model.baseline import baseline_label
from ocp.output.figures import trajectories
from ocp.output.figures.budgets import budget_bars
from ocp.output.figures.by_group import group_figures
from ocp.output.figures.style import COLOURS, GREY, colours, single_panel, wrapped_label
from ocp.output.text.escaping import plain
from ocp.output.text.units import Units

if TYPE_CHECKING:
    from ocp.analysis.economics.frontier import Frontier

_MARKERS = "s^vDPXph<>"
_FAR = 3  # widths of the curve: a strategy further away would squeeze it, and is only listed


def _cost_label(found: Frontier) -> str:
    title = Units.of(found.problem.model).title("cost")
    return title + f", against {plain(baseline_label(found.problem))}" * bool(found.baseline.cost)


def curve(found: Frontier) -> Figure:
    effect = Units.of(found.problem.model).title("effect")
    figure, axes = single_panel(_cost_label(found), effect, 4.0)
    costs, effects = np.transpose([(point.extra_cost, point.effect) for point in found.points])
    axes.plot(costs, effects, ".", color=COLOURS[0], ms=4)
    whole = [all(pair) for pair in itertools.pairwise(found.supported)]
    for chosen, style, label in ((True, "-", "frontier"), (False, ":", "no price chooses these")):
        first = [i for i, supported in enumerate(whole) if supported == chosen]
        x, y = ([v for i in first for v in (a[i], a[i + 1], np.nan)] for a in (costs, effects))
        if first:
            steps = "steps-post" if found.stepped else "default"
            axes.plot(x, y, style, color=COLOURS[0], label=label, drawstyle=steps)
    plans = [
        (
            f"plan {name}" + ", which breaks a limit" * bool(broken_limits(run)),
            Point.of(run, found.origin),
        )
        for name, run in found.plans.solutions.items()
    ]
    strategies = sorted(found.strategies.items(), key=lambda item: -item[1].effect)
    named = [*plans, *strategies][: len(_MARKERS)]
    for (name, point), marker in zip(named, _MARKERS, strict=False):
        far = point.extra_cost > costs[-1] + _FAR * np.ptp(costs)
        far |= point.effect < min(effects[0], 0) - _FAR * np.ptp(effects)
        label = wrapped_label(name + " (off the chart)" * bool(far), 22)
        place = np.full(2, np.nan) if far else np.array([point.extra_cost, point.effect])
        axes.plot(*place, marker, color="#444444", mfc="none", ms=6, label=label)
    if found.choices:
        place = np.transpose(
            [(choice.point.extra_cost, choice.point.effect) for choice in found.choices]
        )
        label = "nearest possible" if found.choices[0].status == "infeasible" else "the choice"
        axes.plot(*place, "*", color=COLOURS[1], mec="w", mew=0.5, ms=15, label=label)
    figure.legend(loc="outside right center")
    return figure


def spending(found: Frontier) -> Figure:
    """Stacked by control. What the states cost or save is a line of its own."""
    model = found.problem.model
    label = Units.of(model).title("cost").replace("cost", "spending", 1)
    figure, axes = single_panel(_cost_label(found), label, 4.0)
    costs = [point.extra_cost for point in found.points]
    parts = [spend or {} for spend in found.spending]
    names = [name for name in found.problem.interventions if any(part[name] for part in parts)]
    amounts = np.array([[part[name] for part in parts] for name in names]).reshape(-1, len(costs))
    titles = [wrapped_label(model.title(name), 24) for name in names]
    if names and amounts.min() >= -1e-6 * amounts.max():
        axes.stackplot(costs, amounts, colors=colours(len(names)), labels=titles, ec="w", lw=0.5)
    else:
        for values, title, colour in zip(amounts, titles, colours(len(names)), strict=True):
            axes.plot(costs, values, color=colour, label=title)
    if any(OTHER in part for part in parts):
        axes.plot(costs, [part.get(OTHER, 0) for part in parts], "--", color=GREY, label=OTHER)
    for i, choice in enumerate(found.choices):
        axes.axvline(
            choice.point.extra_cost, color="k", lw=0.8, ls=":", label="the choice" * (not i)
        )
    figure.legend(loc="outside right center", reverse=True)
    return figure


def frontier_figures(found: Frontier) -> dict[str, Callable[[], Figure]]:
    drawings: dict[str, Callable[[], Figure]] = {"frontier": partial(curve, found)}
    if len(found.points) > 1 and all(spend is not None for spend in found.spending):
        drawings["spending"] = partial(spending, found)
    if any(one.spend for one in found.scaled):
        drawings["budgets"] = partial(budget_bars, found.problem, found.scaled, found.baseline)
    return drawings


def choice_figures(found: Frontier) -> dict[str, Callable[[], Figure]]:
    """Of the one policy that was chosen, if there is one."""
    drawings: dict[str, Callable[[], Figure]] = {}
    if solution := found.solution:
        if trajectories.steered(found.problem):
            drawings["controls"] = partial(trajectories.controls, solution)
        drawings["states"] = partial(trajectories.states, solution, found.baseline)
        drawings |= group_figures(solution)
    return drawings
