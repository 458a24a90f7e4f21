"""Discrete time, step by step."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp.numerics.evaluation import run
from ocp.numerics.nonordinary.grid import Run, Task


@functools.lru_cache(maxsize=16)
def _steps(rates: ca.Function, count: int) -> ca.Function:
    x, u, clock, p = rates.sx_in()
    y = ca.vertcat(x, ca.SX.sym("totals", rates.numel_out(0) - x.numel()))
    step = ca.Function("step", [y, ca.vertcat(u, clock, p)], [y + rates(x, u, clock, p)])
    return step.mapaccum(count)


def integrate(task: Task) -> Run:
    system, t = task.system, np.array(task.system.problem.steps)
    t = t[: max(np.searchsorted(t, task.t[-1] + 1e-9 * np.ptp(t)), 2)]
    u = task.controls(t[:-1], t[:-1] + 1e-9 * np.ptp(t))
    data = np.hstack([u, system.clock(t[:-1]), np.tile(system.p, (len(u), 1))])
    return Run(t, np.vstack([task.y0, run(_steps(task.rates, len(u)), task.y0, data)[0]]))
