"""The way back within limits that are broken already, or can no longer be kept."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp.errors import SolveError
from ocp.model.controls import Control
from ocp.model.language.expression import TIME, Node, apply, number, symbol, total
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.structure import Constraint, ControlSpec, Objective, Pulse
from ocp.numerics.system import System
from ocp.solver.checks.constraints import BROKEN
from ocp.solver.optimization import solve
from ocp.solver.options import Options
from ocp.solver.solution import Solution

_EFFORT = 1e-6  # the weight of the controls, which only settles what they do afterwards
# The room that the best policy gets beyond the least breach, since with none it has no choice.
# Of the breach's length, and of its height.
_LATER = 0.01
_HIGHER = 0.01


@dataclass(frozen=True)
class Breach:
    """A limit that the plan passes by up to `excess`. A path's is kept again from `until` on."""

    constraint: str
    excess: float
    until: float | None


def _on_states(problem: Problem) -> list[Constraint]:
    """The path inequalities that no control can mend at once."""
    model = problem.model
    return [
        c
        for c in model.constraints_of("path")
        if c.relation != "=="
        and not any("control" in model.scope.depends(side.node) for side in (c.left, c.right))
    ]


def _shifted(constraint: Constraint, room: Node) -> Constraint:
    right = apply("+" if constraint.sign > 0 else "-", constraint.right.node, room)
    return replace(constraint, right=replace(constraint.right, node=right))


def _without_objective(pulse: Pulse) -> Pulse:
    return replace(pulse, amounts={k: f for k, f in pulse.amounts.items() if k != "objective"})


def _least_excess(problem: Problem, sizes: dict[Constraint, float]) -> Problem:
    """Each of these limits gets a control for its excess, whose integral is minimised."""
    model = problem.model
    here = partial(Formula, entry=problem.model.root)
    names = {c: f"excess {i}" for i, c in enumerate(sizes)}
    terms = [symbol(name) for name in names.values()]
    for name, control in problem.limits.items():
        width = control.high - control.low
        weight = _EFFORT / (width if 0 < width < math.inf else 1) ** 2
        change = apply("-", symbol(name), number(control.off))
        terms.append(apply("*", number(weight), apply("^", change, number(2))))
    rooms = {c: apply("*", number(sizes[c]), symbol(name)) for c, name in names.items()}
    excesses = dict.fromkeys(names.values(), Control("", 0, math.inf, 0, guess=1))
    return replace(problem, limits={**problem.limits, **excesses}).with_model(
        scope=model.scope.extended(dict.fromkeys(excesses, "control")),
        controls={**model.controls, **dict.fromkeys(excesses, ControlSpec(model.root, "", {}))},
        constraints=tuple(_shifted(c, rooms[c]) if c in rooms else c for c in model.constraints),
        objective=Objective(here(total(terms)), None, "minimize"),
        pulses=tuple(map(_without_objective, model.pulses)),
    )


def _nearest_totals(problem: Problem, error: SolveError) -> tuple[Problem, list[Breach]]:
    """With the final and integral constraints that `error` names moved to what can be had."""
    missed = {status["constraint"]: status for status in error.details.get("constraints", ())}
    constraints = []
    breaches = []
    for c in problem.model.constraints:
        if c.kind != "path" and c.relation != "==" and (status := missed.get(c.text)):
            excess = status["violation"] * (1 + _HIGHER / 10)
            breaches.append(Breach(c.text, excess, None))
            c = _shifted(c, number(excess))
        constraints.append(c)
    if not breaches:
        raise error
    return problem.with_model(constraints=tuple(constraints)), breaches


def _breach(constraint: Constraint, size: float, best: Solution, now: float) -> Breach | None:
    path = best.path
    sides = [constraint.left, constraint.right]
    left, right = System(best.problem).values(sides, path.x, path.u, path.clock).T
    row = path.t.searchsorted(now, "right") - 1
    excess = constraint.sign * (left - right)
    excess[:row] = -np.inf
    if not (over := np.flatnonzero(excess > 10 * BROKEN * size)).size:
        return None if excess[row] <= 0 else Breach(constraint.text, excess[row], path.t[row + 1])
    until = path.t[min(over[-1] + 1, len(path.t) - 1)]
    return Breach(constraint.text, float(excess.max()), float(until))


def relaxed(
    problem: Problem, sizes: dict[str, float], options: Options
) -> tuple[Problem, list[Breach], Solution]:
    """The problem with its limits lifted as little as they must be, and a policy that keeps them.

    That policy has the least excess over time. `sizes` are the constraints', by their text.
    """
    now = problem.now
    scales = {c: sizes[c.text] for c in _on_states(problem)}
    rough = replace(options, tol=max(options.tol, 1e-4))
    breaches = list[Breach]()
    while True:
        try:
            best = solve(_least_excess(problem, scales), "direct", rough)
            break
        except SolveError as error:
            if error.solution and error.status == "feasible":
                best = error.solution
                break
            if error.status != "infeasible" or len(breaches) >= len(sizes):
                raise
            problem, more = _nearest_totals(problem, error)
            breaches += more
    constraints = []
    for c in problem.model.constraints:
        if c in scales and (breach := _breach(c, scales[c], best, now)):
            assert breach.until is not None
            until = breach.until + _LATER * (breach.until - now)
            lifted = number(breach.excess * (1 + _HIGHER) + 10 * BROKEN * scales[c])
            breaches.append(replace(breach, until=until if until < problem.end.guess else None))
            c = _shifted(c, apply("if", apply("<", symbol(TIME), number(until)), lifted, number(0)))
        constraints.append(c)
    return problem.with_model(constraints=tuple(constraints)), breaches, best
