"""One step of Newton's method on the collocation equations of a smooth problem.

They are those of the NLP that IPOPT would get, but none is built and there is no barrier. The
states inside each interval are eliminated, which leaves a programme in stages (see `riccati`).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.structure import Model
from ocp.numerics.arrays import Array, Index
from ocp.numerics.equations import Equations
from ocp.numerics.evaluation import at_points, sx_function
from ocp.numerics.trajectory import Trajectory
from ocp.runtime import deadline
from ocp.solver.direct.nlp.riccati_old import Plan, Stages
from ocp.solver.direct.transcription.mesh import radau
from ocp.solver.direct.transcription.setup import Answer, Setup

# Each interval has a dense matrix. Above this side, IPOPT's sparse factors are as fast and smaller.
_MAX_SIDE = 240
_MAX_ENTRIES = 2e7  # of all intervals together


class Expansion:
    """A function's values, and the first and second derivatives that are not always zero."""

    def __init__(self, inputs: list[Any], z: Any, values: Any, weighted: Any) -> None:
        matrices = [ca.jacobian(values, z), ca.hessian(weighted, z)[0]]
        self._places = [(m.shape, *np.array(m.sparsity().get_triplet(), int)) for m in matrices]
        outputs = [values, *(ca.vec(matrix.nz[:]) for matrix in matrices)]
        self._function = sx_function("expansion", inputs, outputs)

    def __call__(self, *args: Array) -> list[Array]:
        values, *entries = at_points(self._function, *args)
        results = [values]
        for found, (shape, rows, columns) in zip(entries, self._places, strict=True):
            results.append(np.zeros((len(values), *shape)))
            results[-1][:, rows, columns] = found.reshape(len(values), -1)
        return results


class Expansions:
    """`point`: the dynamics and the running objective, with the Hessian of H. `end`: terminal."""

    def __init__(self, model: Model) -> None:
        e = model.derived(Equations)
        rates = ca.vertcat(e.f, e.running)
        self.point = Expansion([*e.inputs, e.costate], ca.vertcat(e.x, e.u), rates, e.hamiltonian)
        self.end = Expansion([e.x, e.clock, e.p], e.x, e.terminal, e.terminal)


def applies(setup: Setup) -> bool:
    """Only the controls are free, only their bounds limit them, and the degree is the same."""
    system, degrees = setup.system, setup.mesh.degrees
    side = degrees[0] * (system.nx + system.nu)
    return bool(
        setup.smooth
        and setup.lower_bounds is None
        and not (system.problem.model.constraints or setup.end.free)
        and system.pointwise.any()
        and (system.x_low == system.x_high).all()
        and (degrees == degrees[0]).all()
        and side <= _MAX_SIDE
        and len(degrees) * side**2 <= _MAX_ENTRIES
    )


class Iterate(NamedTuple):
    """In the user's units, with a row for each collocation point."""

    x: Array
    u: Array
    costate: Array


class Step(NamedTuple):
    """Scaled changes, and the costates and objective that they should lead to."""

    x: Array
    u: Array
    costate: Array
    objective: float
    plan: Plan
    size: float


