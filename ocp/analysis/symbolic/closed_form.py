"""R0 as a formula, where that is short."""

from __future__ import annotations

import math

import sympy as sp

from ocp.analysis.epidemic.reproduction_number import r0
from ocp.analysis.symbolic.algebra import Algebra, Expr
from ocp.errors import InputError, SolveError
from ocp.model.language.algebra import calculator
from ocp.model.language.expression import Node
from ocp.model.problem import Problem

_MAX_INFECTED = 6
_MAX_STATES = 20
_MAX_OPERATIONS = 90


def _leading(matrix: sp.Matrix) -> Expr | None:
    if matrix.rows == 1:
        return matrix[0]
    if matrix.rows != 2:
        return None
    (a, b), (c, d) = matrix.tolist()
    if a == d == 0:
        return sp.sqrt(b * c)
    if b == 0 or c == 0:
        return sp.Function("max")(a, d)
    return (
        a + d if sp.cancel(a * d - b * c) == 0 else (a + d + sp.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    )


def _solved_state(problem: Problem, rates: dict[Expr, Expr], algebra: Algebra) -> dict[Expr, Expr]:
    """The disease-free state, if the file gives it or a small linear system fixes it."""
    epidemic = problem.model.epidemic
    assert epidemic
    if (given := epidemic.disease_free) is not None:
        return {x: algebra.of(given[x.name].node) if x.name in given else sp.S.Zero for x in rates}
    moving = [x for x, rate in rates.items() if rate != 0]
    f = sp.Matrix([rates[x] for x in moving])
    if not 0 < len(moving) <= 4 or (slopes := f.jacobian(moving)).free_symbols & set(rates):
        return {}
    if sp.cancel(slopes.det(method="berkowitz")) == 0:
        return {}
    state = slopes.LUsolve(-f.xreplace(dict.fromkeys(moving, sp.S.Zero)))
    return dict(zip(moving, state.applyfunc(sp.factor), strict=True))


def closed_r0(problem: Problem, algebra: Algebra) -> Node | None:
    """States that remain in it stand for their disease-free values. It is checked by number."""
    model = problem.model
    epidemic = problem.model.epidemic
    if not epidemic or len(epidemic.infected) > _MAX_INFECTED or len(model.states) > _MAX_STATES:
        return None
    try:
        truth = r0(problem)
    except (InputError, SolveError):
        return None
    states = {sp.Symbol(name) for name in model.states}
    infected = [sp.Symbol(name) for name in epidemic.infected]
    rates = {
        sp.Symbol(name): algebra.opened(algebra.of(f.node), states)
        for name, f in model.dynamics.items()
    }
    given = {
        sp.Symbol(name): algebra.opened(algebra.of(f.node), states)
        for name, f in epidemic.new_infections.items()
    }
    new = sp.Matrix([given.get(x, 0) for x in infected])
    clear = dict.fromkeys(infected, sp.S.Zero)
    gains = new.jacobian(infected).xreplace(clear)
    losses = (new - sp.Matrix([rates[x] for x in infected])).jacobian(infected).xreplace(clear)
    # Each entry stays whole, so that a sum of rates such as (gamma + mu) survives the inversion.
    names = {entry: sp.Dummy() for entry in losses if entry != 0}
    entered = [i for i, x in enumerate(infected) if x in given]
    stays = losses.applyfunc(lambda entry: names.get(entry, entry)).LUsolve(
        sp.eye(len(infected))[:, entered]
    )
    stays = stays.applyfunc(sp.expand).xreplace({dummy: entry for entry, dummy in names.items()})
    formula = _leading((gains[entered, :] * stays).applyfunc(sp.factor_terms))
    if formula is None or sp.count_ops(formula) > 3 * _MAX_OPERATIONS:
        return None
    healthy = {x: rate.xreplace(clear) for x, rate in rates.items() if x not in clear}
    placed = sp.factor_terms(formula.xreplace(_solved_state(problem, healthy, algebra)))
    placed = sp.Mul(
        *(
            min(f, sp.factor(f), key=sp.count_ops) if sp.count_ops(f) < 60 else f
            for f in sp.Mul.make_args(placed)
        )
    )
    values = {name: problem.value(name) for name in (*problem.parameters, *problem.controls)}
    values |= problem.at_time(problem.start) | {
        name: value or 0.0 for name, value in truth.disease_free.items()
    }
    compute = calculator(values)
    for name, definition in model.definitions.items():
        values[name] = compute(definition.node)
    for candidate in (placed, formula):
        if sp.count_ops(candidate) <= _MAX_OPERATIONS and math.isclose(
            compute(node := algebra.node(candidate)), truth.r0, rel_tol=1e-6
        ):
            return node
    return None
