"""R0 of a periodic model (Wang and Zhao 2008).

It is the r at which x' = (F(t)/r - V(t)) x neither grows nor decays over a period, along the
periodic disease-free state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ocp.analysis.epidemic.disease_free import disease_free
from ocp.analysis.epidemic.infection import InfectionModel
from ocp.analysis.epidemic.next_generation import matrices_at, spectral_radius, start_clock
from ocp.errors import InputError
from ocp.model.controls import Range
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.evaluation import at_points
from ocp.numerics.simulation.integrator import Integrator
from ocp.numerics.system import System
from ocp.numerics.trajectory import rows_for, with_rows

_STEPS = 120


def _growth(matrices: Array) -> float:
    """The log of the spectral radius of the product of their exponentials, the last on the left."""
    from scipy.linalg import expm

    shifts = np.linalg.eigvals(matrices).real.max(axis=1)
    factors = expm(matrices - shifts[:, None, None] * np.eye(matrices.shape[1]))
    total = shifts.sum()
    while len(factors) > 1:
        even = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:even:2] @ factors[:even:2], factors[even:]])
        sizes = np.abs(factors).max(axis=(1, 2))
        factors = factors / sizes[:, None, None]
        total = total + np.log(sizes).sum()
    return float(total + np.log(np.abs(np.linalg.eigvals(factors[0])).max()))


class Season:
    """One period from the start, on a grid and on its halves."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        self._infection = problem.model.derived(InfectionModel)
        assert model.epidemic and model.epidemic.period
        for what in model.nonordinary:
            raise model.epidemic.period.entry.error(f"a period cannot go with {what}", "remove it")
        if not (period := problem.constant(model.epidemic.period)) > 0:
            raise model.epidemic.period.entry.error(f"the period is {period:g}", "make it positive")
        end = problem.start + period
        self._system = system = System(replace(problem, end=Range(end, end, end)).with_breaks())
        self._edges = np.unique(rows_for(system, np.linspace(problem.start, end, _STEPS + 1)))
        self._times = self._edges[:-1, None] + np.diff(self._edges)[:, None] * [0.25, 0.5, 0.75]
        self._x = self._disease_free()
        self.disease_free = [float(x) if math.isfinite(x) else None for x in self._x[0]]
        self._matrices = self._at(self._times.ravel())
        later = self._at(self._times.ravel() + period)
        same = all(
            np.allclose(a, b, 1e-3, 1e-6 * np.abs(a).max())
            for a, b in zip(self._matrices, later, strict=True)
        )
        warning = f"the model does not repeat every {period:g}: R0 is for its first period."
        self.warnings = [] if same else [warning]

    def _disease_free(self) -> Array:
        """At the times. Where the seasons move it, it is the orbit that closes after a period."""
        infection = self._infection
        system = self._system
        times = self._times.ravel()
        n = len(infection.names)
        clock = start_clock(system.problem)
        x = disease_free(infection, system.x0[None, :n], system.off[None], clock, system.p)[0]
        resting = np.tile(np.nan_to_num(x), (len(times), 1))
        moving = ~infection.sinks
        rates = at_points(infection.flows, resting, system.off, system.clock(times), system.p)[0]
        if infection.given is not None or not np.ptp(rates[:, moving], axis=0).any():
            return np.tile(x, (len(times), 1))
        rows = rows_for(system, self._edges)
        t, u = with_rows(rows, np.tile(system.off, (len(rows), 1)), times)
        x = np.append(resting[0], system.x0[n:])
        integrator = Integrator(system, t, u, x, 1e-10)
        own = np.setdiff1d(np.flatnonzero(moving), infection.infected)
        for _ in range(12):  # Newton's method, by differences
            path = integrator(system.p, x).at_rows()
            nudge = 1e-6 * (np.abs(x).max() or 1)
            if not np.abs(miss := (path.x[-1] - x)[own]).max() > 1e-3 * nudge:
                return np.asarray(path.x[np.searchsorted(path.t, times), :n])
            starts = x + nudge * np.eye(len(x))[own]
            moved = [integrator(system.p, start).at_rows().x[-1] for start in starts]
            slopes = (np.transpose(moved) - path.x[-1][:, None])[own] / nudge - np.eye(len(own))
            x[own] -= np.linalg.lstsq(slopes, miss, rcond=1e-4)[0]
        return np.full((len(times), n), np.nan)

    def _at(self, times: Array) -> tuple[Array, Array]:
        system = self._system
        return matrices_at(self._infection, self._x, system.off, system.clock(times), system.p)

    def r0(self) -> float:
        """By the exponential midpoint rule, extrapolated."""
        from scipy.optimize import brentq

        gains, losses = self._matrices
        h = np.diff(self._edges)[:, None, None, None]
        mean = spectral_radius(gains.mean(axis=0)[None], losses.mean(axis=0)[None])[0]
        if not mean > 0:
            return float(mean)

        def growth(log: float) -> float:
            steps = h * (gains / math.exp(log) - losses).reshape(len(h), 3, *gains.shape[1:])
            halves = steps[:, ::2].reshape(-1, *gains.shape[1:]) / 2
            return 4 * _growth(halves) - _growth(steps[:, 1])

        for reach in (0.2, 2, 8):
            low = math.log(mean) - reach
            high = math.log(mean) + reach
            if growth(low) > 0 > growth(high):
                return math.exp(brentq(growth, low, high, xtol=1e-11))
        return math.nan


def seasonal_r0_function(problem: Problem, names: Sequence[str]) -> Callable[[Array], Array]:
    def value(row: Array) -> float:
        try:
            return Season(problem.with_values(dict(zip(names, row.tolist(), strict=True)))).r0()
        except (InputError, np.linalg.LinAlgError):
            return math.nan

    return lambda rows: np.array([*map(value, rows)])
