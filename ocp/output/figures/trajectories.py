"""Figures of states and controls over time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from importlib import import_module

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.analysis.constraint_curves import LIMIT, WITH, WITHOUT, constraint_curves
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.output.figures.style import (
    COLOURS,
    GREY,
    STYLE,
    add_legend,
    colours,
    panels,
    wrapped_label,
)
from ocp.output.text.units import Units, with_unit
from ocp.solver.solution import Solution


def time_label(problem: Problem) -> str:
    return f"time ({problem.model.unit})" if problem.model.unit else "time"


def _members(names: Iterable[str]) -> int:
    return len({label for members in families(names).values() for label in members if label})


def _draw(axes: Axes, solution: Solution, members: Mapping[str, str], label: str | None) -> None:
    for (member, name), colour in zip(members.items(), colours(len(members)), strict=True):
        width = 1.6 if len(members) < 6 else 1.0
        axes.plot(
            solution.t,
            solution[name],
            color=colour,
            lw=width,
            label=wrapped_label(member, 14) or label,
        )


def _control_range(axes: Axes, solution: Solution, name: str) -> None:
    """Show the whole range of a control, unless it uses very little of it."""
    control, (low, high) = solution.problem.limits[name], axes.dataLim.intervaly
    if 0 < control.high - control.low < 5 * max(abs(low), abs(high)):
        low, high = min(low, control.low), max(high, control.high)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def states(solution: Solution, baseline: Solution | None) -> Figure:
    """With and without control. For groups, the members under the policy."""
    problem = solution.problem
    groups = families(problem.states)
    legend = _members(problem.states) + 2 * bool(baseline)
    figure, axes = panels(family_titles(solution, groups), time_label(problem), legend)
    for panel, members in zip(axes, groups.values(), strict=False):
        if baseline and len(members) == 1:
            (name,) = members.values()
            panel.plot(baseline.t, baseline[name], "--", color=GREY, label="no control")
        _draw(panel, solution, members, "with the policy" if baseline else None)
    return add_legend(figure)


def totals(solution: Solution, baseline: Solution) -> Figure:
    """Each grouped state summed over its members, with and without control."""
    names = [
        name for name, members in families(solution.problem.states).items() if len(members) > 1
    ]
    figure, axes = panels(
        [f"{title}, all groups" for title in family_titles(solution, names)],
        time_label(solution.problem),
        2,
    )
    for panel, name in zip(axes, names, strict=False):
        panel.plot(baseline.t, baseline[name].sum(axis=1), "--", color=GREY, label="no control")
        panel.plot(
            solution.t, solution[name].sum(axis=1), color=COLOURS[0], label="with the policy"
        )
    return add_legend(figure)


def family_titles(solution: Solution, groups: Iterable[str]) -> list[str]:
    return [*map(solution.problem.model.title, groups)]


def controls(solution: Solution) -> Figure:
    """By each method that has an answer."""
    problem, methods = solution.problem, solution.by_method
    groups = families(problem.controls)
    legend = _members(problem.controls) + 2 * (len(methods) > 1)
    figure, axes = panels(family_titles(solution, groups), time_label(problem), legend)
    others = [(name, path) for name, path in methods.items() if path is not solution.path]
    label = next((name for name, path in methods.items() if path is solution.path), None)
    for panel, members in zip(axes, groups.values(), strict=False):
        _draw(panel, solution, members, label if others else None)
        style = (
            {"color": COLOURS[4], "ls": (0, (3, 3))}
            if len(members) == 1
            else {"color": "k", "ls": ":", "lw": 0.7}
        )
        for other, path in others:
            columns = [problem.controls.index(name) for name in members.values()]
            panel.plot(path.t, path.u[:, columns], **style)[0].set_label(other)
        _control_range(panel, solution, next(iter(members.values())))
    return add_legend(figure)


def constraints(solution: Solution, baseline: Solution | None) -> Figure:
    """Each path or integral constraint against its limit, with and without the policy."""
    charts = constraint_curves(solution, baseline)
    figure, axes = panels(charts, time_label(solution.problem), 3)
    styles = {LIMIT: (":", COLOURS[1]), WITH: ("-", COLOURS[0]), WITHOUT: ("--", GREY)}
    for panel, lines in zip(axes, charts.values(), strict=False):
        for label, (t, values) in lines.items():
            panel.plot(t, values, styles[label][0], color=styles[label][1], label=label)
    return add_legend(figure)


def strategies(solutions: Mapping[str, Solution]) -> Figure:
    """Each control under each strategy that uses it, and the cost and burden so far."""
    solutions = dict(list(solutions.items())[:16])
    first = next(iter(solutions.values()))
    groups = families(first.problem.controls)
    titles = [
        title + ", mean" * (len(m) > 1)
        for title, m in zip(family_titles(first, groups), groups.values(), strict=True)
    ]
    figure, axes = panels(
        [*map(with_unit, ("cost so far", "burden so far"), Units.of(first.problem.model)), *titles],
        time_label(first.problem),
        len(solutions),
    )
    palette = [GREY, *colours(len(solutions) - 1)]
    for i, (name, solution) in enumerate(solutions.items()):
        curves = [*solution.path.totals[:, 1:3].T]
        curves += [
            np.mean([solution[m] for m in members.values()], axis=0) for members in groups.values()
        ]
        used = [
            True,
            True,
            *(not solution.problem.limits[next(iter(m.values()))].is_held for m in groups.values()),
        ]
        for panel, curve, shown in zip(axes, curves, used, strict=False):
            if shown:
                dashes = ("-", "--", "-.", ":")[i % 4]
                panel.plot(
                    solution.t, curve, color=palette[i], ls=dashes, label=wrapped_label(name, 22)
                )
    return add_legend(figure)


def overview(solution: Solution, pyplot: bool = True) -> Figure:
    """States and controls in one figure, which `pyplot` can show."""
    new = import_module("matplotlib.pyplot").figure if pyplot else Figure
    names = [*solution.problem.states, *solution.problem.controls]
    groups = families(names)
    with mpl.rc_context(STYLE):
        figure, axes = panels(
            family_titles(solution, groups), time_label(solution.problem), _members(names), new
        )
        for panel, members in zip(axes, groups.values(), strict=False):
            _draw(panel, solution, members, None)
        return add_legend(figure)
