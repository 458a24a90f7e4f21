"""The report's interactive figures, as the plain data that its script hands to Plotly."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from ocp.analysis.study import Study
from ocp.model.language.expression import families
from ocp.numerics.arrays import Array
from ocp.output.figures.style import GREY, MAX_PANELS, colours
from ocp.output.figures.trajectories import family_titles, time_label
from ocp.solver.solution import Solution

Plot = dict[str, Any]

_POINTS = 600


def label(text: str) -> str:
    """Plotly reads tags and templates in its labels."""
    return html.escape(text, quote=False).replace("%{", "%\u200b{")


def line(name: str, t: Array, values: Array, colour: Any, dash: str = "solid") -> dict[str, Any]:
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


def plot(title: str, x: str, traces: list[dict[str, Any]]) -> Plot:
    return {"title": title, "x": label(x), "traces": traces}


def _members(solution: Solution, members: Mapping[str, str], name: str) -> list[dict[str, Any]]:
    pairs = zip(members.items(), colours(len(members)), strict=True)
    return [
        line(member or name, solution.t, solution[full], colour) for (member, full), colour in pairs
    ]


def policy_plots(solution: Solution) -> list[Plot]:
    groups, time = families(solution.problem.controls), time_label(solution.problem)
    pairs = zip(family_titles(solution, groups), groups.values(), strict=True)
    return [plot(title, time, _members(solution, members, "policy")) for title, members in pairs][
        :MAX_PANELS
    ]


def state_plots(study: Study) -> list[Plot]:
    solution, baseline, plots = study.solution, study.baseline, []
    for name, members in list(families(solution.problem.states).items())[:MAX_PANELS]:
        traces = _members(solution, members, "with the policy" if baseline else name)
        if baseline and len(members) == 1:
            traces.append(
                line("no control", baseline.t, baseline[next(iter(members.values()))], GREY, "dash")
            )
        plots.append(plot(name, time_label(solution.problem), traces))
    return plots


def curves(title: str, x: str, lines: Iterable[tuple[str, Array, Array]]) -> Plot:
    items = list(lines)
    palette = iter(colours(len(items)))
    return plot(
        title,
        x,
        [
            line(name, t, y, GREY if name in ("none", "no control") else next(palette))
            for name, t, y in items
        ],
    )
