"""First guesses that the user gives: in the problem file, or as an earlier answer's CSV."""

from __future__ import annotations

import os
import pathlib
from dataclasses import replace

import numpy as np

from ocp.files.sheet import Sheet, read_sheet
from ocp.files.time_axis import NAMES, find_time
from ocp.model.language.expression import calculator
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.integration import Path, integrate, rows_for
from ocp.numerics.system import System


def guessed_columns(system: System, t: Array) -> dict[str, Array]:
    """What the problem file guesses for its states and controls, at these times."""
    problem, columns = system.problem, dict[str, Array]()
    for name, control in problem.limits.items():
        if control.guess is not None:
            columns[name] = np.full(len(t), control.guess)
    guesses = problem.model.guesses
    calculators = [calculator(problem.at_time(time)) for time in t.tolist()] if guesses else []
    for name, formulas in guesses.items():
        if len(formulas) == 2:
            columns[name] = np.interp(t, t[[0, -1]], [problem.constant(f) for f in formulas])
            continue
        columns[name] = values = np.array([compute(formulas[0].node) for compute in calculators])
        if not np.isfinite(values).all():
            raise formulas[0].entry.error(
                f"this guess has no value at t = {t[np.isfinite(values).argmin()]:g}",
                "look for a division by zero, or a log or root of a negative number",
            )
    return columns


def path_through(system: System, t: Array, columns: dict[str, Array], others: Array) -> Path:
    """The path with these `columns`, where the other controls take the values `others`.

    States that have no column are integrated, or held at their initial values if that fails.
    """
    problem, u, x0 = system.problem, np.tile(others, (len(t), 1)), system.x0.copy()
    for j, name in enumerate(problem.controls):
        u[:, j] = columns.get(name, u[:, j])
    given = {i: columns[name] for i, name in enumerate(problem.states) if name in columns}
    x0[list(given)] = [values[0] for values in given.values()]
    u = np.clip(u, *system.bounds(rows_for(system, np.unique(t))[1]))
    path = integrate(system, t, u, x0.clip(system.x_low, system.x_high), rtol=1e-5)
    if given and not path.complete:
        path = replace(path, x=np.tile(x0, (len(t), 1)), totals=np.zeros_like(path.totals))
    for i, values in given.items():
        path.x[:, i] = values
    return path


def path_from(system: System, t: Array, columns: dict[str, Array], others: Array) -> Path:
    """As `path_through`, but the states follow from guessed controls where they can.

    That path obeys the dynamics, which makes it the safer start.
    """
    problem = system.problem
    if any(name in columns for name in problem.controls):
        free = {name for name, initial in problem.initial.items() if initial.free}
        causes = {n: c for n, c in columns.items() if n in free or n in problem.controls}
        if (path := path_through(system, t, causes, others)).complete:
            return path
    return path_through(system, t, columns, others)


def through_guessed_states(system: System, path: Path) -> Path | None:
    """`path` with the file's guesses for the states, unless it has them already."""
    columns, x = guessed_columns(system, path.t), path.x.copy()
    for i, name in enumerate(system.problem.states):
        x[:, i] = columns.get(name, x[:, i])
    return None if np.allclose(x, path.x) else replace(path, x=x)


def times_in(sheet: Sheet, problem: Problem) -> Array:
    """The times of a table whose other columns are named for the states and controls."""
    own = {
        i for i, title in enumerate(sheet.header) if title in (*problem.states, *problem.controls)
    }
    if not (axis := find_time(sheet, problem.calendar, own)):
        raise sheet.error(None, "there is no time column", "name one t, day, time or date")
    return np.array(axis.t)


def read_guess(system: System, file: str | os.PathLike[str]) -> Path:
    """The controls and states in a table, stretched to the horizon. Any of them may be missing."""
    problem = system.problem
    names = [*problem.controls, *problem.states]
    sheet = read_sheet(pathlib.Path(file), [*NAMES, *names])
    given = times_in(sheet, problem)
    if len(given) < 2 or (np.diff(given) < 0).any() or given[-1] == given[0]:
        raise sheet.error(None, "the times do not rise", "give two or more rows, sorted by time")
    end = float(np.clip(given[-1], problem.end.low, problem.end.high))
    t, middle = rows_for(system, np.linspace(problem.start, end, 401))
    shares = (t + 1e-6 * (middle - t) - t[0]) / np.ptp(t)
    columns = {
        name: np.interp(given[0] + shares * np.ptp(given), given, sheet.numbers(index))
        for index, name in enumerate(sheet.header)
        if name in names
    }
    if not columns:
        sheet.column(names[0])
    return path_from(system, t, columns, system.off)
