"""The sweep from start to finish: its rounds on ever finer grids, until `tol` is met."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.language.entry import Entry
from ocp.model.language.expression import family_of
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, peak, with_neighbours
from ocp.numerics.piecewise import between_rows, cut
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.trajectory import Trajectory
from ocp.runtime import progress
from ocp.solver.checks.verification import Checked, CheckFailed, check
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.grading import for_memory, graded_edges, with_last_layer
from ocp.solver.form.ocp import Ocp
from ocp.solver.indirect.answer import extremal_of, path_of
from ocp.solver.indirect.curvature import Curvature
from ocp.solver.indirect.grid_error import grid_error
from ocp.solver.indirect.iteration import Iteration, Round
from ocp.solver.indirect.passes import Grid
from ocp.solver.indirect.shooting import Point, Shooting
from ocp.solver.tuning import SWEEP

log = logging.getLogger("ocp")


def unsupported(problem: Problem) -> dict[str, Entry]:
    """What the sweep cannot follow: choices that have no gradient, and a fractional order."""
    model = problem.model
    found = {f"the trigger {family_of(name)}": one.entry for name, one in model.triggers.items()}
    found |= {f"the pulse {p.name}, which has `when`": p.entry for p in model.pulses if p.when}
    for name, control in problem.limits.items():
        if len(control.levels) > 1:
            found[f"the levels of {family_of(name)}"] = model.controls[name].entry
    for name in problem.undecided:
        if name in model.stepwise_names:
            found[f"the decided value {name}, which acts by leaps"] = model.decided[name].entry
    if model.step and problem.end.free:
        found["a free number of time steps"] = model.end.entry
    return found | ({"a fractional order": model.order.entry} if model.order else {})


def why_not_applicable(problem: Problem) -> str | None:
    return next((f"it does not support {what}" for what in unsupported(problem)), None)


class Conflict(SolveError):
    """The sweep has settled where constraints are broken, at any price."""


class Sweep:
    """From the policy of the path `start`, on about so many `steps` at first.

    `latest` is the last round, whatever ends the run.
    """

    def __init__(
        self,
        ocp: Ocp,
        tol: float,
        start: Trajectory,
        scales: Scales,
        steps: int = SWEEP.steps,
        damping: float = SWEEP.damping,
    ) -> None:
        self._ocp = ocp
        self._tol = tol
        self.rounds = 0
        self.most_rounds = SWEEP.rounds
        self._curvature = Curvature(damping)
        self._shooting, point = self._first_grid(start, scales, steps)
        self._iteration = Iteration(self._shooting, self._curvature, SWEEP.first_price)
        self.latest = self._iteration.round_at(point, np.zeros(self._shooting.count))

    def _first_grid(self, start: Trajectory, scales: Scales, steps: int) -> tuple[Shooting, Point]:
        """The coarsest that follows the starting path at all."""
        ocp = self._ocp
        edges = ocp.phases.knots.t
        if not ocp.discrete:
            edges = for_memory(ocp, graded_edges(ocp, [start], scales.states, steps), self._tol)
            if ocp.pointwise.any():
                edges = with_last_layer(edges, [0.3, 0.1, 0.03, 0.01, 0.003, 0.001])
        size = np.maximum(peak(start.x), scales.states)
        while len(edges) <= SWEEP.most_steps:
            shooting = Shooting(Grid(ocp, edges), scales)
            point = shooting.at(_decisions_along(shooting, start))
            x = point.run.y[:, :-1]
            arrives = (np.abs(x[-1] - start.x[-1]) < SWEEP.first_error * size) & (peak(x) < 2 * size)
            if point.objective < np.inf and (arrives.all() or ocp.discrete or not start.complete):
                return shooting, point
            if ocp.discrete:
                raise SolveError("its first policy cannot be simulated")
            edges = cut(edges, np.full(len(edges) - 1, 2))
        raise _too_many_steps()

    def extremal(self, objective: float | None = None) -> Extremal:
        """The `latest` round's."""
        own = self.latest.point.objective if objective is None else objective
        return extremal_of(self._shooting, self.latest, own)

    def rough(self, rounds: int) -> Extremal:
        """The first grid's answer, as it stands after so many `rounds` at most."""
        self._settle(self._tol, rounds)
        return self.extremal()

    def checked(self) -> Checked:
        """Raises `SolveError` unless an answer passes the check."""
        tol = self._tol
        aim = max(tol, SWEEP.first_tol)
        allowed = tol  # of the grid's error
        failures = 0
        while True:
            if self._ocp.pointwise.any() and self._settle(aim * SWEEP.finer, self.most_rounds):
                self._bend()
            settled = self._settle(aim, self.most_rounds)
            error = grid_error(self._shooting, self.latest, tol)
            log.debug(
                "sweep: %d steps, %d rounds, %.10g, gap %.1e, errors %.1e %.1e %.1e, passes %d",
                self._shooting.grid.mesh.count,
                self.rounds,
                error.objective,
                self.latest.gap,
                error.integration,
                error.controls.sum(),
                error.overshoot.max(),
                self._shooting.passes,
            )
            failures += not settled
            if self.rounds >= self.most_rounds or failures > SWEEP.failures:
                raise SolveError(f"it had not converged after {self.rounds} rounds")
            parts = np.ones(len(error.controls))
            if error.total > allowed and (error.total > aim or not settled):
                parts = error.parts(max(allowed / 2, error.total / SWEEP.finer))
            elif not settled:
                parts = 2 * parts
            elif aim == tol and error.total <= allowed:
                try:
                    return check(self._ocp.problem, self.extremal(error.objective), tol)
                except CheckFailed as failure:
                    log.debug("sweep: %s", failure)
                    failures += 1
                    if failures > SWEEP.failures or self._ocp.discrete:
                        raise
                    parts = 2 * parts
            aim = max(tol, min(aim, error.total) / SWEEP.finer)
            self._refine(parts)

    def _settle(self, tol: float, last_round: int) -> bool:
        """Rounds on this grid. False if they stop gaining before `tol` is met."""
        errors: list[float] = []
        while True:
            if (too_long := self._iteration.too_long) is not None:
                self._refine(1.0 + with_neighbours(too_long))
            shooting = self._shooting
            iteration = self._iteration
            now = self.latest
            error = max(now.gap, now.violation, now.move**2)
            errors.append(error)
            if error <= tol * SWEEP.share:
                return True
            self._raise_the_price(now)
            stalled = len(errors) > SWEEP.patience and (
                min(errors[-SWEEP.patience :]) > 0.7 * min(errors[: -SWEEP.patience])
            )
            if stalled or self.rounds >= last_round:
                return False
            if not (following := iteration.advance(now, tol)):
                if iteration.too_long is None:
                    return False
                continue
            self.rounds += 1
            self.latest = following
            if not np.abs(following.point.z).max() < 1e8:
                raise SolveError("the controls grow without bound")
            objective = following.point.objective
            if not 0.5 < abs(objective) / iteration.size < 2:
                scales = measure_scales(self._ocp, path_of(following.point), shooting.scales)
                iteration.size = scales.objective
            sign = self._ocp.problem.model.sign
            progress.report(best=f"objective {sign * objective:.7g}, gap {following.gap:.0e}")

    def _bend(self) -> None:
        """Lets the controls curve between the edges as they do from edge to edge."""
        z = self.latest.point.z
        self._shooting.decisions.bend(z)
        self.latest = self._iteration.round_at(self._shooting.at(z), self.latest.slope.multipliers)

    def _raise_the_price(self, now: Round) -> None:
        """Where it pays to break a constraint. Raises `Conflict` once no price would mend it."""
        iteration = self._iteration
        most = iteration.price * iteration.size
        violations = self._shooting.violations(now.point.constraints)
        paid = iteration.price * violations[np.abs(now.slope.multipliers) >= 0.999 * most].sum()
        if now.gap < paid / 2 and now.violation > self._tol:
            if iteration.price < SWEEP.last_price:
                iteration.price *= 10
            elif now.gap < paid / 100:
                raise Conflict("it found no policy that keeps the constraints")

    def _refine(self, parts: Array) -> None:
        """With each step cut into so many `parts`, and with the sizes measured again."""
        old = self._shooting
        now = self.latest
        if self._ocp.discrete:
            parts = np.ones(len(parts))
        if parts.sum() > SWEEP.most_steps:
            raise _too_many_steps()
        scales = measure_scales(self._ocp, path_of(now.point), old.scales)
        new = Shooting(Grid(self._ocp, cut(old.grid.mesh.edges, parts)), scales)
        decisions = new.decisions
        point = new.at(decisions.continuing(old.decisions, now.point.z))
        if point.objective == np.inf:
            raise SolveError("its policy cannot be simulated with shorter steps")
        self._curvature.carry(old.decisions, decisions)
        self._shooting = new
        self._iteration = Iteration(new, self._curvature, self._iteration.price)
        self.latest = self._iteration.round_at(point, _carried(old, new, now.slope.multipliers))


