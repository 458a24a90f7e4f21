"""The sweep from start to finish: where it applies, and halving its steps until `tol` is met."""

from __future__ import annotations

import logging

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, merged, peak
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.system import System
from ocp.numerics.trajectory import Trajectory, evaluate, fit
from ocp.solver.indirect.iteration import MAX_WORK, Iterate, Iteration
from ocp.solver.indirect.passes import NODES, Grid
from ocp.solver.initial_guesses import constant_guesses, graded_edges, with_last_layer

log = logging.getLogger("ocp")

_MAX_STEPS = 30_000


def why_not_applicable(system: System) -> str | None:
    """Why the sweep does not apply, if it does not."""
    reasons = {
        "path constraints, whose multipliers it cannot find": len(system.path_equal) > 0,
        "a free final time": system.problem.end.free,
        "a free initial value": (system.x_low < system.x_high).any(),
        "a control with steps or levels, which cannot follow the Hamiltonian": system.stepped.any(),
        "a control with a limited rate, which cannot follow the Hamiltonian": system.rated.any(),
    }
    return next((f"the problem has {reason}" for reason, holds in reasons.items() if holds), None)


def as_trajectory(grid: Grid, iteration: Iteration, found: Iterate, costate: Array) -> Trajectory:
    system = grid.system
    x, u, costate = (
        fit(NODES, a.reshape(grid.n, 3, a.shape[1])) for a in (found.x, found.u, costate)
    )
    return Trajectory(
        system,
        measure_scales(system, found.x, found.u, grid.clock, iteration.scales),
        grid.edges,
        x,
        u,
        costate,
        node_k=grid.k,
        node_s=grid.s,
        nodal=system.pointwise & ~iteration.linear,
        path_multipliers=np.zeros((len(grid.k), 0)),
        multipliers=found.multipliers,
        objective=found.objective,
    )


class Sweep:
    """Starts from a constant policy: it never sees the direct answer.

    `first` is what `constant_guesses` gives, if that is at hand.
    """

    def __init__(
        self,
        system: System,
        tol: float,
        first: tuple[list[Path], Scales] | None = None,
        steps: int = 100,
        work: float = MAX_WORK,
    ) -> None:
        if reason := why_not_applicable(system):
            raise SolveError(reason, "not_applicable")
        self._system, self._tol = system, tol
        (self._start, *_), scales = first or constant_guesses(system)
        linear = system.linear_controls(self._start.x, self._start.u, self._start.clock)
        self.iteration = Iteration(scales, linear, tol, work)
        self._edges = graded_edges(system, [self._start], scales.states, steps)
        self._edges = with_last_layer(self._edges, [0.3, 0.1, 0.03, 0.01, 0.003, 0.001])
        self._last: Trajectory | None = None
        self._policy: tuple[Array, Array] | None = None  # the last grid's edges and controls

    def rough(self, rounds: float, damping: float = 0) -> Trajectory:
        """One grid's answer, unconfirmed, and as it stands after `rounds` at most."""
        self.iteration.last_round = rounds
        self.iteration.damping = max(self.iteration.damping, damping)
        return self.next(confirmed=False)

    def next(self, confirmed: bool = True) -> Trajectory:
        """The next answer that the one before it confirms, on twice as many steps; or any."""
        failures = 0
        while len(self._edges) <= _MAX_STEPS:
            grid = Grid(self._system, self._edges)
            self._edges = merged(grid.edges, grid.clock[1::3, 0])
            u = np.clip(self._guess(grid), grid.low, grid.high)
            if not self._resolves(grid, u):
                continue
            try:
                found = as_trajectory(grid, self.iteration, *self.iteration.converge(grid, u))
            except SolveError:
                failures += 1  # steps that are too long can be the cause
                if failures == 3 or self.iteration.out_of_work:
                    raise
                self.iteration.damping = min(self.iteration.damping, 1.0)
                if self.iteration.latest is not None and len(self.iteration.latest) == len(u):
                    self._policy = (
                        grid.edges,
                        fit(NODES, self.iteration.latest.reshape(grid.n, 3, -1)),
                    )
                continue
            log.debug(
                "sweep: %d steps, %d rounds, %.10g", grid.n, self.iteration.rounds, found.objective
            )
            self.iteration.damping = min(self.iteration.damping, 10.0)
            before, self._last, self._policy = self._last, found, (found.edges, found.u)
            if not confirmed or (
                before and self.iteration.settled and self._has_converged(before, found)
            ):
                return found
        raise SolveError(
            f"{_MAX_STEPS} Runge-Kutta steps are too few: the model may be stiff or unstable"
        )

    def _guess(self, grid: Grid) -> Array:
        if self._policy:
            edges, series = self._policy
            k = np.searchsorted(edges, grid.clock[:, 1]) - 1
            return evaluate(series, k, (grid.clock[:, 0] - edges[k]) / np.diff(edges)[k])
        t = grid.clock[:, 0] + 1e-6 * (grid.clock[:, 1] - grid.clock[:, 0])  # clear of any jump
        columns = [np.interp(t, self._start.t, u) for u in self._start.u.T]
        return np.reshape(columns, (len(columns), len(t))).T

    def _resolves(self, grid: Grid, u: Array) -> bool:
        """Whether the first grid is fine enough to follow the starting path at all."""
        x = grid.forward(u)[0]
        if self._policy or not self._start.complete:
            return bool(np.isfinite(x).all())
        size = np.maximum(peak(self._start.x), self.iteration.scales.states)
        return bool(
            (np.abs(x[-1] - self._start.x[-1]) < 1e-2 * size).all() and (peak(x) < 2 * size).all()
        )

    def _has_converged(self, coarse: Trajectory, fine: Trajectory) -> bool:
        """Halving the steps cuts the error to a quarter, so a third of the change is left."""
        scales = fine.scales
        drift = peak(coarse.when(coarse.edges).x - fine.when(coarse.edges).x) / scales.states
        change = abs(coarse.objective - fine.objective) / scales.objective
        return bool(change <= 3 * self._tol and drift.max() <= 3 * np.sqrt(self._tol))
