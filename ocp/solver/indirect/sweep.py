"""The sweep from start to finish: where it applies, and halving its steps until `tol` is met."""

from __future__ import annotations

import contextlib
import logging

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.model.language.entry import Entry
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, merged, peak
from ocp.numerics.equations import Equations
from ocp.numerics.piecewise import Piecewise, between_rows, fit
from ocp.numerics.scaling import Scales
from ocp.numerics.trajectory import Trajectory
from ocp.solver.checks.verification import Checked, CheckFailed, check
from ocp.solver.form.extremal import Extremal, Multipliers
from ocp.solver.form.grading import for_memory, graded_edges, with_last_layer
from ocp.solver.form.ocp import Ocp
from ocp.solver.indirect.iteration import Iteration, Round
from ocp.solver.indirect.passes import NODES, Backward, Grid
from ocp.solver.tuning import SWEEP

log = logging.getLogger("ocp")

_FAILURES = 3  # on ever finer grids


def unsupported(problem: Problem) -> dict[str, Entry]:
    """The kinds of model that the sweep has no passes for."""
    model = problem.model
    return model.hybrid | ({"a fractional order": model.order.entry} if model.order else {})


def why_not_applicable(problem: Problem) -> str | None:
    """Why the sweep does not apply, if it does not."""
    for what in unsupported(problem):
        return f"it does not support {what}"
    model = problem.model
    controls = problem.limits.values()
    e = model.derived(Equations)
    ends = ca.vertcat(e.terminal, e.final)
    reasons = {
        "path constraints, whose multipliers it cannot find": e.path_constraints,
        "a free final time": problem.end.free,
        "a free initial value": any(initial.free for initial in problem.initial.values()),
        "a control with levels, which cannot follow the Hamiltonian": any(
            c.levels for c in controls
        ),
        "a control with a limited rate, which cannot follow the Hamiltonian": any(
            c.rate for c in controls
        ),
        "a delayed term at the final time": model.lags and ca.depends_on(ends, e.clock[e.lags]),
    }
    return next((f"the problem has {reason}" for reason, holds in reasons.items() if holds), None)


class Sweep:
    """From the policy of the path `start`. `work` limits the steps of all its forward passes."""

    def __init__(
        self,
        ocp: Ocp,
        tol: float,
        start: Trajectory,
        scales: Scales,
        steps: int = SWEEP.steps,
        work: float = SWEEP.work,
    ) -> None:
        self._ocp = ocp
        self._tol = tol
        self._start = start
        linear = ocp.linear_controls(start, ocp.low < ocp.high)
        self.iteration = Iteration(scales, linear, linear | ocp.stepped, tol, work)
        self._edges = ocp.phases.knots.t
        if not ocp.discrete:
            edges = for_memory(ocp, graded_edges(ocp, [start], scales.states, steps), tol)
            self._edges = with_last_layer(edges, [0.3, 0.1, 0.03, 0.01, 0.003, 0.001])
        self._last: Extremal | None = None
        self._policy: Piecewise | None = None  # on the last grid

    def rough(self, rounds: float, damping: float = 0) -> Extremal:
        """One grid's answer, unconfirmed, and as it stands after `rounds` at most."""
        self.iteration.last_round = rounds
        self.iteration.damping = max(self.iteration.damping, damping)
        return self._next(confirmed=False)

    def checked(self) -> Checked:
        """Raises `SolveError` unless an answer passes the check."""
        for _ in range(_FAILURES - 1):
            with contextlib.suppress(CheckFailed):
                return check(self._ocp.problem, self._next(), self._tol)
        return check(self._ocp.problem, self._next(), self._tol)

    def _next(self, confirmed: bool = True) -> Extremal:
        """The next answer that the one before it confirms, on twice as many steps; or any."""
        iteration = self.iteration
        exact = self._ocp.discrete
        failures = 0
        while len(self._edges) <= SWEEP.most_steps:
            grid = Grid(self._ocp, self._edges)
            self._edges = self._edges if exact else merged(grid.mesh.edges, grid.mesh.middles)
            u = self._guess(grid)
            if not (exact or self._resolves(grid, u)):
                continue
            try:
                found = self._extremal(grid, *iteration.converge(grid, u))
            except SolveError:
                failures += 1  # steps that are too long can be the cause
                if failures == _FAILURES or iteration.out_of_work:
                    raise
                iteration.damping = min(iteration.damping, 1.0)
                if iteration.latest is not None and len(iteration.latest) == len(u):
                    self._policy = Piecewise(grid.mesh.edges, _series(iteration.latest))
                continue
            log.debug(
                "sweep: %d steps, %d rounds, %.10g", grid.n, iteration.rounds, found.objective
            )
            iteration.damping = min(iteration.damping, 10.0)
            before = self._last
            self._last = found
            self._policy = Piecewise(grid.mesh.edges, found.u)
            if not confirmed or exact:
                return found
            if before and iteration.settled and self._has_converged(before, found):
                return found
        raise SolveError(
            f"{SWEEP.most_steps} Runge-Kutta steps are too few: the model may be stiff or unstable"
        )

    def _extremal(self, grid: Grid, found: Round, back: Backward) -> Extremal:
        ocp = self._ocp
        x = found.path.x
        if ocp.discrete:  # as in collocation, a line leads to the next state
            following = np.vstack([x[3::3], found.path.final]).repeat(3, axis=0)
            x = x + grid.s[:, None] * (following - x)
        extremal = Extremal(
            ocp=ocp,
            scales=self.iteration.scales,
            mesh=grid.mesh,
            objective=found.objective,
            x=_series(x),
            u=_series(found.u),
            costate=_series(back.costate),
            sensitivity=back.costate[::3] if ocp.discrete else back.sensitivity,
            multipliers=Multipliers(grid.k, grid.s, np.zeros((len(x), 0)), found.multipliers),
            nodal=ocp.pointwise & ~self.iteration.linear,
            initial=ocp.x0,
            final=found.path.final,
        )
        return extremal.remeasured()

    def _guess(self, grid: Grid) -> Array:
        middles = grid.mesh.middles[grid.k]
        if self._policy:
            u = self._policy(grid.t, middles)
        else:
            u = between_rows(
                self._start.t, self._start.u, grid.t, grid.t + 1e-6 * (middles - grid.t)
            )
        if self._ocp.stepped.any():
            u = np.where(self._ocp.stepped, grid.means(u), u)
        return u.clip(grid.low, grid.high)

    def _resolves(self, grid: Grid, u: Array) -> bool:
        """Whether the first grid is fine enough to follow the starting path at all."""
        x = grid.forward(u).x
        if self._policy or not self._start.complete:
            return bool(np.isfinite(x).all())
        size = np.maximum(peak(self._start.x), self.iteration.scales.states)
        arrives = np.abs(x[-1] - self._start.x[-1]) < 1e-2 * size
        return bool(arrives.all() and (peak(x) < 2 * size).all())

    def _has_converged(self, coarse: Extremal, fine: Extremal) -> bool:
        """Halving the steps cuts the error to a quarter, so a third of the change is left."""
        scales = fine.scales
        edges = coarse.mesh.edges
        drift = peak(coarse.when(edges).x - fine.when(edges).x) / scales.states
        change = abs(coarse.objective - fine.objective) / scales.objective
        return bool(change <= 3 * self._tol and drift.max() <= 3 * np.sqrt(self._tol))


def _series(rows: Array) -> Array:
    return fit(NODES, rows.reshape(len(rows) // 3, 3, rows.shape[1]))
