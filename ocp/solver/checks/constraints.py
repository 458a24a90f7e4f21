"""Each constraint along an integrated path: whether it holds, when it binds, and its price."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.model.events import SAME_TIME, EventKind
from ocp.model.language.expression import walk
from ocp.model.language.scope import Formula
from ocp.model.member_texts import constraint_names
from ocp.model.problem import Problem
from ocp.model.structure import Constraint
from ocp.numerics.arrays import Array, Mask, equal_runs
from ocp.numerics.scaling import Scales, violations
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.solver.tuning import CHECK

BROKEN = CHECK.broken
_TOLD = 6  # broken constraints, of which a message gives the numbers


@dataclass(frozen=True)
class ConstraintStatus:
    """In the user's units. `value` is the left side where the constraint is tightest."""

    constraint: str
    kind: str
    active: bool
    violation: float
    size: float
    value: float
    shadow_price: float | None
    binds: list[tuple[float, float]]

    @property
    def relative_violation(self) -> float:
        return self.violation / self.size

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "size"}


def _spans(tight: Mask, times: list[float]) -> list[tuple[float, float]]:
    """When a constraint is tight. A very brief gap is no gap."""
    spans: list[tuple[float, float]] = []
    for first, last in equal_runs(tight):
        if tight[first]:
            joins = spans and times[first] - spans[-1][1] < 5e-3 * (times[-1] - times[0])
            spans.append((spans.pop()[0] if joins else times[first], times[last - 1]))
    return spans


def is_bygone(problem: Problem, constraint: Constraint) -> bool:
    """Whether it is a constraint at times whose states no plan can change any more."""
    if not problem.past or constraint.kind != "at":
        return False
    times = [
        Formula(node.args[1], side.entry)
        for side in (constraint.left, constraint.right)
        for node in walk(side.node)
        if node.op == "at"
    ]
    latest = max(map(problem.constant, times))
    now = problem.now
    return latest < now or (latest == now and all(t != now for t, _ in problem.firings))


def _row_of_now(system: System, path: Trajectory) -> int:
    """The first on which path constraints count."""
    if not system.problem.past:
        return 0
    return int(path.t.searchsorted(system.problem.now + SAME_TIME * system.horizon, "right")) - 1


def _end_violations(system: System, at_end: Array) -> Array:
    return end_excesses(system, at_end).clip(0)


def _excesses(system: System, path: Trajectory) -> tuple[Array, Array]:
    """The values of g in g <= 0 or g == 0: of the path constraints from now on, and of the rest."""
    along, at_end = _all_excesses(system, path)
    return along[_row_of_now(system, path) :], at_end


def _all_excesses(system: System, path: Trajectory) -> tuple[Array, Array]:
    along = system.excesses(path.x, path.u, path.clock)
    if system.problem.model.step:  # a control acts only where a step begins
        acts = np.append(np.diff(path.t) > 0, False)
        latest = np.maximum.accumulate(np.arange(len(acts)) * acts).clip(acts.argmax())
        along = np.where(system.path_uses[1].any(axis=1), along[latest], along)
    return along, system.end_values(path.x[-1], path.end_clock)[1:]


def relative_violations(system: System, path: Trajectory, scales: Scales) -> Array:
    """Of the path constraints, and then of the rest. It is infinite where one has no value."""
    if not system.problem.model.constraints:
        return np.zeros(0)
    along, at_end = _excesses(system, path)
    worst = violations(along, system.path_equal).max(axis=0) / scales.path[: along.shape[1]]
    found = np.append(worst, _end_violations(system, at_end) / scales.final)
    return np.asarray(np.nan_to_num(found, nan=np.inf))


def end_excesses(system: System, at_end: Array) -> Array:
    """From the values of g. They are negative where there is room, and 0 where it is too late."""
    bygone = [is_bygone(system.problem, c) for c in system.equations.end_constraints]
    return np.where(bygone, 0.0, np.where(system.final_equal, np.abs(at_end), at_end))


def greatest_excesses(system: System, path: Trajectory) -> Array:
    """In the file's order and units. It is negative where there is room."""
    return excesses_and_durations(system, path, np.zeros(len(system.path_equal)))[0]


def excesses_and_durations(system: System, path: Trajectory, slack: Array) -> tuple[Array, Array]:
    """The `greatest_excesses`, and the time for which each is beyond its `slack`."""
    if not system.problem.model.constraints:
        return np.zeros(0), np.zeros(0)
    along, at_end = _excesses(system, path)
    along = np.where(system.path_equal, np.abs(along), along)
    beyond = along - slack
    ends = beyond[:-1], beyond[1:]
    shares = (ends[0].clip(0) + ends[1].clip(0)) / (np.abs(ends[0]) + np.abs(ends[1]) + 1e-300)
    if system.problem.model.step:
        shares = (ends[0] > 0) * 1.0
    durations = np.append(np.diff(path.t[-len(along) :]) @ shares, np.zeros(len(at_end)))
    greatest = np.append(along.max(axis=0), end_excesses(system, at_end))
    order = system.equations.file_order
    return np.nan_to_num(greatest, nan=np.inf)[order], durations[order]


