"""Totals and peaks along a given policy, beyond those that every `Trajectory` holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.language.expression import OVER_TIME, Node, rebuilt, symbol, walk
from ocp.model.language.scope import Formula
from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Index
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.simulation.integrator import Integrator
from ocp.numerics.simulation.stepping import Rates
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, with_rows

_RTOL = 1e-10


@dataclass(frozen=True)
class _Cumulative:
    """A key for `Model.derived`."""

    formulas: tuple[Node, ...]

    def __call__(self, model: Model) -> Rates:
        return Rates(model, [model.derived(Equations).evaluate.column(self.formulas)])


def values_along(
    system: System,
    t: Array,
    u: Array,
    x0: Array,
    formulas: Sequence[Formula],
    times: Array,
    since: Array | None = None,
) -> Array:
    """By time and formula, after any pulse at that time. `since` is as in `Observables`."""
    model = system.problem.model
    owners = {n: j for j, f in enumerate(formulas) for n in walk(f.node) if n.op in OVER_TIME}
    if since is None:
        since = np.tile(np.append(t[0], times[:-1])[:, None], len(formulas))
    if not model.step:
        t, u = with_rows(t, u, np.append(times, since).clip(t[0], t[-1]))
    last = int(np.searchsorted(t, times[-1], "right"))
    rates = model.derived(_Cumulative(tuple(node.args[0] for node in owners)))
    run = Integrator(system, t[:last], u[:last], x0, _RTOL, rates=rates)(system.p, x0)
    path = run.dense() if any(node.op == "peak" for node in owners) else run.at_rows()

    def rows_at(when: Array) -> Index:
        return np.searchsorted(path.t, when + 1e-11 * np.ptp(t), "right") - 1

    rows = rows_at(times)
    extras = []
    for i, (node, j) in enumerate(owners.items(), rates.count - len(owners)):
        so_far = path.totals[:, i]
        if node.op == "peak":
            inner = system.values([Formula(node.args[0], model.root)], path.x, path.u, path.clock)
            so_far = np.maximum.accumulate(inner[:, 0])
        extras.append(so_far[rows] - so_far[rows_at(since[:, j])] * (node.op == "increase"))
    outer = model.derived(_Outer(tuple(formula.node for formula in formulas), tuple(owners)))
    clock = path.clock[rows]
    clock[rows == len(path.t) - 1] = path.end_clock
    at = (path.x[rows], path.u[rows], clock, system.p)
    return np.asarray(at_points(outer, *at, np.reshape(extras, (-1, len(rows))).T)[0])


def value_along(system: System, path: Trajectory, formula: Formula) -> float:
    """`formula` at the final time. `cumulative` and `peak` in it cover the whole of `path`."""
    return float(values_along(system, path.t, path.u, path.x[0], [formula], path.t[-1:])[0, 0])


@dataclass(frozen=True)
class _Outer:
    """The `formulas`, given the values of their `parts` that are over time."""

    formulas: tuple[Node, ...]
    parts: tuple[Node, ...]

    def __call__(self, model: Model) -> ca.Function:
        e = model.derived(Equations)
        extras = e.kind.sym("extras", len(self.parts))
        swaps = {node: symbol(f"over time {i}") for i, node in enumerate(self.parts)}
        lower = e.evaluate.with_names((mark.name for mark in swaps.values()), extras)
        outputs = lower.column(rebuilt(self.formulas, swaps))
        return sx_function("outer", [*e.inputs, extras], [outputs])
