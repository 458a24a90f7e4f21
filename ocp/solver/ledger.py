"""A plan's amounts by period as they are paid and counted: by member, and not discounted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from ocp.model.language.arrays import Group
from ocp.model.structure import Account, Model
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.equations import Equations
from ocp.numerics.outlay import outlay_function
from ocp.numerics.simulation.integrator import Integrator
from ocp.numerics.simulation.stepping import Rates
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, amounts_of, with_rows
from ocp.solver.plan import Plan, plan_of
from ocp.solver.solution import Solution

_RTOL = 1e-8


@dataclass(frozen=True)
class Ledger:
    """By period of the `plan`. `path` has a row at each of its edges.

    `outlay` is by control, if the cost splits so. Each of the `outcomes` is by its groups' members.
    """

    plan: Plan
    path: Trajectory
    cost: Array
    burden: Array
    outlay: Array | None
    outcomes: dict[str, tuple[tuple[Group, ...], Array]]


@dataclass(frozen=True)
class _Integrands:
    """A key for `Model.derived`: the cost, the burden, the outcomes' parts, and the `outlay`."""

    outlay: ca.Function | None

    def __call__(self, model: Model) -> Rates:
        e = model.derived(Equations)
        economics = model.require_economics("a ledger needs")
        added = [e.lower(economics.cost.running), e.lower(economics.burden.running)]
        added += [e.evaluate.column(parts.nodes) for parts in economics.parts.values()]
        added += self.outlay.call(e.inputs)[:1] if self.outlay is not None else []
        return Rates(model, added)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Integrands) and other.outlay is self.outlay

    def __hash__(self) -> int:
        return id(self.outlay)


def _at_instants(system: System, path: Trajectory, account: Account, column: int) -> Array:
    """By row, what the pulses so far have added to an account, and last what the end adds."""
    problem = system.problem
    discounted = np.append(0, np.diff(path.totals[:, column]) * (np.diff(path.t) == 0))
    discounted[-1] += amounts_of(system, path)[column - 1] - path.totals[-1, column]
    rate = problem.constant(account.discount) if account.discount else 0
    return np.asarray(np.cumsum(discounted * np.exp(rate * (path.t - problem.start))))


@lru_cache(maxsize=4)
@ignoring_float_errors
def ledger_of(solution: Solution, since: float | None = None) -> Ledger:
    """From today, unless it is `since` another time."""
    problem = solution.problem
    plan = plan_of(solution, since or (problem.now if problem.now > problem.start else None))
    path = solution.path
    system = System(problem)
    t, u = (path.t, path.u) if problem.steps else with_rows(path.t, path.u, plan.edges)
    if not (economics := problem.model.economics):
        path = Integrator(system, t, u, path.x[0], _RTOL)(system.p, path.x[0]).at_rows()
        nothing = np.zeros(len(plan.means))
        return Ledger(plan, path, nothing, nothing, None, {})
    outlay = outlay_function(system, path)
    rates = problem.model.derived(_Integrands(outlay))
    run = Integrator(system, t, u, path.x[0], _RTOL, rates=rates)(system.p, path.x[0]).at_rows()
    usual = path.totals.shape[1]
    totals = run.totals[:, usual : rates.count].copy()
    run = Trajectory(run.t, run.x, run.u, run.clock, run.totals[:, :usual], run.end_clock)
    for j, account in enumerate((economics.cost, economics.burden)):
        totals[:, j] += _at_instants(system, run, account, j + 1)
    rows = np.append(run.t.searchsorted(plan.edges[:-1] - 1e-10 * system.horizon), len(run.t) - 1)
    sizes = [2, *(parts.size for parts in economics.parts.values())]
    accounts, *split, spent = np.split(np.diff(totals[rows], axis=0), np.cumsum(sizes), axis=1)
    outcomes = {
        name: (parts.axes, amounts)
        for (name, parts), amounts in zip(economics.parts.items(), split, strict=True)
    }
    cost, burden = accounts.T
    return Ledger(plan, run, cost, burden, None if outlay is None else spent, outcomes)