def constraint_statuses(
    system: System, path: Trajectory, scales: Scales, multipliers: Array | None = None
) -> list[ConstraintStatus]:
    """In the file's order. `multipliers` has the path constraints' totals, then the final ones."""
    e = system.equations
    model = system.problem.model
    if not model.constraints:
        return []
    along, at_end = _excesses(system, path)
    sizes = np.append(scales.path[: along.shape[1]], scales.final).tolist()
    rights = system.values([c.right for c in e.path_constraints], path.x, path.u, path.clock)
    at = (path.x[-1:], path.u[-1:], path.end_clock[None])
    end_rights = system.values([c.right for c in e.end_constraints], *at)
    times = path.t.tolist()
    found = {}
    for i, constraint in enumerate(e.path_constraints + e.end_constraints):
        is_path = constraint.kind == "path"
        excess = along[:, i] if is_path else at_end[[i - along.shape[1]]]
        equal = np.array(constraint.relation == "==")
        row = int(np.argmax(np.abs(excess) if equal else excess)) - len(excess)
        right = rights[row, i] if is_path else end_rights[0, i - along.shape[1]]
        counts = not is_bygone(system.problem, constraint)
        tight = (excess > -CHECK.tight * sizes[i]) & counts
        binds = _spans(tight, times[-len(excess) :])
        if constraint.kind == "at" and binds:
            binds = [(t, t) for t in _times_of(system, constraint)]
        price = None
        if multipliers is not None:
            price = float(-model.sign * constraint.sign * multipliers[i] * tight.any()) + 0.0
        found[constraint] = ConstraintStatus(
            constraint=constraint.text,
            kind=constraint.kind,
            active=bool(tight.any()),
            violation=float(violations(excess, equal).max()) if counts else 0.0,
            size=sizes[i],
            value=float(right + constraint.sign * excess[row]),
            shadow_price=price,
            binds=binds,
        )
    return [found[constraint] for constraint in model.constraints]


def broken_before(system: System, path: Trajectory, scales: Scales) -> list[str]:
    """A warning for each constraint that the past broke, and that counts only from now on."""
    problem = system.problem
    if not (problem.past and problem.model.constraints):
        return []
    e = system.equations
    along, at_end = _all_excesses(system, path)
    earlier = violations(along[: _row_of_now(system, path)], system.path_equal).max(axis=0)
    bygone = violations(at_end, system.final_equal) - _end_violations(system, at_end)
    sizes = np.append(scales.path[: along.shape[1]], scales.final)
    each = zip(e.path_constraints + e.end_constraints, [*earlier, *bygone], sizes, strict=True)
    return [
        f"{constraint.text} was broken before now, by up to {amount:.4g}."
        for constraint, amount, size in each
        if amount > BROKEN * size
    ]


def _times_of(system: System, constraint: Constraint) -> list[float]:
    own = {node for side in (constraint.left, constraint.right) for node in walk(side.node)}
    terms = [terms for _, terms in system.problem.model.readings]
    readings = (e for e in system.problem.events if e.kind is EventKind.READING)
    return sorted({e.t for e in readings if not own.isdisjoint(terms[e.which])})


def _reach(status: ConstraintStatus) -> str:
    value = f"{status.value:.{5 if abs(status.value) < 1e4 else 7}g}"
    # The miss is rounded up, so that loosening the constraint by it is enough.
    miss = Context(3, ROUND_CEILING).create_decimal(f"{status.violation:.5g}")
    return f"reaches {value}, and misses by {float(miss):.7g}"


def _infeasible(message: str, broken: list[ConstraintStatus]) -> SolveError:
    return SolveError(message, "infeasible", {"constraints": [one.to_dict() for one in broken]})


def infeasible(broken: list[ConstraintStatus], conflict: list[str] | None = None) -> SolveError:
    """With `conflict`, each of `broken` is as near as it gets while the others hold."""
    how = "cannot be met" + " while the others hold" * bool(conflict)
    lines = _worst(
        broken, lambda one: f"{one.constraint} {how}: the nearest policy found {_reach(one)}"
    )
    head = "the constraint " if len(lines) == 1 else "these constraints cannot all be met\n    "
    if conflict:
        head = f"these constraints conflict: {'; '.join(conflict)}\n    "
    fix = "loosen it by that much, or allow stronger controls"
    return _infeasible(head + "\n    ".join([*lines, fix]), broken)


def in_conflict(broken: list[ConstraintStatus], conflict: list[str]) -> SolveError:
    """Where the one nearest policy breaks all of `broken` at once."""
    lines = _worst(broken, lambda one: f"{one.constraint} {_reach(one)}")
    head = f"these constraints cannot all be met: {'; '.join(conflict)}"
    fix = "loosen each by that much, or allow stronger controls"
    return _infeasible("\n    ".join([head, "with the nearest policy found:", *lines, fix]), broken)


def _worst(broken: list[ConstraintStatus], line: Callable[[ConstraintStatus], str]) -> list[str]:
    """A `line` for each; or where they are many, for the worst few, and one for the rest."""
    if len(broken) <= _TOLD:
        return [*map(line, broken)]
    ranked = sorted(broken, key=lambda one: -one.relative_violation)
    rest = "; ".join(constraint_names(one.constraint for one in ranked[_TOLD:]))
    return [*map(line, ranked[:_TOLD]), f"broken too, by less: {rest}"]
