"""Figures of a large model by one of its groups: the largest members, and a heat map of all."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.model.language.arrays import Group
from ocp.model.language.expression import families
from ocp.numerics.arrays import running_integral
from ocp.output.figures.style import COLOURS, PAGE, dashes, style_axes, tick, wrapped_label
from ocp.output.heat_map import heat_map
from ocp.output.members import Breakdown, breakdown, is_large, is_pulsed, is_summed, pulse_rows
from ocp.output.text.escaping import plain
from ocp.output.text.units import time_label
from ocp.solver.solution import Solution

LARGEST = 5
_NAMES = 12  # in one figure
_PERIODS = 360
# In inches: the left edge and the width of each part of a row.
_LINES = (0.55, 1.95)
_MAP = (4.15, 2.25)
_BAR = (6.46, 0.08)
# In inches, too.
_ABOVE = 0.38
_BELOW = 0.24
_FOOT = 0.2
_LABEL = 0.085  # the height of a member's name
_LEAST = 0.95  # the height of a panel
_ROOM = 9.5  # for the heights of all panels, if each can have the least


def _short(member: str, width: int) -> str:
    name = plain(member)
    return wrapped_label(name if len(name) <= width else name[: width - 1] + "…", 2 * width)


def _draw_largest(axes: Axes, solution: Solution, found: Breakdown) -> None:
    members = found.group.members
    chosen = found.largest(LARGEST)
    problem = solution.problem
    pulsed = is_pulsed(problem, found.family)
    # Lines that switch on and off hide one another, and their running totals do not.
    is_control = problem.model.scope.kinds[found.family] == "control"
    running = is_control and is_summed(problem, found.family) and not (pulsed or problem.steps)
    for rank, i in enumerate(chosen):
        label = _short(members[i], 14)
        values = found.values[:, i]
        if pulsed:
            times, rows = pulse_rows(solution, found.family)
            axes.update_datalim([(solution.t[0], 0), (solution.t[-1], 0)])
            axes.plot(times, values[rows], "o", ms=3, color=COLOURS[rank], label=label)
        else:
            values = running_integral(solution.t, values) if running else values
            axes.plot(solution.t, values, color=COLOURS[rank], ls=dashes(rank), lw=1, label=label)
    which = f"the {len(chosen)} with the largest {found.measure}"
    if len(chosen) == len(members):
        which = f"each {found.group.name}"
    if running:
        which = f"total so far of {which}"
    axes.set_title(f"{_short(found.title, 66)}\n{_short(which, 66)}", loc="left")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=6, borderaxespad=0.1)


def _draw_map(axes: Axes, bar: Axes, solution: Solution, found: Breakdown, height: float) -> None:
    members = found.group.members
    edges, cells, scale = heat_map(solution, found, _PERIODS)
    known = cells[np.isfinite(cells)]
    low = known.min(initial=0)
    high = known.max(initial=0)
    signed = low < -0.01 * high
    top = max(high, -low) or 1
    bottom = -top if signed else 0
    colours: dict[str, Any] = {"cmap": "RdBu" if signed else "Blues", "vmin": bottom, "vmax": top}
    axes.imshow(
        cells,
        **colours,
        aspect="auto",
        extent=(edges[0], edges[-1], len(members) - 0.5, -0.5),
        # Where there are more members than pixels, neighbours are blended and none is dropped.
        interpolation="nearest" if len(members) < 200 * height else "antialiased",
    )
    every = math.ceil(len(members) * _LABEL / height - 1e-9)
    if every > 1:  # a sample of the names needs no crowding
        every *= 2
    named = range(0, len(members), every)
    axes.set_yticks(named, [_short(members[i], 20) for i in named], fontsize=5.5)
    axes.tick_params(axis="y", length=1.5, pad=1)
    sample = f", 1 in {every} named" * (every > 1)
    axes.set_title(f"all {len(members):,}{sample}\n{scale}", loc="left")
    # The key is drawn as a plain image, since Matplotlib's colour bar takes as long as the map.
    shades = np.linspace(top, bottom, 64)[:, None]
    bar.imshow(shades, **colours, aspect="auto", extent=(0, 1, bottom, top))
    bar.set_xticks([])
    bar.yaxis.tick_right()
    marks = [bottom, (bottom + top) / 2, top]
    bar.set_yticks(marks, [tick(float(f"{mark:.2g}")) for mark in marks])
    bar.tick_params(labelsize=6, length=1.5, pad=1)


def by_group(solution: Solution, names: list[str], group: Group) -> Figure:
    """A row for each of these families. The fewer they are, the more members can be named."""
    panel = max(_LEAST, min(_LABEL * len(group.members), _ROOM / len(names)))
    if len(names) < 4:
        panel = max(panel, 1.5)
    row = _ABOVE + panel + _BELOW
    height = row * len(names) + _FOOT
    figure = Figure(figsize=(PAGE, height))

    def add(part: tuple[float, float], top: float, high: float) -> Axes:
        left, width = part
        return figure.add_axes((left / PAGE, (top - high) / height, width / PAGE, high / height))

    for i, family in enumerate(names):
        found = breakdown(solution, family, group)
        top = height - i * row - _ABOVE
        xlabel = time_label(solution.problem) if family == names[-1] else ""
        short = min(panel, 2.0)
        _draw_largest(style_axes(add(_LINES, top, short), xlabel), solution, found)
        map_axes = style_axes(add(_MAP, top, panel), xlabel)
        _draw_map(map_axes, add(_BAR, top, short), solution, found, panel)
    return figure


def _figures(
    solution: Solution, stem: str, names: Iterable[str]
) -> dict[str, Callable[[], Figure]]:
    scope = solution.problem.model.scope
    found = [*families(names)]
    drawings: dict[str, Callable[[], Figure]] = {}
    folded = [group.name.casefold() for group in scope.groups.values()]
    for place, group in enumerate(scope.groups.values(), 1):
        own = [family for family in found if group in scope.axes(family)]
        # A group's name may hold anything, and a file's may not. Nor does its case always count.
        usable = re.fullmatch(r"[A-Za-z]\w{0,40}", group.name, re.ASCII)
        name = group.name if usable and folded.count(group.name.casefold()) == 1 else place
        for page, first in enumerate(range(0, len(own), _NAMES), 1):
            title = f"{stem}_by_{name}" + f"-{page}" * (page > 1)
            drawings[title] = partial(by_group, solution, own[first : first + _NAMES], group)
    return drawings


def group_figures(solution: Solution, controls: bool = True) -> dict[str, Callable[[], Figure]]:
    """Such as states_by_province and controls_by_province. A small model needs none."""
    problem = solution.problem
    if not is_large(problem):
        return {}
    steered = [*problem.controls, *problem.model.triggers] if controls else []
    return _figures(solution, "controls", steered) | _figures(solution, "states", problem.states)
