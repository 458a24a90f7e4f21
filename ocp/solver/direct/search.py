"""The direct method as a whole: first guesses, recovery, other starts, and the check."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.integration import Path
from ocp.numerics.scaling import Scales
from ocp.numerics.system import System
from ocp.numerics.trajectory import BINDS, Trajectory
from ocp.solver.checks.agreement import gaps
from ocp.solver.checks.verification import Checked, CheckFailed, check
from ocp.solver.direct.free_final_time import anchored
from ocp.solver.direct.refinement.collocation import Collocation, Stage
from ocp.solver.direct.refinement.error_estimate import estimate
from ocp.solver.direct.transcription.control_basis import first_shapes
from ocp.solver.direct.transcription.mesh import Mesh
from ocp.solver.direct.transcription.setup import LARGE, Setup
from ocp.solver.initial_guesses import (
    constant_guesses,
    graded_edges,
    random_guesses,
    with_last_layer,
)

log = logging.getLogger("ocp")

STARTS_IN_DOUBT = 6  # fewer for larger models
_BRIEF: dict[str, object] = {"max_iter": 30}
_SMOOTH_MESH = (14, 5)  # intervals and degree
_LOOSE_MESH = (10, 4)
_LARGE_MESH = (30, 3)  # a high degree fills in the factors of a large model
_SWITCHING_MESH = (60, 3)


class Effort(Enum):
    """How hard to try near a guess, before something slower and safer takes over."""

    LEAST = auto()  # Newton's full steps; or where they do not apply, a few iterations of IPOPT
    BRIEF = auto()  # Newton's method with its safeguards, then a few iterations of IPOPT
    FULL = auto()


@dataclass
class Found:
    """The distinct optima that passed the check, the best first."""

    optima: list[Checked]
    stage: Stage
    starts: int
    relaxation: dict[str, object] | None = None
    started_from: str | None = None

    @property
    def best(self) -> Checked:
        return self.optima[0]


class Search:
    """`first` holds the first guesses and their sizes, where constant policies will not do."""

    def __init__(
        self,
        system: System,
        tol: float,
        collocation: Collocation,
        first: tuple[list[Path], Scales] | None = None,
    ) -> None:
        self.system, self.tol, self.collocation = system, tol, collocation
        self.paths, self.scales = first or constant_guesses(system)
        self.troubled = False
        self._finer, self.patient = 1, True
        self.failure = SolveError("no start converged")

    @cached_property
    def linear(self) -> Mask:
        path = self.paths[0]
        return self.system.linear_controls(path.x, path.u, path.clock)

    def setup(self, path: Path, finer: int = 1) -> Setup:
        """Every start gets the same mesh, so that equal optima show as equal objectives."""
        system, first = self.system, self.paths[0]
        if path.t[-1] != first.t[-1]:
            first = path
        fine = self.linear.any() or len(system.path_equal) or system.rated.any()
        count, degree = (
            _SWITCHING_MESH if fine else _SMOOTH_MESH if self.tol < 1e-4 else _LOOSE_MESH
        )
        count, degree = _LARGE_MESH if system.nx > LARGE else (count, degree)
        count = count * max(finer, self._finer) * degree // (self.collocation.degree or degree)
        edges = graded_edges(system, first, self.scales.states, count)
        breaks = system.problem.breaks(edges[-1])
        if not fine and system.pointwise.any():
            edges = with_last_layer(edges, [0.1, 0.01])
        mesh = Mesh.through(
            edges, self.collocation.degree or (degree if len(edges) < 200 else 3), breaks
        )
        end = system.problem.end
        floating = end.free and bool(
            system.problem.breaks(min(end.high, 100 * edges[-1] - 99 * edges[0]))
        )
        return Setup(
            system,
            mesh,
            first_shapes(system, self.linear),
            self.scales,
            end,
            floating,
            tol=self.tol,
        )

    def _state_bounds(self) -> Array:
        """Just below zero, for the states that stayed non-negative under every trial policy."""
        lowest = np.min([path.x.min(axis=0) for path in self.paths], axis=0)
        return np.where(lowest >= -1e-6 * self.scales.states, -1e-3 * self.scales.states, -np.inf)

    def _inflowing(self, lower_bounds: Array) -> Mask:
        """The floored states that cannot truly turn negative: at zero, nothing leaves them."""
        system, path, random = self.system, self.paths[0], np.random.default_rng(0)
        states = np.tile(np.arange(system.nx), 8)
        rows = random.integers(len(path.t), size=len(states))
        x = path.x[rows] + 1e-2 * self.scales.states * random.random((len(rows), system.nx))
        x[range(len(rows)), states] = 0
        u = path.u[rows] + self.scales.controls * random.uniform(-1, 1, path.u[rows].shape)
        rates = system.rates(x, u.clip(system.low, system.high), path.clock[rows])[0]
        leaves = (rates[range(len(rows)), states] < 0).reshape(8, -1).any(axis=0)
        return np.asarray(np.isfinite(lower_bounds) & ~leaves)

    def coarse(self, path: Path, thorough: bool) -> Stage | None:
        """A first answer from `path`. Each way to recover is slower and safer than the last."""
        setup = replace(self.setup(path), lower_bounds=self._state_bounds())
        stage = self._without_state_bounds(setup, path) if thorough and setup.smooth else None
        attempts = [(setup, False)]
        if thorough and self.patient:
            finer = replace(self.setup(path, 4), lower_bounds=setup.lower_bounds)
            attempts += [(replace(setup, lower_bounds=None), True), (finer, True)]
        for attempt, careful in attempts:
            try:
                stage = stage or self._release_state_bounds(
                    self.collocation.solve(attempt, path, careful=careful), path
                )
                return anchored(stage, self.setup, self.collocation) if setup.floating else stage
            except SolveError as error:
                stage, self.troubled, self.failure = None, True, error
        return None

    def _release_state_bounds(self, stage: Stage, path: Path) -> Stage:
        """Take the floors away. Where only a coarse mesh pushes a state onto one, it stays."""
        lower_bounds = stage.setup.lower_bounds
        touched = False if lower_bounds is None else _lowest(stage) < 0.99 * lower_bounds
        if lower_bounds is None or not np.any(touched):
            return replace(stage, setup=replace(stage.setup, lower_bounds=None))
        inflowing = self._inflowing(lower_bounds)
        if self._finer == 1:
            free = self.collocation.follow(
                replace(stage.setup, lower_bounds=None), stage.trajectory
            )
            if not (inflowing & (_lowest(free) < 50 * lower_bounds)).any():
                return free
        lower_bounds = np.where(inflowing, 1e-6 * lower_bounds, lower_bounds)
        while estimate(stage.trajectory, stage.setup.mesh).states.max() > 0.03 and self._finer < 16:
            self._finer *= 4
            stage = self.collocation.solve(
                replace(self.setup(path), lower_bounds=lower_bounds), path
            )
        kept = np.where(inflowing, lower_bounds, -np.inf)
        return self.collocation.follow(replace(stage.setup, lower_bounds=kept), stage.trajectory)

    def near(self, guess: Trajectory, setup: Setup, effort: Effort) -> Found | None:
        """From an answer that is already close, with its multipliers, and with no other start."""
        collocation = self.collocation
        try:
            if effort is Effort.FULL:
                stage = collocation.follow(setup, guess)
            elif polished := collocation.polish(setup, guess, effort is Effort.BRIEF):
                stage = polished
            elif effort is Effort.LEAST and collocation.takes_newton(setup):
                return None
            else:
                stage = collocation.solve(setup, guess, warm=True, options=_BRIEF)
        except SolveError:
            return None
        done = self.finish(stage, self.tol)
        return done and Found([done[0]], done[1], 1)

    def _without_state_bounds(self, setup: Setup, path: Path) -> Stage | None:
        """A short try without floors, which slow IPOPT down. It counts if it stays above them."""
        try:
            stage = self.collocation.solve(replace(setup, lower_bounds=None), path, options=_BRIEF)
        except SolveError:
            return None
        return None if (_lowest(stage) < 10 * self._state_bounds()).any() else stage

    def finish(
        self, stage: Stage, tol: float, switches: bool = True
    ) -> tuple[Checked, Stage] | None:
        """Refine and check. A failed check asks for a finer mesh, twice at most."""
        costates_off = False
        for tightening in (1, 10, 100):
            try:
                stage = self.collocation.halve_long(stage) if costates_off else stage
                stage = self.collocation.refine(
                    stage, tol / tightening, switches and tightening == 1
                )
                if (
                    stage.setup.lower_bounds is not None
                ):  # their multipliers would spoil the costates
                    stage = self.collocation.follow(
                        replace(stage.setup, lower_bounds=None), stage.trajectory
                    )
                return check(stage.trajectory, tol, tightening), stage
            except CheckFailed as error:
                self.failure = CheckFailed(f"the answer failed its check: {error}")
                log.debug("%s", self.failure)
                costates_off = "adjoint" in str(error)
            except SolveError as error:
                self.failure = error
                break
        self.troubled = True
        return None

    def _in_doubt(self, stage: Stage) -> bool:
        """Signs that there may be other optima."""
        constrained = (stage.trajectory.binding > BINDS).any()
        problem = self.system.problem
        shaped = self.linear.any() or problem.end.free or self.system.final_equal.any()
        return self.system.has_choices and bool(
            self.troubled or stage.nonconvex or constrained or shaped
        )

    def guesses(self) -> Iterator[Path]:
        varied = random_guesses(self.system, self.scales)
        yield self.paths[0]
        for path in self.paths[1:]:
            yield next(varied)
            yield path
        yield from varied

    def run(
        self, starts: int | None = None, also: Path | None = None, hasty: bool = False
    ) -> Found:
        """The best checked optimum from `starts` guesses; by default one, or more in doubt.

        If `hasty`, give up as soon as the first guess fails, so that the cause can be sought.
        """
        stages: list[Stage] = []
        in_doubt = STARTS_IN_DOUBT if self.system.nx <= 15 else 3 if self.system.nx <= LARGE else 1
        finished: list[tuple[Checked, Stage]] = []
        guesses = itertools.chain([also] if also else [], self.guesses())
        tried = 0
        for tried, path in enumerate(itertools.islice(guesses, starts or in_doubt + bool(also)), 1):
            log.debug("start %d", tried)
            stage = self.coarse(path, thorough=not stages and tried <= 2)
            if hasty and tried == 1 and not stage:
                break
            if stage and starts is None and tried == 1 and not self._in_doubt(stage):
                if done := self.finish(stage, self.tol):
                    finished.append(done)
                if done or hasty:
                    break
            elif stage and not any(_same(stage.trajectory, s.trajectory, 1e-5) for s in stages):
                stages.append(stage)
        stages.sort(key=lambda stage: stage.trajectory.objective)
        for stage in stages[: starts or 3]:
            # A clearly worse optimum is only listed, so it needs few digits.
            if _behind(stage, finished):
                done = self.finish(stage, max(self.tol, 1e-3), switches=False)
                if done and not _behind(done[1], finished):
                    done = self.finish(done[1], self.tol)
            else:
                done = self.finish(stage, self.tol)
            if done:
                finished.append(done)
        if not finished:
            raise self.failure
        finished.sort(key=lambda done: done[0].objective)
        optima: list[Checked] = []
        for checked, _ in finished:
            if not any(_same(checked.trajectory, o.trajectory, 10 * self.tol) for o in optima):
                optima.append(checked)
        return Found(optima, finished[0][1], tried)


def _lowest(stage: Stage) -> Array:
    return np.asarray(stage.trajectory.at(stage.setup.mesh.k, stage.setup.mesh.s).x.min(axis=0))


def _behind(stage: Stage, finished: list[tuple[Checked, Stage]]) -> bool:
    margin = 0.02 * stage.trajectory.scales.objective
    return any(stage.trajectory.objective > done.objective + margin for done, _ in finished)


def _same(one: Trajectory, other: Trajectory, tol: float) -> bool:
    gap = gaps(one, other)
    return gap.objective < tol and (gap.control < 0.1 or not one.nodal.all())
