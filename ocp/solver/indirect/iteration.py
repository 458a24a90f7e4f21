"""The forward-backward sweep on one grid (Lenhart and Workman, 2007, chapter 4).

A round integrates the states and costates, and minimises the Hamiltonian. The new controls are
extrapolated from the last rounds (Walker and Ni, 2011). A step that raises the objective is
refused, and the next is damped more (Sakawa and Shindo, 1980). Damping also regularises controls
that enter linearly. Final and integral constraints enter through an augmented Lagrangian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.trajectory import Trajectory
from ocp.runtime import deadline
from ocp.solver.form.hamiltonian import Hamiltonian
from ocp.solver.indirect.passes import Backward, Forward, Grid
from ocp.solver.tuning import SWEEP

_TRIES = 40  # updates of the multipliers; and dampings of one step


@dataclass(frozen=True)
class Round:
    u: Array
    path: Forward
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
        self._images = []
        self._residuals = []

    def propose(self, point: Array, image: Array) -> Array | None:
        kept = slice(-SWEEP.anderson_depth, None)
        self._images = [*self._images[kept], image]
        self._residuals = [*self._residuals[kept], ((image - point) * self._weights).ravel()]
        if len(self._images) == 1:
            return None
        changes = np.diff(self._residuals, axis=0)
        gram = changes @ changes.T
        gram += np.diag(1e-10 * gram.diagonal() + 1e-300)
        mix = np.linalg.solve(gram, changes @ self._residuals[-1])
        images = np.reshape(self._images, (len(self._images), -1))
        return np.asarray(image - (mix @ (images[1:] - images[:-1])).reshape(image.shape))


def _has_stalled(gaps: list[float], merits: list[float], patience: int) -> bool:
    """Whether the last rounds have gained nothing. Both are relative to the objective's size."""
    if len(gaps) <= 2 * patience:
        return False
    least = min(gaps[-patience:])
    return least > 0.7 * min(gaps[:-patience]) and merits[-patience] - merits[-1] < least / 10


