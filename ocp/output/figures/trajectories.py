"""Figures of states and controls over time."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.analysis.constraint_curves import LIMIT, MEDIAN, WITH, constraint_curves
from ocp.model.baseline import baseline_label
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.output.figures.style import (
    COLOURS,
    GREY,
    add_legend,
    colours,
    dashes,
    panels,
    wrapped_label,
)
from ocp.output.members import family_title, fold, is_large, is_summed, member_lines, pulse_rows
from ocp.output.text.units import Units, time_label, with_unit
from ocp.solver.solution import Solution


def _count_members(solution: Solution, groups: Iterable[str]) -> int:
    return len({label for family in groups for label in member_lines(solution, family) if label})


def steered(problem: Problem) -> dict[str, dict[str, str]]:
    """The controls and the triggers, by family."""
    return families([*problem.controls, *problem.model.triggers])


def _draw(axes: Axes, solution: Solution, family: str, label: str | None) -> None:
    """A line for each member, or a stem for each pulse. `label` is for a name with no members."""
    model = solution.problem.model
    lines = member_lines(solution, family)
    members = model.scope.members(family)
    pulsed = {name for name in members if name in model.controls and model.controls[name].pulsed}
    times, rows = pulse_rows(solution, family)
    palette = colours(len(lines))
    for i, (member, values) in enumerate(lines.items()):
        colour = palette[i]
        style: dict[str, Any] = {"color": colour, "label": wrapped_label(member, 14) or label}
        if pulsed:
            at = values[rows]
            axes.vlines(times, 0, at, color=colour, lw=1)
            axes.plot(times, at, "o", ms=4, **style)
            axes.update_datalim([(solution.t[0], 0), (solution.t[-1], 0)])
        else:
            axes.plot(
                solution.t,
                values,
                ls=dashes(i) if len(lines) <= len(COLOURS) else "-",
                lw=1.3 if len(lines) < 6 else 0.9,
                **style,
            )


def _control_range(axes: Axes, solution: Solution, name: str) -> None:
    """Show the whole range of a control, unless it uses very little of it."""
    control = solution.problem.limits[name]
    low, high = axes.dataLim.intervaly
    if 0 < control.high - control.low < 5 * max(abs(low), abs(high)):
        low = min(low, control.low)
        high = max(high, control.high)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _baseline_legend(solution: Solution) -> str:
    return wrapped_label(baseline_label(solution.problem), 24)


def _against_the_baseline(
    solution: Solution, baseline: Solution | None, groups: Mapping[str, Mapping[str, str]]
) -> Figure:
    """A panel for each family. Only a state with a single line shows the baseline too."""
    legend = _count_members(solution, groups) + 2 * bool(baseline)
    figure, axes = _family_panels(solution, groups, legend)
    for panel, (family, members) in zip(axes, groups.items(), strict=False):
        name, *others = members.values()
        single = not others or is_large(solution.problem)
        if baseline and single and name in solution.problem.initial:
            (values,) = member_lines(baseline, family).values()
            panel.plot(baseline.t, values, "--", color=GREY, label=_baseline_legend(solution))
        _draw(panel, solution, family, "with the policy" if baseline else None)
    return add_legend(figure)


def states(solution: Solution, baseline: Solution | None) -> Figure:
    return _against_the_baseline(solution, baseline, families(solution.problem.states))


def totals(solution: Solution, baseline: Solution) -> Figure:
    """Each grouped state summed over its members, with and without control."""
    names = [
        name for name, members in families(solution.problem.states).items() if len(members) > 1
    ]
    figure, axes = panels(
        [f"{solution.problem.model.title(name)}, all groups" for name in names],
        time_label(solution.problem),
        2,
    )
    for panel, name in zip(axes, names, strict=False):
        panel.plot(
            baseline.t,
            baseline[name].sum(axis=1),
            "--",
            color=GREY,
            label=_baseline_legend(solution),
        )
        panel.plot(
            solution.t, solution[name].sum(axis=1), color=COLOURS[0], label="with the policy"
        )
    return add_legend(figure)


def _family_panels(
    solution: Solution, groups: Collection[str], legend: int
) -> tuple[Figure, list[Axes]]:
    """The symbol is on the axis, and the label, where there is one, in the title."""
    titles = [family_title(solution.problem, family) for family in groups]
    titles = [
        "" if title == family else title for title, family in zip(titles, groups, strict=True)
    ]
    return panels(titles, time_label(solution.problem), legend, ylabels=groups)


def controls(solution: Solution) -> Figure:
    """By each method that has an answer."""
    problem = solution.problem
    methods = solution.by_method
    groups = steered(problem)
    legend = _count_members(solution, groups) + 2 * (len(methods) > 1)
    figure, axes = _family_panels(solution, groups, legend)
    others = [(name, path) for name, path in methods.items() if path is not solution.path]
    label = next((name for name, path in methods.items() if path is solution.path), None)
    for panel, (family, members) in zip(axes, groups.items(), strict=False):
        _draw(panel, solution, family, label if others else None)
        if (first := next(iter(members.values()))) in problem.model.triggers:
            continue
        style = (
            {"color": COLOURS[4], "ls": (0, (3, 3))}
            if len(members) == 1
            else {"color": "k", "ls": ":", "lw": 0.7}
        )
        for other, path in others:
            lines = member_lines(replace(solution, path=path, costate=None), family).values()
            panel.plot(path.t, np.transpose([*lines]), **style)[0].set_label(other)
        if len(members) == 1 or not is_large(problem):
            _control_range(panel, solution, first)
        else:  # a sum or a mean is shown from 0
            panel.update_datalim([(solution.t[0], 0)])
    return add_legend(figure)


def constraints(solution: Solution, baseline: Solution | None) -> Figure:
    """Each path or integral constraint against its limit, with and without the policy."""
    charts = constraint_curves(solution, baseline)
    folded = any(
        chart.scale for chart in charts.values()
    )  # and then each panel needs room to say so
    columns = min(len(charts), 2) if folded else 0
    labels = [""] * folded
    figure, axes = panels(charts, time_label(solution.problem), 3 + folded, columns, labels)
    styles = {LIMIT: (":", COLOURS[1]), WITH: ("-", COLOURS[0])}
    styles[MEDIAN] = ("-.", COLOURS[5])
    for panel, chart in zip(axes, charts.values(), strict=False):
        if chart.scale:
            panel.set_ylabel(chart.scale, fontsize=7)
        for label, (t, values) in chart.curves.items():
            dash, colour = styles.get(label, ("--", GREY))  # or it is the baseline
            panel.plot(t, values, dash, color=colour, label=wrapped_label(label))
    return add_legend(figure)


def strategies(solutions: Mapping[str, Solution]) -> Figure:
    """Each control under each strategy that uses it, and the cost and burden so far."""
    solutions = dict(list(solutions.items())[:16])
    problem = next(iter(solutions.values())).problem
    groups = {name: [*members.values()] for name, members in families(problem.controls).items()}
    units = Units.of(problem.model)
    titles = [with_unit("cost so far", units.currency), with_unit("burden so far", units.unit)]
    for name, members in groups.items():
        how = ", sum" if is_summed(problem, name) else ", mean"
        titles.append(problem.model.title(name) + how * (len(members) > 1))
    figure, axes = panels(titles, time_label(problem), len(solutions))
    cost_panel, burden_panel, *control_panels = axes
    palette = [GREY, *colours(len(solutions) - 1)]
    for i, (name, solution) in enumerate(solutions.items()):
        style = {"color": palette[i], "ls": dashes(i), "label": wrapped_label(name, 22)}
        _, cost, burden, *_ = solution.path.totals.T
        cost_panel.plot(solution.t, cost, **style)
        burden_panel.plot(solution.t, burden, **style)
        for panel, (family, members) in zip(control_panels, groups.items(), strict=False):
            if not solution.problem.limits[members[0]].is_held:
                values = solution[family].reshape(len(solution.t), -1)
                panel.plot(solution.t, fold(problem, family, values), **style)
    return add_legend(figure)


def overview(solution: Solution, baseline: Solution | None = None) -> Figure:
    """States and controls in one figure."""
    groups = families(solution.problem.states) | steered(solution.problem)
    return _against_the_baseline(solution, baseline, groups)
