"""The next-generation matrix F V^-1 and its spectral radius, at many points at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ocp.analysis.epidemic.disease_free import disease_free
from ocp.analysis.epidemic.infection import InfectionModel
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, ignoring_float_errors, solve_each
from ocp.numerics.evaluation import at_points
from ocp.numerics.inputs import Inputs
from ocp.numerics.system import System
from ocp.solver.solution import Solution

_MOST_INFECTED = 300  # for a number that is not asked for: its work grows with their cube


def too_many_infected(problem: Problem) -> str | None:
    """Why a solve or a report leaves the reproduction number out, if it does."""
    epidemic = problem.model.epidemic
    if not epidemic or len(epidemic.infected) <= _MOST_INFECTED:
        return None
    return (
        f"the reproduction number is left out, since {len(epidemic.infected):,} infected states "
        "make it slow. `ocp r0` works it out."
    )


def start_clock(problem: Problem) -> Array:
    """The clock at the start, at which R0 and stability are taken. It refuses a delay."""
    if problem.model.lags:
        what, entry = next(iter(problem.model.nonordinary.items()))
        raise entry.error(
            f"R0 and stability do not support {what}",
            "a chain of compartments can stand for it; or scan `--of peak(I)`",
        )
    start = np.array([problem.start])
    return np.asarray(System(problem).clock(start, start + 1e-9 * (problem.end.guess - start))[0])


def matrices_at(
    infection: InfectionModel, x: Array, u: Array, clock: Array, p: Array
) -> tuple[Array, Array]:
    n = len(infection.infected)
    _, gains, losses = at_points(infection.matrices, np.where(infection.sinks, 0, x), u, clock, p)
    return gains.reshape(-1, n, n), losses.reshape(-1, n, n)


def spectral_radius(gains: Array, losses: Array) -> Array:
    """The leading eigenvalue of each F V^-1. Only the states that infection enters count."""
    entered = np.flatnonzero(np.nan_to_num(gains).any(axis=(0, 2)))
    if not len(entered):
        return np.asarray(0 * gains.sum(axis=(1, 2)))
    stays = solve_each(losses, np.eye(losses.shape[1])[None, :, entered])
    matrices = gains[:, entered] @ stays
    valid = np.isfinite(matrices).all(axis=(1, 2)) & (
        stays.min(axis=(1, 2)) >= -1e-9 * stays.max(axis=(1, 2))
    )
    values = np.linalg.eigvals(np.where(valid[:, None, None], matrices, 0)).real.max(axis=1)
    return np.where(valid & (values >= 0), values, np.nan)


def frozen_r0_function(problem: Problem, names: Sequence[str]) -> Callable[[Array], Array]:
    """R0 for each row of values of `names`. It is NaN where it is not defined."""
    infection = problem.model.derived(InfectionModel)
    inputs = Inputs(problem, names)
    clock = start_clock(problem)

    def values(rows: Array) -> Array:
        p, x0, u = inputs(rows)
        x = disease_free(infection, x0, u, clock, p)
        return spectral_radius(*matrices_at(infection, x, u, clock, p))

    return values


@ignoring_float_errors
def effective(solution: Solution) -> Array:
    """The reproduction number at each time, were the state and the controls to stay as they are.

    F is taken without infection, and its rows are scaled to give the new infections of the moment.
    """
    infection = solution.problem.model.derived(InfectionModel)
    path = solution.path
    p = System(solution.problem).p
    x = path.x[:, : len(infection.names)]
    cleared = x.copy()
    cleared[:, infection.infected] = 0
    gains, losses = matrices_at(infection, cleared, path.u, path.clock, p)
    actual = at_points(infection.matrices, x, path.u, path.clock, p)[0]
    linear = (gains @ x[:, infection.infected, None])[..., 0]
    return spectral_radius(
        gains * np.where((linear > 0) & (actual >= 0), actual / linear, 1)[..., None], losses
    )
