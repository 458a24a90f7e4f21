"""A given policy: a solution, or a table that ocp or a person wrote."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ocp.errors import InputError, suggest
from ocp.files.cells import is_number
from ocp.files.selection import WHOLE, Selection
from ocp.files.sheet import Sheet, read_sheet, source_of
from ocp.files.time_axis import find_time
from ocp.files.time_columns import NAMES
from ocp.model.controls import Control
from ocp.model.language.expression import families, family_of
from ocp.model.member_texts import FEW, folded_warnings, some
from ocp.model.problem import Problem
from ocp.model.structure import NamedPlan
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.solver.policy_functions import sampled_policy
from ocp.solver.policy_rows import Columns, PolicyRows, keys_of
from ocp.solver.rules import policy_under
from ocp.solver.search.guesses import Guess
from ocp.solver.search.restart import Restart
from ocp.solver.solution import Solution
from ocp.solver.tuning import CHECK

GivenPolicy = Solution | str | os.PathLike[str] | Mapping[str, Any]  # or a data frame

_OF_PLANS = ("until", "cost", "burden", "spent on controls")


def _columns(sheet: Sheet, problem: Problem, states: bool) -> dict[str, int]:
    """A column with a group's name serves each member that has none."""
    own = {*problem.states, *problem.controls, *problem.model.triggers}
    found = {}
    free = [name for name, initial in problem.initial.items() if initial.free or states]
    for name in [*problem.controls, *problem.decided, *free]:
        for spelling in (name, family_of(name)):
            index = sheet.find(spelling)
            if index is not None and (
                sheet.header[index] == name or sheet.header[index] not in own
            ):
                found[name] = index
                break
    return found


def _unknown(sheet: Sheet, problem: Problem, used: set[int]) -> list[str]:
    """The columns of numbers that mean nothing to this model."""
    known = {*problem.model.scope.kinds, *NAMES, *_OF_PLANS}
    known |= {*problem.model.outcomes, *families(problem.model.outcomes)}
    return [
        title
        for i, title in enumerate(sheet.header)
        if i not in used
        and title
        and title.removeprefix("costate_").removesuffix(": total") not in known
        and any(map(is_number, sheet.cells(i, 20)))
    ]


def _read(
    problem: Problem,
    table: Any,
    hold: bool,
    strict: bool,
    warnings: list[str],
    selection: Selection = WHOLE,
    states: bool = False,
) -> Columns:
    """With `states`, their columns are read too, and will do in place of the controls'."""
    file, content = source_of(table)
    scope = problem.model.scope
    names = [*NAMES, *problem.controls, *families(problem.controls), *scope.groups]
    sheet = read_sheet(file, names, content, selection)
    found = _columns(sheet, problem, states)
    of_model = {*problem.states, *problem.controls, *families(problem.controls)}
    own = {i for i, name in enumerate(sheet.header) if name in of_model}
    keys = keys_of(sheet, problem, own | {*found.values()})
    labelling = {key.column for key in keys.values()}
    if not (axis := find_time(sheet, problem.calendar, own | labelling)):
        raise sheet.error(None, "there is no time column", "name one t, day, time or date")
    rows = PolicyRows(sheet, problem, axis, found, keys)
    chosen = {sheet.column(name) for name, _ in selection.where}
    unknown = _unknown(sheet, problem, {*axis.columns, *found.values(), *labelling, *chosen})
    for title in unknown[:FEW]:
        if strict or (problem.controls and not found):
            names = [*problem.controls, *families(problem.controls)]
            raise sheet.error(None, f"'{title}' is an unknown control", suggest(title, names))
        sheet.warn(f"'{title}' is no control of this model, and is left out.")
    if unknown[FEW:]:
        sheet.warn(f"more columns are left out: {some(unknown[FEW:])}.")
    if problem.controls and not (
        set(found) & {*problem.controls, *problem.decided} or (states and found)
    ):
        sheet.column(problem.controls[0])
    columns = rows.columns(hold)
    t = columns["t"]
    values = np.array([columns[name] for name in found if name in columns]).reshape(-1, len(t))
    long = np.diff(t) > 0.1 * (t[-1] - t[0])
    if strict and np.diff(values)[:, long].any() and (np.diff(t) > 0).all():
        sheet.warn("straight lines join its rows; --hold keeps each value until the next.")
    warnings += sheet.warnings
    return columns


def reaches(policy: Policy, problem: Problem, time: float) -> bool:
    return bool(policy.t[-1] >= time - 1e-6 * (time - problem.start))


def _as_policy(problem: Problem, columns: Columns) -> Policy:
    free = [name for name, initial in problem.initial.items() if initial.free]
    controls = {name: columns[name] for name in problem.controls if name in columns}
    values = {
        name: float(columns[name][0]) for name in (*problem.decided, *free) if name in columns
    }
    return Policy(columns["t"], controls, values)


def plan_named(problem: Problem, given: GivenPolicy) -> NamedPlan | None:
    """One of the file's [plans]. A word that names neither a plan nor a file is refused."""
    plans = problem.model.plans
    if not isinstance(given, str | Path):
        return None
    if plans and str(given) not in plans and not (Path(given).suffix or os.path.exists(given)):
        raise InputError(f"there is no plan or file '{given}'\n    {suggest(str(given), plans)}")
    return plans.get(str(given))


