"""A start for optima that lie on the kink of an abs, min or max, where NLP solvers stall.

Such a term is lifted to its epigraph: max(a, b) becomes a control y with y >= a and y >= b. That is
exact when the optimum wants y small, which is the only case in which it stays on the kink.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.controls import Control
from ocp.model.language.expression import Node, apply, number, substituted, symbol
from ocp.model.language.scope import Formula
from ocp.model.nonsmooth import nonsmooth_terms
from ocp.model.problem import Problem
from ocp.model.structure import Constraint, ControlSpec
from ocp.numerics.arrays import Array
from ocp.numerics.scaling import measure_scales
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory
from ocp.solver.runs import Run
from ocp.solver.search.event_order import first_answer
from ocp.solver.search.search import Search, Start
from ocp.solver.search.simple import Simple

_LOOSE = 0.02  # of its range: how far a new control may be from its term, on average


def _lifted(problem: Problem, terms: list[Formula], values: Array) -> Problem:
    """`values` holds some that the `terms` take, by row."""
    model = problem.model
    swaps: dict[Node, Node] = {term.node: symbol(f"lifted {i}") for i, term in enumerate(terms)}

    def swapped(formula: Formula) -> Formula:
        return replace(formula, node=substituted(formula.node, swaps))

    constraints = [
        replace(c, left=swapped(c.left), right=swapped(c.right))
        if c.kind in ("path", "integral")
        else c
        for c in model.constraints
    ]
    limits = dict(problem.limits)
    controls = dict(model.controls)
    for term, column in zip(terms, values.T, strict=True):
        node = term.node
        name = swaps[node].name
        room = 2 * (np.abs(column).max() or 1)
        limits[name] = Control("", column.min() - room, column.max() + room, 0)
        controls[name] = ControlSpec(term.entry, "", {})
        relation = "<=" if node.op == "min" else ">="
        for side in (node.args[0], apply("neg", node.args[0])) if node.op == "abs" else node.args:
            gap = swapped(replace(term, node=apply("-", node, side)))
            constraints.append(
                Constraint("path", name, gap, relation, replace(term, node=number(0)))
            )
    objective = model.require_objective()
    lifted = problem.with_model(
        scope=model.scope.extended({node.name: "control" for node in swaps.values()}),
        controls=controls,
        definitions={name: swapped(formula) for name, formula in model.definitions.items()},
        dynamics={name: swapped(formula) for name, formula in model.dynamics.items()},
        objective=replace(objective, running=objective.running and swapped(objective.running)),
        constraints=tuple(constraints),
    )
    return replace(lifted, limits=limits)


def _values(system: System, terms: list[Formula], path: Trajectory) -> Array:
    return np.nan_to_num(system.values(terms, path.x, path.u[:, : system.nu], path.clock))


def _search_of(search: Search, terms: list[Formula]) -> Search:
    """That of the lifted problem. Its simple runs have each new control at its term's value."""
    first = search.simple.runs[0]
    runs = [run for run in search.simple.runs if run.problem is first.problem]
    values = [_values(run.system, terms, run.path) for run in runs]
    system = System(_lifted(first.problem, terms, np.vstack(values)))
    runs = [
        Run(system, replace(run.path, u=np.hstack([run.path.u, own])))
        for run, own in zip(runs, values, strict=True)
    ]
    inner = search.of(system.problem)
    ocp = inner.ocp_of(runs[0])
    scales = measure_scales(ocp, ocp.path_of(runs[0]))
    inner.simple = Simple(runs, replace(scales, states=search.scales.states))
    return inner


def on_the_kinks(search: Search) -> Iterator[Start]:
    """Lifts all such terms, and puts back those that the optimum pulls away from their value."""
    terms = nonsmooth_terms(search.problem.model)
    while terms:
        inner = _search_of(search, terms)
        found = None
        for run in inner.simple.runs:
            with contextlib.suppress(SolveError):
                found = found or first_answer(inner, inner.start_at(run))
        if not found:
            return
        path = found.extremal.path
        new = slice(search.ocp.nu, None)
        gaps = np.abs(path.u[:, new] - _values(search.ocp, terms, path)).mean(axis=0)
        loose = gaps > _LOOSE * inner.scales.controls[new]
        if not loose.any():
            yield Start(found.setup, found.extremal, search.order.near)
            return
        terms = [term for term, drop in zip(terms, loose, strict=True) if not drop]
