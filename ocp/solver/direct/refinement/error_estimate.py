"""How far a collocation answer is from the true optimum, interval by interval."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Mask, finite
from ocp.numerics.compartments import Compartments
from ocp.numerics.scaling import violations
from ocp.numerics.trajectory import BINDS, Trajectory
from ocp.solver.direct.transcription.mesh import Mesh

_SAMPLES = 13
_ADDING_UP = 4  # errors of growth add up over the intervals, so each counts for several
_VISIBLE = 0.02  # of a control's range
_SHARP = 3e-3  # of the horizon: a jump that takes no longer looks sharp


@dataclass(frozen=True)
class Estimate:
    """Relative errors by interval, and the time in each (or NaN) that most needs an edge.

    A linear control `jumps` in some intervals, and in those `blurred` it visibly takes its time.
    `concave` marks the controls in which the Hamiltonian bends down nearly throughout.
    """

    objective: Array
    states: Array
    constraints: Array
    smooth: Mask
    jumps: Mask
    blurred: Mask
    wanted: Array
    concave: Mask


@cache
def _lobatto() -> tuple[Array, Array, Array]:
    """Lobatto points and weights on [0, 1], and the matrix that integrates from 0 to each point."""
    inner = legendre.legroots(legendre.legder([0] * (_SAMPLES - 1) + [1])).real
    points = np.concatenate([[-1], np.sort(inner), [1]])
    series = np.linalg.inv(legendre.legvander(points, _SAMPLES - 1))
    integral = legendre.legvander(points, _SAMPLES) @ legendre.legint(series, lbnd=-1)
    return (points + 1) / 2, series[0], integral / 2


@cache
def _slopes(terms: int) -> Array:
    """From a series of so many terms to its slope at the Lobatto points."""
    places = 2 * _lobatto()[0] - 1
    return np.asarray(2 * legendre.legvander(places, terms - 2) @ legendre.legder(np.eye(terms)))


def estimate(trajectory: Trajectory, mesh: Mesh, compartments: Compartments) -> Estimate:
    """The objective's error has three parts.

    1. The residual of the dynamics, weighted by the costates, and the error of the quadrature.
    2. What minimising the Hamiltonian between the nodes would gain.
    3. Where a path constraint binds: its multiplier times the slack left between the nodes.
    """
    system, scales = trajectory.system, trajectory.scales
    places, weights, integral = _lobatto()
    n, h = mesh.count, mesh.edges[1:] - mesh.edges[:-1]
    fine = trajectory.at(np.arange(n).repeat(_SAMPLES), places[None].repeat(n, axis=0).ravel())

    def by_interval(values: Array) -> Array:
        return values.reshape(n, _SAMPLES, *values.shape[1:])

    f, running, path = map(by_interval, system.rates(fine.x, fine.u, fine.clock))
    residual = h[:, None, None] * f - _slopes(trajectory.x.shape[1]) @ trajectory.x
    drift = integral @ residual
    states = np.abs(drift / scales.states).reshape(n, -1).max(axis=1)

    nodes = trajectory.at(mesh.k[mesh.inner], mesh.s[mesh.inner])
    node_running = system.running_and_path(nodes.x, nodes.u, nodes.clock)[0].reshape(n, -1)
    weighted = np.vecdot(residual, by_interval(fine.costate)) @ weights
    objective = np.abs(weighted + h * (running @ weights - node_running @ mesh.rule.weights[1:]))

    _, gradient, curvature = system.control_derivatives(fine.x, fine.u, fine.clock, fine.costate)
    if (concave := (curvature < 0).any(axis=0)).any():
        concave &= np.mean(curvature <= 0, axis=0) > 0.95
    gradient, curvature = finite(gradient), np.maximum(finite(curvature), 0)
    low, high = (bound.repeat(_SAMPLES, axis=0) for bound in trajectory.bounds)
    target = fine.u - gradient / np.maximum(
        curvature, 1e-300 + np.abs(gradient) / (scales.controls * 1e3)
    )
    move = (target.clip(low, high) - fine.u).clip(-scales.controls, scales.controls)
    gain = h * (by_interval(-move * (gradient + curvature * move / 2) @ system.pointwise) @ weights)
    if system.rated.any():
        objective += _corner_errors(trajectory, weights @ np.abs(by_interval(gradient)))
    beyond = by_interval(np.maximum(low - target, target - high) / scales.controls)
    place, constraints = _crossing(beyond[..., trajectory.nodal], places), np.zeros(n)

    if len(system.path_equal):
        binds = trajectory.binding.sum(axis=1) > BINDS
        near = binds | np.append(binds[1:], False) | np.append(False, binds[:-1])
        bound = binds | (near & (path > -1e-2 * scales.path).any(axis=(1, 2)))
        gain[bound], place[bound] = 0, np.nan
        objective += scales.objective * _constraint_errors(trajectory, path / scales.path)
        # The states' own error, which moves a constraint that is near to binding.
        slopes = by_interval(system.path_slopes(fine.x, fine.u, fine.clock)[0])
        path = path + np.abs(np.matvec(slopes, drift)) * ~system.path_equal / 2
        broken = (violations(path, system.path_equal) / scales.path).max(axis=2)
        growth = _growth_errors(trajectory, by_interval(fine.x), compartments.infected)
        constraints = finite(np.maximum(broken.max(axis=1), growth), nan=1.0) * system.has_choices
        place = np.where(broken.max(axis=1) > 1e-7, places[broken.argmax(axis=1)], place)

    linear = trajectory.nodal & ~curvature.any(axis=0)
    jump, height = _jump(trajectory, by_interval(fine.u), linear)
    place = np.where(np.isnan(jump), place, jump)
    shaped = system.pointwise & ~trajectory.nodal | system.rated
    return Estimate(
        finite((objective + gain) / scales.objective, nan=1.0),
        finite(states, nan=1.0),
        constraints,
        smooth=np.isnan(place) & (not shaped.any()),
        jumps=np.isfinite(jump),
        blurred=(height > _VISIBLE) & (h > _SHARP * h.sum()),
        wanted=mesh.edges[:-1] + place * h,
        concave=np.asarray(concave),
    )


def _constraint_errors(trajectory: Trajectory, excess: Array) -> Array:
    """By interval: the multipliers times the violation, and along an arc times the slack too.

    What an interval's multiplier has beyond its neighbours' density is an atom: a junction or a
    touch, beside which the true optimum has slack as well.
    """
    system, binding, h = trajectory.system, trajectory.binding, np.diff(trajectory.edges)[:, None]
    density = np.pad(binding / h, ((1, 1), (0, 0)))
    along = np.minimum(binding, h * np.maximum(density[2:], density[:-2]))
    can_follow = (system.pointwise | system.rated & ~system.stepped).any()
    slack = _lobatto()[1] @ np.abs(excess) * can_follow
    return np.asarray((along * slack + (binding - along) * excess.max(axis=1).clip(0)).sum(axis=1))


def _growth_errors(trajectory: Trajectory, x: Array, infected: Mask) -> Array:
    """By interval, the relative error of exponential growth, while a cap still lies ahead.

    It only shifts the wave in time, at no cost to the optimum. But the policy does not shift with
    it, and then breaks the cap. The constant is that of Radau's Padé approximant.
    """
    system, d = trajectory.system, trajectory.x.shape[1] - 1
    capped = np.any(trajectory.binding[:, ~system.path_uses[1].any(axis=1)] > BINDS, axis=1)
    ahead = np.logical_or.accumulate(np.flip(capped))[::-1]
    seeded = infected & (system.x0 > 0)
    rates = finite(np.abs(np.log(x[:, -1, seeded] / x[:, 0, seeded])), posinf=0).max(
        axis=1, initial=0
    )
    constant = (
        math.factorial(d)
        * math.factorial(d - 1)
        / math.factorial(2 * d)
        / math.factorial(2 * d - 1)
    )
    return np.asarray(_ADDING_UP * constant * np.minimum(rates, 2) ** (2 * d) * ahead)


def _jump(trajectory: Trajectory, u: Array, linear: Mask) -> tuple[Array, Array]:
    """Where in each interval one of the `linear` controls jumps, or else NaN; and by how much.

    It goes from the level before the interval to the level after, and keeps its mean.
    """
    if not linear.any():
        return np.full(len(u), np.nan), np.zeros(len(u))
    u = u[..., linear] / trajectory.scales.controls[linear]
    means, spans = _lobatto()[1] @ u, np.ptp(u, axis=1)
    before, after = np.vstack([u[:1, 0], u[:-1, -1]]), np.vstack([u[1:, 0], u[-1:, -1]])
    h = np.diff(trajectory.edges)[:, None]
    steep = np.pad(
        spans / h * (h > np.minimum(_SHARP * h.sum(), np.median(h) / 2)), ((1, 1), (0, 0))
    )
    spans = spans * (spans / h > 3 * np.maximum(steep[2:], steep[:-2]))
    j, k = spans.argmax(axis=1), np.arange(len(u))
    share = ((means - after) / (before - after))[k, j]
    return np.where((spans[k, j] > 1e-3) & (share > 0) & (share < 1), share, np.nan), spans[k, j]


def _crossing(beyond: Array, places: Array) -> Array:
    """Where in each interval a control's unbounded optimum first crosses a bound; else NaN."""
    before, after = beyond[:, :-1], beyond[:, 1:]
    k, i, j = np.nonzero((before * after < 0) & np.isfinite(before + after))
    share = before[k, i, j] / (before[k, i, j] - after[k, i, j])
    place = np.full(len(beyond), np.nan)
    place[k[::-1]] = (places[i] + share * np.diff(places)[i])[::-1]
    return place


def _corner_errors(trajectory: Trajectory, gradient: Array) -> Array:
    """What a control with a limited rate loses by turning at an edge instead of between two."""
    system, h = trajectory.system, np.diff(trajectory.edges)[:, None]
    slopes = (2 * trajectory.u[:, 1] / h)[:, system.rated & ~system.stepped]
    turns = np.abs(np.diff(slopes, axis=0, prepend=slopes[:1], append=slopes[-1:]))
    pull = gradient[:, system.rated & ~system.stepped]
    return np.asarray((pull * np.minimum(turns[1:], turns[:-1]) * h**3 / 12).sum(axis=1))