def _columns_of(policy: Policy) -> Columns:
    values = {name: np.full(len(policy.t), value) for name, value in policy.values.items()}
    return {"t": policy.t, **policy.controls, **values}


def read_policy(
    problem: Problem,
    given: GivenPolicy,
    hold: bool,
    warnings: list[str],
    data_until: float | None = None,
    selection: Selection = WHOLE,
) -> Policy:
    """It must cover the horizon; or, as a record of what was done, the time to `data_until`."""
    name = str(given) if isinstance(given, str | os.PathLike) else "the policy"
    plan = plan_named(problem, given)
    if plan and plan.table:
        return read_policy(problem, plan.table, plan.hold, warnings, data_until, plan.selection)
    if plan:
        columns = _columns_of(policy_under(problem, plan))
    elif isinstance(given, Solution):
        columns = given.columns
    elif isinstance(given, Mapping):
        columns = sampled_policy(problem, given, data_until)
    else:
        columns = _read(problem, given, hold, data_until is not None, warnings, selection)
    policy = _as_policy(problem, columns)
    t = policy.t
    end = problem.end.low if data_until is None else data_until
    covers = t[0] <= problem.start + 1e-6 * (end - problem.start) and reaches(policy, problem, end)
    if not (covers or (isinstance(given, Solution) and data_until is None)):
        why = (
            "" if data_until is None or t[-1] >= end else f", and ends before the data, at {end:g}"
        )
        raise InputError(
            f"{name}: the policy runs from {t[0]:g} to {t[-1]:g}{why}\n"
            f"    add rows so that it covers {problem.start:g} to {end:g}"
        )
    warnings += _warnings(problem, columns)
    return policy


def read_guess(problem: Problem, given: GivenPolicy) -> Guess:
    """It is stretched to the horizon. A table may give states too, or states alone."""
    restart = None
    if plan_named(problem, given):
        columns = _columns_of(read_policy(problem, given, False, []))
    elif isinstance(given, Solution):
        if (given.problem.states, given.problem.controls) != (problem.states, problem.controls):
            raise InputError(
                "the guess belongs to another model\n    use `with_values` to change a problem"
            )
        columns = given.columns
        if given.search and given.problem.model is problem.model:
            restart = Restart.of(given.search.best.optima[0].last)
    elif isinstance(given, Mapping):
        columns = sampled_policy(problem, given, None)
    else:
        columns = _read(problem, given, False, False, [], states=True)
    t = columns["t"]
    if t[-1] == t[0]:
        name = str(given) if isinstance(given, str | os.PathLike) else "the guess"
        raise InputError(
            f"{name}: the times do not rise\n    give two or more rows, sorted by time"
        )
    policy = _as_policy(problem, columns | {"t": t + (problem.start - t[0])})
    end = min(max(policy.t[-1], problem.end.low), problem.end.high)
    states = {name: columns[name] for name in problem.states if name in columns}
    return Guess(policy.ending(end), states, restart)


def _outruns(control: Control, t: Array, values: Array) -> bool:
    """Whether it changes from one row to the next by more than its rate allows, in its window."""
    assert control.rate
    allowed = control.rate * np.maximum(np.diff(t), control.step or 0)
    within = (t[:-1] > control.opens) & (t[1:] < control.closes)
    slack = CHECK.broken * np.abs(values).max()
    return bool((np.abs(np.diff(values)) > allowed + slack)[within].any())


def _leaves_its_bounds(control: Control, values: Array) -> bool:
    excess = np.abs(values - values.clip(control.low, control.high))
    outside = excess > 1e-9 * np.maximum(1, np.abs(values))  # plan.csv is rounded
    return bool((outside & (values != control.off)).any())


def broken_settings(problem: Problem, policy: Policy) -> list[str]:
    """Such as "the rate of u", for what `policy` breaks from now on."""
    found = []
    later = slice(max(int(policy.t.searchsorted(problem.now, "right")) - 1, 0), None)
    for name, values in policy.controls.items():
        control = problem.limits[name]
        if not control.is_held and _leaves_its_bounds(control, values[later]):
            found.append(f"the bounds of {family_of(name)}")
        if control.rate and _outruns(control, policy.t[later], values[later]):
            found.append(f"the rate of {family_of(name)}")
    return [*dict.fromkeys(found)]


def _warnings(problem: Problem, columns: Columns) -> list[str]:
    warnings = []
    start = np.array([problem.start])
    for name, control in {**problem.limits, **problem.decided}.items():
        if control.is_held:
            continue
        if name not in columns:
            warnings.append(f"the policy has no column for {name}, so it is off.")
            continue
        values = columns[name]
        if name in problem.decided and np.ptp(values):
            warnings.append(f"{name} is decided once, so only its first value is used.")
        if _leaves_its_bounds(control, values):
            warnings.append(f"the policy takes {name} outside its bounds.")
        if control.rate and _outruns(control, columns["t"], values):
            warnings.append(f"the policy changes {name} faster than its `rate` allows.")
        first = between_rows(columns["t"], values[:, None], start, start).item()
        if control.outruns_history(first, CHECK.broken * np.abs(values).max()):
            warnings.append(
                f"the policy takes {name} further from its [history] than `rate` allows."
            )
    return folded_warnings(warnings)
