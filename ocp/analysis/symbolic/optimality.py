"""Pontryagin's conditions for a problem, as expressions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import sympy as sp

from ocp.analysis.symbolic.algebra import Algebra, Expr
from ocp.analysis.symbolic.closed_form import closed_r0
from ocp.model.language.expression import TIME, Node, apply, number, symbol
from ocp.model.language.notation import as_text
from ocp.model.problem import Problem
from ocp.model.structure import Constraint
from ocp.runtime.display import Shown, show


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Shown):
    """Public: `to_dict` and `latex`. Printing it shows the conditions.

    A control's kind is ``law`` (its value), ``switching`` (the sign decides between its bounds)
    or ``stationary`` (zero where it is off its bounds).
    """

    problem: Problem
    hamiltonian: Node
    multipliers: dict[str, Constraint]
    lagrangian: Node | None  # what the constraints add to the Hamiltonian
    adjoints: dict[str, Node]
    transversality: dict[str, Node]
    final_time: Node | None
    controls: dict[str, tuple[str, Node]]
    r0: Node | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        def texts(nodes: dict[str, Node]) -> dict[str, str]:
            return {name: as_text(node) for name, node in nodes.items()}

        optional = {
            "constraint_terms": self.lagrangian,
            "final_time": self.final_time,
            "r0": self.r0,
        }
        return {
            "definitions": texts(
                {name: f.node for name, f in self.problem.model.definitions.items()}
            ),
            "hamiltonian": as_text(self.hamiltonian),
            "multipliers": {name: c.text for name, c in self.multipliers.items()},
            "adjoints": texts(self.adjoints),
            "transversality": texts(self.transversality),
            "controls": texts({name: node for name, (_, node) in self.controls.items()}),
            "control_kinds": {name: kind for name, (kind, _) in self.controls.items()},
            **{key: node and as_text(node) for key, node in optional.items()},
            "notes": self.notes,
        }

    def latex(self) -> str:
        """A whole document."""
        return str(show("explanation_latex", self))

    def __repr__(self) -> str:
        return str(show("explanation_text", self))


def _gathered(terms: dict[Expr, Expr], algebra: Algebra, by: Expr) -> Expr:
    """The derivative of the sum of weight * term. A flow between two states appears once."""
    shares: dict[Expr, Expr] = {}
    for weight, value in terms.items():
        for part in sp.Add.make_args(value):
            if by in algebra.uses(part):
                factor, flow = part.as_coeff_Mul()
                shares[flow] = shares.get(flow, 0) + factor * weight
    grouped: dict[Expr, Expr] = {}
    for flow, weight in shares.items():
        factor, weight = weight.as_coeff_Mul()
        if weight.is_Add and weight.could_extract_minus_sign():
            factor = -factor
            weight = -weight
        grouped[weight] = grouped.get(weight, 0) + factor * algebra.slope(flow, by)
    return sp.Add(*(weight * _tidy(slope) for weight, slope in grouped.items()))


def _slope(problem: Problem, terms: dict[Expr, Expr], algebra: Algebra, name: str) -> Expr:
    """In `name`: now, and wherever it appears again after a delay."""
    slope = _gathered(terms, algebra, sp.Symbol(name))
    lags = problem.model.lags
    for title, lag in lags.items():
        if lag.name == name:
            later = _gathered(terms, algebra, sp.Symbol(title))
            later = algebra.opened(later, _timed(problem))
            t = sp.Symbol(TIME)
            within = apply("<=", symbol(TIME), apply("-", symbol("end"), lag.delay))
            swaps = {
                s: _advanced(problem, s, algebra.of(lag.delay), algebra) for s in later.free_symbols
            }
            swaps[t] = t + algebra.of(lag.delay)
            slope += algebra.of(apply("if", within, number(1), number(0))) * later.xreplace(swaps)
    return slope


def _timed(problem: Problem) -> set[Expr]:
    names = (*problem.states, *problem.controls, *problem.model.lags, *problem.series, TIME)
    return {sp.Symbol(name) for name in names}


def _shifted(by: Expr, algebra: Algebra) -> Node:
    sign = "-" if by.could_extract_minus_sign() else "+"
    return apply(sign, symbol(TIME), algebra.node(-by if sign == "-" else by))


def _advanced(problem: Problem, name: Expr, by: Expr, algebra: Algebra) -> Expr:
    """What `name` is, so much later."""
    model = problem.model
    base = name.name
    if name in algebra.opaque:
        then = algebra.node(sp.Symbol(TIME) + by)
        return algebra.of(model.expanded(algebra.opaque[name], {TIME: then}))
    if lag := model.lags.get(base) or model.delayed_series.get(base):
        by = by - algebra.of(lag.delay)
        base = lag.name
    elif base in model.scope.kinds and model.scope.kinds_behind(base) <= {"parameter"}:
        return name
    return sp.Symbol(f"{base}({as_text(_shifted(by, algebra))})" if by != 0 else base)


def _tidy(value: Expr) -> Expr:
    return (
        min(value, sp.factor_terms(value), key=sp.count_ops) if sp.count_ops(value) < 200 else value
    )


def _control(problem: Problem, name: str, slope: Expr, algebra: Algebra) -> tuple[str, Node]:
    u = sp.Symbol(name)
    spec = problem.model.controls[name]
    slope = algebra.opened(slope, {u})
    curvature = slope.diff(u)
    if curvature == 0:
        return "switching", algebra.node(slope)
    if u in curvature.free_symbols or (curvature.is_number and curvature * problem.model.sign < 0):
        return "stationary", algebra.node(slope)
    pull = sp.Add(*(-term for term in sp.Add.make_args(slope.xreplace({u: sp.S.Zero}))))
    law = algebra.node(_tidy(pull))
    if curvature != 1 and law.op == "/":
        law = apply("/", law.args[0], apply("*", algebra.node(_tidy(curvature)), law.args[1]))
    elif curvature != 1:
        law = apply("/", law, algebra.node(_tidy(curvature)))
    for op, key, value in zip(("max", "min"), ("min", "max"), problem.bounds_of(name), strict=True):
        if key in spec.settings or (spec.levels and math.isfinite(value)):
            law = apply(op, spec.settings[key].node if key in spec.settings else number(value), law)
    return "law", law


def _notes(problem: Problem) -> list[str]:
    model = problem.model
    notes = []
    if problem.past:
        notes.append(
            f"These conditions leave out [past]: those of the controls hold only from "
            f"{problem.now:g} on."
        )
    if model.step:
        notes.append("On the right of every equation, a costate is that of the next step, k + 1.")
    if model.order:
        notes.append(
            "The states have left-sided Caputo derivatives. D is the right-sided Riemann-Liouville "
            f"derivative of order {as_text(model.order.node)}, from the end; I is the right-sided "
            "integral of 1 less that order."
            + " Running totals have ordinary derivatives."
            * bool(model.running_totals)
        )
    for name, control in problem.limits.items():
        if control.is_held:
            notes.append(
                f"{name} is held at {control.off:g}; its condition is that of a free control."
            )
        if control.step or control.rate:
            notes.append(
                f"{name} has steps or a limited rate, so its condition holds only on average over "
                "each stretch."
            )
        if math.isfinite(control.opens) or math.isfinite(control.closes):
            notes.append(f"{name} is off outside its window.")
    free = [name for name, initial in problem.initial.items() if initial.free]
    return notes + [
        f"The costate of {name} is 0 at the start, unless {name} starts on a bound."
        for name in free
    ]


def explain(problem: Problem) -> Explanation:
    """H = running + costate . dynamics, with d costate/dt = -dH/dx, in the user's definitions.

    A constraint adds its multiplier times (left - right): to H along the path, to the terminal
    objective at the end. An integral constraint adds a constant times its integrand.
    """
    model = problem.model
    objective = problem.model.require_objective()
    model.refuse("explain", model.hybrid, "the costates are in the solution.csv of `ocp solve`")
    dynamics = {n: f.node.args[0] if model.step else f.node for n, f in model.dynamics.items()}
    algebra = Algebra(model.definitions)
    parts = [apply("*", symbol(f"costate_{name}"), node) for name, node in dynamics.items()]
    hamiltonian = reduce(
        lambda a, b: apply("+", a, b),
        ([objective.running.node] if objective.running else []) + parts,
    )
    terms = {sp.Symbol(f"costate_{name}"): algebra.of(node) for name, node in dynamics.items()}
    terms[sp.S.One] = algebra.of(objective.running.node if objective.running else number(0))
    at_end = algebra.of(objective.terminal.node if objective.terminal else number(0))
    stem = "multiplier"
    while any(name.startswith(stem) for name in model.scope.kinds):
        stem += "x"
    multipliers = {f"{stem}_{i + 1}": c for i, c in enumerate(model.constraints)}
    added = sp.S.Zero
    for name, c in multipliers.items():
        gap = algebra.of(c.left.node) - (0 if c.kind == "integral" else algebra.of(c.right.node))
        if c.kind == "final":
            at_end += sp.Symbol(name) * gap
        else:
            terms[sp.Symbol(name)] = gap
            added += sp.Symbol(name) * gap
    # A derivative from the end, and a step back in time, need no minus sign.
    negated = {-w: value for w, value in terms.items()}
    falling = {
        name: terms if model.step or name in model.fractional_states else negated
        for name in model.states
    }
    drift = algebra.slope(at_end, sp.Symbol(TIME))
    seasonal = model.epidemic and model.epidemic.period
    return Explanation(
        problem,
        hamiltonian,
        multipliers,
        algebra.node(added) if added != 0 else None,
        {
            name: algebra.node(_slope(problem, falling[name], algebra, name))
            for name in model.states
        },
        {name: algebra.node(algebra.slope(at_end, sp.Symbol(name))) for name in model.states},
        algebra.node(-drift) if problem.end.free else None,
        {
            name: _control(problem, name, _slope(problem, terms, algebra, name), algebra)
            for name in model.controls
        },
        None if model.lags or seasonal else closed_r0(problem, algebra),
        _notes(problem),
    )
