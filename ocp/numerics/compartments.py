"""Which states behave like the compartments of an epidemic, found by probing the dynamics."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Mask
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System

_PROBES = 8


class Compartments:
    """They guide the iterations only, and are found when first asked for."""

    def __init__(self, system: System, paths: list[Path], scales: Scales) -> None:
        self._given = system, paths, scales

    @cached_property
    def _found(self) -> tuple[Mask, Mask]:
        return _probe(*self._given)

    @property
    def positive(self) -> Mask:
        """The states that are never negative, since nothing leaves them when they are empty."""
        return self._found[0]

    @property
    def infected(self) -> Mask:
        """Of those, the ones that start small and stay empty if all of them are."""
        return self._found[1]

    def __getstate__(self) -> dict[str, object]:
        """The model stays behind."""
        return {"_found": self._found}


def _probe(system: System, paths: list[Path], scales: Scales) -> tuple[Mask, Mask]:
    path, random, nx = paths[0], np.random.default_rng(0), system.nx
    positive = np.min([p.x.min(axis=0) for p in paths], axis=0) >= -1e-6 * scales.states
    rows = random.integers(len(path.t), size=_PROBES * nx)
    x = path.x[rows] + 1e-2 * scales.states * random.random((len(rows), nx))
    u = path.u[rows] + scales.controls * random.uniform(-1, 1, path.u[rows].shape)
    u, clock = u.clip(system.low, system.high), path.clock[rows]
    emptied = np.tile(np.eye(nx, dtype=bool), (_PROBES, 1))
    for _ in range(nx):  # a state that may be negative can drag others down with it
        signed = np.where(positive, x, x * random.choice([-1, 1], x.shape))
        rates = system.rates(signed * ~emptied, u, clock)[0][emptied]
        if not (drained := positive & (rates < 0).reshape(_PROBES, nx).any(axis=0)).any():
            break
        positive &= ~drained
    infected = positive & (system.x0 <= np.maximum(system.x0.max(), scales.states) / 10)
    while infected.any():
        rates = system.rates(x[:_PROBES] * ~infected, u[:_PROBES], clock[:_PROBES])[0]
        fed = infected & ~(np.abs(rates) * np.ptp(path.t) <= 1e-2 * scales.states).all(axis=0)
        if not fed.any():
            break
        infected &= ~fed
    return positive, infected
