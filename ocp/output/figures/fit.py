"""A fit with its bands and residuals; and a new plan with its forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.analysis.constraint_curves import LIMIT, WITH, constraint_curves
from ocp.model.language.expression import families
from ocp.output.figures.style import COLOURS, GREY, add_legend, panels
from ocp.output.text.units import time_label

if TYPE_CHECKING:
    from ocp.analysis.fitting.calibration import Fit
    from ocp.analysis.replanning.replan import Replan

_PLANS: tuple[dict[str, Any], ...] = (
    {"color": COLOURS[2], "ls": "-"},
    {"color": COLOURS[3], "ls": "--"},
)


def _draw_fit(axes: Axes, fit: Fit, j: int) -> None:
    seen = fit.observations
    rows = np.isfinite(seen.values[:, j])
    t = seen.t[rows]
    mean, low, high, least, most = (band[rows, j] for band in fit.bands)
    shade: dict[str, Any] = {"color": COLOURS[0], "lw": 0}
    axes.fill_between(t, least, most, alpha=0.15, label="95% of new data", **shade)
    axes.fill_between(t, low, high, alpha=0.4, label="95% confidence", **shade)
    axes.plot(t, seen.values[rows, j], "o", ms=2.5, color=COLOURS[1], label="data")
    axes.plot(t, mean, color=COLOURS[0], lw=1.2, label="fit")


def fit_figure(fit: Fit) -> Figure:
    kind = "residuals" if fit.details["loss_kind"] == "least_squares" else "deviance residuals"
    titles = [title for name in fit.outputs for title in (name, f"{name}: {kind}")]
    figure, axes = panels(titles, time_label(fit.problem), 4, columns=2)
    for j, (left, right) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        _draw_fit(left, fit, j)
        right.plot(fit.observations.t, fit.residuals[:, j], "o", ms=3, color=COLOURS[1])
        right.axhline(0, color=GREY, lw=0.8)
    return add_legend(figure)


def replan_figure(found: Replan) -> Figure:
    """What is observed, then each control, then each limit."""
    problem = found.solution.problem
    outputs = found.fit.outputs
    controls = {problem.model.title(name): name for name in problem.controls}
    if len(controls) > 6:
        controls = {f"{name}, mean of its groups": name for name in families(problem.controls)}
    limits = constraint_curves(found.solution, None)
    titles = [
        f"{chart.scale}: {title}" if chart.scale else title for title, chart in limits.items()
    ]
    figure, axes = panels([*outputs, *controls, *titles], time_label(problem), 8)
    for j, panel in enumerate(axes[: len(outputs)]):
        _draw_fit(panel, found.fit, j)
    for (name, plan), style in zip(found.plans.items(), _PLANS, strict=False):
        t, bands = found.forecasts[name]
        lines = [(t, mean) for mean in bands.mean.T]
        lines += [(plan.t, plan[c].reshape(len(plan.t), -1).mean(1)) for c in controls.values()]
        lines += [chart.curves[WITH] for chart in constraint_curves(plan, None).values()]
        for panel, line in zip(axes, lines, strict=False):
            panel.plot(*line, label=name, **style)
        for panel, low, high in zip(axes, bands.low.T, bands.high.T, strict=False):
            panel.fill_between(t, low, high, color=style["color"], alpha=0.25, lw=0)
    for panel, chart in zip(axes[len(outputs) + len(controls) :], limits.values(), strict=False):
        panel.plot(*chart.curves[LIMIT], ":", color=COLOURS[1], label=LIMIT)
    for panel in axes:
        panel.axvline(found.at, color="k", lw=0.8, label="today")
    return add_legend(figure)
