"""What each budget is spent on, beside the baseline's spending, and the burden that it leaves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ocp.analysis.economics.budgets import Scaled
from ocp.model.baseline import baseline_label
from ocp.model.problem import Problem
from ocp.output.figures.style import COLOURS, GREY, PAGE, colours, style_axes, wrapped_label
from ocp.output.text.budgets import largest_rows, share_title, spending_columns
from ocp.output.text.units import Units, with_unit
from ocp.solver.solution import Solution

_SHOWN = 8  # members


def budget_bars(problem: Problem, scaled: Sequence[Scaled], baseline: Solution | None) -> Figure:
    units = Units.of(problem.model)
    columns = spending_columns(problem, scaled, baseline)
    rows = largest_rows(problem, columns, _SHOWN)
    palette = colours(len(rows))
    if len(rows) < len(problem.controls):
        palette[-1] = "#CCCCCC"
    figure = Figure(figsize=(PAGE, 3.2), layout="constrained")
    spent, left = figure.subplots(1, 2, width_ratios=(3, 2))
    places = np.arange(len(columns))
    below = np.zeros(len(columns))
    for (name, amounts), colour in zip(rows.items(), palette, strict=True):
        label = wrapped_label(name, 20)
        spent.bar(places, amounts, bottom=below, color=colour, ec="w", lw=0.4, label=label)
        below += amounts
    burdens = {share_title(one): one.solution.burden for one in scaled if one.solution}
    bars = [COLOURS[0]] * len(burdens)
    if baseline:
        burdens = {baseline_label(problem): baseline.burden, **burdens}
        bars.insert(0, GREY)
    left.bar(np.arange(len(burdens)), [*burdens.values()], color=bars)
    style_axes(spent, "budget", with_unit("spending, not discounted", units.currency))
    style_axes(left, "budget", units.title("burden"))
    for axes, titles in ((spent, columns), (left, burdens)):
        axes.set_xticks(np.arange(len(titles)), [wrapped_label(title, 9) for title in titles])
    figure.legend(loc="outside left center", reverse=True)
    return figure
