"""Locates the times at which triggers switch, along a given policy."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ocp.model.language.expression import number
from ocp.model.language.scope import Formula
from ocp.model.structure import Model
from ocp.numerics.arrays import Array
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, column, sx_function
from ocp.numerics.integration import Path, integrator_for, with_rows
from ocp.numerics.system import System

MAX_SWITCHES = 1000
_AT_ONCE = 1e-8  # of the horizon


class Conditions:
    """Get it with `model.derived(Conditions)`: each trigger's start, and then each one's stop."""

    def __init__(self, model: Model) -> None:
        e, triggers = model.derived(Equations), model.triggers.values()
        never = Formula(number(-1), model.root)
        formulas = [*(one.start for one in triggers), *(one.stop or never for one in triggers)]
        values = column([e.lower(formula) for formula in formulas])
        self.function = sx_function("conditions", [e.x, e.clock, e.p], [values])


def _watched(system: System, path: Path, switches: Mapping[str, list[float]]) -> Array:
    """By row and trigger, the condition that would switch it next. It holds from 0 upward."""
    function = system.problem.model.derived(Conditions).function
    which = [i + len(switches) * (len(times) % 2) for i, times in enumerate(switches.values())]
    return np.asarray(at_points(function, path.x, path.clock, system.p)[0][:, which])


def _endless(system: System, name: str, time: float) -> Exception:
    return system.problem.model.triggers[name].entry.error(
        f"this would switch on and off without end, at t = {time:.6g}",
        "leave a gap between `start` and `stop`, so that both never hold at once",
    )


def locate_switches(
    system: System, t: Array, u: Array, x0: Array, rtol: float, most: int = MAX_SWITCHES
) -> dict[str, tuple[float, ...]]:
    """The times at which each trigger starts and stops, in turn. It ends where integration does."""
    problem, names, close = system.problem, [*system.problem.model.triggers], _AT_ONCE * np.ptp(t)
    switches: dict[str, list[float]] = {name: [] for name in names}
    x = x0
    while t[-1] - t[0] > close:
        system = System(problem.switching(switches))
        path = integrator_for(system, t, u, x0, rtol).dense(system, x)[0]
        values = _watched(system, path, switches)
        for j, name in enumerate(names):  # rounding can leave it on its own threshold
            if switches[name][-1:] == [t[0]] and values[1, j] < 0:
                values[0, j] = -1
        if not (rows := np.flatnonzero((values >= 0).any(axis=1))).size:
            break
        i = int(rows[0])
        before, after = values[max(i - 1, 0)], values[i]
        shares = np.where(after >= 0, np.nan_to_num(before / (before - after)).clip(0, 1), np.inf)
        j, low, high = int(shares.argmin()), path.t[max(i - 1, 0)], path.t[i]
        time = low + shares[j] * (high - low)
        for _ in range(4 if high > low else 1):  # Newton's method, on the integrated state
            cut_t, cut_u = with_rows(t, u, np.array([time]))
            last = int(np.searchsorted(cut_t, time, "right")) if i else 1
            part = integrator_for(system, cut_t[:last], cut_u[:last], x0, rtol)(system.p, x)
            miss = _watched(system, part, switches)[-1, j] / (after[j] - before[j] or np.inf)
            moved = float(np.clip(time - miss * (high - low), low, high))
            if not abs(moved - time) > 0.1 * rtol * np.ptp(path.t):
                break
            time = moved
        t, u, x, own = cut_t[last - 1 :], cut_u[last - 1 :], part.x[-1], switches[names[j]]
        if (own and t[0] - own[-1] < close) or len(own) >= most:
            raise _endless(system, names[j], t[0])
        own += [float(t[0])] * bool(t[-1] - t[0] > close)
    return {name: tuple(times) for name, times in switches.items()}
