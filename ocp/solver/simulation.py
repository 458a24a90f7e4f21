"""A model run forward under a given policy."""

from __future__ import annotations

import math
import os
import pathlib

import numpy as np

from ocp.errors import SolveError
from ocp.files.sheet import read_sheet
from ocp.files.time_axis import NAMES
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.integration import Path, amounts_of, objective_of, rows_for, through_peaks
from ocp.numerics.scaling import measure_scales
from ocp.numerics.system import System
from ocp.solver.checks.constraints import BROKEN, constraint_statuses
from ocp.solver.checks.diagnosis import negative_states, why_incomplete
from ocp.solver.solution import Solution
from ocp.solver.user_guess import times_in

_ROWS = 501


@ignoring_float_errors
def simulate(problem: Problem, policy: Solution | str | os.PathLike[str] | None = None) -> Solution:
    """Integrate with every control `off`, or under `policy`: a solution, or its CSV file.

    A control that `with_values` holds keeps that value. A free final time or initial value
    comes from the policy, or else is its `guess`. Raises `SolveError` if the integration fails.
    """
    system, warnings = System(problem), problem.warnings
    if policy is None:
        t, _ = rows_for(system, np.linspace(problem.start, problem.end.guess, _ROWS))
        u, x0 = np.tile(system.off, (len(t), 1)), system.x0
    else:
        columns = (
            policy.columns
            if isinstance(policy, Solution)
            else _read(problem, pathlib.Path(policy), warnings)
        )
        t, u, x0 = policy_rows(system, columns)
        for name, values in zip(problem.controls, u.T, strict=True):
            control = problem.limits[name]
            if name not in columns and not control.is_held:
                warnings.append(f"the policy has no column for {name}, so it is off.")
            elif (
                (np.abs(values - values.clip(control.low, control.high)) > 1e-9)
                & (values != control.off)
            ).any():
                warnings.append(f"the policy takes {name} outside its bounds.")
    return along(system, through_peaks(system, t, u, x0), warnings)


def along(system: System, path: Path, warnings: list[str]) -> Solution:
    model = system.problem.model
    objective = model.sign * objective_of(system, path)
    if not (path.complete and math.isfinite(objective + amounts_of(system, path).sum())):
        raise SolveError(
            f"{why_incomplete(system, path)}\n    correct the expression or its values"
        )
    constraints = constraint_statuses(
        system, path, measure_scales(system, path.x, path.u, path.clock, None)
    )
    warnings = warnings + negative_states(system, path)
    warnings += [
        f"{o.constraint} is broken by {o.violation:.4g}."
        for o in constraints
        if o.relative_violation > BROKEN
    ]
    return Solution(
        system.problem, path, objective + 0.0 if model.objective else None, constraints, warnings
    )


def policy_rows(
    system: System, columns: dict[str, Array], rows: int | None = None
) -> tuple[Array, Array, Array]:
    """The times, controls and initial state that follow `columns` over the problem's horizon."""
    problem, given = system.problem, columns["t"]
    end = float(np.clip(given[-1], problem.end.low, problem.end.high))
    grid = np.linspace(problem.start, end, rows or (_ROWS if len(given) < 100 else 2))
    inside = given[(given > problem.start) & (given < end)]
    t, middle = rows_for(system, np.sort(np.append(np.setdiff1d(grid, inside), inside)))
    # Each row reads the segment on its own side of a jump.
    first = np.clip(np.searchsorted(given, middle) - 1, 0, len(given) - 2)
    share = np.nan_to_num((t - given[first]) / (given[first + 1] - given[first])).clip(0, 1)
    u, x0 = np.tile(system.off, (len(t), 1)), system.x0.copy()
    for j, (name, control) in enumerate(problem.limits.items()):
        if name in columns and not control.is_held:
            u[:, j] = columns[name][first] * (1 - share) + columns[name][first + 1] * share
    for i, (name, initial) in enumerate(problem.initial.items()):
        if initial.free and name in columns:
            x0[i] = columns[name][0]
    return t, u, x0


def _read(problem: Problem, file: pathlib.Path, warnings: list[str]) -> dict[str, Array]:
    sheet = read_sheet(file, [*NAMES, *problem.controls])
    t = times_in(sheet, problem)
    warnings += sheet.warnings
    if (np.diff(t) < 0).any():
        raise sheet.error(
            int(np.argmax(np.diff(t) < 0)) + 1, "the time goes back", "sort the rows by time"
        )
    close = 1e-6 * (problem.end.low - problem.start)
    if len(t) < 2 or t[0] > problem.start + close or t[-1] < problem.end.low - close:
        raise sheet.error(
            None,
            f"the policy runs from {t[0]:g} to {t[-1]:g}",
            f"add rows so that it covers {problem.start:g} to {problem.end.low:g}",
        )
    columns = {"t": t}
    for name in [*problem.controls, *(name for name, r in problem.initial.items() if r.free)]:
        index = sheet.find(name)
        if index is not None and sheet.header[index] not in {*problem.states, *problem.controls} - {
            name
        }:
            columns[name] = np.array(sheet.numbers(index))
    if problem.controls and not set(columns) & set(problem.controls):
        sheet.column(problem.controls[0])
    return columns
