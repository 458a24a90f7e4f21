"""What scans and sensitivity analyses measure: R0, the optimal objective, or an expression."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp.analysis.epidemic.reproduction_number import r0, r0_function
from ocp.errors import InputError, SolveError
from ocp.model.language.entry import Entry, Source
from ocp.model.language.scope import ANY, Formula
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.inputs import moves_time
from ocp.numerics.observables import Observables
from ocp.runtime.workers import Arrays, resumable_map
from ocp.solver.optimization import Options
from ocp.solver.warm_start import solve_with

_TIMES = 201
_KEPT_VALUES = 20_000_000


@dataclass(frozen=True)
class QuantityValues:
    """`values` has a row for each sample, and a column for each time. A failure is NaN."""

    values: Array
    times: Array | None
    warnings: list[str]


def _formula(problem: Problem, of: str) -> Formula:
    return problem.model.scope.output(Entry(of, (), Source("--of")), ANY)


def _times(problem: Problem) -> Array:
    return np.linspace(problem.start, problem.end.guess, _TIMES)


def _one(problem: Problem, of: str, names: Sequence[str], row: Array) -> Array:
    values = dict(zip(names, row.tolist(), strict=True))
    try:
        if of == "objective":
            return np.array([solve_with(problem, values, Options()).objective], float)
        changed = problem.with_values(values)
    except (InputError, SolveError):
        return np.full(1 if of == "objective" else _TIMES, np.nan)
    return Observables(changed, [_formula(problem, of)], names, _times(changed))(row)[:, 0, 0]


@ignoring_float_errors
def _chunk(of: str, names: Sequence[str], problem: Problem, rows: Array) -> Arrays:
    if of == "r0":
        return {"values": r0_function(problem, names)(rows)[:, None]}
    if of == "objective" or moves_time(problem, names, rows):
        return {"values": np.array([_one(problem, of, names, row) for row in rows])}
    outputs = Observables(problem, [_formula(problem, of)], names, _times(problem))
    return {"values": np.array([outputs(row)[:, 0, 0] for row in rows])}


def _cautions(problem: Problem, of: str, names: Sequence[str]) -> list[str]:
    """What the command for one point would say, at the file's own values."""
    if of == "objective":
        return problem.warnings
    if of != "r0":
        return problem.warnings + problem.controls_off(names)
    try:
        return r0(problem).warnings
    except (InputError, SolveError):
        return problem.warnings


def evaluate_quantity(
    problem: Problem, of: str, names: Sequence[str], rows: Array
) -> QuantityValues:
    """``objective`` is solved for at each row, unless no control is free."""
    timed = of not in ("r0", "objective")
    if timed:
        _formula(problem, of)
    elif of == "objective":
        problem.model.require_objective()
    size = {"r0": max(50, 200_000 // len(problem.states) ** 2), "objective": 4}.get(of, 250)
    chunks = [rows[i : i + size] for i in range(0, len(rows), size)]
    stride = next(n for n in (1, 4, 20, 200) if n == 200 or len(rows) * _TIMES <= n * _KEPT_VALUES)
    parts = resumable_map(functools.partial(_chunk, of, names), problem, chunks, "samples")
    values = np.vstack([part["values"][:, ::stride].copy() for part in parts])
    failed = np.flatnonzero(~np.isfinite(values[:, -1]))
    warnings = []
    if len(failed):
        first = ", ".join(
            f"{name} = {value:.4g}" for name, value in zip(names[:6], rows[failed[0]], strict=False)
        )
        warnings.append(
            f"{of} has no value at {len(failed)} of {len(rows)} points, the first with {first}."
        )
    if len(failed) == len(rows):
        raise SolveError(
            f"{warnings[0]}\n    check the ranges, and try the file's own values first"
        )
    warnings += _cautions(problem, of, names)
    return QuantityValues(values, _times(problem)[::stride] if timed else None, warnings)
