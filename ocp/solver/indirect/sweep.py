"""The sweep from start to finish: its rounds on ever finer grids, until `tol` is met."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator

import numpy as np

from ocp.errors import SolveError
from ocp.model.language.entry import Entry
from ocp.model.language.expression import family_of
from ocp.model.problem import Problem
from ocp.numerics.arrays import Array, with_neighbours
from ocp.numerics.scaling import Scales, measure_scales
from ocp.numerics.trajectory import Trajectory
from ocp.runtime import progress
from ocp.solver.checks.verification import Checked, check
from ocp.solver.form.extremal import Extremal
from ocp.solver.form.ocp import Ocp
from ocp.solver.indirect.answer import extremal_of, path_of
from ocp.solver.indirect.curvature import Curvature
from ocp.solver.indirect.grid_error import grid_error
from ocp.solver.indirect.grids import finer_grid, first_grid
from ocp.solver.indirect.iteration import Iteration
from ocp.solver.indirect.rounds import Round
from ocp.solver.indirect.work import Work
from ocp.solver.options import is_large
from ocp.solver.tuning import CHECK, SWEEP

log = logging.getLogger("ocp")


def unsupported(problem: Problem) -> dict[str, Entry]:
    """What the sweep cannot follow: choices that have no gradient."""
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
    return found


def why_not_applicable(problem: Problem) -> str | None:
    return next((f"it does not support {what}" for what in unsupported(problem)), None)


class Conflict(SolveError):
    """The sweep has settled on the `nearest` policy, which breaks constraints at any price."""

    def __init__(self, nearest: Extremal) -> None:
        super().__init__("it found no policy that keeps the constraints")
        self.nearest = nearest


class _History:
    """Of the rounds on one grid. If the sweep is `alone`, its gap is all that counts.

    Otherwise its controls must have settled too, to be compared with the other method's.
    """

    def __init__(self, tol: float, alone: bool) -> None:
        self._tol = tol
        self._alone = alone
        self._rounds: list[tuple[float, float]] = []  # the error, and the Lagrangian

    def add(self, now: Round) -> None:
        value = now.point.objective + now.slope.multipliers @ now.point.constraints
        move = 0.0 if self._alone else now.move / SWEEP.moves[len(now.point.constraints) > 0]
        self._rounds.append((max(now.gap, now.violation, move), float(value)))
        self._now = now

    @property
    def has_converged(self) -> bool:
        return self._rounds[-1][0] <= self._tol / 2 or (self._is_flat and not self._alone)

    def _gain(self, rounds: int) -> float:
        """Over so many of the last rounds."""
        if len(self._rounds) <= rounds:
            return np.inf
        return float(np.ptp([value for _, value in self._rounds[-rounds - 1 :]]) / self._now.size)

    @property
    def _is_flat(self) -> bool:
        """Along a singular arc the gap is the root of the error, and falls long after that has."""
        near = self._now.violation <= self._tol / 2 and self._now.gap**2 < self._tol / 100
        return near and self._gain(SWEEP.flat_rounds) < self._tol / 10

    @property
    def has_stalled(self) -> bool:
        """Whether neither the error nor the objective has moved much for long."""
        errors = [error for error, _ in self._rounds]
        if len(errors) <= SWEEP.patience:
            return False
        least = min(errors[-SWEEP.patience :])
        falls = least < SWEEP.progress * min(errors[: -SWEEP.patience])
        return not falls and self._gain(SWEEP.patience // 2) < least


class Sweep:
    """From the policy of the path `start`, on about so many `steps` at first.

    After `checked`, `gap` is what any feasible change could still gain (see `Round`).
    """

    def __init__(
        self,
        ocp: Ocp,
        tol: float,
        start: Trajectory,
        scales: Scales,
        work: Work,
        steps: int = SWEEP.steps,
        caution: float = 0.0,
    ) -> None:
        self._ocp = ocp
        self._tol = tol
        self._work = work
        self._is_alone = is_large(ocp.problem)  # then no other method bears its answer out
        self._last_round = work.rounds + SWEEP.rounds
        self._curvature = Curvature(caution)
        shooting, point = first_grid(ocp, start, scales, steps, tol, work)
        self._iteration = Iteration(shooting, self._curvature, SWEEP.first_price)
        self._latest = self._iteration.round_at(point, np.zeros(shooting.count))
        self._feasible: Round | None = None  # the best that keeps the constraints
        self._measured = np.inf  # the objective when its size was last measured
        self.gap = np.inf

    @property
    def size(self) -> float:
        """The objective's."""
        return self._iteration.size

    def rough(self, rounds: int) -> Extremal:
        """The first grid's answer, as it stands after so many `rounds` at most."""
        self._settle(self._tol, self._work.rounds + rounds)
        return extremal_of(self._latest, self._latest.point.objective)

    def first_objective(self) -> float:
        """A rough one, with any broken constraint at its price, by which to rank starts."""
        self._settle(max(self._tol, SWEEP.first_tol), self._last_round)
        now = self._latest
        return now.point.objective + now.paid * now.size

    def checked(self) -> Checked:
        """Raises `SolveError` unless an answer passes the check.

        The rounds on each grid go somewhat beyond its own error, and then it is cut.
        """
        tol = self._tol
        aim = max(tol, SWEEP.first_tol)
        failures = 0
        while True:
            settled = self._settle(aim, self._last_round)
            now = self._latest
            error = grid_error(now)
            log.debug("sweep: %d rounds, gap %.1e; %s", self._work.rounds, now.gap, error)
            self.gap = now.gap + float(error.controls.sum())
            parts = error.parts(max(tol / 2, error.total / SWEEP.finer))
            try:
                if not settled:
                    raise SolveError(f"it had not converged after {self._work.rounds} rounds")
                if aim == tol and error.total <= tol and not (self._is_alone and self.gap > tol):
                    return check(self._ocp.problem, extremal_of(now, error.objective), tol)
                if error.total < aim > tol:
                    parts[:] = 1
            except SolveError as failure:
                log.debug("sweep: %s", failure)
                failures += 1
                if failures > SWEEP.failures or self._work.rounds >= self._last_round:
                    raise
                if parts.max() == 1:
                    parts[:] = 2
            aim = max(tol, min(aim, error.total) / SWEEP.finer)
            self._refine(parts)

    def _settle(self, tol: float, last_round: int) -> bool:
        """Rounds on this grid. False if they stop gaining before `tol` is met."""
        history = _History(tol, self._is_alone)
        while True:
            if (too_long := self._iteration.too_long) is not None:
                self._refine(np.where(with_neighbours(too_long), 2.0, 1.0))
            now = self._latest
            self._note(now)
            history.add(now)
            if history.has_converged:
                return True
            if self._raises_the_price(now):
                history = _History(tol, self._is_alone)
            if history.has_stalled or self._work.rounds >= last_round:
                return False
            self._work.rounds += 1
            following = self._iteration.advance(now, tol)
            if not following and self._iteration.too_long is None:
                return False
            self._latest = following or now

    def _note(self, now: Round) -> None:
        """Keeps the objective's size, the best feasible round and the line of progress current."""
        objective = now.point.objective
        if not np.abs(now.point.z).max(initial=0) < SWEEP.largest_decision:
            raise SolveError("the controls grow without bound")
        if not abs(objective - self._measured) < self.size / 4:
            self._iteration.size = measure_scales(
                self._ocp, path_of(now.point), now.shooting.scales
            ).objective
            self._measured = objective
        best = self._feasible.point.objective if self._feasible else np.inf
        if now.violation < CHECK.broken / 10 and objective < best:
            self._feasible = now
        broken = f", constraints broken by {now.violation:.0e}" * (now.violation > CHECK.broken)
        sign = self._ocp.problem.model.sign
        progress.report(best=f"objective {sign * objective:.7g}, gap {now.gap:.0e}{broken}")

    def _raises_the_price(self, now: Round) -> bool:
        """It does where it pays to break a constraint. Raises `Conflict` if no price would help."""
        if now.violation <= self._tol or now.gap > now.paid / 2:
            return False
        if now.mendable_share() < SWEEP.mendable:
            raise Conflict(extremal_of(now, now.point.objective))
        if now.gap > now.paid * SWEEP.mendable / 2 and self._iteration.price > SWEEP.first_price:
            return False
        self._iteration.price *= SWEEP.price_rise
        return True

    def _refine(self, parts: Array) -> None:
        """With each step cut into so many `parts`, and with the sizes measured again."""
        now = self._latest
        shooting, point, multipliers = finer_grid(now, parts)
        self._curvature.carry(now.shooting.decisions, shooting.decisions)
        if abs(point.objective - now.point.objective) > SWEEP.largest_bow * self.size:
            self._curvature.forget()  # it was learnt from the old grid's errors
        iteration = Iteration(
            shooting, self._curvature, self._iteration.price, self._iteration.reaches
        )
        self._latest = iteration.round_at(point, multipliers)
        self._iteration = iteration

    def stand_ins(self) -> Iterator[tuple[Extremal, float]]:
        """Policies that may keep the constraints, with their gaps, for a run that ends early.

        The latest round is taken a little way inside them, by steps that change little else. An
        earlier round is offered too if it kept them closely, or if those steps fail.
        """
        self._work.allowed = np.inf
        now = self._latest
        gap = min(now.gap, 1.0)
        if len(now.point.constraints):
            with contextlib.suppress(SolveError):
                now = self._mended(now)
        yield extremal_of(now, now.point.objective), gap
        earlier = self._feasible
        if earlier and (
            now.violation > now.shooting.margin or earlier.violation < CHECK.broken / 1e3
        ):
            yield extremal_of(earlier, earlier.point.objective), min(earlier.gap, 1.0)

    def _mended(self, now: Round) -> Round:
        """Its margin allows for what the grid does not see, which changes as the policy does."""
        shooting = now.shooting
        self._curvature.forget()
        for _ in range(SWEEP.mending_rounds):
            error = grid_error(now)
            unseen = SWEEP.overshoot * max(error.overshoot.max(), error.integration)
            unseen += SWEEP.halfway_slack * self._tol
            if unseen > shooting.margin / 2:
                shooting.margin = min(3 * unseen, SWEEP.widest_margin)
                now = self._iteration.round_at(shooting.at(now.point.z), now.slope.multipliers)
            if now.violation <= shooting.margin / 2:
                break
            self._curvature.caution = SWEEP.mending_caution
            now = self._iteration.advance(now, self._tol) or now
        return now
