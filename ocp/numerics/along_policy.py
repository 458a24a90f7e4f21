"""Totals and peaks along a given policy, beyond those that every `Path` holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.language.expression import OVER_TIME, Node, number, substituted, walk
from ocp.model.language.scope import Formula
from ocp.model.structure import Model
from ocp.numerics.arrays import Array
from ocp.numerics.equations import Equations
from ocp.numerics.integration import ControlledOde, Path, integrator_for
from ocp.numerics.system import System

_RTOL = 1e-8
_ADDS_UP = 1e-6  # of all the spending


@dataclass(frozen=True)
class _Cumulative:
    """A key for `Model.derived`."""

    formulas: tuple[Node, ...]

    def __call__(self, model: Model) -> ControlledOde:
        lower = model.derived(Equations).lower
        return ControlledOde(model, [lower(Formula(node, model.root)) for node in self.formulas])


def value_along(system: System, path: Path, formula: Formula) -> float:
    """`formula` at the final time. `cumulative` and `peak` in it cover the whole of `path`."""
    special = [node for node in walk(formula.node) if node.op in OVER_TIME]
    summed = [node for node in special if node.op != "peak"]
    peaks = [node for node in special if node.op == "peak"]
    values: dict[Node, float] = {}
    if special:
        ode = system.problem.model.derived(_Cumulative(tuple(node.args[0] for node in summed)))
        integrator = integrator_for(system, path.t, path.u, path.x[0], _RTOL, ode=ode)
        dense = integrator.dense(system, path.x[0])[0]
        values |= zip(summed, dense.totals[-1, ode.count - len(summed) :], strict=True)
        if inner := [Formula(node.args[0], formula.entry) for node in peaks]:
            most = system.values(inner, dense.x, dense.u, dense.clock).max(axis=0)
            values |= zip(peaks, most, strict=True)
    outer = substituted(formula.node, {node: number(value) for node, value in values.items()})
    last = (path.x[-1:], path.u[-1:], path.clock[-1:])
    return float(system.values([Formula(outer, formula.entry)], *last)[0, 0])


@dataclass(frozen=True)
class _Spending:
    """What each intervention alone adds to the cost, and what all of them together add."""

    off: tuple[float, ...]

    def __call__(self, model: Model) -> ControlledOde:
        e, account = model.derived(Equations), model.require_economics("spending needs").cost
        cost = e.discounted(account, e.lower(account.running))

        def with_only(names: list[str]) -> Any:
            pairs = enumerate(zip(model.controls, self.off, strict=True))
            values = [e.u[j] if name in names else off for j, (name, off) in pairs]
            return ca.substitute(cost, e.u, ca.vertcat(ca.SX(0, 1), *values))

        idle = with_only([])
        each = [with_only(model.scope.members(name)) for name in model.scope.declared("control")]
        return ControlledOde(model, [amount - idle for amount in (*each, cost)])


def spending(system: System, path: Path) -> Array | None:
    """By intervention. None where they do not add up, as when one's price depends on another."""
    if system.problem.model.pulses or system.problem.model.decided:
        return None
    ode = system.problem.model.derived(_Spending(tuple(system.off.tolist())))
    integrator = integrator_for(system, path.t, path.u, path.x[0], _RTOL, ode=ode)
    count = len(system.problem.interventions)
    *each, together = integrator(system.p, path.x[0]).totals[-1, -count - 1 :]
    adds_up = abs(sum(each) - together) <= _ADDS_UP * np.abs(each).sum()
    return np.array(each) if adds_up else None
