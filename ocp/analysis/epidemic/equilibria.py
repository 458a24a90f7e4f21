"""Equilibria and their stability."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ocp.analysis.epidemic.disease_free import at_rest, settle
from ocp.analysis.epidemic.infection import InfectionModel
from ocp.analysis.epidemic.next_generation import start_clock
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, Mask, ignoring_float_errors, solve_each
from ocp.numerics.evaluation import at_points
from ocp.numerics.simulation.integrator import integrate
from ocp.numerics.system import System
from ocp.runtime.display import Shown

FROZEN = "the model changes with time: it is frozen at the start."
_MAX_LISTED = 12


@dataclass(frozen=True)
class Equilibrium:
    """`kind` is ``disease_free`` or ``endemic``. Eigenvalues are [real, imaginary] pairs.

    A state that keeps accumulating is None. A `neutral` equilibrium has zero eigenvalues, as along
    a line of equilibria: those do not count against `stable`.
    """

    kind: str
    state: dict[str, float | None]
    stable: bool
    neutral: bool
    eigenvalues: list[list[float]]


@dataclass(frozen=True)
class Equilibria(Shown):
    """Public: every attribute, and `to_dict`."""

    equilibria: list[Equilibrium]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


class ReducedSystem:
    """The system without its sinks, within the totals that it conserves."""

    def __init__(self, problem: Problem) -> None:
        self.infection = infection = problem.model.derived(InfectionModel)
        self.system = System(problem)
        self.clock = start_clock(problem)
        self.x0 = self.system.x0[: len(infection.names)]
        self.kept = np.flatnonzero(~infection.sinks)
        self.infected = np.isin(self.kept, infection.infected)
        self.size = float(np.abs(self.x0).max()) or 1.0
        self.settled = settle(
            infection, self.x0[None], self.system.off[None], self.clock, self.system.p
        )[0][0]
        n = len(self.kept)
        anywhere = self.size * np.random.default_rng(0).uniform(0.05, 1, (3 * n + 5, n))
        f = np.nan_to_num(self.rates(anywhere)[0])
        _, values, vectors = np.linalg.svd(f, full_matrices=False)
        moving = values > 1e-12 * values[0]
        self.directions = vectors[moving]
        self.totals = vectors[~moving]

    def whole(self, y: Array) -> Array:
        x = np.tile(self.x0, (len(y), 1))
        x[:, self.kept] = y
        return x

    def rates(self, y: Array) -> tuple[Array, Array]:
        f, slopes = at_points(
            self.infection.rates, self.whole(y), self.system.off, self.clock, self.system.p
        )
        slopes = slopes.reshape(len(y), len(self.x0), -1)
        return f[:, self.kept], slopes[:, self.kept][..., self.kept]

    def newton(self, y: Array) -> Array:
        """The equilibria that these starts lead to. No step takes a state below zero."""
        target = self.totals @ self.x0[self.kept]
        zero = (y == 0) & self.infected
        for _ in range(80):
            f, slopes = self.rates(y)
            slopes -= (
                1e-13 * np.abs(slopes).max(axis=(1, 2), keepdims=True) * np.eye(len(self.kept))
            )
            matrix = np.concatenate(
                [self.directions @ slopes, np.tile(self.totals, (len(y), 1, 1))], axis=1
            )
            misses = np.hstack([f @ self.directions.T, y @ self.totals.T - target])
            step = -solve_each(matrix, misses[..., None])[..., 0]
            y = np.clip(y + step, 0.1 * y, 30 * np.maximum(y, self.size))
            y[zero & (y < 1e-9 * self.size)] = 0
            if not (np.abs(step) > 1e-13 * np.maximum(y, 1e-9 * self.size)).any():
                break
        y[y < 1e-14 * self.size] = 0
        conserved = (np.abs(y @ self.totals.T - target) < 1e-8 * self.size).all(axis=1)
        return np.asarray(y[self.resting(y) & conserved])

    def resting(self, y: Array) -> Mask:
        return np.asarray(at_rest(*self.rates(y), y, 1e-8).all(axis=1))

    def disease_free(self, warnings: list[str]) -> Array:
        infection = self.infection
        system = self.system
        if infection.given is not None:
            given = at_points(infection.given, system.off[None], system.p)[0][:, self.kept]
            if self.resting(given).all():
                return given
            warnings.append(
                "the file's disease-free state is not an equilibrium, so it is not listed."
            )
        y = self.settled[None, self.kept]
        if len(self.totals) and len(whole := self.newton(y)):
            y = whole
        return np.asarray(y[self.resting(y) & ~y[:, self.infected].any(axis=1)])

    def starts(self, healthy: Array) -> Array:
        """Where the model runs to, and seeded random states; in some, infected states are zero."""
        random = np.random.default_rng(0)
        n = len(self.kept)
        problem = self.system.problem
        count = int(np.clip(3e5 / n**2, 20, 400))
        size = max(self.size, healthy.max(initial=0))
        y = size * 10 ** (
            random.uniform(-5, 0, (count, 1)) * self.infected + random.uniform(-2, 0, (count, n))
        )
        absent = (random.random((count, n)) < 0.6) & self.infected
        absent[1::2] = False
        y[absent] = 0
        y[::3] *= 10 ** random.uniform(0, 6, (len(y[::3]), 1))  # the initial state may be small
        if problem.model.special:
            return y
        horizons = np.append(0, np.geomspace(1, 1e3, 10))
        t = problem.start + (problem.end.guess - problem.start) * horizons
        path = integrate(self.system, t, np.tile(self.system.off, (len(t), 1)), rtol=1e-6)
        return np.vstack([np.abs(np.nan_to_num(path.x[:, self.kept])), y])

    def describe(self, y: Array) -> Equilibrium:
        slopes = np.nan_to_num(self.rates(y[None])[1][0])
        values = np.linalg.eigvals(self.directions @ slopes @ self.directions.T).astype(complex)
        noise = 1e-10 * float(np.abs(slopes).max())
        pairs = [
            [float(part) * (abs(part) > noise) + 0.0 for part in (v.real, v.imag)]
            for v in values.tolist()
        ]
        state: dict[str, float | None] = dict.fromkeys(self.infection.names)
        state |= {
            self.infection.names[i]: float(value) for i, value in zip(self.kept, y, strict=True)
        }
        kind = "endemic" if y[self.infected].any() else "disease_free"
        if kind == "disease_free":
            for i in np.flatnonzero(self.infection.sinks & np.isfinite(self.settled)):
                state[self.infection.names[i]] = float(self.settled[i])
        problem = self.system.problem
        growth = [real for real, _ in pairs]
        if problem.model.step:  # of the updates, against the unit circle
            pairs = [[1 + real, imaginary] for real, imaginary in pairs]
            growth = [round(math.hypot(*pair) - 1, 10) for pair in pairs]
        elif problem.order < 1:  # Matignon's condition
            edge = problem.order * math.pi / 2
            growth = [edge - abs(math.atan2(b, a)) if a or b else 0.0 for a, b in pairs]
        return Equilibrium(
            kind, state, max(growth, default=0) <= 0, 0 in growth, sorted(pairs, reverse=True)
        )


@ignoring_float_errors
def equilibria(problem: Problem) -> Equilibria:
    """The disease-free equilibrium, and the endemic ones that Newton's method finds.

    Controls are off or held. Totals that the model conserves keep their initial value, and their
    zero eigenvalues are left out.
    """
    core = ReducedSystem(problem)
    warnings = [FROZEN] if core.infection.timed else []
    warnings += problem.without_events("an equilibrium")
    healthy = core.disease_free(warnings)
    if not len(healthy):
        warnings.append("no disease-free equilibrium was found.")
    found: list[Array] = []
    for y in core.newton(core.starts(healthy)):
        if y[core.infected].max() > 1e-12 * y.max() and not any(
            np.allclose(y, other, 1e-5, 1e-11 * core.size) for other in found
        ):
            found.append(y)
    if len(found) > _MAX_LISTED:
        warnings.append(
            f"there are many endemic equilibria, perhaps a continuum: {_MAX_LISTED} are listed."
        )
    found = sorted(found[:_MAX_LISTED], key=lambda y: y[core.infected].sum())
    return Equilibria([core.describe(y) for y in (*healthy, *found)], warnings)
