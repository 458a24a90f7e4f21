"""Adaptive integration of a given policy. It shares no code with either method's steps."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp import deadline
from ocp.model.equations import Equations
from ocp.model.structure import Model
from ocp.model.system import System
from ocp.numerics import Array, at_points, compiled, peak, run

STEPPERS = ("erk", "rosenbrock")
_TOTALS = 3  # the running objective, the cost and the burden


@dataclass(frozen=True)
class Path:
    """States along a policy that is straight between rows. A jump is two rows with one time.

    `totals` holds the integrals so far of the running objective (as minimised), the cost and
    the burden. Rows that the integrator could not reach are NaN.
    """

    t: Array
    x: Array
    u: Array
    clock: Array
    totals: Array

    @property
    def complete(self) -> bool:
        return bool(np.isfinite(self.x[-1]).all() and np.isfinite(self.totals[-1]).all())


class Flow:
    """The scaled differential equations, with the controls a straight line in elapsed time."""

    def __init__(self, model: Model) -> None:
        equations = model.derived(Equations)
        economics = model.economics
        start, elapsed = ca.SX.sym("start"), ca.SX.sym("elapsed")
        weight = ca.SX(1)
        if economics and economics.discount:
            weight = ca.exp(-equations.lower(economics.discount) * (equations.clock[0] - start))
        sums = [equations.lower(f) for f in (economics.cost, economics.burden)] if economics else []
        integrands = ca.vertcat(equations.running, weight * ca.vertcat(*(sums or [0, 0])))
        self.rates = compiled("flow", [*equations.inputs, start], [equations.f, integrands])

        y, sizes = ca.SX.sym("y", equations.x.numel()), ca.SX.sym("sizes", equations.x.numel())
        total_sizes, since = ca.SX.sym("total_sizes", _TOTALS), ca.SX.sym("since")
        slope, regime = ca.SX.sym("slope", equations.u.numel()), equations.clock[1:]
        u = equations.u + slope * (elapsed - since)
        f, q = self.rates(y * sizes, u, ca.vertcat(start + elapsed, regime), equations.p, start)
        dae = {
            "t": elapsed,
            "x": y,
            "p": ca.vertcat(equations.p, start, sizes, total_sizes),
            "u": ca.vertcat(since, equations.u, slope, regime),
            "ode": f / sizes,
            "quad": q / total_sizes,
        }
        self.oracle = ca.integrator("flow", "erk", dae, 0, 1).oracle()


def row_clock(system: System, t: Array) -> Array:
    """Each row belongs to the segment after it, unless a jump or the end comes first."""
    after, before = np.append(t[1:], t[-1]), np.append(t[0], t[:-1])
    return system.clock(t, (t + np.where(after > t, after, before)) / 2)


def state_sizes(x0: Array) -> Array:
    """Sizes for the error control, from the initial state alone."""
    size = np.abs(x0)
    return np.where(size > 0, size, size[size > 0].min() if size.any() else 1.0)


def stepper_options(method: str, rtol: float, elapsed: Array) -> dict[str, object]:
    """The explicit method gets few steps, so that a stiff model soon goes to the other."""
    return {
        "reltol": rtol,
        "abstol": rtol * 1e-5,
        "max_num_steps": 100 + 200_000 // len(elapsed) if method == "erk" else 5000,
        "min_step_size": 1e-15 * elapsed[-1],
        "show_eval_warnings": False,
    }


def integrate(
    system: System, t: Array, u: Array, x0: Array | None = None, rtol: float = 1e-10
) -> Path:
    """Integrate by a Runge-Kutta pair of order 5(4); where that fails, by a stiff method."""
    deadline.remaining()
    flow = system.problem.model.derived(Flow)
    x0 = system.x0 if x0 is None else x0
    start, clock = system.problem.start, row_clock(system, t)
    moves = np.diff(t) > 0
    first = np.flatnonzero(moves)
    slopes = (u[first + 1] - u[first]) / (t[first + 1] - t[first])[:, None]
    segments = np.column_stack([t[first] - start, u[first], slopes, clock[first, 1:]])
    # Every other sample is nudged, so that an integrand that cancels to zero still has a size.
    some = np.arange(0, len(t), max(1, len(t) // 16)).repeat(2)
    at_start, nudge = np.tile(x0, (len(some), 1)), 1 - 1e-3 * (np.arange(len(some))[:, None] % 2)
    integrands = at_points(
        flow.rates, at_start, u[some] * nudge, clock[some], system.p, np.r_[start]
    )[1]
    total_sizes = peak(np.nan_to_num(integrands, posinf=0, neginf=0)) * (t[-1] - t[0])
    total_sizes[total_sizes == 0] = 1
    sizes = state_sizes(np.where(system.x0 != 0, system.x0, x0))
    constants = np.concatenate([system.p, [start], sizes, total_sizes])
    rows = np.append(0, np.cumsum(moves))
    for method in STEPPERS:
        options = stepper_options(method, rtol, t - start)
        grid = (t[first + 1] - start).tolist()
        solver = ca.integrator("flow", method, flow.oracle, t[0] - start, grid, options)
        y, _, q, *_ = run(solver, x0 / sizes, None, constants, segments)
        x = np.vstack([x0, y * sizes])[rows]
        path = Path(t, x, u, clock, np.vstack([np.zeros(_TOTALS), q * total_sizes])[rows])
        if path.complete:
            break
    return path


def objective_of(system: System, path: Path) -> float:
    """The objective along `path`, as minimised."""
    return float(path.totals[-1, 0] + system.ends(path.x[-1], path.clock[-1])[0][0])


def rows_for(system: System, grid: Array) -> tuple[Array, Array]:
    """`grid` with two rows at each of the problem's breaks, and each row's segment middle."""
    breaks = np.array(system.problem.breaks(float(grid[-1])))
    if len(breaks):
        nearest = np.interp(grid, breaks, np.arange(len(breaks))).round().astype(int)
        apart = np.abs(grid - breaks[nearest]) > 1e-9 * (grid[-1] - grid[0])
        apart[[0, -1]] = True
        grid = np.sort(np.concatenate([grid[apart], breaks, breaks]))
    return grid, row_clock(system, grid)[:, 1]
