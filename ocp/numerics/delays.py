"""Delayed terms: their values at given times, and the times at which a jump echoes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ocp.numerics.arrays import Array, merged
from ocp.numerics.evaluation import at_points
from ocp.numerics.system import System

Reader = Callable[[Array, Array], Array]  # from times and their sides to a row of values for each

_MOST_ECHOES = 400


def echoes(times: Iterable[float], delays: Iterable[float], generations: int) -> Array:
    """Each of the `times`, after any few of the `delays`.

    A jump echoes as a kink, and gets smoother with each generation (Bellen and Zennaro, 2003).
    """
    found = np.array([*times])
    shifts = np.array([0, *set(delays)])
    for generation in range(generations):
        later = merged(np.round(found[:, None] + shifts, 12).ravel())
        if generation and len(later) > _MOST_ECHOES:
            break
        found = later
    return found


def sides_of(system: System, t: Array, middle: Array) -> Array:
    """A time just beside each `t`, towards the middle of its interval. An instant looks ahead."""
    nudge = 1e-10 * system.horizon
    return np.asarray(t + np.where(middle == t, nudge, ((middle - t) / 2).clip(-nudge, nudge)))


class DelayedTerms:
    """The `values` of the delayed terms at the times `t`, by point and term.

    They begin as the history, and the `read` methods fill in what lies after the start. Without a
    [history], a state had its initial value, and a control or a trigger was off.
    """

    def __init__(
        self, system: System, t: Array, side: Array, x0: Array, delays: Array | None = None
    ) -> None:
        self._system = system
        self._delays = np.array(system.problem.delays) if delays is None else delays
        self.then = t[:, None] - self._delays
        self.side = side[:, None] - self._delays
        self.values = np.zeros_like(self.then)
        problem = system.problem
        for i, lag in enumerate(problem.model.lags.values()):
            early = self.side[:, i] < problem.start
            if early.any():
                self.values[early, i] = self._history(lag.name, self.then[early, i], x0)

    def _history(self, name: str, t: Array, x0: Array) -> Array | float:
        system = self._system
        problem = system.problem
        if function := system.equations.histories.get(name):
            before = np.minimum(t, np.nextafter(problem.start, -np.inf))
            return at_points(function, system.clock(t, before), system.p)[0][:, 0]
        if name in problem.initial:
            return float(x0[problem.states.index(name)])
        if name in problem.limits:
            return (
                problem.unheld(name) if problem.limits[name].is_held else problem.limits[name]
            ).off
        return 0.0

    def _read(self, first: int, count: int, reader: Reader, since: float) -> None:
        sources = self._system.lag_sources - first
        own = (sources >= 0) & (sources < count)
        for delay in set(self._delays[own].tolist()):
            terms = np.flatnonzero(own & (self._delays == delay))
            rows = np.flatnonzero(self.side[:, terms[0]] >= since)
            if len(rows):
                found = reader(self.then[rows, terms[0]], self.side[rows, terms[0]])
                self.values[rows[:, None], terms] = found[:, sources[terms]]

    def read_states(self, reader: Reader, since: float | None = None) -> None:
        """From the start on, or only `since` a later time."""
        start = self._system.problem.start
        self._read(0, self._system.nx, reader, start if since is None else since)

    def read_controls(self, reader: Reader) -> None:
        self._read(self._system.nx, self._system.nu, reader, self._system.problem.start)

    def read_modes(self, switches: Sequence[Sequence[float]]) -> None:
        """From the times at which each guard starts and stops."""

        def reader(t: Array, side: Array) -> Array:
            return np.column_stack([np.searchsorted(own, side) % 2.0 for own in switches])

        system = self._system
        self._read(system.nx + system.nu, len(switches), reader, system.problem.start)
