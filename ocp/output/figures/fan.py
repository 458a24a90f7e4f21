"""The fan chart of runs with chance among individuals."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from ocp.model.language.expression import families
from ocp.output.figures.style import COLOURS, add_legend, panels
from ocp.output.text.units import time_label
from ocp.solver.solution import Solution

_BANDS = {95: 0.18, 50: 0.35}  # the share of the runs in per cent, and how dark its band is


def fan(solution: Solution) -> Figure:
    """Each state, summed over its groups, beside the path of the equations."""
    problem = solution.problem
    runs = solution.runs.simulated.states[:, 0].astype(float)
    t = np.linspace(solution.t[0], solution.t[-1], runs.shape[1])
    groups = families(problem.states)
    titles = [problem.model.title(n) + ", all groups" * (len(m) > 1) for n, m in groups.items()]
    figure, axes = panels(titles, time_label(problem), 4)
    for panel, members, values in zip(axes, groups.values(), runs.transpose(2, 0, 1), strict=False):
        for share, alpha in _BANDS.items():
            low, high = np.nanpercentile(values, [50 - share / 2, 50 + share / 2], axis=0)
            label = f"{share}% of runs"
            panel.fill_between(t, low, high, color=COLOURS[0], alpha=alpha, lw=0, label=label)
        panel.plot(t, np.nanmedian(values, axis=0), color=COLOURS[0], label="median")
        own = np.sum([solution[name] for name in members.values()], axis=0)
        panel.plot(solution.t, own, "k--", lw=1.1, label="the equations")
    return add_legend(figure)
