"""Which lines stand for a grouped name, where there are too many members to show each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.amounts import is_an_amount
from ocp.model.language.arrays import Group
from ocp.model.language.expression import families
from ocp.model.problem import Problem
from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Index, trapezoid_weights
from ocp.solver.solution import Solution

MANY = 20  # members of one name: a model with more is summarised
_MOST = 8  # members of a crossed name that a small model shows one by one


def _has_many_members(model: Model) -> bool:
    names = [*model.states, *model.controls, *model.triggers, *model.decided]
    return any(len(members) > MANY for members in families(names).values())


def is_large(problem: Problem) -> bool:
    """Whether its output tells of totals and the largest members, and not of each member."""
    return problem.model.derived(_has_many_members)


def _folded_title(problem: Problem, family: str, over: list[Group]) -> str:
    how = "summed" if is_summed(problem, family) else "mean"
    groups = " and ".join(group.name for group in over)
    return problem.model.title(family) + f", {how} over {groups}" * bool(over)


def is_summed(problem: Problem, family: str) -> bool:
    """Whether its members are folded by their sum, or else by their mean."""
    kind = problem.model.scope.kinds[family]
    return kind == "state" or (kind == "control" and is_an_amount(problem, family))


def _folded(problem: Problem, family: str) -> list[Group]:
    """The groups to fold: all in a large model, or else all but the first of a wide name."""
    axes = problem.model.scope.axes(family)
    if is_large(problem):
        return [*axes]
    return [*axes[1:]] if len(problem.model.scope.members(family)) > _MOST else []


def member_title(problem: Problem, name: str) -> str:
    """Of a control: its member alone, if no other control could be meant."""
    if len(problem.interventions) == 1 and "[" in name:
        return problem.model.labels.get(name) or name.partition("[")[2][:-1]
    return problem.model.labels.get(name, name) if "[" in name else name


def family_title(problem: Problem, family: str) -> str:
    return _folded_title(problem, family, _folded(problem, family))


def fold(problem: Problem, family: str, values: Array, keep: Group | None = None) -> Array:
    """The sum or the mean over the members, which run along the last axis of `values`.

    A last axis remains for the members of the group to `keep`.
    """
    axes = problem.model.scope.axes(family)
    lead = values.ndim - 1
    table = values.reshape(*values.shape[:lead], *(len(group.members) for group in axes))
    over = tuple(lead + k for k, group in enumerate(axes) if group != keep)
    return np.asarray(table.sum(over) if is_summed(problem, family) else table.mean(over))


def member_lines(solution: Solution, family: str) -> dict[str, Array]:
    """By label, which is empty for a single line."""
    problem = solution.problem
    scope = problem.model.scope
    if not _folded(problem, family):
        return {name[len(family) + 1 : -1]: solution[name] for name in scope.members(family)}
    if is_large(problem):
        return {"": fold(problem, family, solution[family])}
    first = scope.axes(family)[0]
    return dict(zip(first.members, fold(problem, family, solution[family], first).T, strict=True))


def is_pulsed(problem: Problem, family: str) -> bool:
    controls = problem.model.controls
    return all(n in controls and controls[n].pulsed for n in problem.model.scope.members(family))


def pulse_rows(solution: Solution, family: str) -> tuple[Array, Index]:
    """The time of each pulse that uses these controls, and the row that holds their values."""
    names = {*solution.problem.model.scope.members(family)}
    times = np.array([pulse["t"] for pulse in solution.pulses if names & {*pulse["controls"]}])
    return times, np.searchsorted(solution.t, times + 1e-9 * np.ptp(solution.t)) - 1


def _row_weights(solution: Solution, family: str) -> Array:
    """Of a mean over time, or over the pulses. In discrete time a value lasts for its step."""
    t = solution.t
    if is_pulsed(solution.problem, family):
        weights = np.bincount(pulse_rows(solution, family)[1], minlength=len(t)).astype(float)
    elif solution.problem.steps:
        weights = np.append(np.diff(t), 0)
    else:
        weights = trapezoid_weights(t)
    return np.asarray(weights / (weights.sum() or 1))


@dataclass(frozen=True)
class Breakdown:
    """A name by one of its groups, with any others folded. `values` has a column for each member.

    Its `sizes` are each member's peak for a state, and its mean for a control or a trigger.
    """

    family: str
    group: Group
    title: str
    values: Array
    sizes: Array
    measure: str  # what the sizes are, in words

    def largest(self, count: int) -> list[int]:
        """Their places in the group, the largest first."""
        return [*np.argsort(-np.abs(self.sizes), kind="stable")[:count].tolist()]


def breakdown(solution: Solution, family: str, group: Group) -> Breakdown:
    problem = solution.problem
    scope = problem.model.scope
    values = fold(problem, family, solution[family], group)
    title = _folded_title(problem, family, [g for g in scope.axes(family) if g != group])
    if scope.kinds[family] == "state":
        return Breakdown(family, group, title, values, np.abs(values).max(axis=0), "peak")
    measure = "mean over the pulses" if is_pulsed(problem, family) else "mean over time"
    return Breakdown(family, group, title, values, _row_weights(solution, family) @ values, measure)
