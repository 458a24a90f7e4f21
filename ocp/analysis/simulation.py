"""The public `simulate`: the equations' own path, and beside it any runs with chance."""

from __future__ import annotations

import os
from dataclasses import replace

from ocp.errors import InputError
from ocp.files.selection import Where, selection_of
from ocp.model.individuals import require_individuals
from ocp.model.problem import Problem
from ocp.numerics.arrays import ignoring_float_errors
from ocp.solver import simulation
from ocp.solver.policy_table import GivenPolicy
from ocp.solver.solution import Solution


@ignoring_float_errors
def simulate(
    problem: Problem,
    policy: GivenPolicy | None = None,
    *,
    hold: bool = False,
    sheet: str | None = None,
    where: Where = None,
    time: str | None = None,
    weeks: str | None = None,
    runs: int | None = None,
    seed: int = 0,
) -> Solution:
    """Integrate with every control `off`, or under `policy`: a solution, a table, or a dict.

    It may also be the name of a plan. The dict gives each control a number or a function of t.
    Straight lines join the file's rows, or with `hold` each value lasts until the next row.
    `sheet`, `where`, `time` and `weeks` say how to read that table, as for `fit`.
    A problem's [past] comes first, and the policy counts from its end.
    A control that `with_values` holds keeps that value. A free final time or initial value
    comes from the policy, or else is its `guess`. Raises `SolveError` if the integration fails.

    With `runs`, the [flows] are also run so many times as events among whole individuals, from the
    `seed`. `to_dict()` then has ``runs``, and `plot()` draws their bands.
    """
    if runs is not None:
        require_individuals(problem, "--runs")
    elif seed:
        raise InputError("--seed is for runs with chance\n    add --runs N, or leave it out")
    selection = selection_of(sheet, where, time, weeks=weeks)
    solution = simulation.simulate(problem, policy, hold=hold, selection=selection)
    if runs is None:
        return solution
    from ocp.analysis.uncertainty.runs import runs_of

    plan = str(policy) if isinstance(policy, str | os.PathLike) else None
    found = runs_of(problem, solution, plan, runs, seed)
    return replace(solution, runs=found, warnings=solution.warnings + found.warnings)
