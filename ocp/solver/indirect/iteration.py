"""The forward-backward sweep on one grid: damped, accelerated, and never uphill.

A round integrates the states and costates, and minimises the Hamiltonian. The new controls
are extrapolated from the last rounds (Anderson). A step that raises the objective is refused,
and the next is damped more. Damping also regularises controls that enter linearly.
Final and integral constraints enter through an augmented Lagrangian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.hamiltonian import Hamiltonian
from ocp.numerics.scaling import Scales, measure_scales
from ocp.runtime import deadline
from ocp.solver.indirect.passes import Grid

_MEMORY = 8
_MAX_ROUNDS = 400
_REMEASURED = 0.1  # sizes are measured again when the objective has changed by this share
MAX_WORK = 600_000  # steps of all forward passes together


@dataclass(frozen=True)
class Iterate:
    u: Array
    x: Array
    objective: float
    merit: float  # the objective plus the constraints' terms
    multipliers: Array  # the next estimate
    final_costate: Array
    residual: float  # how far the constraints are from holding, or from leaving no slack


class Anderson:
    """Extrapolates a fixed-point iteration from its last few residuals."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._images: list[Array] = []
        self._residuals: list[Array] = []

    def clear(self) -> None:
        self._images, self._residuals = [], []

    def propose(self, point: Array, image: Array) -> Array | None:
        self._images = [*self._images[-_MEMORY:], image]
        self._residuals = [*self._residuals[-_MEMORY:], ((image - point) * self._weights).ravel()]
        if len(self._images) == 1:
            return None
        changes = np.diff(self._residuals, axis=0)
        gram = changes @ changes.T
        gram += np.diag(1e-10 * gram.diagonal() + 1e-300)
        mix = np.linalg.solve(gram, changes @ self._residuals[-1])
        images = np.reshape(self._images, (len(self._images), -1))
        return np.asarray(image - (mix @ (images[1:] - images[:-1])).reshape(image.shape))


