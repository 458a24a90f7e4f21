"""The plain script that ocp has to beat: multiple shooting in CasADi, as a modeller would write it.

One Runge-Kutta step for each of equal intervals; controls straight within an interval; path
constraints at its two Gauss points; scaled by one simulation; one start, no refinement, no check.
It borrows ocp's reading of the file, and nothing else.
"""

import casadi as ca
import numpy as np

from ocp.numerics.system import System

GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6


def solve(problem, intervals):
    """The objective, or NaN if IPOPT does not converge."""
    system = System(problem)
    n = intervals
    e = system.equations
    nx = system.nx
    nu = system.nu
    h = (problem.end.guess - problem.start) / n
    times = problem.start + h * (np.arange(n)[:, None] + [0, 0.5, 1, *GAUSS])
    clocks = system.clock(times.ravel(), times[:, 1].repeat(5)).reshape(n, -1).T
    x = ca.SX.sym("x", nx)
    u = ca.SX.sym("u", nu, 2)
    clock = ca.SX.sym("c", e.clock.numel(), 5)

    def at(y, place, i):
        return e.rates(y, u[:, 0] * (1 - place) + u[:, 1] * place, clock[:, i], system.p)

    k1, l1, _ = at(x, 0, 0)
    k2, l2, _ = at(x + h / 2 * k1, 0.5, 1)
    k3, l3, _ = at(x + h / 2 * k2, 0.5, 1)
    k4, l4, _ = at(x + h * k3, 1, 2)
    end = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    cost = h / 6 * (l1 + 2 * l2 + 2 * l3 + l4)
    inner = [x + s * h * k1 + s**2 * (end - x - h * k1) for s in GAUSS]
    path = ca.vertcat(*(at(inner[i], GAUSS[i], 3 + i)[2] for i in range(2)))
    step = ca.Function("step", [x, ca.vec(u), ca.vec(clock)], [end, cost, path], {"cse": True})

    low = np.tile(system.low, 2)
    high = np.tile(system.high, 2)
    width = np.where(high > low, high - low, 1)
    u0 = low + 0.25 * (high - low)
    x0, cost0, path0 = (part.full() for part in step.mapaccum(n)(system.x0, u0, clocks))
    ends0 = e.endpoint(x0[:, -1], system.clock(times[-1, 2:3]), system.p)[0].full().ravel()
    size = np.abs(x0).max(axis=1) + 1e-12
    rows = np.abs(path0).max(axis=1) + 1e-12
    scale = abs(cost0.sum() + ends0[0])

    xs = ca.MX.sym("x", nx, n)
    us = ca.MX.sym("u", 2 * nu, n)
    states = ca.horzcat(system.x0, ca.diag(size) @ xs)
    ends, costs, paths = step.map(n)(states[:, :-1], ca.diag(width) @ us, clocks)
    final = e.endpoint(states[:, -1], system.clock(times[-1, 2:3]), system.p)[0]
    defects = ca.vec(ca.diag(1 / size) @ ends - xs)
    limits = ca.vertcat(ca.vec(ca.diag(1 / rows) @ paths), final[1:, 0] / np.abs(ends0[1:]))
    nlp = {"x": ca.veccat(xs, us), "f": (ca.sum2(costs) + final[0]) / scale}
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_iter": 500}
    solver = ca.nlpsol("script", "ipopt", nlp | {"g": ca.vertcat(defects, limits)},
                       {"ipopt": options, "print_time": False})  # fmt: skip
    found = solver(
        x0=np.append(x0.T / size, np.tile(u0 / width, n)),
        lbx=np.append(np.full(nx * n, -np.inf), np.tile(low / width, n)),
        ubx=np.append(np.full(nx * n, np.inf), np.tile(high / width, n)),
        lbg=np.append(np.zeros(nx * n), np.full(limits.numel(), -np.inf)),
        ubg=0,
    )
    return problem.model.sign * float(found["f"]) * scale if solver.stats()["success"] else np.nan
