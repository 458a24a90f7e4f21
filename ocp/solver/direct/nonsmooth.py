"""Nonsmooth terms: NLP solvers stall where the optimum lies on the kink of an abs, min or max.

Such a term is lifted to its epigraph: max(a, b) becomes a control y with y >= a and y >= b.
That is exact when the optimum wants y small, which is the only case in which it stays on the kink.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.controls import Control
from ocp.model.language.expression import Node, apply, substituted, symbol
from ocp.model.language.scope import Formula
from ocp.model.nonsmooth import nonsmooth_terms
from ocp.model.structure import Constraint, ControlSpec
from ocp.numerics.arrays import Array
from ocp.numerics.integration import Path, integrate, objective_of
from ocp.numerics.scaling import measure_scales
from ocp.numerics.system import System
from ocp.solver.checks.constraints import constraint_statuses
from ocp.solver.checks.verification import Checked, check_tolerance
from ocp.solver.direct.search import Found, Search


def _lifted(system: System, terms: list[Formula], values: Array) -> System:
    problem, model = system.problem, system.problem.model
    swaps: dict[Node, Node] = {term.node: symbol(f"lifted {i}") for i, term in enumerate(terms)}

    def swapped(formula: Formula) -> Formula:
        return replace(formula, node=substituted(formula.node, swaps))

    constraints = [
        replace(c, left=swapped(c.left), right=swapped(c.right)) for c in model.constraints
    ]
    limits, specs = dict(problem.limits), dict(model.controls)
    for term, column in zip(terms, values.T, strict=True):
        node, name, room = term.node, swaps[term.node].name, 2 * (np.abs(column).max() or 1)
        limits[name] = Control("", column.min() - room, column.max() + room, 0, lifted=True)
        specs[name] = ControlSpec(term.entry, "", {})
        for side in (node.args[0], apply("neg", node.args[0])) if node.op == "abs" else node.args:
            gap = swapped(replace(term, node=apply("-", node, side)))
            constraints.append(
                Constraint(
                    "path",
                    name,
                    gap,
                    "<=" if node.op == "min" else ">=",
                    replace(term, node=Node("number")),
                )
            )
    objective = model.objective
    assert objective
    lifted = replace(
        model,
        scope=model.scope.extended({node.name: "control" for node in swaps.values()}),
        controls=specs,
        definitions={name: swapped(formula) for name, formula in model.definitions.items()},
        dynamics={name: swapped(formula) for name, formula in model.dynamics.items()},
        objective=replace(objective, running=objective.running and swapped(objective.running)),
        constraints=tuple(constraints),
        _derived={},
    )
    return System(replace(problem, model=lifted, limits=limits))


def _restored(system: System, checked: Checked, tol: float) -> Checked | None:
    """The answer in the user's own model, if it holds there too."""
    found, nu, n_path = checked.trajectory, system.nu, len(system.path_equal)
    scales = replace(
        found.scales, controls=found.scales.controls[:nu], path=found.scales.path[:n_path]
    )
    trajectory = replace(
        found,
        system=system,
        scales=scales,
        u=found.u[..., :nu],
        nodal=found.nodal[:nu],
        path_multipliers=found.path_multipliers[:, :n_path],
    )
    path = integrate(system, checked.path.t, checked.path.u[:, :nu], checked.path.x[0])
    constraints = constraint_statuses(
        system, path, scales, np.append(trajectory.path_multipliers.sum(axis=0), found.multipliers)
    )
    simulated = objective_of(system, path)
    misses = [
        abs(simulated - found.objective) / scales.objective,
        *(o.relative_violation for o in constraints),
    ]
    if not all(miss <= check_tolerance(tol) for miss in misses):
        return None
    return replace(
        checked, trajectory=trajectory, path=path, simulated=simulated, constraints=constraints
    )


def solve_lifted(search: Search) -> Found | None:
    """Lift all such terms, and put back those that the optimum pulls away from their value."""
    system, terms = search.system, nonsmooth_terms(search.system.problem.model)

    def values(path: Path) -> Array:
        return np.nan_to_num(system.values(terms, path.x, path.u[:, : system.nu], path.clock))

    while terms:
        lifted = _lifted(system, terms, np.vstack([values(path) for path in search.paths]))
        paths = [replace(path, u=np.hstack([path.u, values(path)])) for path in search.paths]
        scales = measure_scales(lifted, paths[0].x, paths[0].u, paths[0].clock, None)
        inner = search.of(lifted, (paths, replace(scales, states=search.scales.states)))
        if not (stage := next(inner.coarse_each(paths), None)):
            return None
        nodes = stage.trajectory.path()
        true = values(nodes)
        loose = (
            np.abs(nodes.u[:, system.nu :] - true).mean(axis=0)
            > 0.02 * scales.controls[system.nu :]
        )
        if not loose.any():
            for tightening in (1, 10, 100):
                done = inner.refinement(stage).finish(stage, search.tol / tightening)
                if checked := _restored(system, done[0], search.tol):
                    return Found([checked], done[1], stage)
            return None
        terms = [term for term, drop in zip(terms, loose, strict=True) if not drop]
    return None
