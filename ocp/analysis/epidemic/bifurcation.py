"""Bifurcation diagrams: the branches of equilibria, and where their stability changes."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.analysis.epidemic.branches import Curves
from ocp.analysis.epidemic.disease_free import disease_free, settle
from ocp.analysis.epidemic.equilibria import FROZEN, ReducedSystem
from ocp.analysis.epidemic.next_generation import frozen_r0_function
from ocp.errors import InputError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.runtime.display import Shown

_VALUES = 101
_SEEDS = (0.0, 0.382, 1.0)  # shares of the range at which equilibria are sought afresh
_OFF = 3e-7  # of the population: where a branch is taken up, beside the one that it crosses
_MOST_BRANCHES = 12


@dataclass(frozen=True, eq=False)
class Bifurcation(Shown):
    """Public: `points`, `direction`, `branches` and `to_dict`."""

    problem: Problem
    parameter: str
    ends: tuple[float, float]
    points: list[dict[str, Any]]
    coefficients: tuple[float, float] | None  # a and b
    branches: list[dict[str, Any]]
    warnings: list[str]

    @property
    def direction(self) -> str | None:
        return self.coefficients and ("backward" if self.coefficients[0] > 0 else "forward")

    @property
    def least(self) -> tuple[float, float] | None:
        """The least R0 of a stable endemic state, and the input there."""
        stable = [
            (r0, value)
            for b in self.branches
            for r0, value, own in zip(b["r0"], b["values"], b["stable"], strict=True)
            if own and b["kind"] == "endemic" and r0 is not None
        ]
        return min(stable, default=None)

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "range": [*self.ends],
            "points": self.points,
            "direction": self.direction,
            **dict(zip("ab", self.coefficients or (None, None), strict=True)),
            "least_r0": self.least and self.least[0],
            "branches": self.branches,
            "warnings": self.warnings,
        }


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """By the Illinois method, which spares loading SciPy."""
    f_low = function(low)
    f_high = function(high)
    for _ in range(60):
        if f_low == f_high or not f_high:
            break
        middle = high - f_high * (high - low) / (f_high - f_low)
        if (value := function(middle)) * f_high < 0:
            low = high
            f_low = f_high
        else:
            f_low /= 2
        moved = abs(middle - high)
        f_high = value
        high = middle
        if moved <= 1e-12 * max(abs(high), abs(high - low)):
            break
    return high


class _Diagram:
    def __init__(self, problem: Problem, name: str, low: float, high: float) -> None:
        self._problem = problem
        self._name = name
        self.curves = Curves(problem, name, low, high)
        self._core = self.curves.core
        self.warnings: list[str] = []
        self._core.disease_free(self.warnings)
        self._given = not self.warnings  # whether the file's disease-free state, if any, will do
        self.points: list[tuple[str, Array]] = []
        self.branches: list[list[Array]] = []
        self.coefficients: tuple[float, float] | None = None

    def healthy(self, values: Array) -> Array:
        core = self._core
        p, x0, u = self.curves.inputs(values[:, None])
        given = core.infection, x0, u, core.clock, p
        x = disease_free(*given) if self._given else settle(*given)[0]
        return np.column_stack([x[:, core.kept], values])

    def _among_infected(self, z: Array) -> Array:
        own = self._core.infected
        return np.asarray(np.nan_to_num(self.curves.slopes(z))[np.ix_(own, own)])

    def _invasion(self, value: float) -> float:
        slopes = self._among_infected(self.healthy(np.array([value]))[0])
        return float(np.linalg.eigvals(slopes).real.max())

    def _threshold(self, z: Array) -> Array | None:
        """The direction in which an endemic branch leaves, if one does. Records its a and b."""
        core = self._core
        curves = self.curves
        slopes = self.curves.slopes(z)
        left, _, right = np.linalg.svd(self._among_infected(z))
        own = core.infected
        v = np.abs(left[:, -1])  # v and w are the left and right null vectors
        w = np.zeros(len(slopes))
        w[own] = np.abs(right[-1]) * (np.abs(right[-1]) > 1e-9) / np.abs(right[-1]).max()
        matrix = np.vstack([slopes[~own], core.totals])
        w[~own] = np.linalg.lstsq(matrix[:, ~own], -matrix @ w, 1e-12)[0]
        if (
            np.abs(matrix @ w).max(initial=0) > 1e-6 * np.abs(matrix).max(initial=0)
            or not v @ w[own]
        ):
            self.warnings.append(
                "no endemic branch leaves R0 = 1: nothing replaces the susceptible."
            )
            return None
        v = v / (v @ w[own])
        h = 1e-5 * core.size / np.abs(w).max()
        dz = np.append(w, 0)
        a = v @ (curves.slopes(z + h * dz) - curves.slopes(z - h * dz))[own] @ w / (2 * h)
        nudge = 1e-6 * (abs(z[-1]) or curves.high - curves.low)
        before, after = map(self._among_infected, self.healthy(z[-1] + np.array([-nudge, nudge])))
        b = v @ (after - before) @ w[own] / (2 * nudge)
        self.coefficients = self.coefficients or (float(a), float(b))
        return dz

    def trace_healthy(self) -> list[tuple[Array, Array]]:
        """Returns where endemic branches leave it, and in which direction."""
        rows = self.healthy(np.linspace(self.curves.low, self.curves.high, _VALUES))
        rows = rows[np.isfinite(rows).all(axis=1)]
        leaving = []
        rates = [np.linalg.eigvals(self._among_infected(z)).real.max() for z in rows]
        for i in np.flatnonzero(np.diff(np.array(rates) > 0)):
            z = self.healthy(np.array([_root(self._invasion, rows[i, -1], rows[i + 1, -1])]))[0]
            self.points.append(("transcritical", z))
            if (direction := self._threshold(z)) is not None:
                leaving.append((z, direction))
        if len(rows):
            self.branches.append(sorted([*rows, *(z for _, z in self.points)], key=lambda z: z[-1]))
        return leaving

    def _is_known(self, z: Array) -> bool:
        scales = self.curves.scales(z)
        return any(
            np.abs((np.array(b) - z) / scales).max(axis=1).min() < 0.12 for b in self.branches
        )

    def _change(self, one: Array, other: Array) -> Array | None:
        """The bifurcation between two neighbours, if the number of growing modes differs."""
        curves = self.curves
        chord = other - one
        counts = [int((curves.eigenvalues(z).real > 0).sum()) for z in (one, other)]
        if counts[0] == counts[1]:
            return None

        def at(share: float) -> Array:
            found = curves.corrected(one + share * chord, chord / curves.scales(one))
            return one + share * chord if found is None else found

        z = at(_root(lambda share: curves.eigenvalues(at(share))[min(counts)].real, 0, 1))
        turns = curves.tangent(one, chord)[-1] * curves.tangent(other, chord)[-1] < 0
        waves = abs(counts[0] - counts[1]) == 2 and curves.eigenvalues(z)[min(counts)].imag
        self.points.append(("hopf" if waves else "fold" if turns else "transcritical", z))
        return z

    def trace(self, seed: Array, origin: Array | None = None) -> None:
        """From `seed` in both directions, or away from the `origin` beside it."""
        if (origin is None and self._is_known(seed)) or len(self.branches) > _MOST_BRANCHES:
            return
        towards = seed - origin if origin is not None else np.eye(len(seed))[-1]
        ahead = [*self.curves.follow(seed, towards)]
        if origin is not None and ahead and self._is_known(ahead[len(ahead) // 2]):
            return
        behind = [*self.curves.follow(seed, -towards)] if origin is None else []
        rows = [*behind[::-1], seed, *ahead]
        branch = [rows[0]] if origin is None else [origin, rows[0]]
        for one, other in itertools.pairwise(rows):
            change = self._change(one, other)
            branch += [other] if change is None else [change, other]
        self.branches.append(branch)

    def leave(self, origin: Array, direction: Array) -> None:
        near = origin + _OFF * self._core.size * direction
        fixed = np.append((origin[:-1] == 0) & self._core.infected, False) * 1.0
        if (seed := self.curves.corrected(near, fixed)) is not None:
            self.trace(seed, origin)

    def invade(self, z: Array) -> None:
        """From a crossing on an endemic branch, where an absent strain can come in."""
        w = np.linalg.svd(self.curves.slopes(z))[2][-1]  # the null vector
        absent = (z[:-1] == 0) & self._core.infected
        if np.abs(w[absent]).max(initial=0) > 1e-9:
            self.leave(z, np.append(w / w[absent][np.abs(w[absent]).argmax()], 0))

    def seeds(self, share: float) -> list[Array]:
        value = self.curves.low + share * (self.curves.high - self.curves.low)
        with contextlib.suppress(InputError, np.linalg.LinAlgError):
            core = ReducedSystem(self._problem.with_values({self._name: value}))
            found = core.newton(core.starts(core.disease_free([])))
            found = found[found[:, core.infected].max(axis=1, initial=0) > _OFF * core.size]
            return [np.append(y, value) for y in found]
        return []

    def r0(self, values: list[float]) -> list[float | None]:
        try:
            found = frozen_r0_function(self._problem, [self._name])(np.array(values)[:, None])
        except InputError:  # the file does not say what is new infection
            return [None] * len(values)
        return [value if math.isfinite(value) else None for value in found.tolist()]

    def state(self, z: Array) -> dict[str, float]:
        names = (self._core.infection.names[i] for i in self._core.kept)
        return dict(zip(names, (z[:-1].clip(0) + 0.0).tolist(), strict=True))

    def described(self, rows: list[Array]) -> dict[str, Any]:
        values = [float(z[-1]) for z in rows]
        states = [*map(self.state, rows)]
        growth = [self.curves.eigenvalues(z).real.max(initial=0) for z in rows]
        noise = 1e-9 * np.abs(np.nan_to_num(self.curves.slopes(rows[0]))).max()
        endemic = any(z[:-1][self._core.infected].any() for z in rows)
        return {
            "kind": "endemic" if endemic else "disease_free",
            "values": values,
            "r0": self.r0(values),
            "states": {name: [state[name] for state in states] for name in states[0]},
            "stable": [bool(rate <= noise) for rate in growth],
        }


@ignoring_float_errors
def bifurcation(problem: Problem, name: str, low: float, high: float) -> Bifurcation:
    """The equilibria while `name` goes from `low` to `high`, with controls off or held.

    `name` is a parameter, an initial value or a control. At R0 = 1, a and b are those of
    Castillo-Chavez and Song, for a right eigenvector whose largest infected entry is 1. The
    bifurcation is backward if a is positive.
    """
    problem.model.refuse(
        "bifurcation", problem.model.nonordinary, "use `ocp equilibria` at some values"
    )
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"the range of '{name}' is {low:g} to {high:g}\n    put the lower end first"
        )
    diagram = _Diagram(problem, name, low, high)
    for origin, direction in diagram.trace_healthy():
        diagram.leave(origin, direction)
    for share in _SEEDS:
        for seed in diagram.seeds(share):
            diagram.trace(seed)
    for kind, z in [*diagram.points]:
        if kind == "transcritical" and z[:-1][diagram.curves.core.infected].any():
            diagram.invade(z)
    points = [
        {
            "kind": kind,
            "value": float(z[-1]),
            "r0": diagram.r0([z[-1]])[0],
            "state": diagram.state(z),
        }
        for kind, z in sorted(diagram.points, key=lambda point: point[1][-1])
    ]
    warnings = problem.warnings + problem.without_events("a bifurcation") + diagram.warnings
    if diagram.curves.core.infection.timed:
        warnings.append(FROZEN)
    if len(diagram.branches) > _MOST_BRANCHES:
        warnings.append("there are many branches, perhaps a continuum: not all are shown.")
    branches = [*map(diagram.described, diagram.branches)]
    return Bifurcation(problem, name, (low, high), points, diagram.coefficients, branches, warnings)


def persistence_warnings(problem: Problem, name: str, threshold: float) -> list[str]:
    """Warns if a stable endemic state exists on the safe side of the `threshold`."""
    if problem.model.nonordinary or len(problem.states) > 60:
        return []
    low, high = sorted((threshold / 20, threshold * 5))
    if problem.members(name)[0] in problem.limits:
        low, high = np.clip((low, high), *problem.bounds_of(name))
    try:
        least = bifurcation(problem, name, low, high).least
    except (InputError, np.linalg.LinAlgError):
        return []
    if not least or least[0] > 1 - 1e-6:
        return []
    return [
        f"R0 below 1 is not enough here: the bifurcation is backward, and the disease can persist "
        f"at least as far as {name} = {least[1]:.4g}, where R0 is {least[0]:.3g}. "
        "See `ocp bifurcation`."
    ]
