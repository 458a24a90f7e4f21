"""A given policy: a solution, or a table that ocp or a person wrote."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp.errors import InputError, suggest
from ocp.files.cells import is_number
from ocp.files.sheet import Sheet, read_sheet, source_of
from ocp.files.time_axis import NAMES, find_time
from ocp.model.language.expression import families, family_of
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.solver.policy_functions import sampled_policy
from ocp.solver.solution import Solution

Policy = Solution | str | os.PathLike[str] | Mapping[str, Any]  # or a data frame
Columns = dict[str, Array]  # t, controls and free initial values; straight between the rows

_OF_PLANS = ("until", "cost", "burden")


def _columns(sheet: Sheet, problem: Problem) -> dict[str, int]:
    """A column with a group's name serves each member that has none."""
    own, found = {*problem.states, *problem.controls, *problem.model.triggers}, {}
    free = [name for name, initial in problem.initial.items() if initial.free]
    for name in [*problem.controls, *problem.decided, *free]:
        for spelling in (name, family_of(name)):
            index = sheet.find(spelling)
            if index is not None and sheet.header[index] not in own - {name}:
                found[name] = index
                break
    return found


def _unknown(sheet: Sheet, problem: Problem, used: set[int]) -> list[str]:
    """The columns of numbers that mean nothing to this model."""
    known = {*problem.model.scope.kinds, *problem.model.outcomes, *NAMES, *_OF_PLANS}
    return [
        title
        for i, title in enumerate(sheet.header)
        if i not in used
        and title
        and title.removeprefix("costate_") not in known
        and any(map(is_number, sheet.cells(i, 20)))
    ]


def _read(problem: Problem, table: Any, hold: bool, strict: bool, warnings: list[str]) -> Columns:
    file, content = source_of(table)
    sheet = read_sheet(file, [*NAMES, *problem.controls], content)
    own = {i for i, name in enumerate(sheet.header) if name in {*problem.states, *problem.controls}}
    if not (axis := find_time(sheet, problem.calendar, own)):
        raise sheet.error(None, "there is no time column", "name one t, day, time or date")
    t, found = np.array(axis.t), _columns(sheet, problem)
    for title in _unknown(sheet, problem, {*axis.columns, *found.values()}):
        if strict or (problem.controls and not found):
            names = [*problem.controls, *families(problem.controls)]
            raise sheet.error(None, f"'{title}' is an unknown control", suggest(title, names))
        sheet.warn(f"'{title}' is no control of this model, and is left out.")
    if problem.controls and not set(found) & {*problem.controls, *problem.decided}:
        sheet.column(problem.controls[0])
    if (back := np.flatnonzero(np.diff(t) < 0)).size:
        raise sheet.error(int(back[0]) + 1, "the time goes back", "sort the rows by time")
    columns = {name: np.array(sheet.numbers(index)) for name, index in found.items()}
    if "until" in sheet.header and "until" not in found:  # a plan.csv
        last = sheet.numbers(sheet.column("until"))[-1]
    elif hold:
        last = t[-1]
    else:
        values = np.array([*columns.values()]).reshape(-1, len(t))
        long = np.diff(t) > 0.1 * (t[-1] - t[0])
        if strict and np.diff(values)[:, long].any() and (np.diff(t) > 0).all():
            sheet.warn("straight lines join its rows; --hold keeps each value until the next.")
        warnings += sheet.warnings
        return {"t": t, **columns}
    warnings += sheet.warnings
    held = {name: values.repeat(2) for name, values in columns.items()}
    return {"t": np.append(t.repeat(2)[1:], last), **held}


def reaches(columns: Columns, problem: Problem, time: float) -> bool:
    return bool(columns["t"][-1] >= time - 1e-6 * (time - problem.start))


def read_policy(
    problem: Problem,
    policy: Policy,
    hold: bool,
    warnings: list[str],
    data_until: float | None = None,
) -> Columns:
    """It must cover the horizon; or, as a record of what was done, the time to `data_until`."""
    if isinstance(policy, Solution):
        name, columns = "the policy", policy.columns
        if data_until is None:
            return columns
    elif isinstance(policy, Mapping):
        name, columns = "the policy", sampled_policy(problem, policy, data_until)
    else:
        name = str(policy) if isinstance(policy, str | os.PathLike) else "the policy"
        columns = _read(problem, policy, hold, data_until is not None, warnings)
    t, end = columns["t"], problem.end.low if data_until is None else data_until
    if t[0] > problem.start + 1e-6 * (end - problem.start) or not reaches(columns, problem, end):
        why = (
            "" if data_until is None or t[-1] >= end else f", and ends before the data, at {end:g}"
        )
        raise InputError(
            f"{name}: the policy runs from {t[0]:g} to {t[-1]:g}{why}\n"
            f"    add rows so that it covers {problem.start:g} to {end:g}"
        )
    return columns


def policy_warnings(problem: Problem, columns: Columns) -> list[str]:
    warnings = []
    for name, control in {**problem.limits, **problem.decided}.items():
        if control.is_held:
            continue
        if name not in columns:
            warnings.append(f"the policy has no column for {name}, so it is off.")
            continue
        values = columns[name]
        if name in problem.decided and np.ptp(values):
            warnings.append(f"{name} is decided once, so only its first value is used.")
        outside = np.abs(values - values.clip(control.low, control.high)) > 1e-9
        if (outside & (values != control.off)).any():
            warnings.append(f"the policy takes {name} outside its bounds.")
    return warnings
