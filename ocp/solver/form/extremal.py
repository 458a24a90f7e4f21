"""What either method returns before the check: states, controls and costates as polynomials."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Index, Mask, finite, peak
from ocp.numerics.delays import DelayedTerms, sides_of
from ocp.numerics.evaluation import at_points
from ocp.numerics.piecewise import Piecewise, evaluate, locate
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.trajectory import Trajectory
from ocp.solver.form.mesh import Mesh
from ocp.solver.form.ocp import Ocp
from ocp.solver.tuning import REFINEMENT


class Points(NamedTuple):
    """Values at the places `s`, from 0 to 1, of the intervals `k`."""

    k: Index
    s: Array
    t: Array
    clock: Array
    x: Array
    u: Array
    costate: Array

    @property
    def starts(self) -> Index:
        """Each interval's first row, where the rows are in order and leave out no interval."""
        return self.k.searchsorted(np.arange(self.k[-1] + 1))


class AtLinks(NamedTuple):
    """A row for each of the problem's `links`."""

    x: Array  # before it
    u: Array
    costate: Array  # after it
    multipliers: Array  # of the path constraints, and then of its condition
    cost: Array


class Multipliers(NamedTuple):
    """Those of the path constraints are point masses, at the method's nodes (`k`, `s`)."""

    k: Index
    s: Array
    path: Array
    final: Array


