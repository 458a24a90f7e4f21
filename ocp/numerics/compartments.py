"""Which states behave like the compartments of an epidemic, found by probing the dynamics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Mask
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System

_PROBES = 8


class Compartments(NamedTuple):
    """They guide the iterations only. No answer depends on them."""

    unsigned: Mask  # never negative under the trial policies
    positive: Mask  # of those, the ones that nothing leaves when they are empty
    infected: Mask  # of those, the ones that start small and stay empty if all of them are


def find_compartments(system: System, paths: list[Path], scales: Scales) -> Compartments:
    path, random, nx = paths[0], np.random.default_rng(0), system.nx
    unsigned = np.min([p.x.min(axis=0) for p in paths], axis=0) >= -1e-6 * scales.states
    rows = random.integers(len(path.t), size=_PROBES * nx)
    x = path.x[rows] + 1e-2 * scales.states * random.random((len(rows), nx))
    u = path.u[rows] + scales.controls * random.uniform(-1, 1, path.u[rows].shape)
    u, clock = u.clip(system.low, system.high), path.clock[rows]
    emptied = np.tile(np.eye(nx, dtype=bool), (_PROBES, 1))
    rates = system.rates(x * ~emptied, u, clock)[0][emptied]
    positive = unsigned & ~(rates < 0).reshape(_PROBES, nx).any(axis=0)
    infected = positive & (system.x0 <= system.x0.max() / 10)
    while infected.any():
        rates = system.rates(x[:_PROBES] * ~infected, u[:_PROBES], clock[:_PROBES])[0]
        fed = infected & ~(np.abs(rates) * np.ptp(path.t) <= 1e-2 * scales.states).all(axis=0)
        if not fed.any():
            break
        infected &= ~fed
    return Compartments(unsigned, positive, infected)
