"""Which states behave like the compartments of an epidemic, found by probing the dynamics."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ocp.model.events import EventKind
from ocp.numerics.arrays import Mask
from ocp.numerics.evaluation import at_points
from ocp.numerics.scaling import Scales
from ocp.numerics.trajectory import Trajectory
from ocp.solver.form.ocp import Ocp

_PROBES = 8


class Compartments:
    """They guide the iterations only, and never change an answer. They are found when asked for."""

    def __init__(self, ocp: Ocp, paths: list[Trajectory], scales: Scales) -> None:
        self._given = (ocp, paths, scales)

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


def _probe(ocp: Ocp, paths: list[Trajectory], scales: Scales) -> tuple[Mask, Mask]:
    path = paths[0]
    nx = ocp.nx
    e = ocp.equations
    random = np.random.default_rng(0)
    positive = np.min([p.x.min(axis=0) for p in paths], axis=0) >= -1e-6 * scales.states
    positive[e.totals.stop :] = False  # registers and decided values
    rows = random.integers(len(path.t), size=_PROBES * nx)
    x = path.x[rows] + 1e-2 * scales.states * random.random((len(rows), nx))
    u = path.u[rows] + scales.controls * random.uniform(-1, 1, path.u[rows].shape)
    u = u.clip(ocp.low, ocp.high)
    clock = path.clock[rows]
    emptied = np.tile(np.eye(nx, dtype=bool), (_PROBES, 1))
    pulses = [e.jump_function(EventKind.PULSE, i) for i in range(len(e.model.pulses))]
    for _ in range(nx):  # a state that may be negative can drag others down with it
        signed = np.where(positive, x, x * random.choice([-1, 1], x.shape))
        signed[:, e.decided] = x[:, e.decided].clip(ocp.x_low[e.decided], ocp.x_high[e.decided])
        falls = ocp.rates(signed * ~emptied, u, clock)[0] < 0
        for pulse in pulses:
            falls |= at_points(pulse, signed * ~emptied, u, clock, ocp.p)[0] < 0
        drained = positive & falls[emptied].reshape(_PROBES, nx).any(axis=0)
        if not drained.any():
            break
        positive &= ~drained
    infected = positive & (ocp.x0 <= np.maximum(ocp.x0[: e.totals.stop].max(), scales.states) / 10)
    while infected.any():
        rates = ocp.rates(x[:_PROBES] * ~infected, u[:_PROBES], clock[:_PROBES])[0]
        fed = infected & ~(np.abs(rates) * np.ptp(path.t) <= 1e-2 * scales.states).all(axis=0)
        if not fed.any():
            break
        infected &= ~fed
    return positive, infected