@dataclass(frozen=True, eq=False)
class Extremal:
    """A candidate optimum of an `Ocp`, with the multipliers that are to prove it one.

    `x`, `u` and `costate` hold Legendre coefficients by interval, order and quantity. The costate
    is the multiplier of the dynamics in the Hamiltonian. `sensitivity` is the objective's to a
    lasting shift of the state, as each interval begins. The two differ only for a fractional order.
    In discrete time, both are the costate of the state after the step.
    `nodal` marks the controls that have a value of their own at each node.
    """

    ocp: Ocp
    scales: Scales
    mesh: Mesh
    objective: float
    x: Array
    u: Array
    costate: Array
    sensitivity: Array
    multipliers: Multipliers
    nodal: Mask
    initial: Array  # the state before any pulse at the start
    final: Array  # the state after any pulse at the end
    at_links: AtLinks | None = None

    def remeasured(self) -> Extremal:
        """With the scales of its own path. What has been worked out so far carries over."""
        other = replace(self, scales=measure_scales(self.ocp, self.path, self.scales))
        vars(other).update(vars(self) | vars(other))
        return other

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Of the controls, by interval."""
        return self.ocp.phase_low[self.mesh.phase], self.ocp.phase_high[self.mesh.phase]

    @cached_property
    def binding(self) -> Array:
        """What each path constraint costs in each interval, as a share of the objective."""
        total = np.zeros((self.mesh.count, len(self.scales.path)))
        np.add.at(total, self.multipliers.k, np.abs(self.multipliers.path))
        return total * self.scales.path / self.scales.objective

    @property
    def binds(self) -> Mask:
        """The intervals in which some path constraint does."""
        return np.asarray(self.binding.sum(axis=1) > REFINEMENT.binding)

    @cached_property
    def timings(self) -> Array:
        """Those of `Phases`, as the solver left them."""
        ocp = self.ocp
        knots = self.mesh.edges[self.mesh.knots]
        located = [knots[knot] for knot, event, _ in ocp.links if event.located]
        return np.concatenate([self.initial[ocp.equations.decided], located, knots[-1:]])

    @cached_property
    def delays(self) -> Array:
        phases = self.ocp.phases
        return phases.delays.moved(self.timings - phases.timings)

    def at(self, k: Index, s: Array) -> Points:
        """Interpolated values. Controls are projected on their bounds and on mixed constraints.

        In discrete time, everything keeps over a step the value that the step began with.
        """
        ocp = self.ocp
        nx = ocp.nx
        t = self.mesh.times(k, s)
        clock = ocp.clock_on(self.mesh, k, t)
        self.fill_in_delays(clock, self.mesh.middles[k])
        values = evaluate(self._series, k, 0 * s if ocp.discrete else s)
        x = values[:, :nx]
        u = values[:, 2 * nx :]
        low, high, near_low, near_high = self._limits.take(k, axis=1)
        u = np.where(u < near_low, low, np.where(u > near_high, high, u))
        if self.multipliers.path.size and self.mixed.any():
            u = self._projected(x, u, clock, k)
        return Points(k, s, t, clock, x, u, values[:, nx : 2 * nx])

    def when(self, t: Array, side: Array | None = None) -> Points:
        return self.at(*locate(self.mesh.edges, t, t if side is None else side))

    def fill_in_delays(self, clock: Array, middle: Array) -> None:
        ocp = self.ocp
        if not len(ocp.lag_sources):
            return
        t = clock[:, 0]
        terms = DelayedTerms(ocp, t, sides_of(ocp, t, middle), self.initial, self.delays)
        terms.read_states(Piecewise(self.mesh.edges, self.x))
        terms.read_controls(self._bounded_controls)
        terms.read_modes(ocp.switch_times(self.mesh))
        clock[:, ocp.equations.lags] = terms.values

    def _bounded_controls(self, t: Array, side: Array) -> Array:
        k, s = locate(self.mesh.edges, t, side)
        return evaluate(self.u, k, s).clip(self.bounds[0][k], self.bounds[1][k])

    @cached_property
    def end_clock(self) -> Array:
        clock = self.ocp.end_clock(self.mesh.edges[-1])[None]
        self.fill_in_delays(clock, clock[:, 0])
        return np.asarray(clock[0])

    def anticipated(self, points: Points) -> tuple[Array, Array]:
        """The slope and the curvature in x and u that the Hamiltonian has through later times.

        With a delay tau, x(t) acts in H(t + tau) too (Göllmann, Kern and Maurer, 2009).
        """
        ocp = self.ocp
        slope = np.zeros((len(points.t), ocp.nx + ocp.nu))
        curvature = np.zeros_like(slope)
        own = ocp.lag_sources < ocp.nx + ocp.nu
        sides = sides_of(ocp, points.t, self.mesh.middles[points.k]) if own.any() else points.t
        for delay in set(self.delays[own].tolist()):
            rows = np.flatnonzero(sides + delay < self.mesh.edges[-1])
            if not len(rows):
                continue
            later = self.when(points.t[rows] + delay, sides[rows] + delay)
            at = (later.x, later.u, later.clock, ocp.p, later.costate)
            slopes, curvatures = at_points(ocp.equations.delayed_derivatives, *at)
            for i in np.flatnonzero(own & (self.delays == delay)):
                slope[rows, ocp.lag_sources[i]] += slopes[:, i]
                curvature[rows, ocp.lag_sources[i]] += curvatures[:, i]
        return slope, curvature

    @cached_property
    def _series(self) -> Array:
        return np.concatenate([self.x, self.costate, self.u], axis=2)

    @cached_property
    def _limits(self) -> Array:
        """The bounds, and the values beyond which a control is put on them."""
        low, high = self.bounds
        close = 1e-9 * np.minimum(self.scales.controls, self.u_peak)
        return np.array([low, high, low + close, high - close])

    @cached_property
    def u_peak(self) -> Array:
        return peak(self.u[:, 0])

    @cached_property
    def nodes(self) -> Points:
        return self.at(self.multipliers.k, self.multipliers.s)

    @cached_property
    def path(self) -> Trajectory:
        """At the nodes, and then the final state. Of the totals, it has the costs of the jumps."""
        nodes = self.nodes
        rows = np.append(np.arange(len(nodes.t)), -1)
        totals = np.zeros((len(rows), 3))
        totals[-1, 0] = self.at_links.cost.sum() if self.at_links else 0
        x = np.vstack([nodes.x, self.final])
        return Trajectory(
            nodes.t[rows], x, nodes.u[rows], nodes.clock[rows], totals, self.end_clock
        )

    @cached_property
    def mixed(self) -> Mask:
        """The path constraints that depend on a nodal control."""
        return np.asarray(self.ocp.path_uses[1][:, self.nodal].any(axis=1))

    @cached_property
    def _riding(self) -> Mask:
        """The mixed constraints that hold as equalities throughout each interval."""
        s = self.multipliers.s
        idle = (self.multipliers.path == 0) & (s > 0)[:, None]
        idle = np.logical_or.reduceat(idle, np.flatnonzero(s == 0))
        return np.asarray(self.mixed & (~idle | self.ocp.path_equal))

    def _projected(self, x: Array, u: Array, clock: Array, k: Index) -> Array:
        """Newton's steps onto the mixed constraints that are broken, or that the answer rides."""
        ocp = self.ocp
        scales = self.scales
        u = u.copy()
        for _ in range(4):
            excess = ocp.excesses(x, u, clock) / scales.path
            excess *= (self._riding[k] | (excess > 0)) & self.mixed
            rows = np.flatnonzero((np.abs(excess) > 1e-8).any(axis=1))
            if not len(rows):
                break
            low, high = (bound[k[rows]] for bound in self.bounds)
            at = u[rows]
            excess = excess[rows]
            slopes = ocp.path_by_control(x[rows], at, clock[rows]) / scales.path[:, None]
            slopes *= self.nodal * scales.controls
            # A control leaves a bound only to mend a broken constraint, and as a last resort.
            inward = np.where(slopes > 0, (at > low)[:, None], (at < high)[:, None])
            free = ((at > low) & (at < high))[:, None] + 1e-4 * (inward & (excess > 0)[..., None])
            norm = (free * slopes**2).sum(axis=2) + 1e-14
            move = finite(((excess / norm)[..., None] * free * slopes).sum(axis=1)).clip(-1, 1)
            u[rows] = np.clip(at - move * scales.controls, low, high)
        return u
