"""R0 by the next-generation matrix, with its parts, its elasticities and its thresholds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ocp.analysis.epidemic.bifurcation import persistence_warnings
from ocp.analysis.epidemic.disease_free import at_rest, disease_free, settle
from ocp.analysis.epidemic.infection import InfectionModel
from ocp.analysis.epidemic.next_generation import (
    frozen_r0_function,
    matrices_at,
    spectral_radius,
    start_clock,
)
from ocp.analysis.epidemic.seasonal import Season, seasonal_r0_function
from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors
from ocp.numerics.evaluation import at_points
from ocp.numerics.inputs import Inputs
from ocp.runtime.display import Shown


@dataclass(frozen=True)
class Reproduction(Shown):
    """Public: every attribute, and `to_dict`. `critical` is None if no value gives R0 = 1."""

    r0: float
    contributions: dict[str, float]
    disease_free: dict[str, float | None]
    elasticities: dict[str, float]
    critical_name: str | None
    critical: float | None
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def r0_function(problem: Problem, names: Sequence[str]) -> Callable[[Array], Array]:
    """R0 for each row of values of `names`. It is NaN where it is not defined."""
    seasonal = problem.model.epidemic and problem.model.epidemic.period
    return (seasonal_r0_function if seasonal else frozen_r0_function)(problem, names)


def _seasonal(problem: Problem, critical: str | None) -> Reproduction:
    """Elasticities are by central differences. R0 has no parts here."""
    season = Season(problem)
    warnings = problem.warnings + problem.without_events("R0")
    if not np.isfinite(value := season.r0()):
        raise SolveError(
            f"{problem.model.root['epidemic'].place}: R0 is not defined over this period\n"
            "    check that people leave every infected state, and that the model repeats"
        )
    elasticities = {}
    for name in (*problem.model.scope.names("parameter"), *problem.controls):
        ends = r0_function(problem, [name])(problem.value(name) * np.array([[0.9999], [1.0001]]))
        elasticities[name] = float(np.nan_to_num((ends[1] - ends[0]) / 2e-4 / (value or 1)))
    threshold = None if critical is None else _critical(problem, critical, warnings, 13, 3)
    state = dict(zip(problem.states, season.disease_free, strict=True))
    return Reproduction(
        value, {}, state, elasticities, critical, threshold, warnings + season.warnings
    )


def _critical(
    problem: Problem, name: str, warnings: list[str], count: int = 361, batch: int = 21
) -> float | None:
    """The crossing of 1 nearest to the present value: within a control's bounds, or of its sign.

    `count` points bracket it, and rounds of `batch` points narrow the bracket 1e12 times.
    """
    value = problem.value(name)
    function = r0_function(problem, [name])
    size = value or 1.0
    grid = np.concatenate(
        [size * np.geomspace(1e-9, 1e9, count), np.sign(size) * np.linspace(0, 1, count // 3)]
    )
    if problem.members(name)[0] in problem.limits:
        low, high = problem.bounds_of(name)
        grid = np.clip(np.concatenate([grid, -grid]), low, high)
    grid = np.unique(grid)
    for _ in range(1 + int(np.ceil(12 / np.log10(batch - 1)))):
        above = function(grid[:, None]) - 1
        crossings = np.flatnonzero(above[1:] * above[:-1] <= 0)
        if not len(crossings):
            return None
        i = crossings[np.abs(grid[crossings] - value).argmin()]
        root = float(grid[i])
        miss = abs(above[i])
        grid = np.linspace(grid[i], grid[i + 1], batch)
    if miss >= 1e-6:
        warnings.append(
            f"R0 jumps across 1 at {name} = {round(root, 8):.6g}, as the disease-free state "
            "changes there."
        )
    return root if miss < 1e-6 else None


def _state(
    problem: Problem, names: list[str], warnings: list[str]
) -> tuple[Array, Array, Array, Array, Array]:
    """The disease-free x, with u and p; and the derivatives of x and of (p, u) in `names`."""
    infection = problem.model.derived(InfectionModel)
    clock = start_clock(problem)
    inputs = Inputs(problem, names, shifts=True)
    unshifted = np.zeros(len(names))
    p, x0, u = inputs(unshifted[None])
    dp, dx0, du = inputs.slopes(unshifted)
    dq = np.vstack([dp, du])
    n = len(infection.names)
    if infection.given is not None:
        x = disease_free(infection, x0, u, clock, p)
        dx = at_points(infection.given_slopes, u, p)[0].reshape(n, -1) @ dq
    else:
        x, moved = settle(infection, x0, u, clock, p, (dx0, dq))
        assert moved is not None
        dx = np.where(infection.sinks[:, None], 0, moved)
    if not np.isfinite(x[0, ~infection.sinks]).all():
        raise problem.model.root["epidemic"]["disease_free"].error(
            "without infection, the model settles to no finite state",
            'give the state to use, such as disease_free = { S = "N" }',
        )
    f, slopes = at_points(infection.rates, np.nan_to_num(x), u, clock, p)
    slopes = slopes.reshape(n, n)
    size = np.nan_to_num(x[0]) + 1e-6 * np.abs(x0).max()
    if (moving := ~at_rest(f[0], slopes, size, 1e-6) & ~infection.sinks).any():
        rates = ", ".join(
            f"d{infection.names[i]}/dt = {f[0, i]:.4g}" for i in np.flatnonzero(moving)[:5]
        )
        warnings.append(f"the disease-free state is not an equilibrium: there, {rates}.")
    inner = np.setdiff1d(infection.healthy, np.flatnonzero(infection.sinks))
    if (
        infection.given is None
        and len(inner)
        and np.linalg.matrix_rank(np.nan_to_num(slopes[np.ix_(inner, inner)])) < len(inner)
    ):
        warnings.append(
            "there are several disease-free states. This is the one that the infection-free system "
            "settles to from the initial state; give `disease_free` to choose another."
        )
    return x, u, p, dx, dq


def _leading_eigenvectors(matrix: Array, value: float) -> tuple[Array, Array]:
    """Left w and right v, with w'v = 1. Inverse iteration from all ones also copes with a tie."""
    resolvent = np.linalg.inv(np.eye(len(matrix)) * (1 + 1e-9) - matrix / value) * 1e-9
    projector = resolvent @ resolvent
    w = projector.sum(axis=0)
    v = projector.sum(axis=1)
    return w / (w @ v), v


