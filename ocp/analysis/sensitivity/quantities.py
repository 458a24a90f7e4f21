"""What scans and sensitivity analyses measure: R0, the objective, an amount or an expression."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp.analysis.economics.strategies import baseline_of
from ocp.analysis.epidemic.reproduction_number import r0, r0_function
from ocp.analysis.outputs import observables_of
from ocp.errors import InputError, SolveError
from ocp.model.language.entry import Entry, Source
from ocp.model.language.expression import walk
from ocp.model.language.scope import ANY, Formula
from ocp.model.problem import Problem
from ocp.model.structure import NONE, Model
from ocp.numerics.along_policy import value_along
from ocp.numerics.arrays import Array, ignoring_float_errors, running_integral
from ocp.numerics.inputs import moves_time
from ocp.numerics.system import System
from ocp.runtime.workers import Arrays, resumable_map
from ocp.solver.options import Options
from ocp.solver.simulation import simulate
from ocp.solver.solution import Solution
from ocp.solver.warm_start import Group, groups, in_order, solve_group

_AMOUNTS = ("cost", "effect", "burden")
_TIMES = 201
_KEPT_VALUES = 20_000_000


@dataclass(frozen=True)
class QuantityValues:
    """`values` has a row for each sample, and a column for each time. A failure is NaN."""

    values: Array
    times: Array | None
    warnings: list[str]


@functools.lru_cache(maxsize=4)
def _formula(model: Model, of: str) -> Formula:
    entry = Entry(of, (), Source("--of"))
    scope = model.scope.extended({}, model.lags)
    scope.delayed_series = dict(model.delayed_series)
    formula = scope.output(entry, ANY)
    if [*scope.lags, *scope.delayed_series] != [*model.lags, *model.delayed_series]:
        raise entry.error(
            "this has a delay that the model lacks",
            "put it under [definitions], and name that",
        )
    return formula


def _is_amount(model: Model, of: str) -> bool:
    """A name of the user's own wins over cost, effect and burden, but not over an outcome."""
    return of in model.outcomes or (of in _AMOUNTS and of not in model.scope.kinds)


def _times(problem: Problem, given: Array | None) -> Array:
    return given if given is not None else np.linspace(problem.start, problem.end.guess, _TIMES)


def _stride(count: int) -> int:
    """The step between the times that are kept of `count` samples. It always meets the last."""
    return next((n for n in (1, 4, 20) if count * _TIMES <= n * _KEPT_VALUES), _TIMES - 1)


def _under(solution: Solution, of: str) -> float:
    problem = solution.problem
    path = solution.path
    if of == "objective":
        return float(solution.objective or 0)
    if of == "r0":
        means = running_integral(path.t, path.u)[-1] / np.ptp(path.t)
        held = problem.with_values(dict(zip(problem.controls, means.tolist(), strict=True)))
        return r0(held).r0
    if not _is_amount(problem.model, of):
        return value_along(System(problem), path, _formula(problem.model, of))
    if of == "effect":
        free = problem.releasing([*problem.controls, *problem.decided])
        idle = simulate(free.using(()), solution)
        return baseline_of(free, Options(), {NONE: idle}).burden - solution.burden
    return {"cost": solution.cost, "burden": solution.burden, **solution.outcomes}[of]


@ignoring_float_errors
def _solved(of: str, names: Sequence[str], problem: Problem, group: Group) -> Arrays:
    values = np.full((len(group.rows), 1), np.nan)
    for i, answer in solve_group(problem, names, group, Options()):
        with contextlib.suppress(InputError, SolveError):
            values[i] = _under(answer, of) if isinstance(answer, Solution) else np.nan
    return {"values": values}


def _simulated(problem: Problem, of: str, values: dict[str, float]) -> float:
    try:
        return _under(simulate(problem.with_values(values)), of)
    except (InputError, SolveError):
        return np.nan


def _over_time(
    problem: Problem, of: str, names: Sequence[str], times: Array | None, row: Array
) -> Array:
    try:
        changed = problem.with_values(dict(zip(names, row.tolist(), strict=True)))
    except InputError:
        return np.full(_TIMES if times is None else len(times), np.nan)
    formula = _formula(problem.model, of)
    return observables_of(problem)(changed, [formula], names, _times(changed, times))(row)[:, 0, 0]


