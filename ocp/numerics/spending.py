"""A policy's cost, split by intervention."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, trapezoid_weights
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, column, sx_function
from ocp.numerics.simulation.integrator import Integrator
from ocp.numerics.simulation.stepping import Rates
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory

_RTOL = 1e-10
_ADDS_UP = 1e-6  # of all the spending
_MOST_TERMS = 10_000  # definitions that use one another can multiply out to far more


def _terms(total: Any, variables: Any) -> list[Any]:
    """What `total` adds up. A factor without the `variables` is multiplied through."""
    terms = list[Any]()
    stack = [(ca.SX(1), total)]
    while stack:
        factor, item = stack.pop()
        op = item.op() if len(terms) < _MOST_TERMS else None
        parts = [item.dep(i) for i in range(item.n_dep())]
        scaled = op in (ca.OP_MUL, ca.OP_DIV)
        if op in (ca.OP_ADD, ca.OP_SUB):
            stack += [(factor, parts[0]), (factor if op == ca.OP_ADD else -factor, parts[1])]
        elif op in (ca.OP_NEG, ca.OP_TWICE):
            stack.append((-factor if op == ca.OP_NEG else 2 * factor, parts[0]))
        elif scaled and not ca.depends_on(parts[1], variables):
            stack.append((ca.SX.binary(op, factor, parts[1]), parts[0]))
        elif op == ca.OP_MUL and not ca.depends_on(parts[0], variables):
            stack.append((factor * parts[0], parts[1]))
        else:
            terms.append(factor * item)
    return terms


@dataclass(frozen=True)
class Bills:
    """The cost's terms that depend on a control, and on the states even with every control `off`.

    A key for `Model.derived`, which gives the terms, and the function of what controls add to them.
    """

    off: tuple[float, ...]

    def __call__(self, model: Model) -> tuple[list[Any], ca.Function]:
        e = model.derived(Equations).scalar
        account = model.require_economics("spending needs").cost
        terms = _terms(e.lower(account.running), ca.vertcat(e.x, e.u))
        idle = ca.vertsplit(ca.substitute(column(terms), e.u, ca.SX(ca.DM(self.off))))
        bills = [
            (term, rest)
            for term, rest in zip(terms, idle, strict=True)
            if ca.depends_on(term, e.u) and ca.depends_on(rest, e.x)
        ]
        added = column([term - rest for term, rest in bills])
        return [term for term, _ in bills], sx_function("added", e.inputs, [added])


@dataclass(frozen=True)
class _Spending:
    """What each intervention alone adds to the cost, and what all of them together add.

    The `Bills` that the controls lower are `saved`, and are left out.
    """

    off: tuple[float, ...]
    saved: tuple[int, ...]

    def __call__(self, model: Model) -> Rates:
        e = model.derived(Equations).scalar
        account = model.require_economics("spending needs").cost
        bills = model.derived(Bills(self.off))[0]
        cost = e.discounted(account, e.lower(account.running) - sum(bills[i] for i in self.saved))

        def with_only(names: Container[str]) -> Any:
            pairs = enumerate(zip(model.controls, self.off, strict=True))
            values = [e.u[j] if name in names else off for j, (name, off) in pairs]
            return ca.substitute(cost, e.u, column(values))

        idle = with_only([])
        each = [with_only({*model.scope.members(name)}) for name in model.scope.declared("control")]
        added = sx_function("added", e.inputs, [column([a - idle for a in (*each, cost)])])
        return Rates(model, added.call(model.derived(Equations).inputs))


def saved_bills(system: System, path: Trajectory, off: tuple[float, ...]) -> tuple[int, ...]:
    """The places of the `Bills` that the controls lower along `path`."""
    function = system.problem.model.derived(Bills(off))[1]
    (added,) = at_points(function, path.x, path.u, path.clock, system.p)
    changes = trapezoid_weights(path.t) @ added.reshape(len(path.t), -1)
    return tuple(np.flatnonzero(changes < 0).tolist())


def spending(system: System, path: Trajectory) -> Array | None:
    """By intervention. None where they do not add up, as when one's price depends on another.

    A bill that a control lowers at once, such as a price for each infection, is no part of it.
    """
    model = system.problem.model
    off = tuple(system.off.tolist())
    if model.pulses or model.decided:
        return None
    rates = model.derived(_Spending(off, saved_bills(system, path, off)))
    integrator = Integrator(system, path.t, path.u, path.x[0], _RTOL, rates=rates)
    count = len(system.problem.interventions)
    *each, together = integrator(system.p, path.x[0]).at_rows().totals[-1, -count - 1 :]
    adds_up = abs(sum(each) - together) <= _ADDS_UP * np.abs(each).sum()
    return np.array(each) if adds_up else None
