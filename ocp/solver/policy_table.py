"""A given policy: a solution, or a table that ocp or a person wrote."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ocp.errors import InputError, suggest
from ocp.files.selection import WHOLE, Selection
from ocp.files.sheet import source_of
from ocp.model.controls import Control
from ocp.model.events import SAME_TIME
from ocp.model.language.expression import family_of
from ocp.model.member_texts import folded_warnings, some
from ocp.model.problem import Problem
from ocp.model.reading.policy_rows import Columns
from ocp.model.reading.policy_sheet import PolicyReader, joins_distant_rows
from ocp.model.structure import NamedPlan
from ocp.numerics.arrays import Array, peak
from ocp.numerics.piecewise import between_rows
from ocp.numerics.policy import Policy
from ocp.solver.policy_functions import sampled_policy
from ocp.solver.rules import policy_under
from ocp.solver.search.guesses import Guess
from ocp.solver.search.restart import Restart
from ocp.solver.solution import Solution
from ocp.solver.tuning import CHECK

GivenPolicy = Solution | str | os.PathLike[str] | Mapping[str, Any]  # or a data frame

_SAME = 1e-6  # of a control's size: a policy that is this close to the record agrees with it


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
    off = {name: control.off for name, control in problem.limits.items()}
    reader = PolicyReader(problem.model, problem.calendar, off)
    wanted = [name for name, initial in problem.initial.items() if initial.free or states]
    sheet = reader.sheet(*source_of(table), selection)
    columns, _ = reader.columns(sheet, wanted, hold, strict, states)
    if strict and joins_distant_rows(columns):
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
    """It must cover the time from now to the end; or, as a record, to `data_until`."""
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
    covers = t[0] <= problem.now + 1e-6 * (end - problem.start) and reaches(policy, problem, end)
    if not (covers or end <= problem.now or (isinstance(given, Solution) and data_until is None)):
        why = (
            "" if data_until is None or t[-1] >= end else f", and ends before the data, at {end:g}"
        )
        raise InputError(
            f"{name}: the policy runs from {t[0]:g} to {t[-1]:g}{why}\n"
            f"    add rows so that it covers {problem.now:g} to {end:g}"
        )
    warnings += _warnings(problem, columns) + _overruled(problem, policy)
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
    if not (problem.past and problem.start <= t[0] <= problem.now < t[-1]):
        t = t + (problem.start - t[0])
    policy = _as_policy(problem, columns | {"t": t})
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


def _breaches(problem: Problem, name: str, t: Array, values: Array) -> dict[str, str]:
    """By the setting of this control that the `values` break from now on, a sentence."""
    control = problem.limits.get(name) or problem.decided[name]
    found = {}
    # What was done need not have kept the rules, but a change from it counts.
    later = max(int(t.searchsorted(problem.now, "right")) - 1, 0) if problem.past else 0
    since = min(int(t.searchsorted(problem.now)), later)
    if _leaves_its_bounds(control, values[later:]):
        found["bounds"] = f"the policy takes {name} outside its bounds."
    start = np.array([problem.start])
    first = between_rows(t, values[:, None], start, start).item()
    if control.rate and _outruns(control, t[since:], values[since:]):
        found["rate"] = f"the policy changes {name} faster than its `rate` allows."
    elif not problem.past and control.outruns_history(first, CHECK.broken * np.abs(values).max()):
        found["rate"] = f"the policy takes {name} further from its [history] than `rate` allows."
    return found


def broken_settings(problem: Problem, policy: Policy) -> list[str]:
    """Such as "the rate of u"."""
    found = [
        f"the {setting} of {family_of(name)}"
        for name, values in policy.controls.items()
        if not problem.limits[name].is_held
        for setting in _breaches(problem, name, policy.t, values)
    ]
    return [*dict.fromkeys(found)]


def _overruled(problem: Problem, policy: Policy) -> list[str]:
    """A warning, if the policy tells another past than the record does."""
    if not (record := problem.past):
        return []
    done = Policy(record.t, record.controls)
    last = min(record.now, policy.t[-1])
    edges = np.unique(np.append(policy.t, record.t).clip(max(problem.start, policy.t[0]), last))
    lasting = np.diff(edges) > SAME_TIME * (last - problem.start)
    t = side = ((edges[1:] + edges[:-1]) / 2)[lasting]
    if problem.steps:
        t = np.array([step for step in problem.steps if edges[0] <= step < last])
        side = t + SAME_TIME * (last - problem.start)
    given = policy.at(t, side)
    recorded = done.at(t, side)
    pairs = {name: (given[name], recorded[name]) for name in given if name in recorded and len(t)}
    for name in policy.values.keys() & record.values.keys():
        pairs[name] = (np.array([policy.values[name]]), np.array([record.values[name]]))
    differing = sorted(n for n, (a, b) in pairs.items() if peak(a - b) > _SAME * peak(b))
    if not differing:
        return []
    return [
        f"before {record.now:g}, the policy differs from [past] in {some(differing)}. The past "
        "wins, and the policy counts from then on."
    ]


def _warnings(problem: Problem, columns: Columns) -> list[str]:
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
        warnings += _breaches(problem, name, columns["t"], values).values()
    return folded_warnings(warnings)
