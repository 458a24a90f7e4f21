"""The best policy of each sample, had its values been known."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ocp.analysis.economics.acceptability import interval
from ocp.analysis.uncertainty.monte_carlo import BANDED
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, peak
from ocp.runtime.workers import Arrays, resumable_map
from ocp.solver.options import Options
from ocp.solver.solution import Solution
from ocp.solver.warm_start import Group, groups, in_order, solve_group

TIMES = 201


def on_grid(solution: Solution) -> Array:
    """The controls at even shares of the horizon."""
    t = np.linspace(solution.t[0], solution.t[-1], TIMES)
    return np.reshape([np.interp(t, solution.t, u) for u in solution.path.u.T], (-1, TIMES)).T


def _solved(
    options: Options, names: list[str], nominal: Array, problem: Problem, group: Group
) -> Arrays:
    count = len(group.rows)
    objective = np.full(count, np.nan)
    controls = np.full((count, *nominal.shape), np.nan)
    messages = [""] * count
    for i, answer in solve_group(problem, names, group, options):
        if isinstance(answer, Solution):
            objective[i] = answer.objective
            controls[i] = on_grid(answer)
        else:
            messages[i] = str(answer).splitlines()[0]
    return {
        "objective": objective,
        "shifts": np.abs(controls - nominal).mean(axis=1),
        "controls": controls[group.places < BANDED],
        "messages": np.array(messages),
    }


def reoptimize(
    problem: Problem,
    options: Options,
    names: list[str],
    rows: Array,
    nominal: Solution,
    fixed: Array,
) -> tuple[dict[str, Any], Array, list[str]]:
    """A summary, the first samples' controls, and each sample's failure.

    `fixed` holds the objective of the `nominal` policy under each sample.
    """
    tasks = groups(problem, names, rows)
    function = partial(_solved, options, names, on_grid(nominal))
    parts = list(resumable_map(function, problem, tasks, "solving again"))
    places = [group.places for group in tasks]
    objective, shifts, messages = (
        in_order([part[key] for part in parts], places)
        for key in ("objective", "shifts", "messages")
    )
    widths = np.array([c.high - c.low for c in problem.limits.values()])
    sizes = np.where(np.isfinite(widths), widths, peak(nominal.path.u))
    summary = {
        "failed": int(np.isnan(objective).sum()),
        "objective": interval(objective),
        "regret": interval(problem.model.sign * (fixed - objective)),
        "policy_shift": {
            name: interval(shifts[:, j] / (sizes[j] or 1))
            for j, name in enumerate(problem.controls)
        },
    }
    banded = in_order([part["controls"] for part in parts], [p[p < BANDED] for p in places])
    return summary, banded, messages.astype(str).tolist()
