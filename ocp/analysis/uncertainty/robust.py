"""One policy for many scenarios: the model is copied for each, and all share the controls."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ocp.errors import InputError
from ocp.model.controls import Range
from ocp.model.language.expression import REAL, Evaluator, Node, apply, number, symbol, total
from ocp.model.language.scope import Formula
from ocp.model.problem import Problem
from ocp.model.reading.reader import MAX_STATES
from ocp.model.structure import Constraint, Free, Objective
from ocp.numerics.arrays import Array

_COPY = {op: partial(apply, op) for op in REAL}


class Scenario(NamedTuple):
    """Values of the inputs, their weight in the objective, and the constraints that they keep."""

    row: Array
    weight: float
    constraints: Collection[int]


def _copier(problem: Problem, tag: str) -> Evaluator[Node]:
    """Rewrites an expression for one scenario, with its own states and its own numbers."""
    nodes = {name: number(value) for name, value in problem.parameters.items()}
    nodes |= {name: symbol(name + tag) for name in problem.states}
    copy: Evaluator[Node] = Evaluator(_COPY, lambda name: nodes.get(name) or symbol(name), number)
    for name, formula in problem.model.definitions.items():
        nodes[name] = copy(formula.node)
    return copy


def robust_problem(
    problem: Problem,
    names: list[str],
    scenarios: list[Scenario],
    level: float | None,
    typical: float,
) -> Problem:
    """Minimises the mean objective, or with `level` its CVaR (Rockafellar and Uryasev).

    CVaR is the least z + mean(max(J - z, 0)) / (1 - level). Here z and each max are free initial
    values, in units of the `typical` objective, and each max is raised by 1 to give it a size.
    """
    model, objective = problem.model, problem.model.require_objective()
    here = partial(Formula, entry=model.root)
    if free := next((name for name, initial in problem.initial.items() if initial.free), None):
        raise model.states[free].entry.error(
            "--robust cannot choose an initial value", f"fix it, with --set {free}=…"
        )
    if len(scenarios) * (len(problem.states) + 2) > MAX_STATES:
        raise InputError(
            f"{len(scenarios)} scenarios pass the limit of {MAX_STATES:,} states\n"
            f"    use at most {MAX_STATES // (len(problem.states) + 2)}"
        )
    initial: dict[str, Range] = {}
    dynamics: dict[str, Node] = {}
    constraints, running, terminal = [], [], []
    breaks = set(problem.known_breaks)
    size = abs(typical) or 1.0
    threshold = symbol("threshold ")  # z; no name of the user's holds a space
    shared = (problem.start, problem.end, problem.limits)
    for k, (row, weight, kept) in enumerate(scenarios, 1):
        scenario = problem.with_values(dict(zip(names, row.tolist(), strict=True)))
        tag = f" in scenario {k}"
        if (scenario.start, scenario.end, scenario.limits) != shared:
            raise model.root["uncertainty"].error(
                "one policy cannot serve scenarios with different horizons or control settings",
                "fix the inputs that they use, with --set",
            )
        copy = _copier(scenario, tag)
        breaks.update(scenario.known_breaks)
        initial |= {name + tag: value for name, value in scenario.initial.items()}
        dynamics |= {name + tag: copy(formula.node) for name, formula in model.dynamics.items()}
        for c in (model.constraints[i] for i in kept):
            left, right = (replace(side, node=copy(side.node)) for side in (c.left, c.right))
            constraints.append(replace(c, text=c.text + tag, left=left, right=right))
        if not weight:
            continue
        along, at_end = (
            copy(term.node) if term else number(0)
            for term in (objective.running, objective.terminal)
        )
        if level is None:
            running.append(apply("*", along, number(weight)))
            terminal.append(apply("*", at_end, number(weight)))
            continue
        so_far, excess = f" objective{tag}", f" excess{tag}"
        initial |= {so_far: Range(0, 0, 0), excess: Range(1, math.inf, 2)}
        dynamics |= {so_far: along, excess: number(0)}
        loss = apply("/", apply("+", symbol(so_far), at_end), number(model.sign * size))
        gap = apply("-", apply("+", symbol(excess), threshold), loss)
        constraints.append(Constraint("final", excess, here(gap), ">=", here(number(1))))
        factor = number(model.sign * size / (1 - level) * weight)
        terminal.append(apply("*", apply("-", symbol(excess), number(1)), factor))
    if level is not None:
        initial[threshold.name] = Range(-math.inf, math.inf, model.sign * typical / size or 1)
        dynamics[threshold.name] = number(0)
        terminal.append(apply("*", threshold, number(model.sign * size)))
    copied = replace(
        model,
        scope=model.scope.extended(dict.fromkeys(initial, "state")),
        states=dict.fromkeys(initial, Free(model.root, {})),
        definitions={},
        dynamics={name: here(node) for name, node in dynamics.items()},
        objective=Objective(here(total(running)), here(total(terminal)), objective.sense),
        constraints=tuple(constraints),
        economics=None,
        epidemic=None,
        fit=None,
        guesses={},
        _derived={},
    )
    return replace(problem, model=copied, initial=initial, known_breaks=tuple(sorted(breaks)))