class Iteration:
    """Its damping, multipliers and sizes carry over from one grid to the next."""

    def __init__(self, scales: Scales, linear: Mask, tol: float, work: float) -> None:
        self.scales, self.linear, self.tol = scales, linear, tol
        self._allowed = work
        self.last_round = np.inf  # the round at which to stop, settled or not
        self.rounds = self._work = 0
        self.multipliers = np.zeros(len(scales.final))
        self.penalty, self.settled = 1.0, False
        self.latest: Array | None = None
        self.damping = 1.0 if linear.any() else 0.0

    @property
    def out_of_work(self) -> bool:
        return self._work > self._allowed

    def simulate(self, grid: Grid, u: Array) -> Iterate:
        system, scales = grid.system, self.scales
        self._work += grid.n * (1 if system.equations.quadratic else 5)  # H then needs a search
        if self.out_of_work:
            raise SolveError(f"it had not converged after {self.rounds} rounds")
        x, integral = grid.forward(u)
        values, slopes = system.endpoint(x[-1], grid.clock[-1])
        objective, sound = integral + values[0], np.isfinite(x).all()
        if not len(self.multipliers):
            merit = objective if sound and np.isfinite(objective) else np.inf
            return Iterate(u, x, objective, merit, self.multipliers, slopes[0, :-1], 0)
        stiffness = self.penalty * scales.objective / scales.final**2
        shifted = self.multipliers + stiffness * values[1:]
        shifted = np.where(system.final_equal, shifted, np.maximum(shifted, 0))
        merit = objective + ((shifted**2 - self.multipliers**2) / stiffness).sum() / 2
        residual = np.abs((shifted - self.multipliers) / stiffness / scales.final).max(initial=0)
        merit = merit if sound and np.isfinite(merit) else np.inf
        return Iterate(
            u, x, objective, merit, shifted, np.append(1, shifted) @ slopes[:, :-1], residual
        )

    def converge(self, grid: Grid, u: Array) -> tuple[Iterate, Array]:
        """The round that meets all of Pontryagin's conditions, and its costates."""
        now = self.simulate(grid, u)
        if not len(self.multipliers):
            return self._settle(grid, now, self.tol)
        residual = np.inf
        for _ in range(40):
            tol = float(np.clip(now.residual**2, self.tol, 1e-4))
            now, costate = self._settle(grid, now, tol)
            if now.residual <= self.tol and tol == self.tol:
                return now, costate
            self.multipliers = now.multipliers
            if now.residual > max(residual / 4, self.tol):
                self.penalty = min(self.penalty * 4, 1e8)
            residual, now = now.residual, self.simulate(grid, now.u)
        raise SolveError("the multipliers of the constraints did not settle")

    def _settle(self, grid: Grid, now: Iterate, tol: float) -> tuple[Iterate, Array]:
        system, horizon = grid.system, grid.edges[-1] - grid.edges[0]
        anderson = Anderson(np.sqrt(grid.weights)[:, None] / self.scales.controls)
        calm, measured = 0, np.inf
        history: list[tuple[float, float]] = []
        patience = 150 if self.linear.any() else 15
        for _ in range(_MAX_ROUNDS):
            deadline.remaining()
            self.rounds += 1
            costate = grid.backward(now.x, now.u, now.final_costate)
            if not np.isfinite(costate).all():
                raise SolveError("the costates are not finite")
            moved = not abs(now.objective - measured) < _REMEASURED * self.scales.objective
            if moved and not len(self.multipliers):
                self.scales = measure_scales(system, now.x, now.u, grid.clock, self.scales)
                measured = now.objective if np.isfinite(system.high - system.low).all() else np.inf
            size, scale = self.scales.controls, self.scales.objective
            law = Hamiltonian(system, now.x, grid.clock, costate, grid.low, grid.high, size, now.u)
            if self.linear.any():  # these are constant on a step, and follow its mean slope
                slope = system.control_derivatives(now.x, now.u, grid.clock, costate)[1]
                law = replace(law, tilt=np.nan_to_num(grid.step_means(slope) - slope) * self.linear)
            best, gain = law.minimum()
            moves = (grid.weights @ np.abs(best - now.u) / size / horizon)[~self.linear]
            gap = float(grid.weights @ gain / scale)
            self.settled = gap <= tol / 4 and moves.max(initial=0) <= 10 * tol
            rising = len(history) > 2 and history[-3][1] < history[-2][1] < history[-1][1]
            if (
                self.settled
                or self.rounds >= self.last_round
                or (rising and gap < 1e-4 and not self.linear.any())
            ):
                return now, costate  # if not settled, the steps are too long for a better gradient
            self.latest = now.u
            history.append((gap, now.merit))
            if len(history) > 2 * patience:
                (gaps, merits), (before, _) = (
                    np.transpose(history[-patience:]),
                    np.transpose(history[:-patience]),
                )
                if (
                    gaps.min() > 0.7 * before.min()
                    and merits[0] - merits[-1] < scale * gaps.min() / 10
                ):
                    break
            if not np.abs(now.u).max() < 1e30:
                raise SolveError("the controls grow without bound")
            for _ in range(40):
                image = best
                if self.damping:
                    image = law.regularised(self.damping * scale / horizon).minimum(False)[0]
                if self.linear.any():
                    image = np.where(self.linear, grid.step_means(image), image)
                # The gradient is exact only to the order of the steps, so allow for that much.
                ceiling = now.merit + scale * min(tol / 100, gap)
                leap = anderson.propose(now.u, image)
                if leap is not None:
                    trial = self.simulate(grid, np.clip(leap, grid.low, grid.high))
                    if trial.merit <= ceiling:
                        break
                trial = self.simulate(grid, image)
                if trial.merit <= ceiling:
                    break
                self.damping, calm = max(4 * self.damping, min(gap, 1.0)), 0
                anderson.clear()
            else:
                raise SolveError("no step lowers the objective")
            now, calm = trial, calm + 1
            if self.damping and calm % 6 == 0:
                self.damping /= 4
                anderson.clear()
        raise SolveError(f"it had not converged after {self.rounds} rounds")
