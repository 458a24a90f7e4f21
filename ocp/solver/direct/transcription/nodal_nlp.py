"""Radau collocation where each control has a value at each point, and only bounds to keep.

It is the NLP of `staged_nlp.py` for the smooth problem, without the tables that lay out steps,
switches and constraints. Arrays go by interval, collocation point and quantity, in units of sizes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.trajectory import Trajectory
from ocp.solver.direct.transcription.answer import Answer, interpolated, with_passive
from ocp.solver.direct.transcription.blocks import Blocks, Scaled
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.setup import Setup


class Point(NamedTuple):
    x: Array  # the states that feed back
    u: Array  # the controls that can move
    multipliers: Array  # of the defects


class Expansion(NamedTuple):
    """`slopes` are the nonzeros of h f's Jacobian in (x, u). `gradient` is the objective's."""

    defects: Array
    slopes: Array
    gradient: Array
    hessian: Array  # of the Lagrangian


class NodalNlp:
    """`entries` are the rows and columns of the `slopes`; `shares` the points' of the horizon."""

    def __init__(self, setup: Setup, guess: Trajectory) -> None:
        self.setup, system, mesh, scales = setup, setup.system, setup.mesh, setup.scales
        self.rule, self.n, self.degree = mesh.rule, mesh.count, mesh.degree
        self._active, self._moving = setup.layers[0], system.low < system.high
        self._x_sizes, self._u_sizes = scales.states[self._active], scales.controls[self._moving]
        self.na, self.nq = len(self._x_sizes), len(self._u_sizes)
        h, k, t = np.diff(mesh.edges), mesh.k[mesh.inner], mesh.t[mesh.inner]
        self.shares = np.outer(h / h.sum(), self.rule.weights[1:])
        low, high = (bound[k] for bound in setup.bounds)
        self.low, self.high = (
            self._by_point(bound[:, self._moving] / self._u_sizes) for bound in (low, high)
        )
        self._regimes = system.clock(t, mesh.middles[k])[:, 1:]
        self._z = np.concatenate([np.zeros((len(t), system.nx)), low, t[:, None], h[k, None]], 1)
        inputs = np.concatenate([scales.states * self._active, scales.controls * self._moving])
        self._columns = inputs.nonzero()[0]
        self._sizes, self._x0 = inputs[self._columns], system.x0[self._active] / self._x_sizes
        inputs, outputs = (
            np.append(inputs, [0, 0]),
            np.append(inputs[: system.nx], scales.objective),
        )
        blocks = system.problem.model.derived(Blocks)
        self._point = Scaled(blocks.point, system.p, outputs, inputs)
        self._end = Scaled(blocks.end, system.p, outputs[-1:], inputs)
        self._dynamic = self._point.slopes[0] < self.na
        self.entries = self._point.slopes[:, self._dynamic]
        self._weights = np.empty((self.n, self.degree, self.na + 1))
        self._weights[..., -1] = self.rule.weights[1:]

        near = setup.sampled(guess, t + 1e-9 * (mesh.middles[k] - t))  # clear of a jump at the end
        costate = self._by_point(near.costate[:, self._active] * self._x_sizes)
        self.start = Point(
            self._by_point(near.x[:, self._active] / self._x_sizes),
            self._by_point(near.u[:, self._moving] / self._u_sizes).clip(self.low, self.high),
            costate * (self.rule.weights[1:, None] / scales.objective),
        )

    def _by_point(self, rows: Array) -> Array:
        return rows.reshape(self.n, self.degree, -1)

    def _inputs(self, point: Point) -> Array:
        scaled = np.concatenate([point.x, point.u], axis=2).reshape(len(self._z), -1)
        self._z[:, self._columns] = scaled * self._sizes
        return self._z

    def _at_nodes(self, x: Array) -> Array:
        nodes = np.empty((self.n, self.degree + 1, self.na))
        nodes[:, 1:], nodes[1:, 0], nodes[0, 0] = x, x[:-1, -1], self._x0
        return nodes

    def _defects(self, point: Point, values: Array) -> Array:
        changes = self.rule.derivative @ self._at_nodes(point.x)
        return np.asarray(self._by_point(values)[..., :-1] - changes)

    def defects(self, point: Point) -> Array:
        return self._defects(point, self._point.values(self._inputs(point), self._regimes))

    def expansion(self, point: Point) -> Expansion:
        z, width = self._inputs(point), self.na + self.nq
        self._weights[..., :-1] = point.multipliers
        weights = self._weights.reshape(len(z), -1)
        values, slopes, bends = self._point.expansion(z, self._regimes, weights)
        gradient, hessian = np.zeros((len(z), width)), np.zeros((len(z), width, width))
        running = ~self._dynamic
        gradient[:, self._point.slopes[1, running]] = slopes[:, running] * weights[:, -1:]
        hessian[:, *self._point.bends] = bends
        if self._end.slopes.size:
            ends = self._end.derivatives(z[-1:], self._regimes[-1:], np.ones((1, 1)))
            gradient[-1] += ends[0][0, 0]
            hessian[-1] += ends[1][0]
        return Expansion(
            self._defects(point, values),
            self._by_point(slopes[:, self._dynamic]),
            self._by_point(gradient),
            hessian.reshape(self.n, self.degree, width, width),
        )

    def read(self, point: Point) -> tuple[Trajectory, Mesh]:
        setup, system, z = self.setup, self.setup.system, self._inputs(point)
        x, values = with_passive(setup, self._at_nodes(point.x) * self._x_sizes, z, self._regimes)
        u, multipliers = np.empty((*x.shape[:2], system.nu)), np.zeros_like(x)
        u[:, 1:] = self._by_point(z[:, system.nx : -2])
        u[:, 0] = u[:, 1]
        multipliers[:, 1:, self._active] = (
            point.multipliers * setup.scales.objective / self._x_sizes
        )
        running = values[:, system.nx] @ self._weights[..., -1].ravel()
        terminal = self._end.values(z[-1:], self._regimes[-1:])[0, 0] * setup.scales.objective
        x, u, multipliers = (a.reshape(len(setup.mesh.k), -1) for a in (x, u, multipliers))
        unconstrained = np.zeros((len(x), 0)), np.zeros(0)
        return interpolated(
            setup,
            Answer(setup.mesh.edges, x, u, multipliers, *unconstrained, float(running + terminal)),
        )
