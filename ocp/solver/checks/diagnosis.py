"""Explains what went wrong with a path in the user's own terms."""

from __future__ import annotations

import math

import numpy as np

from ocp.model.language.algebra import calculator
from ocp.model.language.expression import TIME, names_in, walk
from ocp.model.language.notation import as_text
from ocp.model.language.scope import Formula
from ocp.numerics.arrays import Array, peak
from ocp.numerics.simulation.integrator import integrate
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, with_rows

_RUNAWAY = 100  # times the largest initial value


def _undefined(system: System, t: float, x: Array, u: Array, clock: Array) -> str | None:
    """The innermost expression that has no finite value at this point."""
    problem = system.problem
    model = problem.model
    values = problem.at_time(t)
    values |= dict(zip(problem.states, x.tolist(), strict=False))
    values |= dict(zip(problem.controls, u.tolist(), strict=True))
    values |= dict(zip(model.lags, clock[system.equations.lags].tolist(), strict=True))
    compute = calculator(values)
    origin: dict[str, Formula] = dict(model.definitions)
    for name, formula in origin.items():
        values[name] = compute(formula.node)
    used: list[Formula | None] = [*model.dynamics.values()]
    if model.objective:
        used += [model.objective.running]
    if model.economics:
        used += model.economics.formulas()
    used += [side for c in model.constraints_of("path", "integral") for side in (c.left, c.right)]
    used += [f for pulse in model.pulses for f in pulse.formulas() if t in dict(problem.firings)]
    used += [model.objective.terminal] if model.objective else []
    bad = next((f for f in used if f and not math.isfinite(compute(f.node))), None)
    while bad:
        node = next(n for n in walk(bad.node) if not math.isfinite(compute(n)))
        if node.op != "name" or node.name not in origin:
            where = ", ".join(
                f"{name} = {values[name]:.4g}" for name in names_in(node)[:6] if name != TIME
            )
            return f"{bad.entry.place}: {as_text(node)[:200]} is not a number at t = {t:.6g}" + (
                f", where {where}" if where else ""
            )
        bad = origin[node.name]
    return None


def _last_reached(path: Trajectory) -> int:
    return max(int(np.isfinite(np.column_stack([path.x, path.totals])).all(axis=1).sum()) - 1, 0)


def why_incomplete(system: System, path: Trajectory) -> str:
    """Why the integration stopped, or why its objective has no value."""
    last = _last_reached(path)
    for _ in range(0 if system.problem.model.step else 3):  # close in on the moment
        if last == len(path.t) - 1 or path.t[last] == path.t[last + 1]:
            break
        finer = np.linspace(path.t[last], path.t[last + 1], 129)
        closer = integrate(
            system, *with_rows(path.t[: last + 2], path.u[: last + 2], finer), path.x[0], 1e-8
        )
        if closer.complete:
            break
        path = closer
        last = _last_reached(path)
    t = float(path.t[last])
    x = path.x[last]
    following = min(last + 1, len(path.t) - 1)
    step = path.t[following] - t
    rate = np.nan_to_num(system.rates(x[None], path.u[[last]], path.clock[[last]])[0][0])
    for reach in (0, 1, 4, 64):
        u = path.u[following if reach or not step else last]
        if found := _undefined(
            system, t + reach * step, x + reach * step * rate, u, path.clock[last]
        ):
            return found
    speed = np.abs(rate) / np.maximum(np.abs(system.x0), 1e-3 * np.abs(system.x0).max() + 1e-300)
    i = int(speed[: len(system.problem.states)].argmax())
    name = system.problem.states[i]
    if abs(x[i]) < _RUNAWAY * max(np.abs(system.x0).max(), 1e-300):
        return (
            f"{system.problem.model.dynamics[name].entry.place}: the integrator gave up near t = "
            f"{t:.6g}, where {name} is {x[i]:.4g} and changes at the rate {rate[i]:.4g}. The model "
            "may have a singularity there, or be too stiff for it"
        )
    return (
        f"{system.problem.model.dynamics[name].entry.place}: {name} runs away near t = {t:.6g}, "
        f"where it is {x[i]:.4g} and changes at the rate {rate[i]:.4g}"
    )


def negative_states(system: System, path: Trajectory) -> list[str]:
    """Warnings for compartments that turn negative.

    A model counts as one of compartments if it has an [epidemic] table, or if no state starts
    negative and some term moves people: it leaves one state as it enters another.
    """
    problem = system.problem
    n = len(problem.states)
    x = path.x[:, :n]
    below = (x < -1e-5 * peak(x)) & (x[0] >= 0)
    if not below.any() or not (
        problem.model.epidemic or ((x[0] >= 0).all() and _has_transfer(system))
    ):
        return []
    return [
        f"{name} turns negative at t = {path.t[below[:, i].argmax()]:.4g} and falls to "
        f'{x[:, i].min():.4g}. If it counts people, correct its equation or add "{name} >= 0" '
        "to `path` under [constraints]."
        for i, name in enumerate(problem.states)
        if below[:, i].any()
    ]


def _has_transfer(system: System) -> bool:
    """Whether some state lowers its own rate of change and raises another state's."""
    random = np.random.default_rng(0)
    n = len(system.problem.states)
    x = (np.abs(system.x0) + 0.1 * np.abs(system.x0).max() + 1e-9) * random.uniform(
        0.5, 1, system.nx
    )
    u = np.clip(system.off + 0.1, system.low, system.high)
    clock = system.clock(np.full(2, system.problem.start))
    for i in range(n):
        points = np.array([x, x * (1 + 1e-6 * np.eye(1, system.nx, i)[0])])
        before, after = system.rates(points, np.array([u, u]), clock)[0][:, :n]
        if after[i] < before[i] and (after > before).any():
            return True
    return False
