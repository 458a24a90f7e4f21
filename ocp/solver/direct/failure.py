"""When no start gives a checked answer: is the problem infeasible, unbounded, or undefined?"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ocp.errors import SolveError
from ocp.model.controls import Control, Range
from ocp.model.language.expression import apply, number, symbol
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.structure import Free, Objective
from ocp.numerics.close_rows import close_rows
from ocp.numerics.integration import Path, integrate, objective_of, rows_for
from ocp.numerics.scaling import violations
from ocp.numerics.system import System
from ocp.numerics.trajectory import BINDS
from ocp.solver.checks.constraints import ConstraintStatus, constraint_statuses, infeasible
from ocp.solver.checks.diagnosis import why_incomplete
from ocp.solver.checks.verification import check_tolerance
from ocp.solver.direct.search import Search
from ocp.solver.initial_guesses import extreme_paths

Bounded = TypeVar("Bounded", Range, Control)

_SLACK = "slack "  # no name of the user's holds a space


def _elastic(problem: Problem, sizes: dict[int, float]) -> Problem:
    """The problem of breaking the constraints in `sizes` as little as can be, keeping the rest."""
    model, slack = problem.model, symbol(_SLACK)
    constraints = []
    for i, constraint in enumerate(model.constraints):
        if i not in sizes:
            constraints.append(constraint)
            continue
        for relation, sign in (("<=", 1), (">=", -1)):
            if constraint.relation in (relation, "=="):
                give = apply("*", number(sign * sizes[i]), slack)
                right = replace(constraint.right, node=apply("+", constraint.right.node, give))
                constraints.append(replace(constraint, relation=relation, right=right))
    elastic = replace(
        model,
        scope=model.scope.extended({_SLACK: "state"}),
        states={**model.states, _SLACK: Free(model.root, {})},
        dynamics={**model.dynamics, _SLACK: Formula(number(0), model.root)},
        objective=Objective(None, Formula(apply("+", number(1), slack), model.root), "minimize"),
        constraints=tuple(constraints),
        _derived={},
    )
    return replace(
        problem, model=elastic, initial={**problem.initial, _SLACK: Range(0, math.inf, 1)}
    )


class _Nearest(NamedTuple):
    path: Path
    slack: float  # relative
    tight: set[str]  # the constraints that hold it back
    agreed: bool  # whether every start came to this


def _nearest(search: Search, which: Collection[int], starts: int) -> _Nearest | None:
    """The path that comes nearest to keeping the constraints `which`, while it keeps the rest."""
    system, n = search.system, len(search.system.problem.states)
    sizes = [o.size for o in constraint_statuses(system, search.paths[0], search.scales)]
    problem = _elastic(system.problem, {i: sizes[i] for i in which})
    inner = search.of(System(problem))
    stages = []
    for stage in inner.coarse_each(itertools.islice(inner.guesses(), starts)):
        stages.append(stage)
        if stage.trajectory.objective - 1 <= check_tolerance(search.tol):
            break
    if not stages:
        return None
    values = [stage.trajectory.objective for stage in stages]
    stage, agreed = stages[np.argmin(values)], len(stages) == starts and np.ptp(values) < 1e-3
    # If no mesh has been solved yet, a policy that is feasible on this one is all that is wanted.
    # With no slack to remove, its controls are arbitrary, and refining them takes long.
    if search.incumbent.solved or min(values) - 1 > check_tolerance(search.tol):
        with contextlib.suppress(SolveError):
            stage = inner.refinement(stage).refine(stage, 1e-5, switches=False)[0]
    found = stage.trajectory
    rows = close_rows(found, 1e-5)[0]
    path = integrate(system, rows.t, rows.u, np.append(rows.x[0, :n], system.x0[n:]))
    prices = np.append(found.binding.sum(axis=0), np.abs(found.multipliers) * found.scales.final)
    ordered = problem.model.constraints_of("path", "final", "integral")
    tight = {c.text for c, price in zip(ordered, prices, strict=True) if price > 1e4 * BINDS}
    return _Nearest(path, found.objective - 1, tight, bool(agreed)) if path.complete else None


def feasible_path(search: Search, starts: int, last: bool) -> Path | None:
    """A path that keeps the constraints, if one is found. Raises if they cannot be kept.

    Unless this is the `last` thing to try, that takes all the starts to agree.
    """
    system = search.system
    constraints = system.problem.model.constraints
    if not (constraints and system.has_choices):
        return None
    joint = _nearest(search, range(len(constraints)), starts)
    if joint is None or joint.slack <= check_tolerance(search.tol):
        return joint and joint.path
    if not (joint.agreed or last):
        return None
    path, tight = joint.path, joint.tight
    conflict = [i for i, c in enumerate(constraints) if c.text in tight] or [
        *range(len(constraints))
    ]

    def along(path: Path) -> list[ConstraintStatus]:
        return constraint_statuses(system, path, search.scales)

    if 1 < len(conflict) <= 4:  # how near each gets while the others hold
        alone = {i: _nearest(search, [i], 2) for i in conflict}
        if reached := [along(found.path)[i] for i, found in alone.items() if found]:
            raise infeasible(reached, [constraints[i].text for i in conflict])
    broken = [o for i, o in enumerate(along(path)) if i in conflict and o.relative_violation > 1e-9]
    if not broken:
        return path
    raise infeasible(broken)


def _boxed(item: Bounded, centre: float, reach: float) -> Bounded:
    low = item.low if math.isfinite(item.low) else min(centre, item.high) - reach
    return replace(
        item, low=low, high=item.high if math.isfinite(item.high) else max(centre, low) + reach
    )


def bounded_path(search: Search) -> Path | None:
    """The best path within ever wider bounds. Raises unless the gains die down."""
    problem, scales = search.system.problem, search.scales
    ranges: dict[str, Range | Control] = {
        **problem.limits,
        **problem.initial,
        "the final time": problem.end,
    }
    loose = [name for name, item in ranges.items() if math.isinf(item.high - item.low)]
    if not loose:
        return None
    values, paths = [], []
    for reach in (1e1, 1e2, 1e3, 1e4):
        controls = zip(problem.limits.items(), scales.controls, strict=True)
        states = zip(problem.initial.items(), scales.states, strict=False)
        end = problem.end
        boxed = replace(
            problem,
            limits={name: _boxed(c, c.off, reach * size) for (name, c), size in controls},
            initial={name: _boxed(r, r.guess, reach * size) for (name, r), size in states},
            end=_boxed(end, end.guess, reach**0.5 * (end.guess - problem.start)),
        )
        inner = search.of(System(boxed))
        if not (stage := next(inner.coarse_each(inner.paths[:1]), None)):
            break
        paths.append(stage.trajectory.path())
        values.append(stage.trajectory.objective)
    gains = -np.diff(values)
    if len(gains) > 1 and gains.min() > 1e-3 * abs(values[0]) and gains[-1] > 0.7 * gains[-2]:
        shown = ", ".join(f"{problem.model.sign * value:.4g}" for value in values)
        raise SolveError(
            f"the problem looks unbounded: as ever wider bounds are put on {', '.join(loose)}, the "
            f"objective keeps improving ({shown})\n"
            "    add the missing min or max, or a constraint, or check `sense`",
            "unbounded",
        )
    return paths[int(np.argmin(values))] if paths else None


def raise_if_undefined(search: Search) -> None:
    """If something has no value under a simple policy, say what and when."""
    system = search.system
    for path in extreme_paths(system):
        if not (path.complete and math.isfinite(objective_of(system, path))):
            raise SolveError(
                f"{why_incomplete(system, path)}\n"
                "    correct the expression, or bound the controls so that it keeps a value"
            )


def raise_if_plainly_infeasible(search: Search) -> None:
    """Constraints that nothing can change: at the start, or when there is nothing to choose."""
    system, path, limit = search.system, search.paths[0], check_tolerance(search.tol)
    if not system.problem.model.constraints:
        return
    if not system.has_choices:
        t, middle = rows_for(system, np.linspace(path.t[0], path.t[-1], 2001))
        path = integrate(system, t, system.bounds(middle)[0])
        broken = [
            o
            for o in constraint_statuses(system, path, search.scales)
            if o.relative_violation > limit
        ]
        if broken and path.complete:
            raise infeasible(broken)
    by_state, by_control = system.path_uses
    fixed = ~(by_state @ (system.x_low < system.x_high) | by_control @ (system.low < system.high))
    excess = system.running_and_path(path.x[:1], path.u[:1], path.clock[:1])[1][0]
    broken_by = violations(excess, system.path_equal)
    for i in np.flatnonzero(fixed & (broken_by > limit * search.scales.path)):
        text, amount = system.equations.path_constraints[i].text, float(broken_by[i])
        if math.isfinite(amount):
            status = {"constraint": text, "active": True, "violation": amount}
            raise SolveError(
                f"the constraint {text} cannot be met: the initial state already breaks it by "
                f"{amount:.6g}\n    loosen it, or correct the initial values",
                "infeasible",
                {"constraints": [status | {"shadow_price": None}]},
            )