def _too_many_steps() -> SolveError:
    return SolveError(
        f"{SWEEP.most_steps} Runge-Kutta steps are too few: the model may be stiff or unstable"
    )


def _decisions_along(shooting: Shooting, path: Trajectory) -> Array:
    grid = shooting.grid
    decisions = shooting.decisions
    edges = grid.mesh.edges
    t = edges[grid.edge, None].repeat(2, axis=1)
    t[grid.steps, 1] = edges[1:]
    middles = np.append(grid.mesh.middles, np.inf)[grid.edge, None]
    sides = t + (1e-6 * (middles - t)).clip(max=1e-6 * grid.mesh.horizon)
    u = between_rows(path.t, path.u, t.ravel(), sides.ravel()).reshape(decisions.places.shape)
    z = decisions.packed(decisions.averaged(u), path.x[0], float(edges[-1]))
    return z.clip(decisions.low, decisions.high)


def _carried(old: Shooting, new: Shooting, multipliers: Array) -> Array:
    """To a finer grid. Those of the path constraints stay at their times."""
    own = multipliers / old.sizes
    found = np.zeros(new.count)
    edges = new.grid.mesh.edges.searchsorted(old.grid.mesh.edges - 1e-13 * old.ocp.horizon)
    stages = np.full((old.grid.count, 2), new.grid.count - 1)
    stages[old.grid.steps] = new.grid.steps[np.column_stack([edges[:-1], edges[1:] - 1])]
    stages[old.grid.links] = new.grid.links[:, None]
    nodes = new.nodes.searchsorted(2 * old.by_node(stages) + old.nodes % 2)
    found[new.path].reshape(len(new.nodes), -1)[nodes] = own[old.path].reshape(len(old.nodes), -1)
    found[new.final] = own[old.final]
    found[new.rates.stop :] = own[old.rates.stop :]
    if old.rates.stop - old.rates.start == new.rates.stop - new.rates.start:
        found[new.rates] = own[old.rates]
    return found * new.sizes
