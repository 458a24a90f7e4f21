"""The best policy of each sample, had its values been known."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ocp.analysis.economics.acceptability import interval
from ocp.analysis.uncertainty.monte_carlo import BANDED, joined
from ocp.errors import InputError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, peak
from ocp.runtime.workers import Arrays, resumable_map
from ocp.solver.optimization import Options
from ocp.solver.solution import Solution
from ocp.solver.warm_start import solve_with

TIMES = 201
_CHUNK = 5


def on_grid(solution: Solution) -> Array:
    """The controls at even shares of the horizon."""
    t = np.linspace(solution.t[0], solution.t[-1], TIMES)
    return np.reshape([np.interp(t, solution.t, u) for u in solution.path.u.T], (-1, TIMES)).T


def _chunk(
    options: Options, names: list[str], nominal: Array, problem: Problem, task: tuple[Array, bool]
) -> Arrays:
    rows, banded = task
    objective, controls = np.full(len(rows), np.nan), np.full((len(rows), *nominal.shape), np.nan)
    messages = [""] * len(rows)
    for i, row in enumerate(rows):
        try:
            solution = solve_with(problem, dict(zip(names, row.tolist(), strict=True)), options)
            objective[i], controls[i] = solution.objective, on_grid(solution)
        except (InputError, SolveError) as error:
            messages[i] = str(error).splitlines()[0]
    shifts = np.abs(controls - nominal).mean(axis=1)
    return {
        "objective": objective,
        "shifts": shifts,
        "controls": controls[: len(rows) * banded],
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
    tasks = [(rows[i : i + _CHUNK], i < BANDED) for i in range(0, len(rows), _CHUNK)]
    function = partial(_chunk, options, names, on_grid(nominal))
    parts = list(resumable_map(function, problem, tasks, "solving again"))
    objective, shifts = joined(parts, "objective"), joined(parts, "shifts")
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
    return (
        summary,
        joined(parts, "controls"),
        [message for part in parts for message in part["messages"].tolist()],
    )
