"""Where the infection-free system settles, for many sets of inputs at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.analysis.epidemic.infection import InfectionModel
from ocp.numerics.arrays import Array, Mask, solve_each
from ocp.numerics.evaluation import at_points


class _Pace(NamedTuple):
    """How the steps of `settle` lengthen, in units of the system's shortest time scale."""

    first: float
    growth: float
    slow_after: int
    steps: int


_LINEAR = _Pace(first=1e3, growth=10, slow_after=8, steps=16)
_NONLINEAR = _Pace(first=0.1, growth=1.5, slow_after=58, steps=300)


def at_rest(f: Array, slopes: Array, x: Array, tol: float) -> Mask:
    """Which rates are zero, next to the flows that make them up."""
    return np.asarray(np.abs(f) <= tol * (np.abs(slopes) @ np.abs(x)[..., None])[..., 0])


def _conserved(rates: Array) -> Array:
    """The projector onto the totals that none of these sampled `rates` changes."""
    rates = np.nan_to_num(rates, posinf=0, neginf=0)
    _, sizes, directions = np.linalg.svd(rates, full_matrices=False)
    totals = directions[sizes <= 1e-11 * sizes.max(initial=0)]
    return np.asarray(totals.T @ totals)


def _clearing(infection: InfectionModel, x0: Array, u: Array, clock: Array, p: Array) -> Array:
    """The matrix that takes an initial state to one without infection.

    In a closed population whose disease-free state follows from its size, as in SIS or SIRS, the
    infected stay in it. Otherwise they are left out.
    """
    healthy = infection.healthy
    n = len(x0)
    clearing = np.diag(np.isin(np.arange(n), healthy)).astype(float)
    if not len(healthy):
        return clearing
    x = (np.abs(x0).max() or 1) * np.random.default_rng(0).uniform(0.1, 1, (2 * n, n))
    with_infection = _conserved(at_points(infection.flows, x, u, clock, p)[0])
    without = _conserved(at_points(infection.flows, x @ clearing, u, clock, p)[0][:, healthy])
    for i in infection.infected:
        alike = np.abs(with_infection[healthy] - with_infection[i]).max(axis=1) < 1e-6
        if (
            with_infection[i, i] > 1e-6
            and alike.any()
            and np.ptp(without[alike], axis=0).max() < 1e-6
        ):
            clearing[healthy[alike][0], i] = 1
    return clearing


def settle(
    infection: InfectionModel,
    x0: Array,
    u: Array,
    clock: Array,
    p: Array,
    slopes: tuple[Array, Array] | None = None,
) -> tuple[Array, Array | None]:
    """Implicit Euler steps of growing length, which keep every conserved total.

    A row that does not settle is NaN, and so is a sink that grows for ever. For a single row,
    `slopes` gives the derivatives of x0 and of (p, u) in some inputs, and the state's are returned.
    """
    healthy = infection.healthy
    n = len(infection.healthy)
    clearing = _clearing(infection, x0[0], np.atleast_2d(u)[0], clock, np.atleast_2d(p)[0])
    x = x0 @ clearing.T
    moved = None if slopes is None else clearing @ slopes[0]
    matters = ~infection.sinks[healthy]
    size = np.abs(x).max(axis=1, keepdims=True)
    if not n:
        return x, moved
    pace = _LINEAR if infection.linear else _NONLINEAR
    reach = pace.first
    calm = 0  # long steps in a row that moved nothing
    for count in range(pace.steps):
        f, jacobian = at_points(infection.healthy_rates, x, u, clock, p)
        jacobian = np.nan_to_num(jacobian.reshape(-1, n, n))
        speed = np.abs(jacobian).max(axis=(1, 2))
        inverse = np.where(speed > 0, speed, 1) / reach
        if not infection.linear:  # a longer step would jump to an unstable equilibrium
            inverse = np.maximum(inverse, 3 * np.linalg.eigvals(jacobian).real.max(axis=1))
        matrix = inverse[:, None, None] * np.eye(n) - jacobian
        step = solve_each(matrix, f[..., None])[..., 0]
        x[:, healthy] += step
        if slopes and moved is not None:
            pushed = (
                at_points(infection.healthy_slopes, x, u, clock, p)[0].reshape(n, -1) @ slopes[1]
            )
            moved[healthy] = solve_each(matrix, (inverse * moved[healthy] + pushed)[None])[0]
        still = np.abs(step) <= 1e-9 * np.maximum(size, np.abs(x[:, healthy]))
        settled = (still | np.isnan(step))[:, matters].all()
        calm = calm + 1 if settled and reach >= 1e6 else 0
        if calm >= (2 if slopes else 1):  # the slopes are a step behind the state
            break
        # Rounding errors grow with the step, so it grows further only where the system is slow.
        reach = min(reach * pace.growth, 1e6 if count < pace.slow_after else 1e10)
    x[:, healthy] = np.where(np.abs(x[:, healthy]) < 1e-11 * size, 0, x[:, healthy])
    x[:, healthy] = np.where(
        np.abs(step) <= 1e-5 * np.maximum(size, np.abs(x[:, healthy])), x[:, healthy], np.nan
    )
    return x, moved


def disease_free(infection: InfectionModel, x0: Array, u: Array, clock: Array, p: Array) -> Array:
    """The file's state if it gives one, or else the settled one."""
    if infection.given is not None:
        return at_points(infection.given, u, p)[0]
    return settle(infection, x0, u, clock, p)[0]