@ignoring_float_errors
def r0(problem: Problem, critical: str | None = None) -> Reproduction:
    """R0 = the spectral radius of F V^-1 at the disease-free state, with controls off or held.

    With w and v its leading left and right eigenvectors, infected state j contributes
    (w'F)_j (V^-1 v)_j / w'v. An elasticity is (p / R0) dR0/dp, through all that depends on p.
    `critical` names a parameter, an initial value or a control whose threshold is wanted.
    With a `period`, R0 is the divisor of new infections at which the Floquet multiplier is 1.
    """
    model = problem.model
    clock = start_clock(problem)
    if model.epidemic and model.epidemic.period:
        return _seasonal(problem, critical)
    infection = model.derived(InfectionModel)
    names = [*model.scope.names("parameter"), *problem.controls, *problem.states]
    warnings = problem.warnings + problem.without_events("R0")
    if infection.timed:
        warnings.append(
            "the model changes with time: R0 is that of the start. For a seasonal model, give "
            "`period` under [epidemic]."
        )
    x, u, p, dx, dq = _state(problem, names, warnings)
    gains, losses = matrices_at(infection, x, u, clock, p)
    value = float(spectral_radius(gains, losses)[0])
    if not np.isfinite(value):
        raise SolveError(
            f"{model.root['epidemic'].place}: R0 is not defined at the disease-free state\n"
            "    check that people leave every infected state, that the population there is not "
            "zero, and that `new_infections` holds every new infection"
        )
    causes = at_points(infection.causes, np.nan_to_num(x), u, clock, p)[0][0]
    if left_out := [
        infection.names[i] for i in infection.healthy if causes[i] > 0 and x[0, i] == 0
    ]:
        warnings.append(
            f"{', '.join(left_out)} causes new infections, but is not among `infected`, so R0 "
            "leaves it out."
        )
    contributions = np.zeros(len(infection.infected))
    slopes = np.zeros(len(names))
    if value > 0:
        matrix = gains[0] @ np.linalg.inv(losses[0])
        w, v = _leading_eigenvectors(matrix, value)
        z = np.linalg.solve(losses[0], v)
        contributions = (w @ gains[0]) * z
        contributions[np.abs(contributions) < 1e-14 * value] = 0
        point = np.where(infection.sinks, 0, x)
        (gradient,) = at_points(infection.gradient, point, u, clock, p, w, z, np.array([value]))
        slopes = gradient[0] @ np.vstack([dx, dq]) / value
        if (np.abs(np.linalg.eigvals(matrix) - value) < 1e-7 * value).sum() > 1:
            warnings.append(
                "two routes tie for R0, so it has a corner here: elasticities are averages."
            )
    elasticities = {
        name: float(slope * problem.value(name)) + 0.0
        for name, slope in zip(names, slopes, strict=True)
    }
    threshold = None if critical is None else _critical(problem, critical, warnings)
    if critical and threshold:
        warnings += persistence_warnings(problem, critical, threshold)
    return Reproduction(
        value,
        {
            infection.names[i]: float(part)
            for i, part in zip(infection.infected, contributions, strict=True)
        },
        {
            name: float(amount) if np.isfinite(amount) else None
            for name, amount in zip(infection.names, x[0], strict=True)
        },
        {
            name: e
            for name, e in elasticities.items()
            if name not in problem.initial or abs(e) > 1e-8
        },
        critical,
        threshold,
        warnings,
    )
