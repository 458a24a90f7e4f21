"""Constant policies that keep within the stocks, capacities and budgets, found with no simulation.

A plan's bounds are often generous, since its constraints are what limit it. Half of such a bound
may vaccinate a district in a day, which is slow to simulate and says nothing of the answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, running_integral
from ocp.numerics.evaluation import at_points
from ocp.numerics.policy import Policy
from ocp.numerics.system import System

_TIMES = 9  # at which the constraints are looked at
_SHRINK = 0.7
_ROUNDS = 30


def affordable(problem: Problem, policy: Policy, totals: bool = True) -> Policy:
    """The constant `policy`, with each control nearer to `off` while it helps to break a limit.

    The path constraints come first. The others, such as a budget, count only with `totals`.
    """
    system = policy.applied_to(problem)
    if not problem.model.constraints:
        return policy
    t = np.linspace(policy.t[0], policy.t[-1], _TIMES)
    u = np.array([policy.controls[name][0] for name in problem.controls])
    for at_end in (False, True)[: 1 + totals]:
        for _ in range(_ROUNDS):
            too_much = _slopes_of_excess(system, t, u, at_end) * (u - system.off) > 0
            if not too_much.any():
                break
            u = np.where(too_much, system.off + _SHRINK * (u - system.off), u)
    columns = u[:, None].repeat(len(policy.t), axis=1)
    return replace(policy, controls=dict(zip(problem.controls, columns, strict=True)))


def _slopes_of_excess(system: System, t: Array, control: Array, at_end: bool) -> Array:
    """Of the broken constraints in each control, if only the running totals were to change."""
    e = system.equations
    clock = system.clock(t)
    u = np.tile(control, (len(t), 1))
    x = np.tile(system.x0, (len(t), 1))
    adds_up = e.has_no_feedback.copy()
    adds_up[e.totals] = True
    x = x + running_integral(t, system.rates(x, u, clock)[0] * adds_up)
    exceeded = (system.excesses(x, u, clock) > 0).astype(float)
    along = system.path_gradient(x, u, clock, exceeded).sum(axis=0)
    broken = float(at_end) * (system.end_values(x[-1], clock[-1])[1:] > 0)
    multipliers = np.array([broken, 0 * broken])
    (ends,) = at_points(e.end_gradient, x[[-1, -1]], clock[-1], system.p, multipliers)
    costate = (along + ends[0] - ends[1])[: system.nx] * adds_up
    costates = np.array([costate, 0 * costate])
    slopes = system.control_derivatives(x[[0, 0]], u[:2], clock[[0, 0]], costates)[1]
    return np.asarray(
        along[system.nx : system.nx + system.nu] + np.ptp(t) * (slopes[0] - slopes[1])
    )
