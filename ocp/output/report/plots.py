"""The report's interactive figures, as the plain data that its script hands to Plotly."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from ocp.analysis.constraint_curves import LIMIT, MEDIAN, WITH, constraint_curves
from ocp.analysis.economics.frontier import Frontier
from ocp.model.baseline import baseline_label
from ocp.model.language.expression import families
from ocp.model.structure import NONE
from ocp.numerics.arrays import Array
from ocp.output.figures.by_group import LARGEST
from ocp.output.figures.style import COLOURS, GREY, MAX_PANELS, colours
from ocp.output.figures.trajectories import steered
from ocp.output.heat_map import heat_map
from ocp.output.members import Breakdown, breakdown, family_title, is_large, is_summed, member_lines
from ocp.output.text.limits import limit_words
from ocp.output.text.units import Units, time_label
from ocp.solver.solution import Solution

Plot = dict[str, Any]

_POINTS = 600
_PERIODS = 180  # of a heat map
_CELLS = 60_000
_STYLES = {
    NONE: (GREY, "dash"),
    LIMIT: (COLOURS[1], "dot"),
    MEDIAN: (COLOURS[5], "dashdot"),
}


def label(text: str) -> str:
    """Plotly reads tags and templates in its labels."""
    return html.escape(text, quote=False).replace("%{", "%\u200b{")


def _line(name: str, t: Array, values: Array, colour: Any, dash: str = "solid") -> dict[str, Any]:
    """Thinned, but with both sides of every jump."""
    jumps = np.flatnonzero(np.abs(np.diff(values)) > 0.02 * np.ptp(values))
    rows = np.unique(
        np.concatenate([np.linspace(0, len(t) - 1, _POINTS).astype(int), jumps, jumps + 1])
    )
    y = [float(f"{value:.6g}") if np.isfinite(value) else None for value in values[rows].tolist()]
    return {
        "name": label(name),
        "x": t[rows].tolist(),
        "y": y,
        "mode": "lines",
        "line": {"color": to_hex(colour), "dash": dash},
    }


def _plot(title: str, x: str, traces: list[dict[str, Any]], y: str = "") -> Plot:
    return {"title": title, "x": label(x), "y": label(y), "traces": traces}


def _by_member(solution: Solution, family: str, name: str) -> Plot:
    lines = member_lines(solution, family)
    pairs = zip(lines.items(), colours(len(lines)), strict=True)
    traces = [
        _line(member or name, solution.t, values, colour) for (member, values), colour in pairs
    ]
    return _plot(family_title(solution.problem, family), time_label(solution.problem), traces)


def _largest(solution: Solution, found: Breakdown) -> Plot:
    members = found.group.members
    chosen = found.largest(LARGEST)
    traces = [
        _line(members[i], solution.t, found.values[:, i], COLOURS[rank])
        for rank, i in enumerate(chosen)
    ]
    title = f"{found.title}: by {found.group.name}"
    if len(chosen) < len(members):
        title += f", the {len(chosen)} with the largest {found.measure}"
    return _plot(title, time_label(solution.problem), traces)


def _heat_map(solution: Solution, found: Breakdown) -> Plot:
    members = found.group.members
    edges, cells, scale = heat_map(solution, found, min(_PERIODS, _CELLS // len(members)))
    z = [[float(f"{v:.3g}") if np.isfinite(v) else None for v in row] for row in cells.tolist()]
    trace = {
        "type": "heatmap",
        "x": edges.tolist(),
        "y": [*map(label, members)],
        "z": z,
        "colorscale": [[0, "#F7FBFF"], [1, "#08306B"]],
        "colorbar": {"thickness": 8},
    }
    title = f"{found.title}: by {found.group.name}, {scale}"
    return _plot(title, time_label(solution.problem), [trace])


def _breakdowns(solution: Solution, family: str) -> list[Breakdown]:
    """By each of its groups, in a large model."""
    problem = solution.problem
    groups = problem.model.scope.axes(family) if is_large(problem) else ()
    return [breakdown(solution, family, group) for group in groups]


def policy_plots(solution: Solution) -> list[Plot]:
    plots = []
    for name in [*steered(solution.problem)][:MAX_PANELS]:
        breakdowns = _breakdowns(solution, name)
        if not breakdowns or is_summed(solution.problem, name):  # a mean of members says nothing
            plots.append(_by_member(solution, name, "policy"))
        for found in breakdowns:
            plots += [_largest(solution, found), _heat_map(solution, found)]
    return plots


def largest_state_plots(solution: Solution) -> list[Plot]:
    names = families(solution.problem.states)
    found = [one for name in names for one in _breakdowns(solution, name)]
    return [_largest(solution, one) for one in found[:MAX_PANELS]]


def state_plots(solution: Solution, baseline: Solution | None) -> list[Plot]:
    problem = solution.problem
    groups = list(families(problem.states).items())[:MAX_PANELS]
    if not baseline:
        return [_by_member(solution, name, name) for name, _ in groups]
    plots = []
    for name, members in groups:
        lines = [
            (key, run.t, run[name].reshape(len(run.t), -1).sum(axis=1))
            for key, run in ((WITH, solution), (baseline_label(problem), baseline))
        ]
        title = problem.model.title(name) + ", in all" * (len(members) > 1)
        plots.append(curves(title, time_label(problem), lines, baseline_label(problem)))
    return plots


def constraint_plots(solution: Solution, baseline: Solution | None) -> list[Plot]:
    problem = solution.problem
    plots = []
    for title, chart in constraint_curves(solution, baseline, final=True).items():
        lines = [(name, *line) for name, line in chart.curves.items()]
        caption = limit_words(problem.model, title) + f": {chart.scale}" * bool(chart.scale)
        plots.append(curves(caption, time_label(problem), lines, baseline_label(problem)))
    return plots


def frontier_plot(found: Frontier, policy: Solution) -> Plot:
    """Dotted where no price would choose it."""
    units = Units.of(found.problem.model)
    baseline = found.baseline
    costs, effects = np.transpose([(point.extra_cost, point.effect) for point in found.points])
    traces = [_line("frontier", costs, np.where(found.supported, effects, np.nan), COLOURS[0])]
    if not all(found.supported):
        traces.append(_line("no price chooses these", costs, effects, COLOURS[0], "dot"))
    for trace in traces:
        trace.update(mode="lines+markers", marker={"size": 4})
        trace["line"]["shape"] = "hv" if found.stepped else "linear"
    place = {"x": [policy.cost - baseline.cost], "y": [baseline.burden - policy.burden]}
    star = {"symbol": "star", "size": 15, "color": to_hex(COLOURS[1])}
    traces.append({"name": "this plan", **place, "mode": "markers", "marker": star})
    for name, run in found.plans.solutions.items():
        place = {"x": [run.cost - baseline.cost], "y": [baseline.burden - run.burden]}
        title = label(found.problem.model.labels.get(name, name))
        traces.append({"name": title, **place, "mode": "markers", "marker": {"symbol": "diamond"}})
    across = units.title("extra_cost")
    return _plot("The most that each cost can avert", across, traces, units.title("effect"))


def curves(
    title: str, x: str, lines: Iterable[tuple[str, Array, Array]], baseline: str = NONE
) -> Plot:
    styles = _STYLES | {baseline: _STYLES[NONE]}
    items = list(lines)
    palette = iter(colours(len(items)))
    traces = []
    for name, t, values in items:
        colour, dash = styles.get(name) or (next(palette), "solid")
        traces.append(_line(name, t, values, colour, dash))
    return _plot(title, x, traces)
