"""How far a collocation answer is from the true optimum, interval by interval.

The objective's error is estimated by dual-weighted residuals (Becker and Rannacher, 2001):

1. the residual of the dynamics, weighted by the costates, and the error of the quadrature;
2. what minimising the Hamiltonian between the nodes would gain;
3. where a path constraint binds, its multiplier times the slack left between the nodes.

The residual is f less the polynomial through its values at the collocation points. That is what any
of the schemes leaves out, and in discrete time it is zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Mask, finite, with_neighbours
from ocp.numerics.piecewise import derivative, lagrange_weights, legendre_basis
from ocp.numerics.scaling import violations
from ocp.solver.form.compartments import Compartments
from ocp.solver.form.extremal import Extremal, Points
from ocp.solver.tuning import REFINEMENT

_SAMPLES = 13  # in each interval
_ADDING_UP = 4  # errors of growth add up over the intervals, so each counts for several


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
    return np.asarray(legendre_basis(_lobatto()[0], terms - 1) @ derivative(np.eye(terms)[None])[0])


def _by_interval(values: Array) -> Array:
    return values.reshape(len(values) // _SAMPLES, _SAMPLES, *values.shape[1:])


def estimate(extremal: Extremal, compartments: Compartments) -> Estimate:
    ocp = extremal.ocp
    mesh = extremal.mesh
    scales = extremal.scales
    places, weights, integral = _lobatto()
    n = mesh.count
    h = mesh.lengths
    fine = extremal.at(np.arange(n).repeat(_SAMPLES), places[None].repeat(n, axis=0).ravel())
    f, running, path = map(_by_interval, ocp.rates(fine.x, fine.u, fine.clock))
    nodes = Points._make(column[mesh.inner] for column in extremal.nodes)
    residual = h[:, None, None] * f - _slopes(extremal.x.shape[1]) @ extremal.x
    if ocp.is_fractional.any():
        at_nodes = ocp.rates(nodes.x, nodes.u, nodes.clock)[0].reshape(n, mesh.degree, -1)
        through = lagrange_weights(mesh.rule.nodes[1:], places) @ at_nodes
        residual = np.where(ocp.is_fractional, h[:, None, None] * (f - through), residual)
    drift = integral @ residual
    if ocp.is_fractional.any():  # over a short interval, a residual moves x by h^order times itself
        drift[..., ocp.is_fractional] *= (h ** (ocp.problem.order - 1))[:, None, None]
    states = np.abs(drift / scales.states).reshape(n, -1).max(axis=1)
    node_running = ocp.running_and_path(nodes.x, nodes.u, nodes.clock)[0].reshape(n, -1)
    quadrature = h * (running @ weights - node_running @ mesh.rule.weights[1:])
    objective = np.abs(np.vecdot(residual, _by_interval(fine.costate)) @ weights + quadrature)

    _, gradient, curvature = ocp.control_derivatives(fine.x, fine.u, fine.clock, fine.costate)
    if ocp.delayed_controls.any():
        later = extremal.anticipated(fine)
        gradient = gradient + later[0][:, ocp.nx :]
        curvature = curvature + later[1][:, ocp.nx :]
    concave = (curvature < 0).any(axis=0)
    if concave.any():
        concave &= np.mean(curvature <= 0, axis=0) > 0.95
    gradient = finite(gradient)
    curvature = np.maximum(finite(curvature), 0)
    gain, place = _gain(extremal, fine, gradient, curvature)
    if (ocp.rated & ~ocp.stepped).any():
        objective += _corner_errors(extremal, weights @ np.abs(_by_interval(gradient)))

    constraints = np.zeros(n)
    if len(ocp.path_equal):
        close = (path > -1e-2 * scales.path).any(axis=(1, 2))
        constrained = extremal.binds | (with_neighbours(extremal.binds) & close)
        gain[constrained] = 0
        place[constrained] = np.nan
        objective += scales.objective * _constraint_errors(extremal, path / scales.path)
        # The states' own error moves a constraint that is near to binding.
        by_state = _by_interval(ocp.path_by_state(fine.x, fine.u, fine.clock))
        path = path + np.abs(np.matvec(by_state, drift)) * ~ocp.path_equal / 2
        broken = (violations(path, ocp.path_equal) / scales.path).max(axis=2)
        growth = _growth_errors(extremal, _by_interval(fine.x), compartments.infected)
        constraints = finite(np.maximum(broken.max(axis=1), growth), nan=1.0) * ocp.has_choices
        place = np.where(broken.max(axis=1) > 1e-7, places[broken.argmax(axis=1)], place)

    jump, height = _jump(extremal, _by_interval(fine.u), extremal.nodal & ~curvature.any(axis=0))
    place = np.where(np.isnan(jump), place, jump)
    shaped = (ocp.pointwise & ~extremal.nodal) | ocp.rated
    return Estimate(
        objective=finite((objective + gain) / scales.objective, nan=1.0),
        states=finite(states, nan=1.0),
        constraints=constraints,
        smooth=np.isnan(place) & (not shaped.any()),
        jumps=np.isfinite(jump),
        blurred=(height > REFINEMENT.visible_jump) & (h > REFINEMENT.sharp_jump * mesh.horizon),
        wanted=mesh.edges[:-1] + place * h,
        concave=np.asarray(concave),
    )


def _gain(
    extremal: Extremal, fine: Points, gradient: Array, curvature: Array
) -> tuple[Array, Array]:
    """By interval: what a Newton step in each control would gain; and where one meets a bound."""
    places, weights, _ = _lobatto()
    sizes = extremal.scales.controls
    low, high = (bound.repeat(_SAMPLES, axis=0) for bound in extremal.bounds)
    target = fine.u - gradient / np.maximum(curvature, 1e-300 + np.abs(gradient) / (sizes * 1e3))
    move = (target.clip(low, high) - fine.u).clip(-sizes, sizes)
    gains = -move * (gradient + curvature * move / 2) @ extremal.ocp.pointwise
    beyond = _by_interval(np.maximum(low - target, target - high) / sizes)
    gain = extremal.mesh.lengths * (_by_interval(gains) @ weights)
    return gain, _crossing(beyond[..., extremal.nodal], places)


def _crossing(beyond: Array, places: Array) -> Array:
    """Where in each interval a control's unbounded optimum first crosses a bound; else NaN."""
    before = beyond[:, :-1]
    after = beyond[:, 1:]
    k, i, j = np.nonzero((before * after < 0) & np.isfinite(before + after))
    share = before[k, i, j] / (before[k, i, j] - after[k, i, j])
    place = np.full(len(beyond), np.nan)
    place[k[::-1]] = (places[i] + share * np.diff(places)[i])[::-1]
    return place


