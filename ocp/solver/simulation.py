"""A model run forward under a given policy."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.integration import (
    Path,
    amounts_of,
    integrate,
    objective_of,
    rows_for,
    through_peaks,
)
from ocp.numerics.scaling import measure_scales
from ocp.numerics.system import System
from ocp.numerics.triggers import MAX_SWITCHES, locate_switches
from ocp.solver.checks.constraints import BROKEN, constraint_statuses
from ocp.solver.checks.diagnosis import negative_states, why_incomplete
from ocp.solver.policy_table import Columns, Policy, policy_warnings, read_policy
from ocp.solver.solution import Solution

_ROWS, _FEW_ROWS = 501, 61


@ignoring_float_errors
def simulate(problem: Problem, policy: Policy | None = None, *, hold: bool = False) -> Solution:
    """Integrate with every control `off`, or under `policy`: a solution, a table, or a dict.

    The dict gives each control a number or a function of t.
    Straight lines join the file's rows, or with `hold` each value lasts until the next row.
    A control that `with_values` holds keeps that value. A free final time or initial value
    comes from the policy, or else is its `guess`. Raises `SolveError` if the integration fails.
    """
    warnings, columns = problem.warnings, None
    if policy is None:
        warnings += ["--hold has no effect without a policy."] * hold
        warnings += [
            f"{name} is off here, at {problem.parameters[name]:g}. --set gives it another value."
            for name in problem.undecided[:3]
            if name not in problem.chosen
        ]
    else:
        columns = read_policy(problem, policy, hold, warnings)
        warnings += policy_warnings(problem, columns)
    system, *rows = laid_out(problem, columns)
    return along(system, through_peaks(system, *rows), warnings)


def laid_out(
    problem: Problem,
    columns: Columns | None,
    rows: int | None = None,
    rtol: float = 1e-10,
    switches: Mapping[str, Sequence[float]] | None = None,
    most: int = MAX_SWITCHES,
) -> tuple[System, Array, Array, Array]:
    """The problem with the policy's decided values and switches, and then its `policy_rows`.

    Given `switches`, the triggers keep to those and do not react.
    """
    columns = columns or {"t": np.array([problem.start, problem.end.guess])}
    problem = problem.deciding({n: float(columns[n][0]) for n in problem.decided if n in columns})
    system = System(problem)
    if problem.model.triggers:
        found = switches or locate_switches(system, *policy_rows(system, columns, 2), rtol, most)
        system = System(problem.switching(found))
    return system, *policy_rows(system, columns, rows)


def following(problem: Problem, columns: Columns) -> Solution:
    system, *rows = laid_out(problem, columns)
    return along(system, through_peaks(system, *rows), [])


def roughly_following(
    problem: Problem,
    columns: Columns,
    switches: Mapping[str, Sequence[float]] | None = None,
    most: int = MAX_SWITCHES,
) -> Solution:
    """For the many runs of a search or a sample."""
    rows = _ROWS if problem.model.constraints_of("path") else _FEW_ROWS
    system, t, u, x0 = laid_out(problem, columns, rows, 1e-7, switches, most)
    return along(system, integrate(system, t, u, x0, 1e-7), [])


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
    system: System, columns: Columns, rows: int | None = None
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
            if given[-1] == t[-1] == t[-2]:  # for a pulse at the end
                u[-1, j] = columns[name][-1]
    for i, (name, initial) in enumerate(problem.initial.items()):
        if initial.free and name in columns:
            x0[i] = columns[name][0]
    return t, u, x0