@ignoring_float_errors
def _chunk(
    of: str, names: Sequence[str], times: Array | None, problem: Problem, rows: Array
) -> Arrays:
    if _is_amount(problem.model, of):
        points = [dict(zip(names, row, strict=True)) for row in rows.tolist()]
        return {"values": np.array([[_simulated(problem, of, point)] for point in points])}
    if of == "r0":
        return {"values": r0_function(problem, names)(rows)[:, None]}
    if moves_time(problem, names, rows):
        return {"values": np.array([_over_time(problem, of, names, times, row) for row in rows])}
    outputs = observables_of(problem)(
        problem, [_formula(problem.model, of)], names, _times(problem, times)
    )
    return {"values": np.array([outputs(row)[:, 0, 0] for row in rows])}


def _cautions(problem: Problem, of: str, optimal: bool, names: Sequence[str]) -> list[str]:
    """What the command for one point would say, at the file's own values."""
    model = problem.model
    warnings = problem.warnings
    if of in _AMOUNTS and model.economics and not _is_amount(model, of):
        warnings.append(f"'{of}' is the file's own name, at the final time, and not a total.")
    if of != "r0":
        hint = " --optimal solves for them." * bool(model.objective)
        return warnings + [text + hint for text in problem.controls_off(names) if not optimal]
    if optimal:
        warnings.append("R0 is with each control held at its mean under the best policy.")
    with contextlib.suppress(InputError, SolveError):
        warnings += r0(problem).warnings
    return [*dict.fromkeys(warnings)]


def is_timed(problem: Problem, of: str, optimal: bool) -> bool:
    return not (optimal or of in ("r0", "objective") or _is_amount(problem.model, of))


def bearing_on(problem: Problem, of: str, optimal: bool) -> set[str]:
    """The names that the quantity can depend on."""
    model = problem.model
    if model.special or not (is_timed(problem, of, optimal) or (of == "r0" and not optimal)):
        return set(model.scope.kinds)
    if of == "r0" and model.epidemic:
        epidemic = model.epidemic
        formulas = [*epidemic.new_infections.values(), *(epidemic.disease_free or {}).values()]
        formulas += [
            *(model.dynamics[name] for name in epidemic.infected),
            *filter(None, [epidemic.period]),
        ]
    else:
        formulas = [_formula(model, of)]
    formulas += [time for time in (model.start, model.end) if isinstance(time, Formula)]
    names: set[str] = set()
    while (reached := model.reached(formulas)) != names:
        for name in reached - names:
            own = [model.dynamics.get(name), model.states.get(name)]
            own += [model.controls[name].settings.get("off")] if name in model.controls else []
            formulas += [formula for formula in own if isinstance(formula, Formula)]
        names = reached
    return names


def evaluate_quantity(
    problem: Problem,
    of: str,
    names: Sequence[str],
    rows: Array,
    optimal: bool = False,
    times: Array | None = None,
) -> QuantityValues:
    """With `optimal`, and always for the ``objective``, each row is solved for its best policy."""
    model = problem.model
    optimal = optimal or of == "objective"
    expression = of not in ("r0", "objective") and not _is_amount(model, of)
    if expression:
        formula = _formula(model, of)
        if optimal and any(node.op == "increase" for node in walk(formula.node)):
            raise InputError("--of: increase() has no rows to go by here\n    use cumulative()")
    elif of in _AMOUNTS:
        model.require_economics(f"--of {of} needs")
    if optimal:
        model.require_objective()
        if of == "r0":
            r0(problem)  # refuses a model that has none, before any solve
    timed = expression and not optimal
    stride = _stride(len(rows)) if times is None else 1
    if optimal:
        tasks = groups(problem, names, rows)
        parts = resumable_map(functools.partial(_solved, of, names), problem, tasks, "samples")
        values = in_order([part["values"] for part in parts], [group.places for group in tasks])
    else:
        size = max(50, 200_000 // len(problem.states) ** 2) if of == "r0" else 250
        chunks = [rows[i : i + size] for i in range(0, len(rows), size)]
        parts = resumable_map(
            functools.partial(_chunk, of, names, times), problem, chunks, "samples"
        )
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
    warnings += _cautions(problem, of, optimal, names)
    return QuantityValues(values, _times(problem, times)[::stride] if timed else None, warnings)