def _constraint_errors(extremal: Extremal, excess: Array) -> Array:
    """By interval: the multipliers times the violation, and along an arc times the slack too.

    What an interval's multiplier has beyond its neighbours' density is an atom: a junction or a
    touch, beside which the true optimum has slack as well.
    """
    ocp = extremal.ocp
    binding = extremal.binding
    h = extremal.mesh.lengths[:, None]
    density = np.pad(binding / h, ((1, 1), (0, 0)))
    along = np.minimum(binding, h * np.maximum(density[2:], density[:-2]))
    can_follow = (ocp.pointwise | ocp.rated & ~ocp.stepped).any()
    slack = _lobatto()[1] @ np.abs(excess) * can_follow
    return np.asarray((along * slack + (binding - along) * excess.max(axis=1).clip(0)).sum(axis=1))


def _growth_errors(extremal: Extremal, x: Array, infected: Mask) -> Array:
    """By interval, the relative error of exponential growth, while a cap still lies ahead.

    It only shifts the wave in time, at no cost to the optimum. But the policy does not shift with
    it, and then breaks the cap. The constant is that of Radau's Padé approximant.
    """
    ocp = extremal.ocp
    d = extremal.mesh.degree
    on_states = ~ocp.path_uses[1].any(axis=1)
    capped = np.any(extremal.binding[:, on_states] > REFINEMENT.binding, axis=1)
    ahead = np.logical_or.accumulate(np.flip(capped))[::-1]
    seeded = infected & (ocp.x0 > 0)
    growth = finite(np.abs(np.log(x[:, -1, seeded] / x[:, 0, seeded])), posinf=0)
    constant = float(math.factorial(d) * math.factorial(d - 1))
    constant /= math.factorial(2 * d) * math.factorial(2 * d - 1)
    fastest = np.minimum(growth.max(axis=1, initial=0), 2)
    return np.asarray(_ADDING_UP * constant * fastest ** (2 * d) * ahead)


def _jump(extremal: Extremal, u: Array, linear: Mask) -> tuple[Array, Array]:
    """Where in each interval one of the `linear` controls jumps, or else NaN; and by how much.

    It goes from the level before the interval to the level after, and keeps its mean.
    """
    if not linear.any():
        return np.full(len(u), np.nan), np.zeros(len(u))
    u = u[..., linear] / extremal.scales.controls[linear]
    h = extremal.mesh.lengths[:, None]
    spans = np.ptp(u, axis=1)
    before = np.vstack([u[:1, 0], u[:-1, -1]])
    after = np.vstack([u[1:, 0], u[-1:, -1]])
    long = h > np.minimum(REFINEMENT.sharp_jump * h.sum(), np.median(h) / 2)
    steepness = np.pad(spans / h * long, ((1, 1), (0, 0)))
    spans = spans * (spans / h > 3 * np.maximum(steepness[2:], steepness[:-2]))
    k = np.arange(len(u))
    j = spans.argmax(axis=1)
    share = ((_lobatto()[1] @ u - after) / (before - after))[k, j]
    return np.where((spans[k, j] > 1e-3) & (share > 0) & (share < 1), share, np.nan), spans[k, j]


def _corner_errors(extremal: Extremal, gradient: Array) -> Array:
    """What a control with a limited rate loses by turning at an edge instead of between two."""
    ramps = extremal.ocp.rated & ~extremal.ocp.stepped
    h = extremal.mesh.lengths[:, None]
    slopes = (2 * extremal.u[:, 1] / h)[:, ramps]
    turns = np.abs(np.diff(slopes, axis=0, prepend=slopes[:1], append=slopes[-1:]))
    losses = gradient[:, ramps] * np.minimum(turns[1:], turns[:-1]) * h**3 / 12
    return np.asarray(losses.sum(axis=1))