class Iteration:
    """Its damping, multipliers and sizes carry over from one grid to the next.

    The `held` controls are constant on a step, and follow their mean slope there.
    """

    def __init__(self, scales: Scales, linear: Mask, held: Mask, tol: float, work: float) -> None:
        self.scales = scales
        self.linear = linear
        self.held = held
        self.tol = tol
        self._work_left = work
        self.last_round = np.inf  # the round at which to stop, settled or not
        self.rounds = 0
        self.multipliers = np.zeros(len(scales.final))
        self.penalty = 1.0
        self.settled = False
        self.latest: Array | None = None
        self.damping = 1.0 if linear.any() else 0.0

    @property
    def out_of_work(self) -> bool:
        return self._work_left < 0

    def simulate(self, grid: Grid, u: Array) -> Round:
        ocp = grid.ocp
        scales = self.scales
        self._work_left -= grid.n * (1 if ocp.equations.quadratic else 5)  # H then needs a search
        if self.out_of_work:
            raise SolveError(f"it had not converged after {self.rounds} rounds")
        path = grid.forward(u)
        values = ocp.end_values(path.final, ocp.end_clock(grid.t[-1]))
        slopes = ocp.end_jacobian(path.final, ocp.end_clock(grid.t[-1]))
        objective = merit = path.integral + values[0]
        shifted = self.multipliers
        residual = 0.0
        if len(shifted):
            stiffness = self.penalty * scales.objective / scales.final**2
            shifted = self.multipliers + stiffness * values[1:]
            shifted = np.where(ocp.final_equal, shifted, np.maximum(shifted, 0))
            merit += ((shifted**2 - self.multipliers**2) / stiffness).sum() / 2
            residual = np.abs((shifted - self.multipliers) / stiffness / scales.final).max()
        if not (np.isfinite(merit) and np.isfinite(path.x).all()):
            merit = np.inf
        costate = slopes[0, :-1] + shifted @ slopes[1:, :-1]
        return Round(u, path, objective, merit, shifted, costate, residual)

    def converge(self, grid: Grid, u: Array) -> tuple[Round, Backward]:
        """The round that meets all of Pontryagin's conditions, and its costates."""
        now = self.simulate(grid, u)
        if not len(self.multipliers):
            return self._settle(grid, now, self.tol)
        residual = np.inf
        for _ in range(_TRIES):
            tol = float(np.clip(now.residual**2, self.tol, 1e-4))
            now, back = self._settle(grid, now, tol)
            if now.residual <= self.tol and tol == self.tol:
                return now, back
            self.multipliers = now.multipliers
            if now.residual > max(residual / 4, self.tol):
                self.penalty = min(self.penalty * 4, 1e8)
            residual = now.residual
            now = self.simulate(grid, now.u)
        raise SolveError("the multipliers of the constraints did not settle")

    def _settle(self, grid: Grid, now: Round, tol: float) -> tuple[Round, Backward]:
        ocp = grid.ocp
        anderson = Anderson(np.sqrt(grid.weights)[:, None] / self.scales.controls)
        calm = 0  # rounds since the damping rose
        measured = np.inf
        gaps: list[float] = []
        merits: list[float] = []
        for _ in range(SWEEP.rounds):
            deadline.remaining()
            self.rounds += 1
            back = grid.backward(now.path, now.u, now.final_costate)
            if not np.isfinite(back.costate).all():
                raise SolveError("the costates are not finite")
            moved = not abs(now.objective - measured) < SWEEP.remeasured * self.scales.objective
            if moved and not len(self.multipliers):
                self.scales = measure_scales(ocp, _as_rows(grid, now), self.scales)
                measured = now.objective if np.isfinite(ocp.high - ocp.low).all() else np.inf
            law = self._hamiltonian(grid, now, back)
            best, gain = law.minimum()
            moves = grid.weights @ np.abs(best - now.u) / self.scales.controls / ocp.horizon
            gap = float(grid.weights @ gain / self.scales.objective)
            self.settled = gap <= tol / 4 and moves[~self.linear].max(initial=0) <= 10 * tol
            # If the merit rises, the steps are too long for a better gradient.
            rising = len(merits) > 2 and merits[-3] < merits[-2] < merits[-1] and gap < 1e-4
            if self.settled or self.rounds >= self.last_round or (rising and not self.linear.any()):
                return now, back
            self.latest = now.u
            gaps.append(gap * self.scales.objective)
            merits.append(now.merit)
            if _has_stalled(gaps, merits, 150 if self.linear.any() else 15):
                break
            if not np.abs(now.u).max() < 1e30:
                raise SolveError("the controls grow without bound")
            damping = self.damping
            now = self._step(grid, now, law, best, anderson, gap, tol)
            calm = 1 if self.damping > damping else calm + 1
            if self.damping and calm % 6 == 0:
                self.damping /= 4
                anderson.clear()
        raise SolveError(f"it had not converged after {self.rounds} rounds")

    def _hamiltonian(self, grid: Grid, now: Round, back: Backward) -> Hamiltonian:
        ocp = grid.ocp
        x, clock, *_ = now.path
        size = self.scales.controls
        law = Hamiltonian(ocp, x, clock, back.costate, grid.low, grid.high, size, now.u)
        if not (self.held.any() or ocp.delayed_controls.any()):
            return law
        slope = ocp.control_derivatives(x, now.u, clock, back.costate)[1] + back.anticipated
        tilt = back.anticipated + np.nan_to_num(grid.means(slope) - slope) * self.held
        return replace(law, tilt=tilt)

    def _step(
        self,
        grid: Grid,
        now: Round,
        law: Hamiltonian,
        image: Array,
        anderson: Anderson,
        gap: float,
        tol: float,
    ) -> Round:
        """Towards the Hamiltonian's minimum, the `image`, with as much damping as it takes."""
        scale = self.scales.objective
        # The gradient is exact only to the order of the steps, so allow for that much.
        ceiling = now.merit + scale * min(tol / 100, gap)
        for _ in range(_TRIES):
            if self.damping:
                image = law.regularised(self.damping * scale / grid.ocp.horizon).minimum(False)[0]
            if self.held.any():
                image = np.where(self.held, grid.means(image), image)
            leap = anderson.propose(now.u, image)
            for u in [image] if leap is None else [np.clip(leap, grid.low, grid.high), image]:
                trial = self.simulate(grid, u)
                if trial.merit <= ceiling:
                    return trial
            self.damping = max(4 * self.damping, min(gap, 1.0))
            anderson.clear()
        raise SolveError("no step lowers the objective")


def _as_rows(grid: Grid, now: Round) -> Trajectory:
    x, clock, *_ = now.path
    return Trajectory(grid.t, x, now.u, clock, np.zeros((len(x), 1)), clock[-1])
