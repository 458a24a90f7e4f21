"""Figures of R0, sensitivity, scans, equilibria and bifurcations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ocp.model.problem import Problem
from ocp.model.structure import Model
from ocp.numerics.arrays import Array
from ocp.output.figures.style import (
    COLOURS,
    GREY,
    add_legend,
    colours,
    dashes,
    legend_entries,
    panels,
    single_panel,
    tick,
    wrapped_label,
)
from ocp.output.figures.typesetting import typeset
from ocp.output.text.analyses import largest
from ocp.output.text.units import Units, time_label

if TYPE_CHECKING:
    from ocp.analysis.epidemic.bifurcation import Bifurcation
    from ocp.analysis.epidemic.equilibria import Equilibria
    from ocp.analysis.sensitivity.prcc import Sensitivity
    from ocp.analysis.sensitivity.scan import Scan


def _title(of: str, model: Model) -> str:
    if of in ("cost", "effect", "burden") and model.economics and not model.label(of):
        return Units.of(model).title(of)
    return "R0" if of == "r0" else model.title(of)


def tornado(
    title: Callable[[str], str],
    values: Mapping[str, float],
    label: str,
    p_values: Mapping[str, float] | None = None,
) -> Figure:
    shown = largest(values)
    figure, axes = single_panel(
        label + "; pale where p > 0.05" * bool(p_values), "", 1 + 0.22 * max(len(shown), 3)
    )
    for row, (name, value) in enumerate(shown.items()):
        faint = bool(p_values and p_values[name] > 0.05)
        axes.barh(row, value, color=COLOURS[1 if value > 0 else 0], alpha=0.35 if faint else 1)
    axes.set_yticks(
        range(len(shown)), [typeset(wrapped_label(title(name))) for name in shown], parse_math=True
    )
    for text, name in zip(axes.get_yticklabels(), shown, strict=True):
        text.set_gid(name)  # for its CSV file
    axes.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    axes.axvline(0, color="k", lw=0.6)
    return figure


def curves(
    t: Array, lines: Mapping[str, Array], xlabel: str, ylabel: str, level: float | None = None
) -> Figure:
    figure, axes = single_panel(xlabel, ylabel)
    for i, ((name, values), colour) in enumerate(
        zip(lines.items(), colours(len(lines)), strict=True)
    ):
        axes.plot(
            t,
            values,
            color=colour,
            ls=dashes(i),
            label=wrapped_label(name, 24),
            marker="o" if len(t) < 12 else "",
        )
    low, high = axes.dataLim.intervaly
    if level is not None and 2 * low - high <= level <= 2 * high - low:
        axes.axhline(level, color=GREY, lw=0.8, ls=":")
    if len(lines) > 1:
        figure.legend(loc="outside right center")
    return figure


def reproduction(lines: Mapping[str, tuple[Array, Array]], xlabel: str) -> Figure:
    figure, (axes,) = panels(["effective reproduction number"], xlabel, len(lines))
    for (name, (t, values)), style in zip(lines.items(), ("-", "--"), strict=False):
        # An optimal control lets go in the last instants, when nothing is left to gain.
        shown = t <= t[-1] - 0.005 * np.ptp(t)
        axes.plot(
            t[shown], values[shown], style, color=COLOURS[0] if style == "-" else GREY, label=name
        )
    axes.axhline(1, color="k", lw=0.8, ls=":")
    return add_legend(figure)


def sensitivity_figures(found: Sensitivity, problem: Problem) -> dict[str, Callable[[], Figure]]:
    model = problem.model
    time = time_label(problem)
    label = f"PRCC of {_title(found.of, model)}"
    drawings: dict[str, Callable[[], Figure]] = {
        "tornado": partial(tornado, model.title, found.related, label, found.p_value)
    }
    if found.times is not None:
        first = int(found.times[0] == problem.start)  # where the output is only its initial value
        series = {
            n: v[first:]
            for n, v in zip(found.prcc, found.over_time, strict=True)
            if n in found.related
        }
        strongest = largest({name: np.abs(values).mean() for name, values in series.items()}, 8)
        drawings["prcc_over_time"] = partial(
            curves,
            found.times[first:],
            {model.title(name): series[name] for name in strongest},
            time,
            label,
            0,
        )
    return drawings


def _contour(scan: Scan, model: Model) -> Figure:
    (first, x), (second, y) = scan.axes.items()
    figure, axes = single_panel(model.title(first), model.title(second), 4.8)
    filled = axes.contourf(x, y, scan.values.T, 14)
    figure.colorbar(filled, label=wrapped_label(_title(scan.of, model)), format=FuncFormatter(tick))
    if scan.of == "r0" and np.nanmin(scan.values) < 1 < np.nanmax(scan.values):
        axes.clabel(
            axes.contour(x, y, scan.values.T, [1], colors="w", linewidths=2), fmt={1: "R0 = 1"}
        )
    return figure


def _surface(scan: Scan, model: Model) -> Figure:
    (first, x), (second, y) = scan.axes.items()
    figure = Figure(figsize=(6.4, 5.2))
    axes: Any = figure.add_axes((0, 0.04, 0.95, 0.96), projection="3d")
    axes.plot_surface(*np.meshgrid(x, y), scan.values.T, cmap="viridis")
    axes.zaxis.set_major_formatter(FuncFormatter(tick))
    axes.set(
        xlabel=wrapped_label(model.title(first)),
        ylabel=wrapped_label(model.title(second)),
        zlabel=wrapped_label(_title(scan.of, model)),
    )
    return figure


def scan_figures(scan: Scan, problem: Problem) -> dict[str, Callable[[], Figure]]:
    model = problem.model
    time = time_label(problem)
    varied = {name: values for name, values in scan.axes.items() if len(values) > 1}
    title = _title(scan.of, model)
    measured = scan.measured
    drawings: dict[str, Callable[[], Figure]] = {}
    if len(varied) == 1:
        ((name, values),) = varied.items()
        ylabel = title + " at the final time" * (measured.times is not None)
        drawings["curve"] = partial(
            curves,
            np.array(values),
            {title: scan.values.ravel()},
            model.title(name),
            ylabel,
            1 if scan.of == "r0" else None,
        )
    elif len(varied) == len(scan.axes) == 2:
        drawings |= {
            "contour": partial(_contour, scan, model),
            "surface": partial(_surface, scan, model),
        }
    if measured.times is not None and (len(varied) < 2 or len(scan.points) <= 12):
        some = np.unique(np.linspace(0, len(scan.points) - 1, 12).round().astype(int))
        lines = {
            ", ".join(
                f"{n} = {v:.4g}" for n, v in zip(scan.axes, scan.points[i], strict=True)
            ): measured.values[i]
            for i in some
        }
        drawings["trajectories"] = partial(curves, measured.times, lines, time, title)
    return drawings


def bifurcation_figure(found: Bifurcation, against_r0: bool = False) -> Figure:
    """The infected, in all. A branch is solid where it is stable."""
    model = found.problem.model
    infected = model.epidemic.infected if model.epidemic else ()
    label = (
        "infected at equilibrium"
        if len(infected) > 1
        else f"{model.title(infected[0])} at equilibrium"
    )
    figure, axes = single_panel("R0" if against_r0 else model.title(found.parameter), label, 3.6)
    for branch in found.branches:
        x = np.array(branch["r0" if against_r0 else "values"], float)
        y = np.sum([branch["states"][n] for n in infected], axis=0)
        stable = np.array(branch["stable"])
        unstable = ~stable
        if stable.sum() > 1:
            axes.plot(x, np.where(stable, y, np.nan), "-", color=COLOURS[0], label="stable")
        if unstable.sum() > 1:  # one point further each way, to meet the stable part
            near = unstable | np.append(unstable[1:], False) | np.append(False, unstable[:-1])
            axes.plot(x, np.where(near, y, np.nan), "--", color=COLOURS[1], label="unstable")
    for point in found.points:
        place = point["r0" if against_r0 else "value"], sum(point["state"][n] for n in infected)
        marker = {"transcritical": "s", "fold": "o", "hopf": "^"}[point["kind"]]
        axes.plot(*place, marker, color="k", mfc="w", label=point["kind"].replace("hopf", "Hopf"))
    entries = legend_entries(figure)
    figure.legend([*entries.values()], [*entries], loc="outside right center")
    return figure


def scan_points(scan: Scan) -> Figure:
    """Every value against the first axis, for a grid of any shape."""
    model = scan.problem.model
    figure, axes = single_panel(model.title(next(iter(scan.axes))), _title(scan.of, model))
    axes.plot(scan.points[:, 0], scan.values.ravel(), "o", color=COLOURS[0], ms=3)
    return figure


def eigenvalues(found: Equilibria) -> Figure:
    figure, axes = single_panel("real part of an eigenvalue", "imaginary part", 3.2)
    for one, marker, colour in zip(found.equilibria, "os^vDPX<", COLOURS, strict=False):
        label = f"{one.kind.replace('_', '-')}, {'stable' if one.stable else 'unstable'}"
        axes.plot(
            *np.reshape(one.eigenvalues, (-1, 2)).T, marker, color=colour, mfc="none", label=label
        )
    figure.legend(loc="outside right center")
    return figure