class Newton:
    """`steps` counts the steps that were worked out."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.steps = setup, 0
        system, mesh, scales = setup.system, setup.mesh, setup.scales
        self._expansions = system.problem.model.derived(Expansions)
        self._n, self._degree = len(mesh.degrees), int(mesh.degrees[0])
        k, self._t = mesh.k[mesh.inner], mesh.t[mesh.inner]
        self._clock = system.clock(self._t, mesh.middles[k])
        self._low, self._high = (bound[k] for bound in system.bounds(mesh.middles))
        self._h, self._weights = np.diff(mesh.edges)[k], mesh.weights[mesh.inner]
        self._shares = self._h * self._weights / (mesh.edges[-1] - mesh.edges[0])
        self._derivative = radau(self._degree).derivative
        self._by_states = np.kron(self._derivative, np.eye(system.nx))
        self._sizes = np.append(scales.states, scales.controls)
        # What scales the rates at each point into terms of the defects and of the objective.
        self._factors = self._h[:, None] / np.append(scales.states, scales.objective)
        self._factors[:, -1] *= self._weights

    def start(self, guess: Trajectory) -> Iterate:
        points = self.setup.sampled(guess, self._t - 1e-9 * self._h)  # clear of any jump
        return Iterate(points.x, np.clip(points.u, self._low, self._high), points.costate)

    def moved(self, at: Iterate, step: Step, share: float = 1) -> Iterate:
        scales = self.setup.scales
        u = np.clip(at.u + share * step.u * scales.controls, self._low, self._high)
        return Iterate(at.x + share * step.x * scales.states, u, step.costate)

    def bounds_met(self, at: Iterate) -> Index:
        return np.where(at.u <= self._low, -1, at.u >= self._high).reshape(self._n, -1)

    def step(
        self, at: Iterate, sides: Index | None = None, damping: float = 0, held: bool = False
    ) -> Step:
        """`sides` guesses which bounds hold. If `held`, only the states and costates change.

        `damping` adds the mean square of the controls' change to the objective. A singular
        system raises `LinAlgError`.
        """
        deadline.remaining()
        self.steps += 1
        system, scales, n, d = self.setup.system, self.setup.scales, self._n, self._degree
        x, u, costate = at
        nx, nu, sizes = system.nx, system.nu, self._sizes
        rates, slopes, curvature = self._expansions.point(x, u, self._clock, system.p, costate)
        rates *= self._factors
        slopes *= self._factors[:, :, None] * sizes
        curvature *= self._factors[:, -1, None, None] * np.outer(sizes, sizes)
        inner = (x / scales.states).reshape(n, d, nx)
        left = np.vstack([system.x0 / scales.states, inner[:-1, -1]])
        nodes = np.concatenate([left[:, None], inner], axis=1)
        defects = rates[:, :nx].reshape(n, d, nx) - self._derivative @ nodes
        inverse, spread = self._eliminated(slopes[:, :nx].reshape(n, d, nx, -1), defects)

        # The Lagrangian to second order, first at each point and then in each stage's vector.
        bent = curvature.reshape(n, d, nx + nu, -1) @ spread
        gradient = slopes[:, nx].reshape(n, d, -1)
        flat = spread.reshape(n, d * (nx + nu), -1)
        costs, linear = (
            flat.mT @ bent.reshape(flat.shape),
            (gradient.reshape(n, 1, -1) @ flat)[:, 0],
        )
        costs[:, nx] += linear
        costs[:, :, nx] += linear
        moves = np.zeros((n, nx + 1, flat.shape[2]))
        moves[:, :nx], moves[:, nx, nx] = spread[:, -1, :nx], 1
        controls = np.arange(nx + 1, flat.shape[2])
        costs[:, controls, controls] += damping * self._shares.repeat(nu).reshape(n, -1)
        bounds = (u, u) if held else (self._low, self._high)
        low, high = (((bound - u) / scales.controls).reshape(n, -1) for bound in bounds)
        if sides is None:
            sides = self._first_sides(slopes, curvature, costate, low, high)
        plan = Stages(costs, moves, self._terminal(x[-1]), low, high).minimum(sides)

        z = plan.z[:, None, :, None]
        dx, du = np.split((spread @ z).reshape(n * d, -1), [nx], axis=1)
        forces = ((bent @ z)[..., 0] + gradient)[..., :nx]
        forces[:, -1] += plan.slopes
        pulls = (forces.reshape(n, 1, -1) @ inverse).reshape(n * d, nx)
        costate = pulls * (scales.objective / scales.states) / self._weights[:, None]
        objective = float(rates[:, -1].sum() + plan.cost) * scales.objective
        # Controls act through their integrals, so a brief change counts for less.
        size = np.max(
            [np.abs(dx).max(), np.sqrt(self._shares @ du**2).max(), np.abs(du).max() / 10]
        )
        return Step(dx, du, costate, objective, plan, float(size))

    def _first_sides(
        self, slopes: Array, curvature: Array, costate: Array, low: Array, high: Array
    ) -> Index:
        """A control starts on a bound if the Hamiltonian's parabola is least there."""
        scales, nx = self.setup.scales, self.setup.system.nx
        pulls = costate * (scales.states / scales.objective) * self._weights[:, None]
        slope = ((pulls[:, None] @ slopes[:, :nx, nx:])[:, 0] + slopes[:, nx, nx:]).reshape(
            low.shape
        )
        bend = curvature.diagonal(0, 1, 2)[:, nx:].reshape(low.shape).clip(0)
        return np.where((slope > -bend * low) | (low == high), -1, -slope > bend * high)

    def _eliminated(self, slopes: Array, defects: Array) -> tuple[Array, Array]:
        """The defects' inverse Jacobian in the inner states, and (dx, du) per stage's vector."""
        n, d, nx, nz = slopes.shape
        nu, i = nz - nx, np.arange(d)
        matrix = np.tile(self._by_states[:, nx:], (n, 1, 1))
        matrix.reshape(n, d, nx, d, nx)[:, i, :, i] -= slopes[..., :nx].swapaxes(0, 1)
        inverse = np.linalg.inv(matrix)
        pushes = np.zeros((n, d, nx, d, nu))
        pushes[:, i, :, i] = slopes[..., nx:].swapaxes(0, 1)
        sides = np.empty((n, d * nx, nx + 1 + d * nu))
        sides[..., :nx], sides[..., nx] = -self._by_states[:, :nx], defects.reshape(n, -1)
        sides[..., nx + 1 :] = pushes.reshape(n, d * nx, -1)
        spread = np.zeros((n, d, nz, sides.shape[2]))
        spread[:, :, :nx] = (inverse @ sides).reshape(n, d, nx, -1)
        spread[:, :, nx:, nx + 1 :] = np.eye(d * nu).reshape(d, nu, -1)
        return inverse, spread

    def _terminal(self, x: Array) -> Array:
        """The terminal objective as a quadratic form of (dx, 1)."""
        system, scales = self.setup.system, self.setup.scales
        value, slope, curvature = self._expansions.end(x[None], self._clock[-1:], system.p)
        form, sizes = np.empty((len(x) + 1, len(x) + 1)), np.append(scales.states, 1)
        form[:-1, :-1], form[-1, -1] = curvature[0], 2 * value[0, 0]
        form[-1, :-1] = form[:-1, -1] = slope[0, 0]
        return np.asarray(form * np.outer(sizes, sizes) / scales.objective)

    def answer(self, at: Iterate, objective: float) -> Answer:
        (x, u, costate), setup, inner = at, self.setup, self.setup.mesh.inner
        point: Index = np.cumsum(inner) - inner  # for a left end, the point after it
        states = np.vstack([setup.system.x0, x])[point + inner]
        pulls = costate[point] * setup.mesh.weights[:, None]
        no_masses = np.zeros((len(inner), 0))
        return Answer(setup.knots.times, states, u[point], pulls, no_masses, np.zeros(0), objective)
