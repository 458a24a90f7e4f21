"""Starts from the answers to easier problems: with looser constraints, or with more bounds.

These also show that a problem is infeasible, or unbounded.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.model.controls import Control, Range
from ocp.model.language.expression import apply, number, symbol
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.structure import Free, Objective
from ocp.solver.checks.constraints import ConstraintStatus, constraint_statuses, infeasible
from ocp.solver.direct.collocation import MeshSolution
from ocp.solver.form.tabulation import close_rows, policy_of, rough_policy
from ocp.solver.runs import Run, follow_closely
from ocp.solver.search.event_order import first_answer
from ocp.solver.search.guesses import Guess, sketched, tried
from ocp.solver.search.loop import refinement_for
from ocp.solver.search.search import Search, Start
from ocp.solver.search.simple import constants
from ocp.solver.search.starts import plain
from ocp.solver.tuning import REFINEMENT, check_tolerance

Bounded = TypeVar("Bounded", Range, Control)

_SLACK = "slack "  # no name of the user's holds a space
_STARTS = (2, 5)  # to show that the constraints cannot be kept: early on, and at the last
_SHARE = 0.15  # of the usual work of refinement
_CONSTANTS = tuple(np.linspace(0, 1, 11).tolist())  # that are tried before anything is infeasible


def _elastic(problem: Problem, sizes: dict[int, float]) -> Problem:
    """The problem of breaking the constraints in `sizes` as little as can be, keeping the rest."""
    model = problem.model
    slack = symbol(_SLACK)
    constraints = [c for i, c in enumerate(model.constraints) if i not in sizes]
    for i, size in sizes.items():
        constraint = model.constraints[i]
        for relation, sign in (("<=", 1), (">=", -1)):
            if constraint.relation in (relation, "=="):
                give = apply("*", number(sign * size), slack)
                right = replace(constraint.right, node=apply("+", constraint.right.node, give))
                constraints.append(replace(constraint, relation=relation, right=right))
    elastic = problem.with_model(
        scope=model.scope.extended({_SLACK: "state"}),
        states={**model.states, _SLACK: Free(model.root, {})},
        dynamics={**model.dynamics, _SLACK: Formula(number(0), model.root)},
        running_totals=model.running_totals + 1,
        objective=Objective(None, Formula(apply("+", number(1), slack), model.root), "minimize"),
        pulses=tuple(
            replace(pulse, amounts={k: f for k, f in pulse.amounts.items() if k != "objective"})
            for pulse in model.pulses
        ),
        constraints=tuple(constraints),
    )
    return replace(elastic, initial={**problem.initial, _SLACK: Range(0, math.inf, 1)})


def _first_answers(search: Search, count: int) -> Iterator[MeshSolution]:
    """From so many of the usual starts."""
    runs = itertools.chain(search.simple.runs[:1], plain.others(search))
    for run in itertools.islice(runs, count):
        with contextlib.suppress(SolveError):
            yield first_answer(search, search.start_at(run))


class _Nearest(NamedTuple):
    run: Run
    slack: float  # relative
    tight: set[str]  # the constraints that hold it back


def _nearest(
    search: Search, which: Collection[int], starts: int, sure: bool = True
) -> _Nearest | None:
    """The run that comes nearest to keeping the constraints `which`, while it keeps the rest.

    Unless it is `sure` to be used, a run that breaks them is given only if all the starts agree.
    """
    first = search.simple.runs[0]
    sizes = [status.size for status in constraint_statuses(first.system, first.path, search.scales)]
    inner = search.of(_elastic(search.problem, {i: sizes[i] for i in which}))
    limit = check_tolerance(search.options.tol)
    answers = []
    for found in _first_answers(inner, starts):
        answers.append(found)
        if found.objective - 1 <= limit:
            break
    if not answers:
        return None
    found = min(answers, key=lambda one: one.objective)
    agreed = len(answers) == starts and np.ptp([one.objective for one in answers]) < 1e-3
    if found.objective - 1 > limit and not (agreed or sure):
        return None
    # If no mesh has been solved yet, a policy that is feasible on this one is all that is wanted.
    # With no slack to remove, its controls are arbitrary, and refining them takes long.
    if search.best.has_answers or found.objective - 1 > limit:
        with contextlib.suppress(SolveError):
            found = refinement_for(inner, found, _SHARE).refine(found, 1e-5, 0)[0]
    extremal = found.extremal
    try:
        run = follow_closely(search.problem, policy_of(extremal, close_rows(extremal, 1e-5)[0]))[0]
    except InputError:
        return None
    e = extremal.ocp.equations
    of_final = np.abs(extremal.multipliers.final) * extremal.scales.final
    prices = np.append(extremal.binding.sum(axis=0)[: len(e.path_constraints)], of_final)
    priced = zip(e.path_constraints + e.end_constraints, prices, strict=True)
    tight = {constraint.text for constraint, price in priced if price > REFINEMENT.riding}
    return _Nearest(run, found.objective - 1, tight) if run.path.complete else None


def _feasible(search: Search, last: bool) -> Iterator[Start]:
    """Raises if the constraints cannot be kept: all the starts must agree, unless at the `last`."""
    constraints = search.problem.model.constraints
    if not (constraints and search.ocp.has_choices):
        return
    every = range(len(constraints))
    joint = _nearest(search, every, max(_STARTS[last], search.options.starts or 0), last)
    if joint and joint.slack <= check_tolerance(search.options.tol):
        search.best.offer_run(joint.run, search.scales)
        yield search.start_at(joint.run, settled=True)
        return
    for run in constants(search.problem, _CONSTANTS):
        search.best.offer_run(run, search.scales)
    if kept := search.best.feasible():
        yield search.start_at(kept.run, search.order.cautious + search.order.cold, settled=True)
        return
    if not joint:
        return
    conflict = [i for i in every if constraints[i].text in joint.tight] or [*every]

    def along(run: Run) -> list[ConstraintStatus]:
        return constraint_statuses(run.system, run.path, search.scales)

    if 1 < len(conflict) <= 4:  # how near each gets while the others hold
        alone = {i: _nearest(search, [i], _STARTS[0]) for i in conflict}
        if reached := [along(found.run)[i] for i, found in alone.items() if found]:
            raise infeasible(reached, [constraints[i].text for i in conflict])
    statuses = along(joint.run)
    if broken := [statuses[i] for i in conflict if statuses[i].relative_violation > 1e-9]:
        raise infeasible(broken)
    yield search.start_at(joint.run, settled=True)


def nearest_to_feasible(search: Search) -> Iterator[Start]:
    return _feasible(search, last=False)


def last_look_for_feasible(search: Search) -> Iterator[Start]:
    return _feasible(search, last=True)


def _boxed(item: Bounded, centre: float, reach: float) -> Bounded:
    low = item.low if math.isfinite(item.low) else min(centre, item.high) - reach
    high = item.high if math.isfinite(item.high) else max(centre, low) + reach
    return replace(item, low=low, high=high)


def within_bounds(search: Search) -> Iterator[Start]:
    """The best answer within ever wider bounds. Raises unless the gains die down."""
    problem = search.problem
    scales = search.scales
    ranges: dict[str, Range | Control] = {**problem.limits, **problem.decided, **problem.initial}
    ranges["the final time"] = problem.end
    loose = [name for name, item in ranges.items() if math.isinf(item.high - item.low)]
    answers: list[MeshSolution] = []
    for reach in (1e1, 1e2, 1e3, 1e4) if loose else ():
        controls = zip(problem.limits.items(), scales.controls, strict=True)
        states = zip(problem.initial.items(), scales.states, strict=False)
        boxed = replace(
            problem,
            limits={name: _boxed(c, c.off, reach * size) for (name, c), size in controls},
            decided={
                name: _boxed(c, c.off, reach * (abs(c.guess or 0) or 1))
                for name, c in problem.decided.items()
            },
            initial={name: _boxed(r, r.guess, reach * size) for (name, r), size in states},
            end=_boxed(problem.end, problem.end.guess, reach**0.5 * search.ocp.horizon),
        )
        if not (found := next(_first_answers(search.of(boxed), 1), None)):
            break
        answers.append(found)
    values = [found.objective for found in answers]
    gains = -np.diff(values)
    if len(gains) > 1 and gains.min() > 1e-3 * abs(values[0]) and gains[-1] > 0.7 * gains[-2]:
        shown = ", ".join(f"{problem.model.sign * value:.4g}" for value in values)
        raise SolveError(
            f"the problem looks unbounded: as ever wider bounds are put on {', '.join(loose)}, the "
            f"objective keeps improving ({shown})\n"
            "    add the missing min or max, or a constraint, or check `sense`",
            "unbounded",
        )
    if answers:
        extremal = answers[int(np.argmin(values))].extremal
        policy = rough_policy(extremal)
        states_of = dict(zip(problem.states, extremal.when(policy.t).x.T, strict=False))
        for run in tried(problem, [policy]):
            yield search.start_at(sketched(run, Guess(policy, states_of)), settled=True)
