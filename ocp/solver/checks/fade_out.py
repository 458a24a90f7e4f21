"""A warning for an infection that comes back from less than one person."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import trapezoid_weights
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory

_PEOPLE = 100  # states that add up to no more may be shares, or per cent
_RETURN = 2  # times its least: a smaller rise is no return


def fade_out(system: System, path: Trajectory) -> list[str]:
    """There is none if someone brings the infection back from outside."""
    problem = system.problem
    model = problem.model
    if not model.epidemic or path.x[0, : model.own_states].sum() <= _PEOPLE * (1 + 1e-9):
        return []
    infected = np.flatnonzero(np.isin(problem.states, model.epidemic.infected))
    total = path.x[:, infected].sum(axis=1).clip(0)
    is_gone = np.logical_or.accumulate(total >= 1) & (total < 1)
    least = np.minimum.accumulate(np.where(is_gone, total, np.inf))
    is_back = (total >= 1) & (total > _RETURN * least)
    if not is_back.any():
        return []
    lowest = int(np.where(is_gone, total, np.inf)[: is_back.argmax()].argmin())
    back = lowest + int((total[lowest:] >= 1).argmax())
    trough = slice(int(np.flatnonzero(total[:lowest] >= 1)[-1]), back + 1)
    t = path.t[trough]
    healthy = path.x[trough].copy()
    healthy[:, infected] = 0
    imports = system.rates(healthy, path.u[trough], path.clock[trough])[0][:, infected].sum(axis=1)
    seeded = np.diff(total[trough])[np.diff(t) == 0].clip(0).sum()
    if not model.lags and trapezoid_weights(t) @ imports + seeded >= 0.5:
        return []
    needs = "" if model.flows else " (it needs the model written with [flows])"
    test = f" `ocp simulate --runs 1000`{needs} gives the chance of that." * (not model.nonordinary)
    return [
        f"the infected fall to {total[lowest]:.2g} of a person at t = {path.t[lowest]:.4g}, and "
        f"the infection then returns. Among whole individuals it may well die out.{test}"
    ]
