"""Discrete time, step by step."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp.numerics.evaluation import recurrence
from ocp.numerics.nonordinary.grid import Run, Task


@functools.lru_cache(maxsize=16)
def _step(rates: ca.Function) -> ca.Function:
    x, u, clock, p = rates.sx_in()
    y = ca.vertcat(x, ca.SX.sym("totals", rates.numel_out(0) - x.numel()))
    return ca.Function("step", [y, u, clock, p], [y + rates(x, u, clock, p)])


def integrate(task: Task) -> Run:
    system, t = task.system, np.array(task.system.problem.steps)
    t = t[: max(np.searchsorted(t, task.t[-1] + 1e-9 * np.ptp(t)), 2)]
    u = task.controls(t[:-1], t[:-1] + 1e-9 * np.ptp(t))
    return Run(t, recurrence(_step(task.rates), task.y0, u, system.clock(t[:-1]), system.p)[0])
